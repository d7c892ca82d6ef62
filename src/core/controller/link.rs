//! One link's state in each family, from the operator's word, its carrier, its probes and its quota.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use chrono::{NaiveDateTime, NaiveTime};

use super::event::{Action, Cause, Mode, ProbeAnswer, ProbeRequest, SavedLink, Uplink};
use super::health::Health;
use super::outage::{LostAddresses, Outage};
use super::periods::Periods;
use super::probes::Probes;
use super::provider::{self, Peer, Peers, Provider, Round};
use super::quality::Gauge;
use super::quota::Usage;
use super::speed::SpeedEstimator;
use crate::billing::{Tariff, for_overflow};
use crate::config::{Config, Link, LinkId, Route};
use crate::engine::{LinkState, Speed};
use crate::wire::{Family, Flow};

/// More bytes than a modem's errors and the answers to probes make between two ticks.
const ERRORS: u64 = 2000;

/// What the controller knows of a link.
pub struct LinkControl {
    pub(super) id: LinkId,
    /// Its settings in the configuration that is in force.
    pub(super) link: Link,
    /// Its state in the family that does better, and when it came into that or was added.
    pub state: LinkState,
    pub since: Duration,
    /// Why it is down or failing.
    pub cause: Option<Cause>,
    /// The family that has failed, while the other has not.
    pub failed_family: Option<Family>,
    pub uplink: Uplink,
    /// Whether it stands by because it is paced, and has used more than its ration.
    pub is_ahead: bool,
    /// What it has carried since its reset day.
    pub usage: Usage,
    /// How late its bytes may be counted, and the most that it has sent and received in a second.
    pub(super) count_lag: Duration,
    pub(super) peak_loads: [f64; 2],
    /// Whether a reload is removing it, while workers may still use it.
    pub(super) is_leaving: bool,
    /// Whether a hard quota is spent, so that not even a probe may be sent.
    pub(super) is_exhausted: bool,
    /// Whether it is paced, and has only the share for outages left.
    pub(super) is_reserved: bool,
    /// The links that come before it in any route.
    pub(super) before: BTreeSet<LinkId>,
    /// What the operator has said of it.
    mode: Mode,
    /// These five are for each family.
    pub(super) probes: [Probes; 2],
    pub(super) providers: [Provider; 2],
    /// Its condition by itself, and as settled among the other links.
    own: [Condition; 2],
    settled: [Condition; 2],
    outages: [Outage; 2],
    lost_addresses: LostAddresses,
    /// The bytes that it had received by the last tick, and whether more came in that than errors would make.
    received: u64,
    pub(super) is_receiving: bool,
    /// While its budget follows its latency.
    estimator: Option<SpeedEstimator>,
    has_silent_hop: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct Condition {
    state: LinkState,
    cause: Option<Cause>,
}

/// Whom to probe in each family. A family that no route has is left out, unless that leaves no one.
fn targets(config: &Config, link: &Link, uplink: &Uplink) -> [Vec<IpAddr>; 2] {
    let Some(probe) = &link.probe else { return Default::default() };
    let mut all = if probe.to.is_empty() { uplink.hops.clone() } else { probe.to.clone() };
    all.retain(|&to| probe.to.is_empty() || uplink.reach.families[Family::of(to) as usize]);
    if all.iter().any(|&to| config.is_routed(Family::of(to))) {
        all.retain(|&to| config.is_routed(Family::of(to)));
    }
    Family::BOTH.map(|family| all.iter().copied().filter(|&to| Family::of(to) == family).collect())
}

impl LinkControl {
    pub(super) fn new(
        id: LinkId,
        link: &Link,
        saved: Option<SavedLink>,
        calendar: NaiveDateTime,
        now: Duration,
    ) -> Self {
        let periods = match &saved {
            Some(SavedLink { periods: Some(periods), .. }) => periods.clone(),
            Some(old) => Periods::new(old.used_bytes, old.counted_until.into(), link.reset_day),
            None => Periods::new(0, calendar, link.reset_day),
        };
        let diary = saved.as_ref().map(|saved| saved.diary.clone()).unwrap_or_default();
        let mut usage = Usage::new(periods, diary, now);
        usage.set_date(calendar, now, link.reset_day);
        let up = Condition { state: LinkState::Up, cause: None };
        Self {
            id,
            link: link.clone(),
            state: LinkState::Up,
            since: now,
            cause: None,
            failed_family: None,
            usage,
            count_lag: Duration::ZERO,
            peak_loads: [0.0; 2],
            is_leaving: false,
            is_exhausted: false,
            is_reserved: false,
            before: BTreeSet::new(),
            mode: saved.as_ref().map_or(Mode::Up, |saved| saved.mode),
            uplink: Uplink::default(),
            probes: saved.map_or([false; 2], |saved| saved.failed).map(Probes::restored),
            providers: Default::default(),
            own: [up; 2],
            settled: [up; 2],
            outages: Default::default(),
            lost_addresses: LostAddresses::default(),
            received: 0,
            is_receiving: false,
            estimator: None,
            is_ahead: false,
            has_silent_hop: false,
        }
    }

