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
pub(super) const MAX_METERS: usize = 31;
/// No ticket has this number, and no flow this slot.
pub(super) const NONE: u16 = 0;

/// Keys the hash.
pub(super) type Secret = [[u64; 2]; 5];

/// How the packets of a flow leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    egress: AtomicU16,
    next_hop: [AtomicU16; 3],
}

impl Key {
    pub fn new(port: Port, flow: &Flow) -> Self {
        let mut bytes = [0; 40];
        let address = if flow.family == Family::V4 { 4 } else { 16 };
        bytes[..4].copy_from_slice(flow.ports.map(u16::to_be_bytes).as_flattened());
        bytes[4..6].copy_from_slice(&(port as u16).to_ne_bytes());
        bytes[6..8].copy_from_slice(&[flow.protocol, flow.family as u8]);
        for (room, bits) in bytes[8..].chunks_mut(address).zip([flow.source, flow.destination]) {
            room.copy_from_slice(&bits.to_be_bytes()[16 - address..]);
        }
        Self { words: bytemuck::cast(bytes), length: 1 + address / 4 }
    }

    /// As `bucket_of` has it, before the shift.
    pub fn hash(&self, secret: &Secret) -> u64 {
        let product = |(word, [low, high]): (&u64, &[u64; 2])| {
            low.wrapping_add(word & 0xffff_ffff).wrapping_mul(high.wrapping_add(word >> 32))
        };
        let hash =
            self.words[..self.length].iter().zip(secret).map(product).fold(0, u64::wrapping_add);
        (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

impl Slot {
    /// Readies a slot that is in no chain. The kernel carries nothing until a ticket has come back, behind all the
    /// packets that were waiting before.
    pub fn fill(&self, key: &Key, exit: &Exit, now: u16) {
        self.key.iter().zip(key.words).for_each(|(word, value)| word.store(value, Relaxed));
        for (word, value) in self.next_hop.iter().zip(bytemuck::cast::<_, [u16; 3]>(exit.next_hop))
        {
            word.store(value, Relaxed);
        }
        let meter = exit.meter.map_or(0, |meter| meter as u16 + 1) << METER_SHIFT;
        self.egress
            .store(exit.port as u16 | meter | if exit.needs_skb { NEEDS_SKB } else { 0 }, Relaxed);
        self.seen.store(now, Relaxed);
        self.returned.store(NONE, Relaxed);
        // Far from any ticket of the last flow's that a worker may still hold.
        self.issued.store((self.issued.load(Relaxed) ^ 0x8000).max(1), Relaxed);
    }
}
