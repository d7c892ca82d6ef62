//! What the workers and the ticking thread have in common: the flows and the accounts, which last, and
//! the rules, which each holds a copy of until it is given new ones.

use std::time::Duration;

use ipnet::IpNet;

use super::ledger::Ledger;
use super::measure::since;
use super::policy::Terms;
use super::routes::Routes;
use super::standing::LinkSet;
use super::tracker::{Index, Key, State, Tracker, Vacancy};
use crate::config::{Config, Io, Link, LinkId};
use crate::sync::AtomicU32;
use crate::sync::Ordering::Relaxed;
use crate::wire::Family;

/// A flow this old has had a few round trips to reach its rate.
const SETTLE_MILLIS: u64 = 500;
/// A sample keeps a pin for this long.
const VOUCHED_MILLIS: u64 = 10_000;

pub(super) struct Shared {
    pub tracker: Tracker,
    pub ledger: Ledger,
    /// The milliseconds for which a busy flow may go without a sample. Zero where packets are seen.
    pub lag: AtomicU32,
}

impl Shared {
    /// Adds a flow whatever its link's budget, unless another thread has added it first.
    pub fn add(&self, vacancy: Vacancy<'_>, state: State, now: u64) -> Option<Index> {
        self.ledger.take(state);
        let added = vacancy.fill(state);
        match added {
            Some(index) if state.holds_token() => self.tracker.begin(index, now),
            Some(index) => {
                self.tracker.entry(index).began.store(now as u32, Relaxed);
                self.tracker.meter(index).vouch(now as u32);
            }
            None => self.ledger.give_back(state),
        }
        added
    }

    /// Moves a flow into a state whose token is already taken, unless another thread has changed it first.
    #[cold]
    pub fn switch(&self, index: Index, from: State, to: State, now: u64) -> bool {
        let changed = self.ledger.switch(self.tracker.entry(index), from, to);
        if changed && !from.holds_token() && to.holds_token() {
            self.tracker.begin(index, now);
        }
        changed
    }
}

/// A configuration, laid out for the packet path.
pub(super) struct Rules {
    pub routes: Routes,
    pub times: Times,
    /// For each link.
    pub terms: Vec<Terms>,
    /// For each family, the links that can carry it.
    pub carriers: [LinkSet; 2],
    /// Of those, the ones that a flow stays on without [`Rules::able`] being asked again.
    pub unquestioned: [LinkSet; 2],
    /// Whether the engine sees only a connection's first packet, and then samples of it.
    pub is_sampled: bool,
    /// The links that accept only some IPv6 sources: those, and whether the link has NAT for the others.
    limits: Vec<(LinkId, Vec<IpNet>, bool)>,
}

/// The configured times, in milliseconds.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Times {
    pub interval: u64,
    pub idle: u64,
    pub pin: u64,
    /// The age at which a flow starts to count towards the mean. It is at most half of `idle`, so
    /// that a flow of one packet counts too, and a link full of them learns that they are light.
    pub settle: u64,
}

impl Times {
    /// How long a flow is young.
    pub fn youth(&self) -> Duration {
        Duration::from_millis(self.settle)
    }
}

impl Rules {
    pub fn new(config: &Config) -> Self {
        let links = (0..config.links().len() as u8).map(LinkId::new).zip(config.links());
        let carriers = Family::BOTH.map(|family| {
            links
                .clone()
                .filter(|(_, link)| link.carries(family.join(0)))
                .map(|(id, _)| id)
                .collect()
        });
        let limit = |(id, link): (LinkId, &Link)| {
            (!link.ipv6_sources.is_empty()).then(|| (id, link.ipv6_sources.clone(), link.nat))
        };
        let idle = config.flows().idle.as_millis() as u64;
        Self {
            routes: Routes::new(config),
            times: Times {
                interval: config.budget().interval.as_millis() as u64,
                idle,
                pin: config.flows().pin.as_millis() as u64,
                settle: SETTLE_MILLIS.min(idle / 2),
            },
            terms: config.links().iter().map(Terms::of).collect(),
            carriers,
            unquestioned: carriers,
            is_sampled: false,
            limits: links.filter_map(limit).collect(),
        }
    }

    /// The rules for a forwarder that really runs on the configuration's back end.
    pub fn live(config: &Config) -> Self {
        match config.forwarder().io {
            Io::Kernel => {
                Self { is_sampled: true, unquestioned: Default::default(), ..Self::new(config) }
            }
            _ => Self::new(config),
        }
    }

    /// The links that could carry a flow, whatever their standing and its route.
    #[inline]
    pub fn able(&self, ledger: &Ledger, key: &Key) -> LinkSet {
        let carriers = self.carriers[key.family() as usize];
        if !self.is_sampled && self.limits.is_empty() {
            return carriers;
        }
        let ([reaching, translating], source) =
            (ledger.lacks.read(key.family()), key.flow().source().ip());
        let refusing = self.limits.iter().filter(|(link, sources, nat)| {
            let is_translated = *nat && translating.contains(*link);
            source.is_ipv6()
                && !is_translated
                && !sources.iter().any(|prefix| prefix.contains(&source))
        });
        refusing.fold(carriers.and(reaching), |able, &(link, ..)| able.without(link))
    }

    /// When a silent flow's link is forgotten.
    #[inline]
    pub fn pinned_until(&self, shared: &Shared, index: Index, state: State, now: u64) -> u64 {
        let until = state.seen() + self.times.pin;
        if !self.is_sampled {
            return until;
        }
        let ago = since(shared.tracker.meter(index).measured(), now);
        until.max((now + VOUCHED_MILLIS).saturating_sub(ago.into()))
    }
}
