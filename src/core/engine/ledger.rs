//! The links' accounts: who holds tokens, how each link stands, and what each has carried.
//!
//! A token is always taken *before* the change of state that makes a flow its holder, and given
//! back *after* the change that ends that. So a count can be briefly high, and is never low.

use crossbeam::atomic::AtomicCell;
use crossbeam::utils::CachePadded;
use strum::EnumCount;

use super::gauges::Gauges;
use super::link_state::{LinkSet, LinkState, LinkStates, Restraint, SharedLinkSet, States};
use super::tracker::{Entry, Phase, State};
use crate::config::LinkId;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU32, AtomicU64};
use crate::wire::Family;

/// Which way bytes cross a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Towards its next hop.
    Sent,
    /// From its next hop.
    Received,
}

impl Direction {
    /// Both, each at the position that `as usize` gives.
    pub const BOTH: [Self; 2] = [Self::Sent, Self::Received];
}

/// Whose bytes they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Young,
    Settled,
    /// No token stands for them.
    Untracked,
}

impl Class {
    #[inline]
    pub(super) fn of(state: State) -> Self {
        if state.phase() == Phase::Settled { Self::Settled } else { Self::Young }
    }
}

/// A figure for each [`Direction`] and [`Class`].
pub(super) type ByKind<T> = [[T; 3]; 2];

/// The flows that hold a link's tokens.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Holders {
    pub all: u32,
    pub settled: u32,
}

/// A link's running totals.
#[derive(Default)]
pub(super) struct Totals<T> {
    pub bytes: ByKind<T>,
    pub admitted: T,
    pub forced: T,
    pub overflowed: T,
    pub lost: T,
}

#[derive(Default)]
struct Tokens {
    /// [`Holders`]: all in the low half, the settled in the high.
    holders: AtomicU64,
    budget: AtomicU32,
    /// The part of the budget that is lent to the kernel.
    withheld: AtomicU32,
    /// Its free room in bytes a second, as the bits of an `f64`.
    room: AtomicU64,
}

pub(super) struct Ledger {
    /// For each family.
    pub link_states: [LinkStates; 2],
    restraints: [SharedLinkSet; Restraint::COUNT],
    tokens: Box<[CachePadded<Tokens>]>,
    gauges: Box<[Gauges]>,
    /// The nanoseconds at which they were last set.
    pub measured: AtomicCell<u64>,
    /// The links that the configuration has.
    in_use: AtomicU32,
    pinned: CachePadded<AtomicU64>,
    /// One for each worker and link, written by that worker alone.
    totals: Box<[CachePadded<Totals<AtomicU64>>]>,
}

/// One worker's share of the totals.
#[derive(Clone, Copy)]
pub(super) struct WorkerTotals<'a>(&'a [CachePadded<Totals<AtomicU64>>]);

impl Ledger {
    /// The links' states for flows of one family.
    #[inline]
    pub fn states(&self, family: Family) -> States {
        self.link_states[family as usize].read()
    }

    /// The links that have a restraint.
    #[inline]
    pub fn restraint(&self, restraint: Restraint) -> &SharedLinkSet {
        &self.restraints[restraint as usize]
    }

    #[inline]
    pub fn lacking(&self, family: Family) -> LinkSet {
        self.restraint([Restraint::NoIpv4, Restraint::NoIpv6][family as usize]).load()
    }

    /// The better of a link's two.
    pub fn state_of(&self, link: LinkId) -> LinkState {
        self.states(Family::V4).of(link).min(self.states(Family::V6).of(link))
    }

    pub fn new(links: usize, workers: usize) -> Self {
        Self {
            link_states: [LinkStates::all_up(), LinkStates::all_up()],
            restraints: Default::default(),
            tokens: (0..links).map(|_| CachePadded::default()).collect(),
            gauges: (0..links).map(|_| Gauges::default()).collect(),
            measured: AtomicCell::new(0),
            in_use: AtomicU32::new(0),
            pinned: CachePadded::default(),
            totals: (0..links * workers).map(|_| CachePadded::default()).collect(),
        }
    }

