//! Finds the flows that are heavy, among those whose packets a worker still sees.

use std::time::Duration;

use sapor_core::wire::Flow;

/// A flow with this many packets within one second of the clock is heavy. Handing a flow over and
/// taking it back cost about as much as forwarding a few packets.
pub const HEAVY_PACKETS: u8 = 16;
const CANDIDATES: usize = 1 << 14;

/// Part of a flow's hash, and its lead over the other flows that share its place.
#[derive(Clone, Copy, Default)]
struct Candidate {
    tag: u16,
    lead: u8,
}

pub(super) struct HeavyHitters {
    candidates: Box<[Candidate]>,
    hasher: ahash::RandomState,
}

impl HeavyHitters {
    pub fn new() -> Self {
        let candidates = vec![Candidate::default(); CANDIDATES].into();
        Self { candidates, hasher: ahash::RandomState::new() }
    }

    /// Counts a packet, and says whether that has made its flow heavy, which it does about once a second.
    ///
    /// Each place holds a majority vote, so a flood of short flows wins nothing. Hashing in the second
    /// starts every count afresh, and parts the flows that were in each other's way.
    #[inline]
    pub fn count(&mut self, now: Duration, flow: &Flow) -> bool {
        let hash = self.hasher.hash_one((flow, now.as_secs()));
        let candidate = &mut self.candidates[hash as usize % CANDIDATES];
        let tag = (hash >> 48) as u16;
        if candidate.tag != tag {
            candidate.lead = candidate.lead.saturating_sub(1);
            if candidate.lead == 0 {
                *candidate = Candidate { tag, lead: 1 };
            }
        } else if candidate.lead < HEAVY_PACKETS {
            candidate.lead += 1;
            return candidate.lead == HEAVY_PACKETS;
        }
        false
    }
}
