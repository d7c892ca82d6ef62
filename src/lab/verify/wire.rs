//! Plays traffic through several forwarders at once, each in a lab of its own.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::config::Policy;
use sapor_plan::progress::Progress;

use super::strain::{Strain, Watched};
use crate::run::{Observed, Run, side_by_side};
use crate::{Forwarder, Lab, Node, gain_privileges};

/// What to verify.
pub struct Request<'a> {
    pub policies: &'a [Policy],
    /// The `sapor` to run, and its back end.
    pub program: &'a Path,
    pub io: &'a str,
    pub seed: u64,
}

impl Request<'_> {
    pub(super) fn start(&self, node: &Node, config: &str) -> Result<Forwarder> {
        Forwarder::start(node, self.program, &format!("forwarder.io = '{}'\n{config}", self.io))
    }
}

/// Plays trials that each last for `length`, so many at once. A trial is a forwarder's configuration, and what starts
/// its traffic. Call it before starting any thread.
pub(super) fn play(
    request: &Request<'_>,
    trials: &[(String, impl Fn(&Lab) -> Result<Run>)],
    length: Duration,
    at_once: usize,
) -> Result<Vec<(Observed, Strain)>> {
    gain_privileges("verify", request.io)?;
    let batches = trials.chunks(at_once);
    let progress = Progress::start("sending", Some(batches.len() as u64 * length.as_secs()));
    let mut played = Vec::new();
    for batch in batches {
        // Building a lab holds up every other, so all are built before any is used.
        let built = batch.iter().map(|(config, _)| build(request, config));
        let (labs, forwarders): (Vec<Lab>, Vec<Forwarder>) = built.collect::<Result<_>>()?;
        let mut watched = Vec::new();
        let starts =
            batch.iter().zip(&labs).zip(forwarders).map(|(((_, start), lab), forwarder)| {
                watched.push(Watched::new(&lab.forwarder, forwarder));
                start(lab)
            });
        for (observed, forwarder) in
            side_by_side(starts, || progress.advance(1))?.into_iter().zip(watched)
        {
            let strain =
                forwarder.stop(length, observed.sent.lateness, observed.received.missed)?;
            played.push((observed, strain));
        }
    }
    Ok(played)
}

fn build(request: &Request<'_>, config: &str) -> Result<(Lab, Forwarder)> {
    let lab = Lab::private().context("cannot build the lab")?;
    let forwarder = request.start(&lab.forwarder, config)?;
    Ok((lab, forwarder))
}
