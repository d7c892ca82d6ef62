//! Flows that the kernel carries. A program on each interface looks a packet's flow up in a table,
//! and sends it as the flow's *slot* says. What it does not find or does not like goes on to the back
//! end, so removing a flow is always safe.

pub mod program;
mod slot;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_HASH};
use rustix::time::{ClockId, Timespec, clock_getres, clock_gettime};

pub use slot::{Exit, Order, Slots, Ticket};

use super::bpf::{self, Hook, Map};
use super::{Port, swap};
use crate::wire::{Family, Flow};
use slot::Slot;

/// The most flows: a ticket has 16 bits for its slot.
pub const MAX_FLOWS: usize = 1 << 16;

/// The table, and the programs at tc, which go when it is dropped.
pub struct Table {
    v4: Map<16, 4>,
    v6: Map<40, 4>,
    array: Map<4, { size_of::<Slot>() }>,
    slots: Arc<Slots>,
    free: Vec<u16>,
    /// Slots of removed flows, the older first. A program may still be using one, or a worker may
    /// hold its ticket, so each sits out a whole turn.
    resting: [Vec<u16>; 2],
    seal: (i32, u16),
    links: Vec<Option<OwnedFd>>,
}

/// A flow's place in the table.
pub struct Entry {
    port: Port,
    flow: Flow,
    slot: u16,
    /// The slot's counts of bytes and packets, which only grow, when they were last taken.
    taken: [u64; 2],
}

/// What the kernel has done for a flow since it was last asked.
pub struct Usage {
    /// The IP bytes that it carried.
    pub bytes: u64,
    /// The packets, a super-packet counting as one.
    pub packets: u64,
    /// When it last saw a packet, carried or not, by [`clock`].
    pub seen: Duration,
}

fn duration(time: Timespec) -> Duration {
    time.try_into().unwrap_or_default()
}

/// The program's clock, and the most that it lags.
pub fn clock() -> (Duration, Duration) {
    let lag = clock_getres(ClockId::MonotonicCoarse);
    (duration(clock_gettime(ClockId::Monotonic)), duration(lag))
}

impl Table {
    /// An empty table with room for so many flows, up to [`MAX_FLOWS`].
    pub fn new(flows: usize) -> io::Result<Self> {
        let flows = flows.min(MAX_FLOWS);
        let array = Map::new(BPF_MAP_TYPE_ARRAY, flows)?;
        let secret = ahash::RandomState::new().hash_one(());
        Ok(Self {
            v4: Map::new(BPF_MAP_TYPE_HASH, flows)?,
            v6: Map::new(BPF_MAP_TYPE_HASH, flows)?,
            slots: Arc::new(Slots::map(&array, flows)?),
            array,
            free: (0..flows).rev().map(|slot| slot as u16).collect(),
            resting: Default::default(),
            // Positive, as BPF widens a number with its sign.
            seal: ((secret >> 33) as i32, secret as u16),
            links: Vec::new(),
        })
    }

    pub(super) fn maps(&self, port: Port) -> program::Maps {
        let flows = [self.v4.fd(), self.v6.fd()];
        program::Maps { port: port as i32, flows, slots: self.array.fd(), seal: self.seal }
    }

    /// Puts the program on a port's interface: all of it, or the part that `xdp` needs at tc.
    pub fn attach(&mut self, port: Port, interface: u32, under_xdp: bool) -> io::Result<()> {
        let assemble = if under_xdp { program::after_xdp } else { program::before_packet_socket };
        let code = assemble(&self.maps(port));
        swap(&mut self.links, port, Some(bpf::attach(Hook::Ingress, &code, interface, false)?));
        Ok(())
    }

    /// Takes it off again.
    pub fn detach(&mut self, port: Port) {
        swap(&mut self.links, port, None);
    }

    /// Where workers return tickets.
    pub fn slots(&self) -> Arc<Slots> {
        self.slots.clone()
    }

    fn slot(&self, number: u16) -> &Slot {
        &self.slots.all()[usize::from(number)]
    }

    /// Has the kernel carry a TCP or UDP flow that arrives on `port` and is not in the table.
    /// Gives `None` if there is no room.
    pub fn add(&mut self, port: Port, flow: Flow, exit: &Exit) -> io::Result<Option<Entry>> {
        let Some(&number) = self.free.last() else { return Ok(None) };
        let slot = self.slot(number);
        let value = u32::from(number).to_ne_bytes();
        let taken = [&slot.bytes, &slot.packets].map(|count| count.load(Relaxed));
        slot.open(exit, duration(clock_gettime(ClockId::MonotonicCoarse)).as_nanos() as u64);
        match flow.family {
            Family::V4 => self.v4.set(key(port, &flow), value)?,
            Family::V6 => self.v6.set(key(port, &flow), value)?,
        }
        self.free.pop();
        Ok(Some(Entry { port, flow, slot: number, taken }))
    }

    /// What the kernel has done for a flow since the last call.
    pub fn take_usage(&self, entry: &mut Entry) -> Usage {
        let slot = self.slot(entry.slot);
        let counts = [&slot.bytes, &slot.packets].map(|count| count.load(Relaxed));
        let before = std::mem::replace(&mut entry.taken, counts);
        Usage {
            bytes: counts[0].wrapping_sub(before[0]),
            packets: counts[1].wrapping_sub(before[1]),
            seen: Duration::from_nanos(slot.seen.load(Relaxed)),
        }
    }

    /// Leaves a flow to the back end again. Its last usage can still be taken in this turn.
    pub fn remove(&mut self, Entry { port, flow, slot, .. }: &Entry) -> io::Result<()> {
        self.slot(*slot).close();
        self.resting[1].push(*slot);
        match flow.family {
            Family::V4 => self.v4.remove(key(*port, flow)),
            Family::V6 => self.v6.remove(key(*port, flow)),
        }
    }

    /// Ends a turn, which should last some milliseconds at least.
    pub fn turn(&mut self) {
        self.free.append(&mut self.resting[0]);
        self.resting.swap(0, 1);
    }
}

/// A word of the port and the protocol, and then the ports and the addresses as the packet has them.
fn key<const N: usize>(port: Port, flow: &Flow) -> [u8; N] {
    let mut key = [0; N];
    let address = (N - 8) / 2;
    key[..4].copy_from_slice(&((port as u32) << 8 | u32::from(flow.protocol)).to_ne_bytes());
    key[4..8].copy_from_slice(flow.ports.map(u16::to_be_bytes).as_flattened());
    for (room, bits) in key[8..].chunks_mut(address).zip([flow.source, flow.destination]) {
        room.copy_from_slice(&bits.to_be_bytes()[16 - address..]);
    }
    key
}
