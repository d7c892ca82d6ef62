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
pub mod network;
mod outcome;
mod path;
mod playback;
mod recorded;
pub mod replay;
mod replication;
mod replications;
mod route_name;
mod router;
mod sample;
mod scenario;
mod settings;
mod sharing;
pub mod study;
mod threads;
mod ticks;
pub mod tradeoff;
mod traffic;
mod transfers;
pub mod workload;

use anyhow::Result;

pub use estimate::{Estimate, mean_of};
pub use failure::Failure;
pub use forwarder::ignored_settings;
pub use judge::judge;
pub use outcome::Outcome;
pub use route_name::RouteName;
pub use scenario::{Admission, REPLICATIONS, Scenario};
pub use settings::{Arrivals, Durations, Length, Rates, Settings};
pub use threads::cores;

/// Runs every scenario, on so many threads.
pub fn run(scenarios: &[Scenario], threads: usize) -> Result<Vec<Outcome>> {
    let tallies = replications::run(scenarios, threads)?;
    Ok(scenarios.iter().zip(tallies).map(|(one, tallies)| Outcome::new(one, &tallies)).collect())
}
