//! The controller and its engine on virtual time: a discrete-event simulator of flows, and the replay of captures.
//!
//! A run is up to twenty independent replications, each started near its steady state and then warmed up.
//! Their spread gives intervals that hold however a run's own history is correlated. Each has its
//! own random stream, so the result does not depend on the number of threads, and policies that are
//! compared see the same flows.

mod conntrack;
mod estimate;
mod failure;
mod far_end;
mod forwarder;
pub mod history;
mod judge;
mod lane;
mod outcome;
pub mod own_policy;
mod playback;
mod recorded;
pub mod replay;
mod replication;
mod sample;
mod scenario;
mod settings;
mod sharing;
pub mod study;
mod threads;
mod ticks;
mod traffic;
mod transfers;
pub mod workload;

use anyhow::Result;

pub use estimate::{Estimate, mean_of};
pub use failure::Failure;
pub use forwarder::ignored_settings;
pub use judge::judge;
pub use outcome::Outcome;
pub use scenario::{Admission, REPLICATIONS, Scenario};
pub use settings::{Arrivals, Durations, Length, Rates, Settings};
pub use threads::cores;

use crate::progress::Progress;

/// Runs every scenario, on so many threads.
pub fn run(scenarios: &[Scenario], threads: usize) -> Result<Vec<Outcome>> {
    let jobs: Vec<(&Scenario, usize)> = scenarios
        .iter()
        .flat_map(|scenario| (0..scenario.replications).map(move |number| (scenario, number)))
        .collect();
    let progress = Progress::start("simulating", Some(jobs.len() as u64));
    let tallies = threads::run_all(jobs.len(), threads, |job| {
        let (scenario, number) = jobs[job];
        let tallies = match (&scenario.sample, number) {
            (None, number) => vec![replication::run(scenario, number as u64)?],
            (Some((trace, scale)), 0) => recorded::batches(scenario, trace, *scale)?,
            _ => Vec::new(),
        };
        progress.advance(1);
        Ok(tallies)
    })?;
    let mut tallies = tallies.into_iter();
    let outcome = |scenario: &Scenario| {
        let own: Vec<_> = tallies.by_ref().take(scenario.replications).flatten().collect();
        Outcome::new(scenario, &own)
    };
    Ok(scenarios.iter().map(outcome).collect())
}
