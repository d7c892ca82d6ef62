//! What the workers and the ticking thread have in common: the flows and the accounts, which last, and
//! the rules, which each holds a copy of until it is given new ones.

use std::time::Duration;

use super::choice::Choice;
use super::classifier::{Match, Origin};
use super::facts::Facts;
use super::ledger::Ledger;
use super::link_state::{LinkSet, LinkState, Quality, Restraint};
use super::pin::{Pins, Stage};
use super::routes::{Roles, Routes, recalled_from};
use super::tracker::{Index, Key, Phase, Search, State, Tracker, since};
use super::untracked::Untracked;
use crate::config::{Config, FlowKey, Link, LinkId, Recall, Route};
use crate::sync::AtomicU32;
use crate::sync::Ordering::Relaxed;
use crate::wire::{Family, Flow};

/// A sample keeps a pin for this long.
const CONFIRMED_MILLIS: u64 = 10_000;

pub(super) struct Shared {
    pub tracker: Tracker,
    pub ledger: Ledger,
    pub untracked: Untracked,
    /// The most silent flows that are remembered by default, however much room the table has.
    pub most_pins: AtomicU32,
    /// The milliseconds for which a busy flow may go without a sample. Zero where packets are seen.
    pub report_delay: AtomicU32,
}

/// A time in milliseconds, rounded up so that no flow expires early.
#[inline]
pub(super) fn millis_up(time: Duration) -> u64 {
    time.as_secs() * 1000 + u64::from(time.subsec_nanos().div_ceil(1_000_000))
}

impl Shared {
    /// Adds a flow, or changes its state, once the token for `to` has been taken. Every flow enters the
    /// table, wakes and is placed anew in this way. If another thread was first, the token goes back.
    #[inline]
    pub fn commit(&self, search: Search<'_>, from: State, to: State, now: u64) -> Option<Index> {
        let index = match search {
            Search::Found(index) => self.tracker.entry(index).change(from, to).then_some(index),
            Search::Vacant(vacancy) => vacancy.fill(to),
            Search::Full => None,
        };
        let Some(index) = index else {
            self.ledger.give_back(to);
            return None;
        };
        if from.phase() != Phase::Gone {
            self.ledger.give_back(from);
        }
        if to.holds_token() && !from.holds_token() {
            self.tracker.begin(index, now);
        } else if from.phase() == Phase::Gone {
            self.tracker.entry(index).began.store(now as u32, Relaxed);
            self.tracker.meter(index).confirm(now as u32);
        }
        Some(index)
    }

    /// As [`Shared::commit`], taking the token whatever the link's budget.
    #[cold]
    pub fn force(&self, search: Search<'_>, from: State, to: State, now: u64) -> Option<Index> {
        match search {
            // Taking a second token, even for a moment, could turn a new flow away.
            Search::Found(index) if from.link() == to.link() && from.phase() == to.phase() => {
                self.tracker.entry(index).change(from, to).then_some(index)
            }
            _ => {
                self.ledger.take(to);
                self.commit(search, from, to, now)
            }
        }
    }

    /// The milliseconds for which a busy flow may go unreported.
    #[inline]
    pub fn report_delay(&self) -> u64 {
        self.report_delay.load(Relaxed).into()
    }
}

/// A configuration, laid out for the packet path.
pub(super) struct Setup {
    pub routes: Routes,
    pub roles: Roles,
    pub times: Times,
    pub pins: Pins,
    pub links: Vec<Link>,
    /// For each family, the links that can carry it.
    pub carriers: [LinkSet; 2],
    /// The links that accept only some IPv6 sources, unless they have NAT for the others.
    limited: LinkSet,
    /// The links that any route recalls flows from, and whether the flows of such a route share keys.
    pub recalled_from: LinkSet,
    pub recalls_hosts: bool,
    pub recalls_all: bool,
}

/// The configured times, in milliseconds.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Times {
    pub interval: u64,
    pub idle: u64,
    /// The age at which a flow starts to count towards the mean.
    pub settle: u64,
    pub threshold_window: Duration,
}

impl Times {
    pub fn of(config: &Config) -> Self {
        let idle = config.flows().idle.as_millis() as u64;
        Self {
            interval: config.budget().interval.as_millis() as u64,
            idle,
            settle: config.youth().as_millis() as u64,
            threshold_window: config.budget().threshold_window,
        }
    }

    /// How long a flow is young.
    pub fn youth(&self) -> Duration {
        Duration::from_millis(self.settle)
    }
}

impl Setup {
    pub fn new(config: &Config) -> Self {
        let (links, routes) = (config.links(), config.routes());
        let carriers =
            |family: Family| LinkSet::those(links.iter().map(|link| link.carries(family.join(0))));
        let recalled = |route: &Route| recalled_from(config, route);
        let recalls_hosts =
            |route: &Route| route.key != FlowKey::Flow && !recalled(route).is_empty();
        Self {
            routes: Routes::new(config),
            roles: Roles::of(config),
            times: Times::of(config),
            pins: Pins::of(config),
            links: links.to_vec(),
            carriers: Family::BOTH.map(carriers),
            limited: LinkSet::those(links.iter().map(|link| !link.ipv6_sources.is_empty())),
            recalled_from: routes.iter().map(recalled).fold(LinkSet::default(), LinkSet::or),
            recalls_hosts: routes.iter().any(recalls_hosts),
            recalls_all: routes.iter().any(|route| route.recall == Recall::All),
        }
    }

    /// For each family, the links whose flows stay without a second look.
    #[inline]
    pub fn sound(&self, ledger: &Ledger) -> [LinkSet; 2] {
        let reserved = ledger.restraint(Restraint::Reserved).load();
        let [v4, v6] = Family::BOTH.map(|family| {
            let sound = ledger.link_states[family as usize].sound();
            self.carriers[family as usize].but(ledger.lacking(family)).and(sound).but(reserved)
        });
        [v4, v6.but(self.limited)]
    }

