//! One link's probes: whom to ask and when, and what became of each.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::event::{Action, ProbeAnswer, ProbeRequest, Uplink};
use super::health::Outcome;
use crate::config::{LinkId, Probe};

#[derive(Default)]
pub(super) struct Probes {
    next_at: Duration,
    sequence: u16,
    /// The probes that have no outcome yet, the oldest first.
    pending: VecDeque<Pending>,
    /// Who answered the latest probe. Only that one is asked next, which spares a metered link.
    responder: Option<IpAddr>,
    was_ever_answered: bool,
    was_ever_excused: bool,
}

struct Pending {
    sequence: u16,
    sent_at: Duration,
}

fn targets<'a>(probe: &'a Probe, uplink: &'a Uplink) -> impl Iterator<Item = IpAddr> + 'a {
    let all = if probe.to.is_empty() { &uplink.hops } else { &probe.to };
    all.iter().copied().filter(|to| uplink.reach.families[usize::from(to.is_ipv6())])
}

impl Probes {
    /// When it next has something to do.
    pub fn deadline(&self, probe: &Probe) -> Duration {
        let timeout = self.pending.front().map(|oldest| oldest.sent_at + probe.timeout);
        timeout.map_or(self.next_at, |timeout| timeout.min(self.next_at))
    }

    /// Gives up on the probes that are under way, without blame.
    pub fn abandon(&mut self) {
        self.pending.clear();
        self.responder = None;
    }

    pub fn send_if_due(
        &mut self,
        link: LinkId,
        probe: &Probe,
        uplink: &Uplink,
        now: Duration,
        actions: &mut Vec<Action>,
    ) {
        if now < self.next_at {
            return;
        }
        self.next_at = now + probe.interval;
        if uplink.interface.is_none() || targets(probe, uplink).next().is_none() {
            return;
        }
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        self.pending.push_back(Pending { sequence, sent_at: now });
        let responder = self.responder.take();
        for to in targets(probe, uplink).filter(|&to| responder.is_none_or(|one| one == to)) {
            let hop = uplink.hops.iter().copied().find(|hop| hop.is_ipv4() == to.is_ipv4());
            let request = ProbeRequest { link, sequence, to, next_hop: hop.unwrap_or(to) };
            actions.push(Action::SendProbe(request));
        }
    }

    /// The outcome that an answer gives, if it is the first to one of these probes.
    pub fn answered(
        &mut self,
        answer: &ProbeAnswer,
        probe: &Probe,
        uplink: &Uplink,
        now: Duration,
    ) -> Option<Outcome> {
        targets(probe, uplink).find(|&to| to == answer.from)?;
        let at = self.pending.iter().position(|pending| pending.sequence == answer.sequence)?;
        let sent_at = self.pending.remove(at)?.sent_at;
        self.responder = Some(answer.from);
        self.was_ever_answered = true;
        Some(Outcome::Answered(now.saturating_sub(sent_at)))
    }

    /// The outcome of a probe that has waited long enough. Many a provider's router answers no echo, so a
    /// next hop that never has is judged by whether its address resolves.
    pub fn overdue(&mut self, probe: &Probe, uplink: &Uplink, now: Duration) -> Option<Outcome> {
        self.pending.pop_front_if(|oldest| now >= oldest.sent_at + probe.timeout)?;
        let is_excused = probe.to.is_empty() && !self.was_ever_answered && uplink.is_resolved;
        Some(if is_excused { Outcome::Excused } else { Outcome::Lost })
    }

    /// Notes that a probe was excused, and says whether none was before.
    pub fn is_first_excuse(&mut self) -> bool {
        !std::mem::replace(&mut self.was_ever_excused, true)
    }
}
