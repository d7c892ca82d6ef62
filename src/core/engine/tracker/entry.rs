//! A flow's key and its record. Every field is atomic, so the table needs no `unsafe`.

use super::State;
use crate::config::FlowKey;
use crate::memory::Zeroable;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64};
use crate::wire::{Family, Flow, protocol};

/// The position of an entry.
pub type Index = u32;

/// No entry. Position zero holds one that is gone, which spares the packet path a branch.
pub const NONE: Index = 0;

/// The whole of what names a flow: both addresses, ports, protocol and family, as far as its route's
/// `key` uses them. The route's number is part of it only where the rest does not settle the route, so that a flow
/// keeps its key when the routes change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(super) [u64; 5]);

/// Set in every real key, so that none equals that of an entry which was never used.
const REAL: u64 = 1 << 41;
const BY_HOSTS: u64 = 1 << 42;
const BY_SOURCE: u64 = 1 << 43;
const HAS_ROUTE: u64 = 1 << 44;

impl Key {
    /// The key of `flow` on the route with this number, which tells flows apart by `kind`.
    #[inline]
    pub fn new(flow: &Flow, route: u16, kind: FlowKey) -> Self {
        let [from, to] = flow.ports.map(u64::from);
        let (destination, rest) = match kind {
            FlowKey::Flow => (flow.destination, from | to << 16 | u64::from(flow.protocol) << 32),
            FlowKey::Hosts => (flow.destination, BY_HOSTS),
            _ => (0, BY_SOURCE | u64::from(route) << 48),
        };
        Self([
            flow.source as u64,
            (flow.source >> 64) as u64,
            destination as u64,
            (destination >> 64) as u64,
            rest | (flow.family as u64) << 40 | REAL,
        ])
    }

    /// The key of one connection.
    #[inline]
    pub fn of(flow: &Flow) -> Self {
        Self::new(flow, 0, FlowKey::Flow)
    }

    /// This key of two hosts, for their flows on one route only.
    #[inline]
    pub fn on_route(mut self, route: u16) -> Self {
        self.0[4] |= HAS_ROUTE | u64::from(route) << 48;
        self
    }

    /// What it tells flows apart by.
    pub fn kind(&self) -> FlowKey {
        match self.0[4] & (BY_HOSTS | BY_SOURCE) {
            0 => FlowKey::Flow,
            BY_HOSTS => FlowKey::Hosts,
            _ => FlowKey::Source,
        }
    }

    /// The flow, with zero for whatever the key ignores.
    #[inline]
    pub fn flow(&self) -> Flow {
        let [source, destination] =
            [0, 2].map(|at| u128::from(self.0[at]) | u128::from(self.0[at + 1]) << 64);
        let rest = self.0[4];
        let family = self.family();
        let ports = [rest as u16, (rest >> 16) as u16];
        Flow { source, destination, ports, protocol: (rest >> 32) as u8, family }
    }

    /// Whether it may stand for a TCP connection.
    #[inline]
    pub fn may_be_tcp(&self) -> bool {
        self.kind() != FlowKey::Flow || (self.0[4] >> 32) as u8 == protocol::TCP
    }

    /// Whether it slows down on a full link. All of a host's traffic is taken to.
    pub fn is_elastic(&self) -> bool {
        self.kind() != FlowKey::Flow || self.flow().is_elastic()
    }

    /// The number of the flow's route, if that is part of the key.
    #[inline]
    pub fn route(&self) -> Option<u16> {
        (self.0[4] & (BY_SOURCE | HAS_ROUTE) != 0).then_some((self.0[4] >> 48) as u16)
    }

    /// A hash of the key and `salt` that is the same on every machine, for policies that draw lots.
    /// It is not secret, so it places nothing in the table. The mixer is SplitMix64's.
    pub fn mixed_with(&self, salt: u64) -> u64 {
        self.0.iter().fold(salt, |hash, word| {
            let hash = (hash ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
            let hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            hash ^ hash >> 31
        })
    }

    #[inline]
    pub fn family(&self) -> Family {
        if self.0[4] >> 40 & 1 == 0 { Family::V4 } else { Family::V6 }
    }
}

/// The one cache line that a packet of a known flow touches.
#[derive(Default, Zeroable)]
#[repr(C, align(64))]
pub struct Entry {
    key: [AtomicU64; 5],
    state: AtomicU64,
    /// The bytes sent and received since the flow was last measured.
    pub bytes: [AtomicU32; 2],
    /// When the flow took its token: the low 32 bits of milliseconds.
    pub began: AtomicU32,
    /// The next entry on whichever list holds this one: free, begun, due or retired.
    pub(super) next: AtomicU32,
}

impl Entry {
    /// The flow's key. It stays the same for as long as the entry can be found.
    pub fn key(&self) -> Key {
        Key(std::array::from_fn(|word| self.key[word].load(Relaxed)))
    }

    #[inline]
    pub(super) fn has_key(&self, key: &Key) -> bool {
        let differences =
            self.key.iter().zip(key.0).map(|(word, other)| word.load(Relaxed) ^ other);
        differences.fold(0, |all, difference| all | difference) == 0
    }

    /// Fills an entry that no other thread can find.
    #[inline]
    pub(super) fn fill(&self, key: &Key, state: State) {
        for (word, value) in self.key.iter().zip(key.0) {
            word.store(value, Relaxed);
        }
        self.state.store(state.0, Release);
    }

    /// Counts bytes that were sent (0) or received (1). A count stops at 4 GiB.
    #[inline]
    pub fn count(&self, direction: usize, bytes: u32) {
        if self.bytes[direction].fetch_add(bytes, Relaxed).checked_add(bytes).is_none() {
            self.bytes[direction].store(u32::MAX, Relaxed);
        }
    }

    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(Acquire))
    }

    /// Changes the state, unless another thread has changed it first.
    #[inline]
    pub fn change(&self, from: State, to: State) -> bool {
        self.state.compare_exchange(from.0, to.0, AcqRel, Relaxed).is_ok()
    }
}
