//! Plays traffic through several forwarders at once, each in a lab of its own.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::config::Policy;
use sapor_plan::progress::Progress;

use super::strain::{self, Strain};
use crate::run::{Observed, Run, side_by_side};
use crate::{Forwarder, Lab, Task};

/// What to verify.
pub struct Request<'a> {
    pub policies: &'a [Policy],
    /// The `sapor` to run, and its back end.
    pub program: &'a Path,
    pub io: &'a str,
    pub seed: u64,
}

/// Runs a forwarder on each configuration. `start` is given its position and its lab, and starts traffic that lasts for `length`.
pub(super) fn play(
    request: &Request<'_>,
    configs: impl Iterator<Item = String>,
    length: Duration,
    progress: &Progress,
    start: impl Fn(usize, &Lab) -> Result<Run>,
) -> Result<Vec<(Observed, Strain)>> {
    // Building a lab holds up every other, so all are built before any is used.
    let mut labs = Vec::new();
    let mut forwarders = Vec::new();
    for config in configs {
        let lab = Lab::private().context("cannot build the lab")?;
        let config = format!("forwarder.io = '{}'\n{config}", request.io);
        forwarders.push(Forwarder::start(&lab.forwarder, request.program, &config)?);
        labs.push(lab);
    }
    let mut watches: Vec<Task<_>> = Vec::new();
    let starts = labs.iter().enumerate().map(|(position, lab)| {
        let pid = forwarders[position].pid;
        watches.push(lab.forwarder.namespace.spawn(move |stopped| Ok(strain::watch(pid, stopped))));
        start(position, lab)
    });
    let observed = side_by_side(starts, || progress.advance(1))?;
    let each = observed.into_iter().zip(forwarders).zip(watches);
    each.map(|((observed, forwarder), watch)| {
        let overrun = forwarder.stop()?.drops.get("receive_queue_full").copied().unwrap_or(0);
        let strain = Strain::measure(&observed, overrun, &watch.stop()?, length);
        Ok((observed, strain))
    })
    .collect()
}
