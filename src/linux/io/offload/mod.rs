//! The tables of the flows that the kernel carries. A program on each interface looks a packet's flow up, and sends
//! it as a heavy flow's *slot* says, or a light one's *cell*. What it does not find or does not like goes on to the back
//! end, so removing a flow is always safe.
//!
//! The tables are in shared memory, so changing them takes no system call. Only one thread changes the slots.

pub mod cells;
mod light;
mod slot;
mod ticket;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64};
use std::time::Duration;

use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use rustix::time::{ClockId, Timespec, clock_getres, clock_gettime};

pub use light::LightTable;
pub use slot::{Egress, Exit};
pub use ticket::{Order, Ticket, Tickets};

use super::Port;
use super::bpf::{Map, Program, Shared};
use super::meters::{METERS, Meter, Meters};
use sapor_core::memory::Pages;
use sapor_core::wire::{Flow, Mac};
use slot::{CLOCK_SHIFT, Key, LONGEST_CHAIN, MAX_PORTS, NONE, PACKETS_SHIFT, Secret, Slot, mix};

/// The most heavy flows: a sealed frame has 15 bits for its slot.
const MAX_FLOWS: usize = (1 << 15) - 1;
/// The most rows that the light flows have at first. They hold the paper's 80,000 at half their room.
const FIRST_ROWS: usize = 1 << 15;

/// The process's side of the table.
pub struct OffloadTable {
    buckets: Map<u32, [u16; 4]>,
    /// The first slot of each bucket.
    heads: Pages<AtomicU16>,
    /// A bit for each bucket that has any.
    occupied: Shared<AtomicU64>,
    slots: Map<u32, Slot>,
    /// Where workers return tickets.
    pub tickets: Arc<Tickets>,
    egresses: Map<u32, Egress>,
    meters: Map<u32, Meter>,
    free: Vec<u16>,
    /// Slots of removed flows, the older first. A program may still be using one, or a worker may
    /// hold its ticket, so each sits out a whole turn.
    quarantined: [Vec<u16>; 2],
    pub light: LightTable,
    secrets: [Secret; 2],
    seal: Mac,
}

/// A flow's place in the table.
pub struct Entry {
    bucket: usize,
    slot: u16,
    /// The slot's count and its clock when they were last read, and the time that the clock stood for.
    count: u64,
    clock: u16,
    seen: Duration,
}

/// What the kernel has done for a flow since it was last asked.
pub struct FlowUsage {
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

/// The packets and the bytes of a count.
fn split(count: u64) -> [u64; 2] {
    [count >> PACKETS_SHIFT, count % (1 << PACKETS_SHIFT)]
}

/// The programs' clock, and the most that it lags.
pub fn clock() -> (Duration, Duration) {
    let lag = duration(clock_getres(ClockId::MonotonicCoarse));
    (duration(clock_gettime(ClockId::Monotonic)), lag + Duration::from_nanos(1 << CLOCK_SHIFT))
}

/// The time in a slot's units, of which it keeps enough bits for a minute.
fn slot_time() -> u64 {
    duration(clock_gettime(ClockId::MonotonicCoarse)).as_nanos() as u64 >> CLOCK_SHIFT
}

impl OffloadTable {
    /// An empty table with room for so many flows, of which up to 32,767 are heavy.
    pub fn new(flows: usize) -> io::Result<Self> {
        let count = flows.min(MAX_FLOWS) + 1;
        let heads = 2 * count.next_power_of_two();
        let buckets = Map::new(BPF_MAP_TYPE_ARRAY, heads / 4)?;
        let slots = Map::new(BPF_MAP_TYPE_ARRAY, count)?;
        let tickets = Tickets { slots: slots.share(count)?, lateness: Pages::new(count)? };
        let random = ahash::RandomState::new();
        let secret = |own: usize| {
            std::array::from_fn(|word| [0, 1].map(|half| random.hash_one((own, word, half))))
        };
        let secrets: [Secret; 2] = [0, 1].map(secret);
        Ok(Self {
            heads: buckets.share(heads)?,
            buckets,
            occupied: Shared::new(heads.div_ceil(64))?,
            slots,
            tickets: Arc::new(tickets),
            egresses: Map::new(BPF_MAP_TYPE_ARRAY, MAX_PORTS)?,
            meters: Map::new(BPF_MAP_TYPE_ARRAY, METERS)?,
            free: (1..count).rev().map(|slot| slot as u16).collect(),
            quarantined: Default::default(),
            light: LightTable::new(flows.div_ceil(2).min(FIRST_ROWS), secrets)?,
            secrets,
            seal: std::array::from_fn(|byte| random.hash_one(byte) as u8),
        })
    }

