//! What budgets are made from: each interval's measurements, and moving averages of them.

/// What crossed one direction of a link in an interval. Loads are in bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub seconds: f64,
    /// The loads of young flows, of settled ones, and of traffic that no token stands for.
    pub young_load: f64,
    pub settled_load: f64,
    pub untracked_load: f64,
    /// The mean numbers of flows that held a token: all, and the settled ones.
    pub flows: f64,
    pub settled_flows: f64,
}

impl Interval {
    pub fn load(&self) -> f64 {
        self.young_load + self.settled_load + self.untracked_load
    }
}

/// The weight that exponential averages give an interval. It is kept, as intervals are mostly of one length.
#[derive(Default)]
pub(super) struct Smoothing {
    exponent: f64,
    weight: f64,
}

impl Smoothing {
    /// Gives what moves an average with a time constant of `window` seconds towards a sample.
    #[inline]
    pub fn over(&mut self, interval: &Interval, window: f64) -> impl Fn(&mut f64, f64) + use<> {
        let exponent = -interval.seconds / window;
        if exponent != self.exponent {
            *self = Self { exponent, weight: -exponent.exp_m1() };
        }
        let weight = self.weight;
        move |average, sample| *average += weight * (sample - *average)
    }
}
