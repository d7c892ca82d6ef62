//! What a run's transfers carry on links with a `min_rate`, for the planner's model of them.

use std::time::Duration;

use sapor_core::config::LinkId;
use sapor_core::engine::{Direction, Engine};

/// A budget notices a transfer late, so it limits their number only once they have gone on for a while.
const LASTING: Duration = Duration::from_secs(2);

pub(super) struct Transfers {
    /// For each link, sent and received.
    pub bytes: Vec<[f64; 2]>,
    /// When each link last had none in each direction.
    quiet_at: Vec<[Duration; 2]>,
    counted_at: Duration,
}

impl Transfers {
    pub fn new(links: usize) -> Self {
        let quiet_at = vec![[Duration::ZERO; 2]; links];
        Self { bytes: vec![[0.0; 2]; links], quiet_at, counted_at: Duration::ZERO }
    }

    /// Takes in the time up to a tick that has just run.
    pub fn count(&mut self, engine: &Engine, now: Duration) {
        let seconds = (now - std::mem::replace(&mut self.counted_at, now)).as_secs_f64();
        for link in 0..self.bytes.len() {
            for way in [Direction::Sent, Direction::Received] {
                let load =
                    engine.budget(LinkId::new(link as u8)).transfer_load(way).bytes_per_second();
                let quiet_at = &mut self.quiet_at[link][way as usize];
                if load == 0.0 {
                    *quiet_at = now;
                } else if now > *quiet_at + LASTING {
                    self.bytes[link][way as usize] += load * seconds;
                }
            }
        }
    }
}
