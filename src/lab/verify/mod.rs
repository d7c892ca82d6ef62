//! Do real packets, the simulator and the models agree? Each case runs in a lab of its own, all at
//! once, and is judged by what its server saw. `docs/reference/simulation.md` states each check.

mod cases;
mod ideal;
mod judge;
mod page;
pub mod workload;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

pub use cases::Case;
pub use judge::{Finding, Verdict};

use super::load::{self, Planned};
use super::tap::ReceiverTap;
use super::{Forwarder, Lab, gain_privileges, server};
use judge::Observed;
use sapor_plan::progress::Progress;
use sapor_plan::sim::{self, Length, Scenario, Settings};

/// Flows that begin before this meet an empty system, and are not compared with a steady one.
const WARM_UP: Duration = Duration::from_secs(3);

/// What to verify.
pub struct Request<'a> {
    pub cases: Vec<Case>,
    /// The `sapor` to run.
    pub program: &'a Path,
    /// Its back end.
    pub io: &'a str,
    /// How long flows keep arriving.
    pub length: Duration,
    pub seed: u64,
}

/// The field names are those of `sapor verify --json`.
#[derive(Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub flows: usize,
    pub seconds: f64,
    pub seed: u64,
    pub cases: Vec<Finding>,
}

/// Runs the cases. Call it before starting any thread.
pub fn run(request: &Request<'_>) -> Result<Report> {
    ensure!((10..=300).contains(&request.length.as_secs()), "--time must be from 10s to 5m");
    gain_privileges("verify", request.io)?;
    let schedule = cases::schedule(request.length, request.seed);
    let progress = Progress::start("sending", Some(request.length.as_secs()));
    // Building a lab holds up every other, so all are built before any is used.
    let rigs: Vec<(Lab, Forwarder)> = request
        .cases
        .iter()
        .map(|case| {
            let lab = Lab::private().context("cannot build the lab")?;
            let forwarder =
                Forwarder::start(&lab.forwarder, request.program, &case.config(request.io))?;
            Ok((lab, forwarder))
        })
        .collect::<Result<_>>()?;
    let (labs, forwarders): (Vec<Lab>, Vec<Forwarder>) = rigs.into_iter().unzip();
    let observed: Vec<Observed> = std::thread::scope(|scope| {
        let ready = std::sync::Arc::new(std::sync::Barrier::new(labs.len()));
        let runs = labs.iter().zip(forwarders).map(|(lab, forwarder)| {
            let ready = ready.clone();
            let schedule = &schedule;
            scope.spawn(move || observe(lab, forwarder, schedule, || _ = ready.wait()))
        });
        let runs: Vec<_> = runs.collect();
        while !runs.iter().all(|run| run.is_finished()) {
            std::thread::sleep(Duration::from_secs(1));
            progress.advance(1);
        }
        runs.into_iter()
            .map(|run| run.join().map_err(|_| anyhow!("a thread of the lab panicked"))?)
            .collect::<Result<_>>()
    })?;
    drop(progress);

    // Each replication is as long as the run on the wire, so their spread is that run's own.
    let length =
        Length::Seconds((request.length - WARM_UP).as_secs_f64() * sim::REPLICATIONS as f64);
    let scenario = |case: &Case| {
        let settings = Settings { length, ..Settings::default() };
        Scenario::new(&case.config("auto").parse()?, &cases::profile(), None, settings)
    };
    let simulated =
        sim::run(&request.cases.iter().map(scenario).collect::<Result<Vec<_>>>()?, sim::cores())?;
    let cases: Vec<Finding> = (request.cases.iter().zip(observed).zip(simulated))
        .map(|((&case, observed), simulated)| judge::judge(case, &observed, &simulated))
        .collect();
    let verdict = cases.iter().map(|case| case.verdict).max().unwrap_or(Verdict::Pass);
    let seconds = request.length.as_secs_f64();
    Ok(Report { verdict, flows: schedule.len(), seconds, seed: request.seed, cases })
}

fn observe(
    lab: &Lab,
    forwarder: Forwarder,
    schedule: &[Planned],
    wait_for_others: impl FnOnce(),
) -> Result<Observed> {
    let listeners =
        server::start(lab).and_then(|server| Ok((server, ReceiverTap::at_server(lab)?)));
    wait_for_others();
    let (_server, tap) = listeners?;
    let sent = load::start(lab, schedule.to_vec()).join()?;
    // Long enough for the last packets to arrive, and for the other labs to finish undisturbed.
    std::thread::sleep(Duration::from_millis(700));
    let record = tap.finish_counting()?;
    let overrun = forwarder.stop()?.drops.get("receive_queue_full").copied().unwrap_or(0);
    Ok(Observed { sent, record, overrun })
}