    /// Whether its outage in a family is confirmed, so that its connections are to be ended.
    pub fn is_given_up(&self, family: Family) -> bool {
        self.outages[family as usize].is_confirmed
    }

    pub fn speed(&self) -> Speed {
        self.estimator.as_ref().map(|estimator| estimator.speed).unwrap_or_default()
    }

    /// The state that it has whether or not it works, and so keeps while no one is there to probe it.
    pub(crate) fn lasting_state(&self) -> LinkState {
        match self.mode {
            _ if self.is_exhausted => LinkState::Down,
            Mode::Down => LinkState::Down,
            Mode::Drain => LinkState::Draining,
            Mode::Up if self.is_spent() => LinkState::Spent,
            Mode::Up => LinkState::Up,
        }
    }

    pub fn tariff(&self) -> Tariff {
        self.link.tariff(!self.before.is_empty())
    }

    /// A hard quota is spent as soon as the bytes that have yet to be counted could have spent it.
    pub(super) fn is_spent(&self) -> bool {
        let Link { quota, capacity, download, is_quota_hard, .. } = self.link;
        let rates = [capacity, download.unwrap_or(capacity)].into_iter().zip(self.peak_loads);
        let rate: f64 = rates.map(|(given, peak)| given.bytes_per_second().max(peak)).sum();
        let uncounted = if is_quota_hard { rate * self.count_lag.as_secs_f64() } else { 0.0 };
        quota.is_some_and(|quota| self.usage.used().saturating_add(uncounted as u64) >= quota.0)
    }

    /// The bytes that it may carry, both ways together, before the controller must have had its say: up to
    /// a hard quota, or to the share of a paced one that is kept for outages. The kernel holds it to them.
    pub fn bytes_left(&self) -> Option<u64> {
        let quota = self.link.quota?.0;
        let limit = match self.link.pace && !self.is_reserved && !self.before.is_empty() {
            true => Some(for_overflow(quota)),
            false => self.link.is_quota_hard.then_some(quota),
        };
        Some(limit?.saturating_sub(self.usage.used()))
    }

    /// Takes in the bytes that it has sent and received so far, at a tick.
    pub(super) fn measure(&mut self, carried: [u64; 2], now: Duration) {
        self.estimator.iter_mut().for_each(|estimator| estimator.tick(&self.link, carried, now));
        self.is_receiving = carried[1] > std::mem::replace(&mut self.received, carried[1]) + ERRORS;
    }

    /// The times that it has stopped working. This and the next two are of the family that does worse.
    pub fn failures(&self) -> u64 {
        self.healths().map(|health| health.failures).max().unwrap_or(0)
    }

    /// The share of the latest probes that were lost.
    pub fn loss(&self) -> Option<f64> {
        self.healths().filter_map(Health::loss).reduce(f64::max)
    }

    /// The median round trip of those that were answered.
    pub fn delay(&self) -> Option<Duration> {
        self.healths().filter_map(Health::delay).max()
    }

    fn healths(&self) -> impl Iterator<Item = &Health> {
        Family::BOTH.into_iter().map(|family| &self.probes_of(family).health)
    }

    /// The probes that speak for a family: the other's, if it has none of its own.
    fn probes_of(&self, family: Family) -> &Probes {
        let [own, other] = [family as usize, 1 - family as usize].map(|at| &self.probes[at]);
        if !own.has_targets() && other.has_targets() { other } else { own }
    }