    pub fn use_links(&self, count: usize) {
        self.in_use.store(count as u32, Relaxed);
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> + use<> {
        (0..self.in_use.load(Relaxed) as u8).map(LinkId::new)
    }

    pub fn set_budget(&self, link: LinkId, tokens: u32, room: f64) {
        let own = &self.tokens[link.index()];
        own.budget.store(tokens, Relaxed);
        own.room.store(room.to_bits(), Relaxed);
    }

    /// Some links, by the free room for each of their flows and one more. Flows that all take the first divide in
    /// proportion to the room, even if they come between two ticks, and leave nothing to chance if they are few.
    #[inline]
    pub fn by_room(&self, mut links: LinkSet) -> impl Iterator<Item = LinkId> {
        let share = move |link: LinkId| {
            let room = f64::from_bits(self.tokens[link.index()].room.load(Relaxed));
            room / (f64::from(self.holders(link).all) + 1.0)
        };
        std::iter::from_fn(move || {
            let roomiest = || links.iter().min_by(|&a, &b| share(b).total_cmp(&share(a)));
            links.only().or_else(roomiest).inspect(|&link| links = links.without(link))
        })
    }

    pub fn withhold(&self, link: LinkId, tokens: u32) {
        self.tokens[link.index()].withheld.store(tokens, Relaxed);
    }

    #[inline]
    pub fn gauges(&self, link: LinkId) -> &Gauges {
        &self.gauges[link.index()]
    }

    /// A link's sending target, in bytes a second.
    pub fn target(&self, link: LinkId) -> f64 {
        self.gauges(link).target().unwrap_or_default().bytes_per_second()
    }

    #[inline]
    pub fn budget(&self, link: LinkId) -> u32 {
        self.tokens[link.index()].budget.load(Relaxed)
    }

    /// A link's free tokens, those that are withheld included.
    pub fn free(&self, link: LinkId) -> u32 {
        self.budget(link).saturating_sub(self.holders(link).all)
    }

    /// The part of a link's budget that is not lent to the kernel.
    #[inline]
    pub fn own_budget(&self, link: LinkId) -> u32 {
        self.budget(link).saturating_sub(self.tokens[link.index()].withheld.load(Relaxed))
    }

    /// The count that a flow in this state is part of, and what it adds to it.
    #[inline]
    fn account(&self, state: State) -> (&AtomicU64, u64) {
        let holders = &self.tokens[state.link().index()].holders;
        match state.phase() {
            Phase::Gone => (holders, 0),
            Phase::Pinned => (&self.pinned, 1),
            Phase::Young => (holders, 1),
            Phase::Settled => (holders, 1 | 1 << 32),
        }
    }

    /// Takes a token for a flow about to enter `state`, if that leaves its link `reserve` more.
    #[inline]
    pub fn try_take(&self, state: State, reserve: u32) -> bool {
        let budget = self.own_budget(state.link()).saturating_sub(reserve);
        let (count, weight) = self.account(state);
        let take = |holders: u64| ((holders as u32) < budget).then_some(holders + weight);
        count.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Counts a flow about to enter `state`, whatever the budget.
    #[inline]
    pub fn take(&self, state: State) {
        let (count, weight) = self.account(state);
        count.fetch_add(weight, Relaxed);
    }

    /// Stops counting a flow that has left `state`, or failed to enter it.
    #[inline]
    pub fn give_back(&self, state: State) {
        let (count, weight) = self.account(state);
        count.fetch_sub(weight, Relaxed);
    }

    /// Moves a flow into a state whose token is already taken. If another thread changed the flow
    /// first, that token goes back.
    #[inline]
    pub fn switch(&self, entry: &Entry, from: State, to: State) -> bool {
        // A flow that has yet to be checked against new rules still must be, wherever it goes.
        let changed = entry.change(from, to.unchecked(to.is_unchecked() || from.is_unchecked()));
        self.give_back(if changed { from } else { to });
        changed
    }

    /// Counts a young flow as settled while `change` tries to make it so. Taking a second token for
    /// that moment could turn a new flow away.
    pub fn settle(&self, link: LinkId, change: impl FnOnce() -> bool) -> bool {
        let holders = &self.tokens[link.index()].holders;
        holders.fetch_add(1 << 32, Relaxed);
        let changed = change();
        if !changed {
            holders.fetch_sub(1 << 32, Relaxed);
        }
        changed
    }

    pub fn holders(&self, link: LinkId) -> Holders {
        let holders = self.tokens[link.index()].holders.load(Relaxed);
        Holders { all: holders as u32, settled: (holders >> 32) as u32 }
    }

    /// The flows that hold a token or a pin.
    pub fn flows(&self) -> u32 {
        self.links().map(|link| self.holders(link).all).fold(self.pinned(), u32::saturating_add)
    }

    pub fn pinned(&self) -> u32 {
        self.pinned.load(Relaxed) as u32
    }

    #[inline]
    pub fn totals_of(&self, worker: usize) -> WorkerTotals<'_> {
        WorkerTotals(&self.totals[worker * self.tokens.len()..][..self.tokens.len()])
    }

    /// Each worker's share of a link's totals.
    fn shares(&self, link: LinkId) -> impl Iterator<Item = &Totals<AtomicU64>> {
        self.totals.chunks_exact(self.tokens.len()).map(move |own| &*own[link.index()])
    }

    /// A link's totals over all workers.
    pub fn totals(&self, link: LinkId) -> Totals<u64> {
        let mut sum = Totals::default();
        let add = |sum: &mut u64, share: &AtomicU64| *sum = sum.wrapping_add(share.load(Relaxed));
        for Totals { bytes, admitted, forced, overflowed, lost } in self.shares(link) {
            for (at, share) in bytes.as_flattened().iter().enumerate() {
                add(&mut sum.bytes.as_flattened_mut()[at], share);
            }
            add(&mut sum.admitted, admitted);
            add(&mut sum.forced, forced);
            add(&mut sum.overflowed, overflowed);
            add(&mut sum.lost, lost);
        }
        sum
    }

    /// Starts the totals afresh for a link that no worker is using.
    pub fn clear(&self, link: LinkId) {
        for Totals { bytes, admitted, forced, overflowed, lost } in self.shares(link) {
            let all = bytes.as_flattened().iter().chain([admitted, forced, overflowed, lost]);
            all.for_each(|total| total.store(0, Relaxed));
        }
    }
}

/// Adds to a counter that has one writer, without the cost of a locked instruction.
#[inline]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl WorkerTotals<'_> {
    #[inline]
    pub fn carried(self, link: LinkId, direction: Direction, class: Class, bytes: u64) {
        add(&self.0[link.index()].bytes[direction as usize][class as usize], bytes);
    }

    #[inline]
    pub fn admitted(self, link: LinkId) -> u64 {
        self.0[link.index()].admitted.load(Relaxed)
    }

    pub fn admit(self, link: LinkId, flows: u64) {
        add(&self.0[link.index()].admitted, flows);
    }

    /// Records that a flow had to leave a link.
    pub fn lost(self, link: LinkId) {
        add(&self.0[link.index()].lost, 1);
    }

    /// Records that a flow entered `state` after the links in `refused` turned it away.
    #[inline]
    pub fn placed(self, state: State, refused: LinkSet) {
        let totals = &self.0[state.link().index()];
        add(&totals.admitted, 1);
        add(&totals.forced, state.forced().into());
        for link in refused.iter() {
            add(&self.0[link.index()].overflowed, 1);
        }
    }
}
