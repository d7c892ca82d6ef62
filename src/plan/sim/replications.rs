//! All replications of some scenarios.

use anyhow::Result;

use super::outcome::Tallies;
use super::scenario::Scenario;
use super::threads::run_all;
use super::{recorded, replication};
use crate::progress::Progress;

/// For each scenario, the counts of each router in each replication or batch.
pub(super) fn run(scenarios: &[Scenario], threads: usize) -> Result<Vec<Vec<Tallies>>> {
    let jobs: Vec<(&Scenario, usize)> = scenarios
        .iter()
        .flat_map(|scenario| (0..scenario.replications).map(move |number| (scenario, number)))
        .collect();
    let progress = Progress::start("simulating", Some(jobs.len() as u64));
    let tallies = run_all(jobs.len(), threads, |job| {
        let (scenario, number) = jobs[job];
        let tallies = match (&scenario.sample, number) {
            (None, number) => replication::run(scenario, number as u64)?,
            (Some((trace, scale)), 0) => recorded::batches(scenario, trace, *scale)?,
            _ => Vec::new(),
        };
        progress.advance(1);
        Ok(tallies)
    })?;
    let mut tallies = tallies.into_iter();
    let own = |one: &Scenario| tallies.by_ref().take(one.replications).flatten().collect();
    Ok(scenarios.iter().map(own).collect())
}
