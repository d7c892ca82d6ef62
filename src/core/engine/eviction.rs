//! Which silent flows give way, so that the table has room for new ones.
//!
//! Lapsed pins go first, then lone packets, and then connections, each the oldest first. The order is estimated from
//! a sample, so the cost follows the flows that go and not the table's size. Lone packets never push a connection out:
//! a flood that needs more than the room which connections leave goes untracked.

use super::measure::Round;
use super::tracker::{Index, Phase, State};
use crate::sync::Ordering::Relaxed;

/// This part of the table is kept free, as workers cannot wait for a tick to make room.
const SPARE_PART: u32 = 16;
const SAMPLES: usize = 1024;
/// In a table larger than the sample, any of the oldest such part may go, which bounds the search for them.
const OLDEST_PART: usize = 16;
/// The rank of the oldest connection that there could be.
const CONNECTIONS: u64 = 1 << 63;

/// What one tick is to evict.
pub(super) struct Eviction {
    pub flows: usize,
    /// The highest [`rank`] that may go.
    pub up_to: u64,
    /// The most entries to look at.
    pub effort: usize,
}

/// A pinned flow's place in the order of going.
pub(super) fn rank(round: &Round<'_>, index: Index, state: State) -> u64 {
    let class = if state.is_assured() { CONNECTIONS } else { 0 };
    if round.has_lapsed(index, state) { 0 } else { state.seen() | class }
}

impl Eviction {
    pub fn due(round: &Round<'_>) -> Option<Self> {
        let shared = round.shared;
        let (tracker, ledger) = (&shared.tracker, &shared.ledger);
        let room = tracker.capacity() - tracker.capacity().div_ceil(SPARE_PART);
        let past_room = ledger.flows().saturating_sub(room) as usize;
        let most_pins =
            if round.setup.pins.is_by_protocol { shared.most_pins.load(Relaxed) } else { u32::MAX };
        let past_memory = ledger.pinned().saturating_sub(most_pins) as usize;
        // Samples would only put a silent connection back.
        if past_room + past_memory == 0 || shared.report_delay() != 0 {
            return None;
        }
        let used = tracker.used();
        let stride = used.len().div_ceil(SAMPLES);
        let mut ranks = arrayvec::ArrayVec::<u64, SAMPLES>::new();
        let mut lone_holders = 0;
        for index in used.clone().skip(round.now as usize % stride).step_by(stride) {
            let state = tracker.entry(index).state();
            ranks.extend((state.phase() == Phase::Pinned).then(|| rank(round, index, state)));
            lone_holders += usize::from(state.holds_token() && !state.is_assured());
        }
        ranks.sort_unstable();
        let cheap = ranks.partition_point(|&rank| rank < CONNECTIONS);
        let for_room =
            past_room.min(cheap * stride).max(past_room.saturating_sub(lone_holders * stride));
        let flows = for_room.max(past_memory);
        let needed = flows.div_ceil(stride).min(ranks.len());
        let slack = if stride > 1 { ranks.len() / OLDEST_PART } else { 0 };
        let allowed =
            if needed <= cheap { needed.max(slack).min(cheap) } else { needed.max(slack) };
        let effort = (SAMPLES + 2 * OLDEST_PART * flows).min(used.end as usize);
        Some(Self { flows, up_to: ranks[allowed.checked_sub(1)?], effort })
    }
}

/// Has silent flows give way once they take so many bytes of the table.
pub fn limit_pins(worker: &super::worker::Worker, bytes: u64) {
    let flows = bytes / super::tracker::BYTES_PER_FLOW as u64;
    worker.shared.most_pins.store(flows.try_into().unwrap_or(u32::MAX), Relaxed);
}
