//! The controller and its engine on virtual time: a discrete-event simulator of flows, and the replay of captures.
//!
//! A run is twenty independent replications, each started near its steady state and then warmed up.
//! Their spread gives intervals that hold however a run's own history is correlated. Each has its
//! own random stream, so the result does not depend on the number of threads, and policies that are
//! compared see the same flows.

mod forwarder;
mod outcome;
mod pipe;
pub mod replay;
mod replication;
mod scenario;
mod settings;
mod traffic;
#[cfg(feature = "internals")]
pub mod workload;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use parking_lot::Mutex;

pub use forwarder::{Failure, ignored_settings};
pub use outcome::{Estimate, Outcome};
pub use scenario::{Admission, REPLICATIONS, Scenario};
pub use settings::{Arrivals, Durations, Length, Rates, Settings};

use crate::progress::Progress;
use outcome::Tallies;

/// Runs every scenario, on so many threads.
pub fn run(scenarios: &[Scenario], threads: usize) -> Result<Vec<Outcome>> {
    let jobs = scenarios.len() * REPLICATIONS;
    let next = AtomicUsize::new(0);
    let failed = AtomicBool::new(false);
    let progress = Progress::start("simulating", Some(jobs as u64));
    let done: Mutex<Vec<(usize, Result<Tallies>)>> = Mutex::new(Vec::with_capacity(jobs));
    let work = || {
        for job in std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|&job| job < jobs && !failed.load(Relaxed))
        {
            let tallies =
                replication::run(&scenarios[job / REPLICATIONS], (job % REPLICATIONS) as u64);
            failed.fetch_or(tallies.is_err(), Relaxed);
            done.lock().push((job, tallies));
            progress.advance(1);
        }
    };
    std::thread::scope(|scope| {
        (0..threads.clamp(1, jobs.max(1))).for_each(|_| _ = scope.spawn(work))
    });
    let mut done = done.into_inner();
    done.sort_by_key(|&(job, _)| job);
    let tallies: Vec<Tallies> =
        done.into_iter().map(|(_, tallies)| tallies).collect::<Result<_>>()?;
    Ok(scenarios
        .iter()
        .zip(tallies.chunks(REPLICATIONS))
        .map(|(scenario, tallies)| Outcome::new(scenario, tallies))
        .collect())
}

/// The number of cores.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
