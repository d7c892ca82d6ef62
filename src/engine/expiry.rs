//! The ticking thread's care of flows: it settles the young, measures rates, takes back the tokens
//! of the silent and forgets lapsed pins.
//!
//! Flows that hold a token wait on a timer wheel, so a tick costs in proportion to the flows that
//! are due, not to the table. A packet does not touch the wheel: a flow found still active is
//! simply filed again. Pinned flows are on no list, which lets a worker wake one; a slow sweep of
//! the table collects those whose pin has lapsed.

use super::shared::{Shared, Times};
use super::tracker::{Index, Limbo, List, Phase, State};
use crate::memory::prefetch;
use crate::sync::Ordering::Relaxed;

/// The longest that a flow goes unvisited, and so the most that its rate is out of date.
const REVISIT_MILLIS: u64 = 1000;
/// A slot is this many lists, walked in turn so that their cache misses overlap.
const LANES: usize = 8;
/// Ages are kept in 32 bits, and stop growing here, at 24 days.
const MAX_AGE_MILLIS: u32 = 1 << 31;

pub(super) struct Expiry {
    /// The flows due at each coming tick.
    wheel: Box<[[List; LANES]]>,
    /// The number of the last tick that was run.
    tick: u64,
    /// The entry that the sweep for lapsed pins looked at last.
    swept: usize,
    limbo: Limbo,
}

impl Expiry {
    pub fn new(shared: &Shared) -> Self {
        let slots = REVISIT_MILLIS.div_ceil(shared.times.interval) as usize + 2;
        Self {
            wheel: vec![Default::default(); slots].into(),
            tick: 0,
            swept: 0,
            limbo: shared.tracker.limbo(),
        }
    }

    pub fn run(&mut self, shared: &Shared, now: u64) {
        let entries = shared.tracker.entries();
        let (tick, slots) = (now / shared.times.interval, self.wheel.len() as u64);
        // After a jump in time, one turn of the wheel visits every flow.
        let ticks = (tick - self.tick).min(slots);
        self.tick = tick;
        for due in tick + 1 - ticks..=tick {
            let mut lanes = std::mem::take(&mut self.wheel[(due % slots) as usize]);
            while lanes.iter().any(|lane| !lane.is_empty()) {
                for lane in &mut lanes {
                    let Some(index) = lane.pop(entries) else { continue };
                    prefetch(shared.tracker.meter(lane.first()));
                    self.visit(shared, index, now);
                }
            }
        }
        let mut begun = shared.tracker.take_begun();
        while let Some(index) = begun.pop(entries) {
            self.visit(shared, index, now);
        }
        if shared.ledger.pinned() > 0 {
            self.sweep(shared, now, ticks);
        }
        shared.tracker.reclaim(&mut self.limbo);
    }

    /// Looks at a flow that holds a token and is on no list.
    fn visit(&mut self, shared: &Shared, index: Index, now: u64) {
        let Times { interval, idle, pin, settle } = shared.times;
        let entry = shared.tracker.entry(index);
        let age = age(shared, index, now);
        let state = loop {
            let state = entry.state();
            if now >= state.seen() + idle {
                let phase = if now < state.seen() + pin { Phase::Pinned } else { Phase::Gone };
                if self.demote(shared, index, state, phase) {
                    return;
                }
            } else if state.phase() == Phase::Young && age >= settle {
                shared
                    .ledger
                    .settle(state.link(), || entry.change(state, state.in_phase(Phase::Settled)));
            } else {
                break state;
            }
        };
        let wait = if state.phase() == Phase::Young {
            settle - age
        } else {
            measure(shared, index, now);
            REVISIT_MILLIS
        };
        let due = (state.seen() + idle).min(now + wait).div_ceil(interval);
        let slot = (due % self.wheel.len() as u64) as usize;
        self.wheel[slot][index as usize % LANES].push(shared.tracker.entries(), index);
    }

    /// Makes a flow pinned or gone, unless a packet has just come for it.
    fn demote(&mut self, shared: &Shared, index: Index, from: State, phase: Phase) -> bool {
        let to = from.in_phase(phase);
        shared.ledger.take(to);
        let changed = shared.tracker.entry(index).change(from, to);
        shared.ledger.give_back(if changed { from } else { to });
        if changed && phase == Phase::Gone {
            shared.tracker.retire(&mut self.limbo, index);
        }
        changed
    }

    /// Covers the table once in a quarter of `pin`. Workers honour `pin` to the millisecond, so
    /// this pace decides only how soon the room is free again.
    fn sweep(&mut self, shared: &Shared, now: u64, ticks: u64) {
        let (entries, Times { interval, pin, .. }) = (shared.tracker.entries(), shared.times);
        let share = (entries.len() as u64 * ticks * interval * 4).div_ceil(pin);
        for _ in 0..share.min(entries.len() as u64) {
            self.swept = if self.swept + 1 < entries.len() { self.swept + 1 } else { 0 };
            let state = entries[self.swept].state();
            if state.phase() == Phase::Pinned && now >= state.seen() + pin {
                self.demote(shared, self.swept as Index, state, Phase::Gone);
            }
        }
    }
}

/// The milliseconds since a 32-bit time. A worker's clock may be a little ahead, which gives zero.
pub(super) fn since(then: u32, now: u64) -> u32 {
    Some((now as u32).wrapping_sub(then)).filter(|&time| time < MAX_AGE_MILLIS / 2 * 3).unwrap_or(0)
}

fn age(shared: &Shared, index: Index, now: u64) -> u64 {
    let began = &shared.tracker.entry(index).began;
    let age = since(began.load(Relaxed), now);
    if age > MAX_AGE_MILLIS {
        began.store((now as u32).wrapping_sub(MAX_AGE_MILLIS), Relaxed);
    }
    age.into()
}

fn measure(shared: &Shared, index: Index, now: u64) {
    let meter = shared.tracker.meter(index);
    let elapsed = since(meter.measured.load(Relaxed), now);
    if u64::from(elapsed) >= shared.times.settle.max(1) {
        let bytes = shared.tracker.entry(index).sent.swap(0, Relaxed);
        meter.rate.store((bytes as f32 * 1000.0 / elapsed as f32).to_bits(), Relaxed);
        meter.measured.store(now as u32, Relaxed);
    }
}
