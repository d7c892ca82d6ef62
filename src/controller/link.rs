//! One link's state, from the operator's word, its carrier, its probes and its quota.

use std::time::Duration;

use chrono::NaiveDate;

use super::event::{Action, Cause, Mode, ProbeAnswer, SavedLink, Uplink};
use super::health::{Health, Outcome};
use super::probes::Probes;
use super::quota::Usage;
use crate::config::{Link, LinkId};
use crate::engine::live::LinkState;
use crate::wire::Family;

/// What the controller knows of a link.
pub struct LinkControl {
    pub health: Health,
    /// What it has carried since its reset day.
    pub usage: Usage,
    /// Whether a reload is removing it, while workers may still use it.
    pub(super) is_leaving: bool,
    mode: Mode,
    uplink: Uplink,
    probes: Probes,
    /// Its condition by itself, and as settled among the other links.
    own: Condition,
    settled: Condition,
    /// The families that it may have connections of.
    carries: [bool; 2],
}

#[derive(Clone, Copy, PartialEq)]
struct Condition {
    state: LinkState,
    cause: Option<Cause>,
}

impl LinkControl {
    pub(super) fn new(link: &Link, saved: Option<SavedLink>, today: NaiveDate) -> Self {
        let mut usage = match &saved {
            Some(saved) => Usage::new(saved.used_bytes, saved.counted_until),
            None => Usage::new(0, today),
        };
        usage.set_date(today, link.reset_day);
        let up = Condition { state: LinkState::Up, cause: None };
        Self {
            health: Health::default(),
            usage,
            is_leaving: false,
            mode: saved.map_or(Mode::Up, |saved| saved.mode),
            uplink: Uplink::default(),
            probes: Probes::default(),
            own: up,
            settled: up,
            // An earlier process may have left some.
            carries: [true; 2],
        }
    }

    /// The state that the engine goes by.
    pub fn state(&self) -> LinkState {
        self.settled.state
    }

    /// Why it is down or failing.
    pub fn cause(&self) -> Option<Cause> {
        self.settled.cause
    }

    pub fn uplink(&self) -> &Uplink {
        &self.uplink
    }

    pub(super) fn own_state(&self) -> LinkState {
        self.own.state
    }

    pub(super) fn saved(&self, link: &Link) -> SavedLink {
        SavedLink {
            name: link.name.clone(),
            mode: self.mode,
            used_bytes: self.usage.used,
            counted_until: self.usage.until,
        }
    }

    /// `up` also ends a hold-down.
    pub(super) fn set_mode(&mut self, mode: Mode, now: Duration) {
        self.mode = mode;
        if mode == Mode::Up {
            self.health.end_hold_down(now);
        }
    }

    pub(super) fn reconfigure(&mut self, old: &Link, new: &Link) {
        self.is_leaving = new.is_retired && !old.is_retired;
        if !new.is_retired && (old.probe != new.probe || old.interface != new.interface) {
            self.probe_afresh();
        }
    }

    pub(super) fn attach(&mut self, link: &Link, uplink: Uplink, now: Duration) {
        self.uplink.is_resolved = uplink.is_resolved;
        // A next hop that comes or goes in the other family is no reason to trust a failing link.
        let keeps_a_hop = uplink.hops.iter().any(|hop| self.uplink.hops.contains(hop));
        if uplink.hops != self.uplink.hops && !keeps_a_hop {
            self.probe_afresh();
        } else if uplink != self.uplink {
            self.probes.abandon();
        }
        self.health.set_carrier(uplink.is_up(), link.hold_down, now);
        self.uplink = uplink;
    }

    fn probe_afresh(&mut self) {
        self.probes = Probes::default();
        self.health.forget_probes();
    }

    /// When a probe is next due or overdue, or its hold-down ends.
    pub(super) fn deadline(&self, link: &Link, now: Duration) -> Option<Duration> {
        let of_probes = link.probe.as_ref().map(|probe| self.probes.deadline(probe));
        of_probes.into_iter().chain(self.health.held_until(now)).min()
    }

    /// Gives up on the probes that are overdue, and sends the next if it is time.
    pub(super) fn probe(&mut self, id: LinkId, link: &Link, now: Duration, out: &mut Vec<Action>) {
        let Some(probe) = &link.probe else { return };
        while let Some(outcome) = self.probes.overdue(probe, &self.uplink, now) {
            self.health.record(outcome, probe, link.hold_down, now);
            if outcome == Outcome::Excused && self.probes.is_first_excuse() {
                out.push(Action::AnnounceSilentNextHop(id));
            }
        }
        self.probes.send_if_due(id, probe, &self.uplink, now, out);
    }

    pub(super) fn take_answer(&mut self, link: &Link, answer: &ProbeAnswer, now: Duration) {
        if let Some(probe) = &link.probe
            && let Some(outcome) = self.probes.answered(answer, probe, &self.uplink, now)
        {
            self.health.record(outcome, probe, link.hold_down, now);
        }
    }

    /// Works out its condition by itself, and says whether that has changed.
    pub(super) fn examine(&mut self, link: &Link, now: Duration) -> bool {
        let is_spent = link.quota.is_some_and(|quota| self.usage.used >= quota.0);
        let (state, cause) = match (self.mode, self.health.fault(now)) {
            _ if link.is_retired && !self.is_leaving => (LinkState::Down, None),
            (Mode::Down, _) => (LinkState::Down, Some(Cause::Operator)),
            (_, Some(Cause::Carrier)) if self.uplink.interface.is_some() => {
                (LinkState::Down, Some(Cause::NoRoute))
            }
            (_, Some(Cause::Carrier)) => (LinkState::Down, Some(Cause::Carrier)),
            (_, Some(cause)) => (LinkState::Failing, Some(cause)),
            (Mode::Drain, None) => (LinkState::Draining, None),
            (Mode::Up, None) if is_spent => (LinkState::Spent, None),
            (Mode::Up, None) => (LinkState::Up, None),
        };
        let own = Condition { state, cause };
        std::mem::replace(&mut self.own, own) != own
    }

    /// Takes the state that has been settled among the links, and orders what follows from it.
    pub(super) fn enter(&mut self, id: LinkId, link: &Link, to: LinkState, out: &mut Vec<Action>) {
        let state = if self.is_leaving { self.settled.state } else { to };
        let settled = Condition { state, cause: self.own.cause };
        if std::mem::replace(&mut self.settled, settled) != settled && !link.is_retired {
            out.push(Action::Announce { link: id, state, cause: settled.cause });
        }
        // A failing link's flows must also leave when it is another link that has changed, by recovering.
        if state >= LinkState::Failing {
            out.push(Action::StopOffloading(id));
        }
        for family in Family::BOTH {
            let carries = self.uplink.reach.families[family as usize] && state != LinkState::Down;
            if std::mem::replace(&mut self.carries[family as usize], carries) && !carries {
                out.push(Action::EndConnections { link: id, family });
            }
        }
    }
}