    /// One for each tolerance that a route has for it. Without probes it has none, and meets them all.
    pub(super) fn gauges(&self, family: Family) -> &[Gauge] {
        let probes = self.probes_of(family);
        if probes.has_targets() { &probes.gauges } else { &[] }
    }

    /// Has a link that a route judges send its next probes, if they `are_wanted` or may change its quality.
    pub(super) fn watch_quality(&mut self, are_wanted: bool, now: Duration) {
        for probes in &mut self.probes {
            if probes.gauges.iter().any(|gauge| are_wanted || gauge.is_in_doubt(now)) {
                probes.stop_resting();
            }
        }
    }

    pub(super) fn own_state(&self, family: Family) -> LinkState {
        self.own[family as usize].state
    }

    /// The state that the engine goes by.
    pub(crate) fn state_in(&self, family: Family) -> LinkState {
        self.settled[family as usize].state
    }

    pub(super) fn saved(&self) -> SavedLink {
        let link = &self.link;
        let has_failed = |own: &Probes| own.has_lasting_failure(link) && !link.is_retired;
        SavedLink {
            name: link.name.clone(),
            mode: self.mode,
            used_bytes: self.usage.used(),
            counted_until: self.usage.periods.today,
            periods: Some(self.usage.periods.clone()),
            failed: self.probes.each_ref().map(has_failed),
            diary: self.usage.diary.clone(),
            odometer: None,
            told: None,
        }
    }

    /// `up` also ends a hold-down, and sets aside what an earlier process found.
    pub(super) fn set_mode(&mut self, mode: Mode, now: Duration) {
        self.mode = mode;
        for Probes { health, .. } in self.probes.iter_mut().filter(|_| mode == Mode::Up) {
            health.end_hold_down(now);
            if health.is_restored {
                health.forget_probes(false);
            }
        }
    }

    pub(super) fn reconfigure(&mut self, new: &Link) {
        let old = std::mem::replace(&mut self.link, new.clone());
        self.is_leaving = new.is_retired && !old.is_retired;
        if !new.is_retired && (old.probe != new.probe || old.interface != new.interface) {
            self.probes.iter_mut().for_each(|probes| probes.reset(false));
            self.estimator = None;
            self.providers = Default::default();
        }
    }

    pub(super) fn attach(&mut self, config: &Config, uplink: Uplink, now: Duration) {
        let (id, link) = (self.id, &self.link);
        self.before = config.links_before(id);
        let is_costly = !config.is_default_link(id) || link.quota.is_some() || link.price.is_some();
        let tolerances = Vec::from_iter(config.routes_that_judge(id).flat_map(Route::tolerances));
        let targets = targets(config, link, &uplink);
        let is_unprobed = uplink.is_up() && targets.iter().all(Vec::is_empty);
        for (family, targets) in Family::BOTH.into_iter().zip(targets) {
            let probes = &mut self.probes[family as usize];
            probes.set_targets(targets, uplink.hop_of(family), is_costly);
            probes.set_tolerances(&tolerances);
            if is_unprobed {
                probes.health.forget_probes(false);
            } else if (uplink.interface, uplink.mark) != (self.uplink.interface, self.uplink.mark) {
                probes.cancel_pending();
            }
            probes.health.hold_down = link.hold_down;
            probes.health.set_carrier(uplink.is_up(), now);
        }
        // A fixed budget is exact, and a baseline has none.
        let has_budget = |Route { policy, links, .. }: &Route| {
            (policy.uses_tokens() || policy.is_own()) && links.contains(&id)
        };
        let is_estimated = link.autorate
            && link.probe.is_some()
            && link.tokens.is_none()
            && uplink.is_up()
            && config.routes().iter().any(has_budget);
        self.estimator = is_estimated.then(|| self.estimator.take().unwrap_or_default());
        if uplink.interface != self.uplink.interface {
            self.providers = Default::default();
        }
        self.lost_addresses.compare(&self.uplink, &uplink, now);
        self.uplink = uplink;
    }