    /// Whether a reply that comes by a link counts for the flow that it answers.
    #[inline]
    pub fn counts_replies(&self, link: LinkId) -> bool {
        self.links[link.index()].download.is_some() || self.recalled_from.contains(link)
    }

    /// The links that a flow has on a route, as they stand now.
    #[inline]
    pub fn choice<'a>(&'a self, ledger: &'a Ledger, route: Match, key: &'a Key) -> Choice<'a> {
        let family = key.family();
        let refuses = |&link: &LinkId| {
            let Link { nat, ipv6_sources, .. } = &self.links[link.index()];
            let source = key.flow().source().ip();
            let is_translated = *nat && !ledger.restraint(Restraint::NoTranslation).contains(link);
            let is_its = |own: &ipnet::IpNet| own.contains(&source);
            source.is_ipv6() && !is_translated && !ipv6_sources.iter().any(is_its)
        };
        let carriers = self.carriers[family as usize].but(ledger.lacking(family));
        let eligible = carriers.but(self.limited.iter().filter(refuses).collect());
        let chain = self.routes.chain(route, family);
        let (states, has_overflowed) = (ledger.states(family), chain.overflowed);
        Choice { ledger, links: &self.links, chain, key, states, eligible, has_overflowed }
    }

    /// The route of a flow that may be known only by its replies or from conntrack, perhaps with its link.
    pub fn route_of_known(
        &self,
        shared: &Shared,
        worker: usize,
        flow: &Flow,
        origin: Origin,
        link: Option<LinkId>,
    ) -> Option<Match> {
        let classifier = &self.routes.classifier;
        match origin {
            Origin::Unknown if classifier.heeds_facts => {
                self.route_by_facts(shared, worker, flow, &Facts::default(), link)
            }
            _ => classifier.classify(flow, origin),
        }
    }

    /// Of the rules that it could have matched, the table shows which it did; or else its link does.
    pub fn route_by_facts(
        &self,
        Shared { tracker, .. }: &Shared,
        worker: usize,
        flow: &Flow,
        facts: &Facts<'_>,
        link: Option<LinkId>,
    ) -> Option<Match> {
        let classifier = &self.routes.classifier;
        let sure = classifier.sure(flow, facts);
        let possible = classifier.possible(flow, facts, sure);
        if possible.clone().next().is_none() {
            return sure;
        }
        let guard = tracker.enter(worker);
        let find = |key: &Key| {
            let index = tracker.find(&guard, key);
            let state = tracker.entry(index).state();
            (state.phase() != Phase::Gone).then(|| (state, tracker.meter(index).rule()))
        };
        let own = Key::of(flow);
        let placed = find(&own).and_then(|(_, rule)| classifier.route_of(&own, rule));
        if let Some(route) = placed.filter(|route| route.key == FlowKey::Flow) {
            return Some(route);
        }
        // Another flow of the same hosts may have put a shared key there.
        let is_in_table = |rule: &Match| {
            let chain = self.routes.chain(*rule, flow.family);
            let fits =
                |state: State, link| link == state.link() || chain.has_failed_back(state, link);
            let found = if rule.key == FlowKey::Flow { None } else { find(&rule.key_of(flow)) };
            found.is_some_and(|(state, _)| link.is_none_or(|link| fits(state, link)))
        };
        let has_link = |route: &Match| {
            link.is_none_or(|link| self.routes.chain(*route, flow.family).members.contains(link))
        };
        let by_link = || sure.into_iter().chain(possible.clone()).find(has_link);
        possible.clone().find(is_in_table).or_else(by_link).or(sure)
    }

    /// About how many milliseconds the shortest pin lasts.
    pub fn pin_life(&self, shared: &Shared) -> u64 {
        self.pins.other.max(if shared.report_delay() == 0 { 0 } else { CONFIRMED_MILLIS })
    }

    /// Whether a pinned flow keeps its link for a packet.
    #[inline(never)]
    pub fn holds_pin(
        &self,
        shared: &Shared,
        index: Index,
        state: State,
        stage: Stage,
        now: u64,
    ) -> bool {
        let key = shared.tracker.entry(index).key();
        // The outage that displaced it is over, or its link is spared by its quota or stands by.
        let should_leave = || {
            let route = self.routes.classifier.route_of(&key, shared.tracker.meter(index).rule());
            let Some(route) = route else { return true };
            let choice @ Choice { chain, states, .. } = self.choice(&shared.ledger, route, &key);
            let (link, (why, home)) = (state.link(), state.why());
            let trusted = chain.tiers.of(home).but(chain.no_better_than(Quality::Recovered));
            let is_back = trusted.without(link).iter().any(|other| choice.is_up(other));
            // A host's next connection is a new flow, which a poor link should not have.
            let fit = if key.kind() == FlowKey::Flow { choice.in_use() } else { choice.offered() };
            (why.is_displaced() && is_back)
                || (states.of(link) != LinkState::Draining && !fit.contains(link))
        };
        now <= self.pinned_until(shared, index, state, now)
            && !self.pins.releases(&key, stage, now.saturating_sub(state.seen()), should_leave)
    }

    /// When a silent flow's link is forgotten.
    #[inline]
    pub fn pinned_until(&self, shared: &Shared, index: Index, state: State, now: u64) -> u64 {
        let until = state.seen() + self.pins.length(&shared.tracker.entry(index).key());
        if shared.report_delay() == 0 {
            return until;
        }
        let ago = since(shared.tracker.meter(index).measured(), now);
        until.max((now + CONFIRMED_MILLIS).saturating_sub(ago.into()))
    }
}
