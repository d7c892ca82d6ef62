//! A flow's key and its record. Every field is atomic, so the table needs no `unsafe`.

use super::State;
use crate::config::FlowKey;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU32, AtomicU64};
use crate::wire::{Family, Flow};

/// The whole of what names a flow: both addresses, ports, protocol, family and route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(pub(super) [u64; 5]);

/// Set in every real key, so that none equals that of an entry which was never used.
const REAL: u64 = 1 << 41;

impl Key {
    /// The key of `flow` on the route with this number, which tells flows apart by `kind`.
    #[inline]
    pub fn new(flow: &Flow, route: u16, kind: FlowKey) -> Self {
        let [from, to] = flow.ports.map(u64::from);
        let transport = from | to << 16 | u64::from(flow.protocol) << 32;
        let transport = if kind == FlowKey::Flow { transport } else { 0 };
        let source = flow.source;
        let destination = if kind == FlowKey::Source { 0 } else { flow.destination };
        let rest = transport | (flow.family as u64) << 40 | REAL | u64::from(route) << 48;
        Self([
            source as u64,
            (source >> 64) as u64,
            destination as u64,
            (destination >> 64) as u64,
            rest,
        ])
    }

    /// The number of the flow's route.
    #[inline]
    pub fn route(&self) -> u16 {
        (self.0[4] >> 48) as u16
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

    /// The flow's family.
    #[inline]
    pub fn family(&self) -> Family {
        if self.0[4] >> 40 & 1 == 0 { Family::V4 } else { Family::V6 }
    }
}

/// The one cache line that a packet of a known flow touches.
#[derive(Default)]
#[repr(align(64))]
pub struct Entry {
    key: [AtomicU64; 5],
    state: AtomicU64,
    /// The bytes sent since the flow was last measured.
    pub sent: AtomicU64,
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
        self.state.store(state.0, Relaxed);
    }

    /// The flow's state.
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

/// What reports need and look-ups do not. Times are the low 32 bits of milliseconds.
#[derive(Default)]
pub struct Meter {
    /// When the flow's rate was last measured.
    pub measured: AtomicU32,
    /// That rate in bytes a second, as the bits of an `f32`.
    pub rate: AtomicU32,
}