    /// When a probe is next due or overdue, a hold-down ends, or connections are to be ended.
    pub(super) fn deadline(&self, now: Duration) -> Option<Duration> {
        let probe = self.link.probe.as_ref().filter(|_| !self.is_exhausted);
        let of_family = |family: Family| {
            let probes = &self.probes[family as usize];
            let of_probe = probe.filter(|_| probes.has_targets()).map(|own| probes.deadline(own));
            let of_check = self.providers[family as usize].deadline().filter(|_| self.is_checked());
            [of_probe, of_check, probes.health.held_until(now), self.end_at(family)]
        };
        let of_families = Family::BOTH.into_iter().flat_map(of_family);
        of_families.chain([self.lost_addresses.due()]).flatten().min()
    }

    /// Gives up on the probes that are overdue, and sends the next if it is time.
    pub(super) fn probe(&mut self, carried: [u64; 2], now: Duration, out: &mut Vec<Action>) {
        let Some(probe) = &self.link.probe else { return };
        if self.is_exhausted {
            return self.probes.iter_mut().for_each(Probes::cancel_pending);
        }
        let estimator = self.estimator.as_ref();
        let is_queueing = estimator.is_some_and(|own| own.queueing(now).is_some());
        for (probes, is_resolved) in self.probes.iter_mut().zip(self.uplink.is_resolved) {
            if estimator.is_some_and(|own| own.needs_probes(now)) {
                probes.stop_resting();
            }
            if probes.expire(probe, is_resolved, is_queueing, now) && !self.has_silent_hop {
                self.has_silent_hop = true;
                out.push(Action::AnnounceSilentNextHop(self.id));
            }
            if probes.take_turn(probe, carried, now) && self.uplink.interface.is_some() {
                probes.send(self.id, now, out);
            }
        }
    }

    /// Whether its provider is checked on: it may be probed, and no one has said where.
    fn is_checked(&self) -> bool {
        let is_probed = self.link.probe.as_ref().is_some_and(|probe| probe.to.is_empty());
        is_probed && self.uplink.is_up() && !self.is_exhausted
    }

    pub(super) fn take_answer(&mut self, answer: &ProbeAnswer, now: Duration) {
        let at = Family::of(answer.from) as usize;
        if !provider::is_near(answer.from, &self.uplink) {
            self.providers[at].take_answer(now);
        }
        self.probes[at].take_answer(&self.link, answer, self.estimator.as_mut(), now);
        self.outages.iter_mut().for_each(Outage::note_answer);
    }

    /// A connection that works puts off the end of them all. It makes up for no lost probe: a line that loses half
    /// its packets still carries some, and a provider's top-up page answers every one.
    pub(super) fn take_exchange(
        &mut self,
        flow: &Flow,
        is_answered: bool,
        peers: &mut Peers,
        now: Duration,
    ) {
        let at = flow.family as usize;
        let is_heard = is_answered && provider::shows_connectivity(flow, &self.uplink);
        if is_heard {
            self.probes[at].alive_at = now;
            self.outages[at].note_answer();
        }
        if (is_heard || !is_answered) && !provider::is_near(flow.destination().ip(), &self.uplink) {
            peers.add(flow, is_answered);
        }
        if peers.iter().next().is_some() {
            self.providers[at].note(is_heard, self.link.nat, now);
        }
    }

    /// The round of a check on its provider that is due.
    pub(super) fn next_round(&mut self, family: Family, now: Duration) -> Option<Round> {
        self.is_checked().then(|| self.providers[family as usize].advance(now)).flatten()
    }

    pub(super) fn ask(&mut self, Peer { to, port }: Peer, out: &mut Vec<Action>) {
        let family = Family::of(to);
        let next_hop = self.uplink.hop_of(family).unwrap_or(to);
        let provider = &mut self.providers[family as usize];
        // Downwards, away from those of its other probes.
        provider.sequence = provider.sequence.wrapping_sub(1);
        let (link, sequence) = (self.id, provider.sequence);
        let request = ProbeRequest { link, run: sequence, sequence, to, next_hop };
        out.push(Action::ProbePeer(request, port));
    }

