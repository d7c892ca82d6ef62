//! What budgets are made from: each interval's measurements, and moving averages of them.

use std::time::Duration;

/// The time constant of the sustained load.
pub const SUSTAINED_SECONDS: f64 = 5.0;

/// What crossed one direction of a link in an interval. Loads are in bytes a second.
#[derive(Clone, Copy, Default)]
pub(super) struct Interval {
    /// The loads of young flows, of settled ones, and of traffic that no token stands for.
    pub young_load: f64,
    pub settled_load: f64,
    pub untracked_load: f64,
    /// About how much of all that is from the transfers of a link with a `min_rate`.
    pub transfer_load: f64,
    /// The mean numbers of flows that held a token: all, and the settled ones.
    pub flows: f64,
    pub settled_flows: f64,
}

impl Interval {
    pub fn load(&self) -> f64 {
        self.young_load + self.settled_load + self.untracked_load
    }
}

/// The time constant of an exponential average.
#[derive(Clone, Copy)]
pub(super) enum Window {
    /// That of the *latest* load: at the default `interval`, little but the last one counts.
    Latest,
    /// That of loads and numbers of flows: long enough to span a few packets of a slow flow, and well short of the
    /// default `idle`.
    Smooth,
    /// That of the rate of young flows.
    Young,
    /// That of the sustained load and of the *usual* flow rate. It spans the pause between a video player's
    /// fetches, and the lull between two bursts.
    Sustained,
    /// The configuration's `threshold_window`.
    Threshold,
}

/// The weights that the averages give an interval. They are kept, as intervals are mostly of one length.
#[derive(Clone, Copy, Default)]
pub struct Weights {
    /// The interval's seconds, and those of `threshold_window`.
    of: [f64; 2],
    each: [f64; 5],
}

impl Weights {
    pub fn fit(&mut self, interval: Duration, threshold_window: Duration) {
        let of @ [seconds, threshold] = [interval, threshold_window].map(|time| time.as_secs_f64());
        if of != self.of {
            let each = [0.04, 0.25, 1.0, SUSTAINED_SECONDS, threshold]
                .map(|window| -(-seconds / window).exp_m1());
            *self = Self { of, each };
        }
    }

    pub(super) fn seconds(&self) -> f64 {
        self.of[0]
    }

    /// Moves an average towards a sample.
    #[inline]
    pub(super) fn smooth(&self, window: Window, average: &mut f64, sample: f64) {
        *average += self.each[window as usize] * (sample - *average);
    }
}
