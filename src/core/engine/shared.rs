//! What the workers and the ticking thread have in common: the flows and the accounts, which last, and
//! the rules, which each holds a copy of until it is given new ones.

use std::time::Duration;

use ipnet::IpNet;

use super::classifier::{Match, Origin};
use super::ledger::Ledger;
use super::link_state::{LinkSet, LinkState, Quality, Restraint};
use super::pin::{Pins, Stage};
use super::policy::LinkSettings;
use super::routes::{Chain, Routes, recalled_from};
use super::tracker::{Guard, Index, Key, Phase, Search, State, Tracker, since};
use super::untracked::Untracked;
use crate::config::{Config, FlowKey, Link, LinkId, Recall};
use crate::sync::AtomicU32;
use crate::sync::Ordering::Relaxed;
use crate::wire::{Family, Flow};

/// A flow this old has had a few round trips to reach its rate.
const SETTLE_MILLIS: u64 = 500;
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
    pub times: Times,
    pub pins: Pins,
    /// For each link.
    pub link_settings: Vec<LinkSettings>,
    /// For each family, the links that can carry it.
    pub carriers: [LinkSet; 2],
    /// Of those, the ones that carry it from any source.
    pub any_source: [LinkSet; 2],
    source_limits: Vec<SourceLimit>,
    /// The links that any route recalls flows from, and whether the flows of such a route share keys.
    pub recalled_from: LinkSet,
    pub recalls_hosts: bool,
    pub recalls_all: bool,
}

/// A link that accepts only some IPv6 sources, unless it has NAT for the others.
struct SourceLimit {
    link: LinkId,
    sources: Vec<IpNet>,
    nat: bool,
}

/// The configured times, in milliseconds.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Times {
    pub interval: u64,
    pub idle: u64,
    /// The longest of the pins.
    pub pin: u64,
    /// The age at which a flow starts to count towards the mean. It is at most half of `idle`, so
    /// that a flow of one packet counts too, and a link full of them learns that they are light.
    pub settle: u64,
    pub threshold_window: Duration,
}

impl Times {
    /// How long a flow is young.
    pub fn youth(&self) -> Duration {
        Duration::from_millis(self.settle)
    }
}

impl Setup {
    pub fn new(config: &Config) -> Self {
        let links = (0..).map(LinkId::new).zip(config.links());
        let those = |is_chosen: &dyn Fn(&Link) -> bool| -> LinkSet {
            links.clone().filter(|(_, link)| is_chosen(link)).map(|(id, _)| id).collect()
        };
        let carriers = Family::BOTH.map(|family| those(&|link| link.carries(family.join(0))));
        let limited = links.clone().filter(|(_, link)| !link.ipv6_sources.is_empty());
        let source_limits = limited.map(|(id, link)| SourceLimit {
            link: id,
            sources: link.ipv6_sources.clone(),
            nat: link.nat,
        });
        let idle = config.flows().idle.as_millis() as u64;
        let pins = Pins::of(config);
        let recalled =
            config.routes().iter().map(|route| (route.key, recalled_from(config, route)));
        Self {
            recalled_from: recalled.clone().flat_map(|(_, links)| links.iter()).collect(),
            recalls_hosts: recalled
                .clone()
                .any(|(key, links)| key != FlowKey::Flow && !links.is_empty()),
            recalls_all: config.routes().iter().any(|route| route.recall == Recall::All),
            pins,
            routes: Routes::new(config),
            times: Times {
                interval: config.budget().interval.as_millis() as u64,
                idle,
                pin: pins.tcp,
                settle: SETTLE_MILLIS.min(idle / 2),
                threshold_window: config.budget().threshold_window,
            },
            link_settings: config.links().iter().map(LinkSettings::of).collect(),
            carriers,
            any_source: [carriers[0], carriers[1].and(those(&|link| link.ipv6_sources.is_empty()))],
            source_limits: source_limits.collect(),
        }
    }

    /// The links whose flows stay without a second look.
    #[inline]
    pub fn sound(&self, ledger: &Ledger, family: Family) -> LinkSet {
        let present = ledger.missing_families.links_with(family);
        let sound = ledger.link_states[family as usize].sound();
        let reserved = ledger.restraints.links(Restraint::Reserved);
        self.any_source[family as usize].and(present).and(sound).but(reserved)
    }

    /// Whether a reply that comes by a link counts for the flow that it answers.
    #[inline]
    pub fn counts_replies(&self, link: LinkId) -> bool {
        self.link_settings[link.index()].has_download || self.recalled_from.contains(link)
    }

    /// The links that could carry a flow, whatever their states and its route.
    #[inline]
    pub fn eligible(&self, ledger: &Ledger, key: &Key) -> LinkSet {
        let missing = &ledger.missing_families;
        let carriers = self.carriers[key.family() as usize].and(missing.links_with(key.family()));
        let refusing = self.source_limits.iter().filter(|limit| {
            let source = key.flow().source().ip();
            let is_translated = limit.nat && missing.links_that_translate().contains(limit.link);
            source.is_ipv6()
                && !is_translated
                && !limit.sources.iter().any(|prefix| prefix.contains(&source))
        });
        refusing.fold(carriers, |eligible, limit| eligible.without(limit.link))
    }

    /// The route of a flow that is known only by its replies or from conntrack, perhaps with its link. Of those
    /// that it could have matched, the table shows which it did; or else its link does.
    pub fn route_of_known(
        &self,
        Shared { tracker, .. }: &Shared,
        guard: &Guard<'_>,
        flow: &Flow,
        link: Option<LinkId>,
    ) -> Option<Match> {
        let classifier = &self.routes.classifier;
        let sure = classifier.classify(flow, Origin::Unknown);
        let possible = classifier.possible(flow, sure);
        if possible.clone().next().is_none() {
            return sure;
        }
        let find = |key: &Key| {
            let index = tracker.find(guard, key);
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
            rule.key != FlowKey::Flow
                && find(&rule.key_of(flow)).is_some_and(|(state, _)| {
                    link.is_none_or(|link| {
                        link == state.link() || chain.has_failed_back(state, link)
                    })
                })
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
            let (ledger, (why, home)) = (&shared.ledger, state.why());
            let states = ledger.states(key.family());
            let chain = self.routes.chain_of(&key, shared.tracker.meter(index).rule());
            let Some(chain) = chain else { return true };
            let trusted = chain.tiers.of(home).but(chain.no_better_than(Quality::Recovered));
            let is_back = |link: LinkId| link != state.link() && states.of(link) == LinkState::Up;
            // A host's next connection is a new flow, which a poor link should not have.
            let fit = if key.kind() == FlowKey::Flow { Chain::in_use } else { Chain::offered };
            (why.is_displaced() && trusted.iter().any(is_back))
                || (states.of(state.link()) != LinkState::Draining
                    && !fit(chain, ledger, states, self.eligible(ledger, &key))
                        .contains(state.link()))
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
