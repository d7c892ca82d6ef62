//! One link's probes in one family: whom to ask and when, and what became of each.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::event::{Action, ProbeAnswer, ProbeRequest};
use super::health::{Health, Outcome};
use super::quality::Gauge;
use super::speed::SpeedEstimator;
use crate::config::{Link, LinkId, Method, Probe, Tolerance};

/// The time between probes of a costly link, while nothing puts its state in doubt.
const AT_REST: Duration = Duration::from_secs(10);
/// An answer is looked for until so long after its probe was sent.
const LATEST_ANSWER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Probes {
    pub health: Health,
    /// One for each tolerance that a route has for the link.
    pub gauges: Vec<Gauge>,
    /// When the link last showed that it works.
    pub alive_at: Duration,
    targets: Vec<IpAddr>,
    /// The last targets that it had, which what it knows is of, and their next hop.
    known: Vec<IpAddr>,
    next_hop: Option<IpAddr>,
    is_costly: bool,
    next_at: Duration,
    /// While it rests, no probe is sent until then.
    rest_until: Duration,
    /// The bytes that the link had sent and received at the last turn, unless a probe has added to them.
    carried: Option<[u64; 2]>,
    run: u16,
    sequence: u16,
    /// The probes that have no outcome yet, and those that were given up on; the oldest first.
    pending: VecDeque<Pending>,
    overdue: VecDeque<Pending>,
    /// Who answered the latest probe. Only that one is asked next, which spares a metered link.
    responder: Option<IpAddr>,
    was_ever_answered: bool,
}

struct Pending {
    sequence: u16,
    sent_at: Duration,
    /// Whether the host itself kept it from leaving.
    is_blocked: bool,
}

impl Probes {
    pub fn restored(has_failed: bool) -> Self {
        Self { health: Health::restored(has_failed), ..Self::default() }
    }

    /// Whether a later process should take it to have failed. One that goes by ARP alone soon finds out for itself.
    pub fn has_lasting_failure(&self, link: &Link) -> bool {
        let is_far = link.probe.as_ref().is_some_and(|probe| !probe.to.is_empty());
        self.health.has_failed_probes()
            && (is_far || self.was_ever_answered || self.health.is_restored)
    }

    pub fn has_targets(&self) -> bool {
        !self.targets.is_empty()
    }

    /// Says whom to ask. What was learned of others, or through another next hop, says nothing of them.
    pub fn set_targets(&mut self, targets: Vec<IpAddr>, next_hop: Option<IpAddr>, is_costly: bool) {
        self.is_costly = is_costly;
        if targets.is_empty() {
            self.cancel_pending();
        } else if (&self.known, self.next_hop) != (&targets, next_hop) {
            self.known = targets.clone();
            self.next_hop = next_hop;
            self.reset(true);
        }
        self.targets = targets;
    }

    /// Keeps what is known against those that it had already.
    pub fn set_tolerances(&mut self, tolerances: &[Tolerance]) {
        self.gauges.retain(|gauge| tolerances.contains(&gauge.tolerance));
        for &tolerance in tolerances {
            if self.gauges.iter().all(|gauge| gauge.tolerance != tolerance) {
                self.gauges.push(Gauge::new(tolerance));
            }
        }
    }

    /// Forgets all but what an earlier process found, and that too unless there are to be probes.
    pub fn reset(&mut self, is_probed: bool) {
        self.cancel_pending();
        self.next_at = Duration::ZERO;
        self.was_ever_answered = false;
        self.health.forget_probes(is_probed);
        self.gauges.iter_mut().for_each(|gauge| *gauge = Gauge::new(gauge.tolerance));
    }

    /// Gives up on the probes that are under way, which do not count as lost.
    pub fn cancel_pending(&mut self) {
        self.pending.clear();
        self.overdue.clear();
        self.responder = None;
    }

    /// When it next has something to do.
    pub fn deadline(&self, probe: &Probe) -> Duration {
        let Some(oldest) = self.pending.front() else { return self.next_at };
        self.next_at.min(oldest.sent_at + self.health.timeout(probe))
    }

    /// Has it send its next probe at its next turn, even on a costly link.
    pub fn stop_resting(&mut self) {
        self.rest_until = Duration::ZERO;
    }

