//! What answers the probes of a simulated link whose speed varies.

use std::time::Duration;

use sapor_core::config::{Link, LinkId};
use sapor_core::controller::{ProbeAnswer, ProbeRequest};
use sapor_core::units::Rate;

use crate::queue::DropTail;

const ROUND_TRIP: Duration = Duration::from_millis(20);
/// The longest wait in the modem.
const BUFFER: Duration = Duration::from_millis(400);
/// A queue builds above this share of the link's speed, as flows that slow down fill it without ever sending more.
const FULL: f64 = 0.9;

pub(super) struct FarEnd {
    pub link: LinkId,
    /// Each way, with the bytes that it had been given at the last tick.
    queues: [(DropTail, u64); 2],
    /// With the times that they arrive.
    answers: Vec<(Duration, ProbeAnswer)>,
}

impl FarEnd {
    pub fn new(id: LinkId, link: &Link) -> Self {
        Self {
            link: id,
            queues: DropTail::pair(link, BUFFER).map(|queue| (queue, 0)),
            answers: Vec::new(),
        }
    }

    /// Takes in what the link has carried by a tick, and gives the answers that have come since the last.
    pub fn tick(
        &mut self,
        now: Duration,
        carried: [u64; 2],
        rate: Option<Rate>,
    ) -> Vec<(Duration, ProbeAnswer)> {
        for ((queue, before), total) in self.queues.iter_mut().zip(carried) {
            queue.slow_to(rate);
            queue.pour(now.as_secs_f64(), (total - std::mem::replace(before, total)) as f64 / FULL);
        }
        self.answers.extract_if(.., |(at, _)| *at <= now).collect()
    }

    pub fn probe(
        &mut self,
        now: Duration,
        &ProbeRequest { link, sequence, to, .. }: &ProbeRequest,
    ) {
        let wait = Duration::from_secs_f64(self.queues.iter().map(|(queue, _)| queue.wait()).sum());
        self.answers.push((now + ROUND_TRIP + wait, ProbeAnswer { link, sequence, from: to }));
    }
}
