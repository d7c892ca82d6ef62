//! Packets that wait while the kernel resolves their next hop.

use std::time::Duration;

use ahash::HashMap;
use sapor_core::wire::offload::Offload;

use super::output::Transit;
use super::{Hop, Requests};
use crate::io::Frame;

/// As in Linux, a neighbour is asked once a second, three times.
const ASK_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(3);
/// Bounds on one worker's queues. A scan of a connected subnet fills the last two, so the links'
/// own next hops are held to the first alone.
const MAX_BYTES_A_HOP: usize = 512 << 10;
const MAX_BYTES: usize = 8 << 20;
const MAX_HOPS: usize = 256;

/// A packet as it arrived, and the hop that it waits for.
pub(super) struct Held {
    pub hop: Hop,
    pub transit: Transit,
    pub bytes: Box<[u8]>,
    pub offload: Offload,
}

pub(super) struct Pending {
    packets: Vec<Held>,
    bytes: usize,
    since: Duration,
    asked: Duration,
}

#[derive(Default)]
pub(super) struct Waiting {
    queues: HashMap<Hop, Pending>,
    bytes: usize,
}

impl Waiting {
    /// Keeps a copy of a frame, if there is room.
    pub fn hold(
        &mut self,
        hop: Hop,
        of_link: bool,
        transit: &Transit,
        frame: &Frame<'_>,
        now: Duration,
        requests: &Requests,
    ) -> bool {
        let size = size_of::<Held>() + frame.bytes.len();
        let too_many = self.queues.len() >= MAX_HOPS && !self.queues.contains_key(&hop);
        if !of_link && (too_many || self.bytes + size > MAX_BYTES) {
            return false;
        }
        let queue = self.queues.entry(hop).or_insert_with(|| {
            requests.push(hop);
            Pending { packets: Vec::new(), bytes: 0, since: now, asked: now }
        });
        if queue.bytes + size > MAX_BYTES_A_HOP {
            return false;
        }
        let (bytes, offload) = (frame.bytes[..].into(), frame.offload);
        queue.packets.push(Held { hop, transit: *transit, bytes, offload });
        queue.bytes += size;
        self.bytes += size;
        true
    }

    /// Takes out the packets that have waited too long, and asks again for the other hops.
    pub fn take_expired(&mut self, now: Duration, requests: &Requests) -> Vec<Held> {
        self.take(|hop, queue| {
            let expired = now >= queue.since + TIMEOUT;
            if !expired && now >= queue.asked + ASK_EVERY {
                queue.asked += ASK_EVERY;
                requests.push(*hop);
            }
            expired
        })
    }

    /// Takes out the packets of the hops that are `chosen`.
    pub fn take(&mut self, chosen: impl FnMut(&Hop, &mut Pending) -> bool) -> Vec<Held> {
        let taken = self.queues.extract_if(chosen).flat_map(|(_, queue)| {
            self.bytes -= queue.bytes;
            queue.packets
        });
        taken.collect()
    }
}
