//! How far each link is in use.

use super::tracker::members;
use crate::config::LinkId;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;
use crate::wire::Family;

/// A set of links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LinkSet(u64);

impl LinkSet {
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

/// A set that the engine's owner writes and workers read.
#[derive(Default)]
struct SharedLinkSet(AtomicU64);

impl SharedLinkSet {
    #[inline]
    pub fn load(&self) -> LinkSet {
        LinkSet(self.0.load(Relaxed))
    }

    pub fn store(&self, links: LinkSet) {
        self.0.store(links.0, Relaxed);
    }
}

/// The best first. A new flow is offered only to the links of its route that have the best state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

impl LinkState {
    /// Each, the best first.
    pub const ALL: [Self; 5] = [Self::Up, Self::Spent, Self::Draining, Self::Failing, Self::Down];

    /// What reports call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Spent => "spent",
            Self::Draining => "draining",
            Self::Failing => "failing",
            Self::Down => "down",
        }
    }
}

/// What keeps flows from a link, besides its state and its budget.
#[derive(Clone, Copy)]
pub enum Restraint {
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

/// For each [`Restraint`], the links that have it.
#[derive(Default)]
pub(super) struct Restraints([SharedLinkSet; 5]);

impl Restraints {
    /// Only the engine's owner may call this.
    pub fn set(&self, link: LinkId, restraint: Restraint, holds: bool) {
        let others = self.links(restraint).without(link).0;
        self.0[restraint as usize].store(LinkSet(others | u64::from(holds) << link.index()));
    }

    #[inline]
    pub fn links(&self, restraint: Restraint) -> LinkSet {
        self.0[restraint as usize].load()
    }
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

const FLAWS: [Quality; 4] =
    [Quality::Recovered, Quality::Doubtful, Quality::Poor, Quality::StaysPoor];

/// For each quality but the best, a chain's links that have it or a worse one.
#[derive(Default)]
pub(super) struct Qualities([SharedLinkSet; FLAWS.len()]);

impl Qualities {
    #[inline]
    pub fn no_better_than(&self, quality: Quality) -> LinkSet {
        self.0[quality as usize - 1].load()
    }

    /// Only the engine's owner may call this.
    pub fn set(&self, links: LinkSet, of: impl Fn(LinkId) -> Quality) {
        for (set, flaw) in self.0.iter().zip(FLAWS) {
            set.store(links.iter().filter(|&link| of(link) >= flaw).collect());
        }
    }
}

/// What a link can carry at the moment, by the addresses and routes that it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reachability {
    /// IPv4 and IPv6.
    pub families: [bool; 2],
    /// Whether it has an IPv6 address to translate to.
    pub translates: bool,
}

/// The links that lack IPv4, those that lack IPv6, and those that cannot translate it.
#[derive(Default)]
pub(super) struct MissingFamilies {
    families: [AtomicU64; 2],
    translation: AtomicU64,
}

impl MissingFamilies {
    /// A link that reaches nothing is down, and counts as lacking nothing, so that flows say they failed over.
    pub fn set(&self, links: &[Reachability]) {
        let lacking = |has: &dyn Fn(&Reachability) -> bool| {
            let lacks = |link: &Reachability| link.families != [false; 2] && !has(link);
            links.iter().rev().fold(0, |set, link| set << 1 | u64::from(lacks(link)))
        };
        for (family, set) in self.families.iter().enumerate() {
            set.store(lacking(&|link| link.families[family]), Relaxed);
        }
        self.translation.store(lacking(&|link| link.translates), Relaxed);
    }

    #[inline]
    pub fn links_with(&self, family: Family) -> LinkSet {
        LinkSet(!self.families[family as usize].load(Relaxed))
    }

    pub fn links_that_translate(&self) -> LinkSet {
        LinkSet(!self.translation.load(Relaxed))
    }
}

const IN_USE: [LinkState; 4] =
    [LinkState::Up, LinkState::Spent, LinkState::Draining, LinkState::Failing];

/// For each state but the last, the links that have it or a better one.
pub(super) struct LinkStates([AtomicU64; IN_USE.len()]);

/// The states at one moment.
#[derive(Clone, Copy)]
pub(super) struct States([LinkSet; IN_USE.len()]);

impl LinkStates {
    pub fn all_up() -> Self {
        Self(IN_USE.map(|_| AtomicU64::new(u64::MAX)))
    }

    /// Only the engine's owner may call this.
    pub fn set(&self, link: LinkId, state: LinkState) {
        for (links, least) in self.0.iter().zip(IN_USE) {
            let others = links.load(Relaxed) & !(1 << link.index());
            links.store(others | u64::from(state <= least) << link.index(), Relaxed);
        }
    }

    /// The links whose flows stay whatever their route.
    #[inline]
    pub fn sound(&self) -> LinkSet {
        LinkSet(self.0[LinkState::Draining as usize].load(Relaxed))
    }

    /// A link that is caught changing has the worse of its two states, or one between them.
    #[inline]
    pub fn read(&self) -> States {
        let mut states = self.0.each_ref().map(|links| LinkSet(links.load(Relaxed)));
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
