//! What probes would find of a simulated link, for a policy that goes by its latency or its loss.

use std::collections::VecDeque;
use std::time::Duration;

use crate::workload::Shaper;

/// The probes that count. One is sent at each tick.
const WINDOW: usize = 20;

/// The round trips of the latest probes, or none for those that were lost.
#[derive(Clone, Default)]
pub(super) struct Path(VecDeque<Option<Duration>>);

impl Path {
    /// Sends a probe, which takes no room, through a link's two queues. It gives the median round trip and the loss.
    pub fn probe(&mut self, queues: &mut [Shaper; 2], now: Duration) -> (Option<Duration>, f64) {
        self.0.push_front(queues.iter_mut().map(|own| Some(own.arrival(now, 0)? - now)).sum());
        self.0.truncate(WINDOW);
        let mut answered: Vec<Duration> = self.0.iter().flatten().copied().collect();
        answered.sort();
        let loss = 1.0 - answered.len() as f64 / self.0.len() as f64;
        (answered.get(answered.len() / 2).copied(), loss)
    }
}