    fn bucket_shift(&self) -> u32 {
        u64::BITS - self.heads.len().ilog2()
    }

    /// Gives a port's program the table.
    pub fn add_maps_to<'a>(&'a self, port: Port, program: Program<'a>) -> Program<'a> {
        self.light
            .add_maps_to(program)
            .map("buckets", &self.buckets)
            .map("occupied", &self.occupied.map)
            .map("slots", &self.slots)
            .map("egresses", &self.egresses)
            .map("meters", &self.meters)
            .set("hash_secrets", self.secrets)
            .set("bucket_shift", self.bucket_shift())
            .set("ingress", port as u16)
            .set("seal", self.seal)
    }

    /// The meters that the programs pay.
    pub fn meters(&self) -> io::Result<Meters> {
        self.meters.share(METERS)
    }

    /// Says how frames leave by a port. That holds at once, for the flows in the table too.
    pub fn set_egress(&self, port: Port, egress: Egress) -> io::Result<()> {
        if port < MAX_PORTS { self.egresses.set(port as u32, egress) } else { Ok(()) }
    }

    fn slot(&self, number: u16) -> &Slot {
        &self.tickets.slots[usize::from(number)]
    }

    /// The words that lead along a bucket's chain, of which the last leads nowhere.
    fn chain(&self, bucket: usize) -> impl Iterator<Item = &AtomicU16> {
        std::iter::successors(Some(&self.heads[bucket]), |step| {
            Some(step.load(Relaxed)).filter(|&next| next != NONE).map(|next| &self.slot(next).next)
        })
    }

    /// Has the kernel carry a TCP or UDP flow that arrives on `port` and is not in the table.
    /// Gives `None` if there is no room.
    pub fn add(&mut self, port: Port, flow: &Flow, exit: &Exit) -> Option<Entry> {
        let key = Key::new(port, flow);
        let bucket = (mix(key.hash(&self.secrets[0])) >> self.bucket_shift()) as usize;
        if self.chain(bucket).count() > LONGEST_CHAIN || port >= MAX_PORTS || !exit.fits() {
            return None;
        }
        let number = self.free.pop()?;
        let slot = self.slot(number);
        let now = slot_time();
        slot.fill(&key, exit, now as u16);
        self.tickets.clear(number);
        let count = slot.count.load(Relaxed);
        slot.next.store(self.heads[bucket].load(Relaxed), Relaxed);
        self.heads[bucket].store(number, Release);
        self.occupied.elements[bucket / 64].fetch_or(1 << (bucket % 64), Release);
        let seen = Duration::from_nanos(now << CLOCK_SHIFT);
        Some(Entry { bucket, slot: number, count, clock: now as u16, seen })
    }

    /// What the kernel has done for a flow since the last call, which must be less than 64 GiB.
    pub fn take_usage(&self, entry: &mut Entry) -> FlowUsage {
        let slot = self.slot(entry.slot);
        let count = slot.count.load(Relaxed);
        let more = count.wrapping_sub(std::mem::replace(&mut entry.count, count));
        let clock = slot.seen.load(Relaxed);
        if std::mem::replace(&mut entry.clock, clock) != clock || more > 0 {
            let now = slot_time();
            let then = now.saturating_sub((now as u16).wrapping_sub(clock).into());
            entry.seen = Duration::from_nanos(then << CLOCK_SHIFT);
        }
        let [packets, bytes] = split(more);
        FlowUsage { bytes, packets, seen: entry.seen }
    }

    /// Leaves a flow to the back end again. Its last usage can still be taken in this turn.
    pub fn remove(&mut self, entry: &Entry) {
        // The slot keeps its own step, for a program that has just come to it.
        if let Some(step) = self.chain(entry.bucket).find(|step| step.load(Relaxed) == entry.slot) {
            step.store(self.slot(entry.slot).next.load(Relaxed), Release);
        }
        let is_empty = self.heads[entry.bucket].load(Relaxed) == NONE;
        self.occupied.elements[entry.bucket / 64]
            .fetch_and(!(u64::from(is_empty) << (entry.bucket % 64)), Release);
        self.quarantined[1].push(entry.slot);
    }

    /// Ends a turn, which should last some milliseconds at least.
    pub fn turn(&mut self) {
        self.free.append(&mut self.quarantined[0]);
        self.quarantined.swap(0, 1);
    }
}