    /// Works out its condition by itself, and says whether that has changed.
    pub(super) fn update_own_state(&mut self, now: Duration, time: NaiveTime) -> bool {
        let link = &self.link;
        let paced = link.quota.filter(|_| link.pace);
        let used = self.usage.used();
        self.is_ahead =
            paced.is_some_and(|quota| used > self.usage.ration(quota.0, link.reset_day, time));
        self.is_reserved = paced.is_some_and(|quota| used >= for_overflow(quota.0));
        self.is_exhausted = self.is_spent() && link.is_quota_hard;
        let is_checked = self.is_checked();
        for (probes, provider) in self.probes.iter_mut().zip(&self.providers) {
            probes.health.set_cut_off(is_checked && provider.has_failed, now);
        }
        let has_interface = self.uplink.interface.is_some();
        let own = Family::BOTH.map(|family| match self.probes_of(family).health.fault(now) {
            _ if link.is_retired && !self.is_leaving => (LinkState::Down, None),
            _ if self.mode == Mode::Down => (LinkState::Down, Some(Cause::Operator)),
            _ if self.is_exhausted => (LinkState::Down, Some(Cause::Quota)),
            Some(Cause::Carrier) if has_interface => (LinkState::Down, Some(Cause::NoRoute)),
            Some(Cause::Carrier) => (LinkState::Down, Some(Cause::Carrier)),
            Some(cause) => (LinkState::Failing, Some(cause)),
            None => (self.lasting_state(), None),
        });
        let own = own.map(|(state, cause)| Condition { state, cause });
        std::mem::replace(&mut self.own, own) != own
    }

    /// Takes the states that have been settled among the links, and orders what follows from them.
    pub(super) fn set_states(&mut self, to: [LinkState; 2], now: Duration, out: &mut Vec<Action>) {
        for (at, to) in to.into_iter().enumerate() {
            let Condition { state, cause } = &mut self.settled[at];
            *state = if self.is_leaving { *state } else { to };
            *cause = self.own[at].cause;
            let fault = match *state {
                LinkState::Failing | LinkState::Down => cause.or(Some(Cause::Operator)),
                _ => None,
            };
            let is_reached = self.uplink.reach.families[at];
            let lack = (!is_reached && !matches!(fault, Some(Cause::Operator | Cause::Quota)))
                .then_some(Cause::NoRoute);
            self.outages[at].set_cause(lack.or(fault), now);
            self.outages[at].has_ended_connections &= *state == LinkState::Down || !is_reached;
        }
        let [v4, v6] = self.settled;
        let Condition { state, cause } = if v6.state < v4.state { v6 } else { v4 };
        let has_failed =
            |&own: &Family| self.settled[own as usize].cause.is_some() && cause.is_none();
        let family = Family::BOTH.into_iter().find(has_failed);
        if state != self.state {
            self.since = now;
        }
        if (state, cause) != (self.state, self.cause) && !self.link.is_retired {
            out.push(Action::Announce { link: self.id, state, cause });
        }
        if family != self.failed_family && cause.is_none() && !self.link.is_retired {
            out.push(Action::AnnounceFailedFamily { link: self.id, family });
        }
        (self.state, self.cause, self.failed_family) = (state, cause, family);
        // A failing link's flows must also leave when it is another link that has changed, by recovering.
        if v4.state.max(v6.state) >= LinkState::Failing {
            out.push(Action::StopOffloading(self.id));
        }
    }

    fn end_at(&self, family: Family) -> Option<Duration> {
        let at = family as usize;
        let alive_at = match self.settled[at].cause {
            // Its next hop still answers.
            Some(Cause::Provider) => {
                self.providers.iter().filter(|own| own.has_failed).map(|own| own.heard_at).max()?
            }
            _ => self.probes[at].alive_at.max(self.probes_of(family).alive_at),
        };
        self.outages[at].confirmed_at(&self.link, alive_at)
    }

    pub(super) fn end_what_is_due(&mut self, now: Duration, out: &mut Vec<Action>) {
        for family in Family::BOTH {
            let at = family as usize;
            self.outages[at].is_confirmed |= self.end_at(family).is_some_and(|due| now >= due);
            let is_unused =
                self.settled[at].state == LinkState::Down || !self.uplink.reach.families[at];
            let outage = &mut self.outages[at];
            if outage.is_confirmed && is_unused && !outage.has_ended_connections {
                outage.has_ended_connections = true;
                out.push(Action::EndConnections { link: self.id, family });
            }
        }
        while let Some(addresses) = self.lost_addresses.take(&self.uplink, now) {
            out.push(Action::ResetBroken { link: self.id, addresses });
        }
    }
}
