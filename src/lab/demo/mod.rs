//! The demo: traffic through a forwarder in this process, watched as it goes.

mod ramp;

use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::config::Config;
use sapor_linux::daemon::{Daemon, Status};
use sapor_plan::workload::{Score, Workload};
use serde::Serialize;

pub use ramp::Delivery;

use super::run::Run;
use super::{Lab, gain_privileges, workload};

/// How often the watcher is told of progress.
pub const FRAME: Duration = Duration::from_millis(250);

/// One moment of a demo.
pub struct Moment {
    /// The time since the load began.
    pub elapsed: Duration,
    /// The forwarder's own figures.
    pub status: Status,
    pub forwarder: Daemon,
    /// The bits a second that each link delivered, over the last half second.
    pub received: [f64; 3],
}

/// What the receivers saw. The field names are those of `sapor demo --json`.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub io: String,
    pub links: Vec<LinkSummary>,
    pub flows_started: usize,
    /// Of the ramp.
    #[serde(flatten)]
    pub delivery: Option<Delivery>,
    /// Of a workload.
    #[serde(flatten)]
    pub score: Option<Score>,
}

/// What came by one link.
#[derive(Debug, Serialize)]
pub struct LinkSummary {
    pub name: String,
    pub target_bps: u64,
    /// Over its busiest two seconds.
    pub peak_bps: u64,
    /// A workload's links count only bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flows: Option<usize>,
    pub bytes: u64,
}

/// Plays a workload with a seed, or else so many rounds of the ramp, and tells `show` of each [`FRAME`]. `io` names the
/// configuration's back end. Call it before starting any thread.
pub fn run(
    config: &Config,
    io: &str,
    workload: Option<&Workload>,
    seed: u64,
    rounds: u32,
    mut show: impl FnMut(&Moment) -> Result<()>,
) -> Result<Summary> {
    gain_privileges("demo", io)?;
    let lab = Lab::private().context("cannot build the lab")?;
    let daemon = lab.forwarder.namespace.run(|| Daemon::embedded(config))?;
    let monitor = daemon.clone();
    let forwarder = lab.forwarder.namespace.spawn(move |stopped| daemon.serve_until(stopped));
    let run = match workload {
        Some(workload) => workload::start(&lab, workload, seed)?,
        None => Run::start(&lab, ramp::schedule(rounds))?,
    };
    // The frames after the last packet let it arrive, and show the tokens coming back.
    let mut frames_left = (config.flows().idle + 2 * FRAME).div_duration_f64(FRAME) as u32;
    let mut elapsed = Duration::ZERO;
    while frames_left > 0 {
        elapsed += FRAME;
        std::thread::sleep(elapsed.saturating_sub(run.tap.elapsed()));
        let received = run.tap.record().rates(elapsed.saturating_sub(2 * FRAME), elapsed);
        show(&Moment { elapsed, status: monitor.status(), forwarder: monitor.clone(), received })?;
        frames_left -= u32::from(run.client.is_finished());
    }
    forwarder.stop()?;
    let observed = run.finish()?;
    let received = &observed.received;
    received.ensure_whole()?;

    let status = monitor.status();
    let windows = (2..=elapsed.as_secs())
        .map(|end| received.rates(Duration::from_secs(end - 2), Duration::from_secs(end)));
    let bytes = workload.map_or(received.bytes(), |workload| received.bytes_in(workload.scored()));
    let links = status.links.into_iter().enumerate().map(|(index, link)| LinkSummary {
        name: link.name,
        target_bps: link.target_bps,
        peak_bps: windows.clone().map(|rates| rates[index] as u64).max().unwrap_or(0),
        flows: workload.is_none().then(|| received.flows_by_link()[index]),
        bytes: bytes[index],
    });
    Ok(Summary {
        io: status.io,
        links: links.collect(),
        flows_started: observed.sent.spans.len(),
        delivery: workload.is_none().then(|| Delivery::of(&observed)),
        score: workload.map(|workload| workload::score(workload, seed, &observed)),
    })
}