    /// Takes its turn if that is due, and says whether to send a probe. `carried` is the bytes that the link has sent and
    /// received so far.
    pub fn take_turn(&mut self, probe: &Probe, carried: [u64; 2], now: Duration) -> bool {
        if now < self.next_at {
            return false;
        }
        self.next_at = now + probe.interval;
        let [sent, received] = self.carried.replace(carried).unwrap_or(carried);
        let is_unanswered =
            carried[0] != sent && carried[1] == received && !self.health.has_failed_probes();
        let may_rest = probe.may_rest && self.is_costly && now < self.rest_until;
        self.has_targets() && (!may_rest || is_unanswered || self.health.is_in_doubt())
    }

    pub fn send(&mut self, link: LinkId, now: Duration, actions: &mut Vec<Action>) {
        self.rest_until = now + AT_REST;
        self.carried = None;
        let responder = self.responder.take();
        self.run = self.run.wrapping_add(responder.is_none().into());
        self.sequence = self.sequence.wrapping_add(1);
        let Self { run, sequence, next_hop, .. } = *self;
        self.pending.push_back(Pending { sequence, sent_at: now, is_blocked: false });
        for &to in self.targets.iter().filter(|&&to| responder.is_none_or(|one| one == to)) {
            let next_hop = next_hop.unwrap_or(to);
            actions.push(Action::SendProbe(ProbeRequest { link, run, sequence, to, next_hop }));
        }
    }

    /// Takes an answer, if it is the first to one of these probes. A late one undoes its probe's loss.
    pub fn take_answer(
        &mut self,
        link: &Link,
        answer: &ProbeAnswer,
        estimator: Option<&mut SpeedEstimator>,
        now: Duration,
    ) -> Option<()> {
        let probe = link.probe.as_ref().filter(|_| self.targets.contains(&answer.from))?;
        let take = |from: &mut VecDeque<Pending>| {
            from.remove(from.iter().position(|pending| pending.sequence == answer.sequence)?)
        };
        let in_time = take(&mut self.pending);
        let was_given_up = in_time.is_none();
        let sent_at = in_time.or_else(|| take(&mut self.overdue))?.sent_at;
        self.responder = Some(answer.from);
        self.was_ever_answered = true;
        self.alive_at = now;
        let is_queued = estimator
            .is_some_and(|estimator| estimator.take_answer(probe, answer.from, sent_at, now));
        let delay = now.saturating_sub(sent_at);
        let outcome = if is_queued { Outcome::Queued(delay) } else { Outcome::Answered(delay) };
        if !self.health.revise(sent_at, outcome, probe, now) {
            self.health.record(outcome, probe, now);
        }
        self.gauges.iter_mut().for_each(|gauge| gauge.record(outcome, was_given_up, now));
        Some(())
    }

    /// Notes that the host itself kept a probe from leaving.
    pub fn mark_blocked(&mut self, sequence: u16) {
        let blocked = self.pending.iter_mut().filter(|pending| pending.sequence == sequence);
        blocked.for_each(|pending| pending.is_blocked = true);
    }

    /// Gives up on the probes that have waited long enough. Many a provider's router answers no echo, so a
    /// next hop that never has is judged by whether its address resolves. Says whether one was. A link that
    /// `is_queueing` may drop probes with the rest of its load.
    pub fn expire(
        &mut self,
        probe: &Probe,
        is_resolved: bool,
        is_queueing: bool,
        now: Duration,
    ) -> bool {
        let timeout = self.health.timeout(probe);
        let is_silent_hop = probe.to.is_empty()
            && probe.method == Method::Ping
            && !self.was_ever_answered
            && !self.health.is_restored;
        let mut has_ignored_hop = false;
        while let Some(oldest) = self.pending.pop_front_if(|own| now >= own.sent_at + timeout) {
            let is_ignored = (is_silent_hop || oldest.is_blocked) && is_resolved;
            has_ignored_hop |= is_ignored && !oldest.is_blocked;
            let outcome = match (is_ignored, is_queueing) {
                (true, _) => Outcome::Ignored,
                (_, true) => Outcome::Dropped(oldest.sent_at),
                _ => Outcome::Lost(oldest.sent_at),
            };
            let follows_loss = self.health.is_losing();
            self.health.record(outcome, probe, now);
            // An outage says nothing of how well the link works once it is over.
            if !(follows_loss && self.health.has_failed_probes()) {
                self.gauges.iter_mut().for_each(|gauge| gauge.record(outcome, false, now));
            }
            self.overdue.push_back(oldest);
        }
        while self.overdue.pop_front_if(|oldest| now >= oldest.sent_at + LATEST_ANSWER).is_some() {}
        has_ignored_hop
    }
}
