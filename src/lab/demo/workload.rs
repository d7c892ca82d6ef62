//! The demo of a workload: what it costs, and what service its users get.

use anyhow::Result;
use sapor_core::config::Config;
use sapor_plan::workload::{Score, Workload};
use serde::Serialize;

use super::{FRAME, Moment, Stage};
use crate::workload::Run;

/// What to play.
pub struct Request<'a> {
    /// The traffic and the links.
    pub workload: &'a Workload,
    /// The seed of its connections.
    pub seed: u64,
    /// The name of the budget's rule.
    pub rule: &'a str,
    /// The name of the back end.
    pub io: &'a str,
}

/// What the receivers saw. The field names are those of `sapor demo --workload NAME --json`.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub io: String,
    pub flows_started: usize,
    pub links: Vec<LinkSummary>,
    #[serde(flatten)]
    pub score: Score,
}

/// What one link delivered.
#[derive(Debug, Serialize)]
pub struct LinkSummary {
    pub name: String,
    pub target_bps: u64,
    pub bytes: u64,
}

/// Plays the workload, telling `show` of each [`FRAME`]. Call it before starting any thread.
pub fn run(request: &Request<'_>, mut show: impl FnMut(&Moment) -> Result<()>) -> Result<Summary> {
    let Request { workload, seed, rule, io } = *request;
    let config: Config =
        format!("forwarder.io = {io:?}\nbudget.rule = {rule:?}\n{}", workload.config()).parse()?;
    let Stage { lab, monitor, forwarder } = Stage::new(io, &config)?;
    let connections = workload.connections(seed);
    let run = Run::start(&lab, workload, &connections)?;
    for frame in (1..).take_while(|_| !run.is_finished()) {
        let elapsed = FRAME * frame;
        std::thread::sleep(elapsed.saturating_sub(run.elapsed()));
        let window = 2 * FRAME;
        let received = std::array::from_fn(|link| {
            let bytes = run.record().bytes(
                link,
                workload.direction,
                elapsed.saturating_sub(window)..elapsed,
            );
            8.0 * bytes as f64 / window.as_secs_f64()
        });
        show(&Moment { elapsed, status: monitor.status(), received })?;
    }
    let record = run.finish()?;
    forwarder.stop()?;

    let status = monitor.status();
    let links = status.links.into_iter().enumerate().map(|(index, link)| LinkSummary {
        name: link.name,
        target_bps: link.target_bps,
        bytes: record.bytes(index, workload.direction, workload.scored()),
    });
    Ok(Summary {
        io: status.io,
        flows_started: connections.len(),
        links: links.collect(),
        score: workload.score(&connections, &record),
    })
}
