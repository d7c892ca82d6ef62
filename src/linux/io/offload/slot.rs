//! The structures of `bpf/flows.h`, in memory that the programs and the process share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use bytemuck::{Pod, Zeroable};
use sapor_core::wire::{Family, Flow, Mac};

use crate::io::Port;

pub(super) const LONGEST_CHAIN: usize = 8;
pub(super) const PACKETS_SHIFT: u32 = 36;
pub(super) const CLOCK_SHIFT: u32 = 20;
const NEEDS_SKB: u16 = 0x8000;
const METER_SHIFT: u32 = 10;
/// A slot can name only the meters before this one.
const MAX_METERS: usize = 31;
/// Ports past these, which only reloads could add, leave their flows to userspace.
pub(super) const MAX_PORTS: usize = 1024;
/// No ticket has this number, and no flow this slot.
pub(super) const NONE: u16 = 0;

/// Keys the hash.
pub(super) type Secret = [[u64; 2]; 5];

/// How the packets of a flow leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Exit {
    pub port: Port,
    pub next_hop: Mac,
    /// Whether they must go by tc, as a redirect at XDP would lose an unfinished checksum.
    pub needs_skb: bool,
    /// The meter that they pay, if any.
    pub meter: Option<usize>,
}

/// A port, as a way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Egress {
    /// The interface's number.
    pub interface: u32,
    pub mtu: u32,
    pub mac: Mac,
    /// One if packets of a flow could wait in different queues of it.
    pub has_queues: u8,
    /// One if a frame may be redirected to it at XDP.
    pub takes_xdp: u8,
}

/// A flow that arrives on a port.
#[derive(Clone, Copy)]
pub(super) struct Key {
    words: [u64; 5],
    /// Those that its family uses.
    length: usize,
}

/// One cache line for each flow.
#[derive(Zeroable)]
#[repr(C)]
pub(super) struct Slot {
    key: [AtomicU64; 5],
    /// These three are written by the programs.
    pub count: AtomicU64,
    pub seen: AtomicU16,
    pub issued: AtomicU16,
    /// Written by the flow's worker.
    pub returned: AtomicU16,
    pub next: AtomicU16,
    hop: Hop,
}

/// An [`Exit`], as the programs read it.
#[derive(Zeroable)]
#[repr(C)]
pub(super) struct Hop([AtomicU16; 4]);

impl Exit {
    /// Whether the programs have room for its numbers.
    pub fn fits(&self) -> bool {
        self.port < MAX_PORTS && self.meter < Some(MAX_METERS)
    }
}

impl Hop {
    pub fn set(&self, exit: &Exit) {
        let meter = exit.meter.map_or(0, |meter| meter as u16 + 1) << METER_SHIFT;
        let egress = exit.port as u16 | meter | if exit.needs_skb { NEEDS_SKB } else { 0 };
        let [a, b, c]: [u16; 3] = bytemuck::cast(exit.next_hop);
        self.0.iter().zip([egress, a, b, c]).for_each(|(word, value)| word.store(value, Relaxed));
    }
}

/// As `mix` has it.
#[inline]
pub(super) fn mix(hash: u64) -> u64 {
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Key {
    #[inline]
    pub fn new(port: Port, flow: &Flow) -> Self {
        let [from, to] = flow.ports.map(|port| u64::from(port.swap_bytes()));
        let rest = port as u64 | u64::from(flow.protocol) << 16 | (flow.family as u64) << 24;
        let first = from | to << 16 | rest << 32;
        if flow.family == Family::V4 {
            let addresses = ((flow.source << 32 | flow.destination) as u64).swap_bytes();
            return Self { words: [first, addresses, 0, 0, 0], length: 2 };
        }
        let [source, destination] = [flow.source, flow.destination].map(u128::swap_bytes);
        let [a, b, c, d] =
            [source, source >> 64, destination, destination >> 64].map(|own| own as u64);
        Self { words: [first, a, b, c, d], length: 5 }
    }

    /// As `hash_of` has it.
    #[inline]
    pub fn hash(&self, secret: &Secret) -> u64 {
        let product = |at: usize| {
            let (word, [low, high]) = (self.words[at], secret[at]);
            let upper = word >> if at == 0 { 48 } else { 32 };
            low.wrapping_add(word & 0xffff_ffff).wrapping_mul(high.wrapping_add(upper))
        };
        (0..self.length).map(product).fold(0, u64::wrapping_add)
    }
}

impl Slot {
    /// Readies a slot that is in no chain. The kernel carries nothing until a ticket has come back, behind all the
    /// packets that were waiting before.
    pub fn fill(&self, key: &Key, exit: &Exit, now: u16) {
        self.key.iter().zip(key.words).for_each(|(word, value)| word.store(value, Relaxed));
        self.hop.set(exit);
        self.seen.store(now, Relaxed);
        self.returned.store(NONE, Relaxed);
        // Far from any ticket of the last flow's that a worker may still hold.
        self.issued.store((self.issued.load(Relaxed) ^ 0x8000).max(1), Relaxed);
    }
}
