//! What the workers and the ticking thread have in common.

use std::collections::TryReserveError;

use super::ledger::Ledger;
use super::policy::Terms;
use super::routes::Routes;
use super::tracker::Tracker;
use crate::config::Config;

/// A flow this old has had a few round trips to reach its rate.
const SETTLE_MILLIS: u64 = 500;

pub(super) struct Shared {
    pub tracker: Tracker,
    pub ledger: Ledger,
    pub routes: Routes,
    pub times: Times,
    /// For each link.
    pub terms: Vec<Terms>,
}

/// The configured times, in milliseconds.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub interval: u64,
    pub idle: u64,
    pub pin: u64,
    /// The age at which a flow starts to count towards the mean. It is at most half of `idle`, so
    /// that a flow of one packet counts too, and a link full of them learns that they are light.
    pub settle: u64,
}

impl Shared {
    pub fn new(config: &Config, workers: usize, seed: [u64; 4]) -> Result<Self, TryReserveError> {
        let links = config.links();
        let idle = config.flows().idle.as_millis() as u64;
        Ok(Self {
            tracker: Tracker::new(config.flows().max, workers, seed)?,
            ledger: Ledger::new(links.len(), workers),
            routes: Routes::new(config),
            times: Times {
                interval: config.budget().interval.as_millis() as u64,
                idle,
                pin: config.flows().pin.as_millis() as u64,
                settle: SETTLE_MILLIS.min(idle / 2),
            },
            terms: links.iter().map(Terms::of).collect(),
        })
    }
}
