//! How a simulation's traffic varies, and how long it runs.

use super::failure::Failure;

/// How flows arrive. The mean rate is the profile's in each case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrivals {
    /// One at a time, at random.
    Poisson,
    /// In bursts at random, of geometrically distributed sizes with this mean.
    Bursty(f64),
    /// At random, at a rate that swings about its mean as a sine does.
    Varying {
        /// In seconds.
        period: f64,
        /// The greatest departure from the mean, as a share of it.
        swing: f64,
    },
}

impl Arrivals {
    pub(super) fn period(self) -> Option<f64> {
        if let Self::Varying { period, .. } = self { Some(period) } else { None }
    }

    /// The mean number of flows that arrive together.
    pub(super) fn burst(self) -> f64 {
        if let Self::Bursty(size) = self { size } else { 1.0 }
    }
}

/// How durations vary about their mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durations {
    Exponential,
    Fixed,
    Pareto,
}

/// How flows' rates vary about their mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rates {
    Fixed,
    Gamma,
    Lognormal,
    Classes,
}

/// How long a run is, over all its replications and without their warm-up.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// About so many flows.
    Flows(f64),
    /// So many seconds.
    Seconds(f64),
}

/// All that a simulation is given beside its routers and its mean traffic.
#[derive(Clone, Debug)]
pub struct Settings {
    pub arrivals: Arrivals,
    pub durations: Durations,
    /// By default, as the profile's classes or else a gamma distribution.
    pub rates: Option<Rates>,
    /// Whether flows slow down to share a full link, and so last longer. Otherwise the excess is lost.
    pub elastic: bool,
    pub failures: Vec<Failure>,
    pub length: Length,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            arrivals: Arrivals::Poisson,
            durations: Durations::Exponential,
            rates: None,
            elastic: false,
            failures: Vec::new(),
            length: Length::Flows(1e6),
            seed: 1,
        }
    }
}
