//! How far each link is in use.

use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::tracker::members;
use crate::config::LinkId;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// A set of links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSet(u64);

impl LinkSet {
    /// The links at the positions that are true.
    pub fn those(has_each: impl IntoIterator<Item = bool>) -> Self {
        Self(has_each.into_iter().zip(0..).map(|(has, place)| u64::from(has) << place).sum())
    }

    #[inline]
    pub fn contains(self, link: LinkId) -> bool {
        self.0 >> (link.index() % 64) & 1 != 0
    }

    #[inline]
    pub fn insert(&mut self, link: LinkId) {
        self.0 |= 1 << link.index();
    }

    #[inline]
    pub fn without(self, link: LinkId) -> Self {
        Self(self.0 & !(1 << link.index()))
    }

    #[inline]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline]
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn but(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its link, if it has just one.
    #[inline]
    pub fn only(self) -> Option<LinkId> {
        self.0.is_power_of_two().then(|| LinkId::new(self.0.trailing_zeros() as u8))
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = LinkId> {
        members(self.0).map(|link| LinkId::new(link as u8))
    }
}

impl FromIterator<LinkId> for LinkSet {
    fn from_iter<I: IntoIterator<Item = LinkId>>(links: I) -> Self {
        Self(links.into_iter().fold(0, |set, link| set | 1 << link.index()))
    }
}

/// A set that one thread writes, and workers read.
#[derive(Default)]
pub struct SharedLinkSet(AtomicU64);

impl SharedLinkSet {
    #[inline]
    pub fn load(&self) -> LinkSet {
        LinkSet(self.0.load(Relaxed))
    }

    pub fn store(&self, links: LinkSet) {
        self.0.store(links.0, Relaxed);
    }

    #[inline]
    pub fn contains(&self, link: LinkId) -> bool {
        self.load().contains(link)
    }

    pub fn set(&self, link: LinkId, has_it: bool) {
        self.store(LinkSet(self.load().without(link).0 | u64::from(has_it) << link.index()));
    }
}

/// The best first. A new flow is offered only to the links of its route that have the best state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase", const_into_str)]
pub enum LinkState {
    Up,
    /// Its quota is spent. Its flows stay.
    Spent,
    /// It is being emptied. Its flows stay.
    Draining,
    /// It seems not to work. Its flows stay only if their route has nothing better.
    Failing,
    /// Each of its flows is placed anew at its next packet.
    Down,
}

/// What keeps flows from a link, besides its state and its budget.
#[derive(Clone, Copy, EnumCount)]
pub enum Restraint {
    /// It lacks an address or a route for the family.
    NoIpv4,
    NoIpv6,
    /// It has no IPv6 address to translate to.
    NoTranslation,
    /// Its use of its quota is ahead of the month.
    Ahead,
    /// It is full by its latency.
    Slow,
    /// It is down for its quota.
    Exhausted,
    /// All that is left of its paced quota is kept for outages, so flows stay only during one.
    Reserved,
    /// It stays poor for some route.
    StaysPoor,
}

/// How a link meets a route's tolerances, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quality {
    Good,
    /// It has lately stayed poor, so no flow that has been displaced is moved to it.
    Recovered,
    /// It may be turning poor, so no flow is moved to it.
    Doubtful,
    /// It takes no new flow while another link is not poor.
    Poor,
    /// Its UDP flows leave.
    StaysPoor,
}

/// What a link can carry at the moment, by the addresses and routes that it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reachability {
    /// IPv4 and IPv6.
    pub families: [bool; 2],
    /// Whether it has an IPv6 address to translate to.
    pub translates: bool,
}

const IN_USE: [LinkState; 4] =
    [LinkState::Up, LinkState::Spent, LinkState::Draining, LinkState::Failing];

/// For each state but the last, the links that have it or a better one.
pub(super) struct LinkStates([SharedLinkSet; IN_USE.len()]);

/// The states at one moment.
#[derive(Clone, Copy)]
pub(super) struct States([LinkSet; IN_USE.len()]);

impl LinkStates {
    pub fn all_up() -> Self {
        Self(IN_USE.map(|_| SharedLinkSet(AtomicU64::new(u64::MAX))))
    }

    /// Only the engine's owner may call this.
    pub fn set(&self, link: LinkId, state: LinkState) {
        for (links, least) in self.0.iter().zip(IN_USE) {
            links.set(link, state <= least);
        }
    }

    /// The links whose flows stay whatever their route.
    #[inline]
    pub fn sound(&self) -> LinkSet {
        self.0[LinkState::Draining as usize].load()
    }

    /// A link that is caught changing has the worse of its two states, or one between them.
    #[inline]
    pub fn read(&self) -> States {
        let mut states = self.0.each_ref().map(SharedLinkSet::load);
        for better in (0..states.len() - 1).rev() {
            states[better] = states[better].and(states[better + 1]);
        }
        States(states)
    }
}

impl States {
    pub fn of(self, link: LinkId) -> LinkState {
        let found = IN_USE.into_iter().zip(self.0).find(|(_, links)| links.contains(link));
        found.map_or(LinkState::Down, |(state, _)| state)
    }

    /// Those of a route's links that a new flow is offered to.
    #[inline]
    pub fn best(self, links: LinkSet) -> LinkSet {
        let mut sets = self.0.into_iter().map(|set| set.and(links));
        sets.find(|set| !set.is_empty()).unwrap_or_default()
    }

    /// The links that a flow may stay on, if these are its route's.
    #[inline]
    pub fn may_stay_on(self, links: LinkSet) -> LinkSet {
        let [.., sound, up] = self.0;
        if sound.and(links).is_empty() { up } else { sound }
    }
}
