//! The flows that have found the table full, and so are on their default link. One that is tracked later must stay there.
//!
//! Only a time is kept, in a slot that many keys share. So no such flow is missed, whatever the flood, and a new flow
//! that is mistaken for one only forgoes overflow, as it would have a moment before.

use super::pin::{Pins, Stage};
use super::tracker::Key;
use crate::memory::Pages;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

const SLOTS_PER_FLOW: usize = 16;
const MOST_SLOTS: usize = 1 << 14;
/// A packet that cannot be told from a new flow's first is taken for an untracked flow's for this long.
const DOUBT_MILLIS: u64 = 10_000;
/// Differs from every salt that links are drawn with.
const SALT: u64 = u64::MAX - 1;

/// Each time is one more than that of a packet, and zero for none.
pub(super) struct Untracked {
    latest: AtomicU64,
    slots: Pages<AtomicU64>,
}

impl Untracked {
    pub fn new(capacity: u32) -> std::io::Result<Self> {
        let slots = Pages::new(MOST_SLOTS.min(SLOTS_PER_FLOW * capacity as usize))?;
        Ok(Self { latest: AtomicU64::new(0), slots })
    }

    fn slot(&self, key: &Key) -> &AtomicU64 {
        &self.slots[key.mixed_with(SALT) as usize % self.slots.len()]
    }

    pub fn note(&self, key: &Key, now: u64) {
        for time in [&self.latest, self.slot(key)] {
            if time.load(Relaxed) <= now {
                time.store(now + 1, Relaxed);
            }
        }
    }

    /// Whether a packet may be of a flow that has gone untracked.
    #[inline]
    pub fn may_have(&self, key: &Key, stage: Stage, pins: &Pins, now: u64) -> bool {
        let memory = match stage {
            Stage::Opening => return false,
            Stage::Continuing => pins.tcp,
            Stage::Unknown => pins.other.min(DOUBT_MILLIS),
        };
        let is_recent = |time: &AtomicU64| time.load(Relaxed) > (now + 1).saturating_sub(memory);
        is_recent(&self.latest) && is_recent(self.slot(key))
    }
}
