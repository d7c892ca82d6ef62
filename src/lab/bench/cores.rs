//! Keeps work on chosen cores.

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The cores that the calling thread may use.
pub fn allowed() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect())
}

/// Keeps the calling thread, and every thread and process that it starts, on these cores.
pub fn pin(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    Ok(sched_setaffinity(None, &set)?)
}

/// Runs `work` pinned to the last so many cores.
pub fn on_last<T>(count: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let all = allowed()?;
    let first = all.len().checked_sub(count).context("there are too few cores")?;
    pin(&all[first..])?;
    let outcome = work();
    pin(&all).and(outcome)
}
