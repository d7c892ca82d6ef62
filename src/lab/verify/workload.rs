//! Verifies each policy on a workload. The wire and the simulator play the same connections.

use anyhow::{Result, ensure};
use sapor_core::config::Policy;
use sapor_plan::progress::Progress;
use sapor_plan::report::or_dash;
use sapor_plan::sim::{self, Estimate, mean_of};
use sapor_plan::workload::{Score, Workload};
use serde::Serialize;
use serde_json::json;

use super::report::{PolicyReport, Report};
use super::strain::Strain;
use super::wire::{self, Request};
use crate::{LINKS, gain_privileges};

/// How far apart the shares on the costly link may be, and the times as a share of the wire's.
const SHARE_TOLERANCE: f64 = 0.03;
const TIME_TOLERANCE: f64 = 0.2;
/// The most that the default links of the labs which play at one time carry together, for each core.
const BITS_A_CORE: f64 = 140e6;
const MAX_LABS: usize = 16;

/// One policy with one seed.
struct Trial {
    wire: Score,
    simulated: Score,
    strain: Strain,
}

/// One figure's means, and the simulator's error seed by seed.
#[derive(Clone, Copy, Serialize)]
struct Comparison {
    wire: f64,
    simulated: f64,
    difference: Estimate,
    tolerance: f64,
}

impl Comparison {
    /// Of the seeds that have the figure. `tolerance` is given the wire's mean.
    fn new(
        trials: &[Trial],
        figure: fn(&Score) -> Option<f64>,
        tolerance: fn(f64) -> f64,
    ) -> Option<Self> {
        let pairs =
            trials.iter().filter_map(|trial| figure(&trial.wire).zip(figure(&trial.simulated)));
        let (wire, errors): (Vec<f64>, Vec<f64>) =
            pairs.map(|(wire, simulated)| (wire, simulated - wire)).unzip();
        let wire = mean_of(&wire)?.mean;
        let difference = mean_of(&errors)?;
        let simulated = wire + difference.mean;
        Some(Self { wire, simulated, difference, tolerance: tolerance(wire) })
    }

    /// A miss that chance and `strain` could explain is no failure, and no pass either.
    fn check(self, what: &str, strain: f64, report: &mut PolicyReport) {
        let doubt = self.difference.ci95 + strain;
        report.compare((what, self.wire), ("the simulator", self.simulated), self.tolerance, doubt);
    }
}

/// Plays it with so many seeds. Call it before starting any thread.
pub fn workload(request: &Request<'_>, workload: &Workload, runs: u64) -> Result<Report> {
    ensure!(workload.links.len() <= LINKS.len(), "the lab has only {} links", LINKS.len());
    ensure!(
        workload.length.as_secs() <= 300,
        "on the wire, a workload lasts at most 5 minutes; choose some with --minutes"
    );
    ensure!(
        workload.sources.iter().all(|source| source.to.is_none()),
        "the lab has one route, so no traffic can have `to`"
    );
    gain_privileges("verify", request.io)?;
    let config = |policy: Policy| format!("{}policy = '{}'\n", workload.config(), policy.name());
    let seeds = (0..runs).map(|run| request.seed.wrapping_add(run));
    let with_each_seed = |&policy: &Policy| seeds.clone().map(move |seed| (policy, seed));
    let all: Vec<(Policy, u64)> = request.policies.iter().flat_map(with_each_seed).collect();
    let rate = workload.links[0].rate(workload.direction).bits_per_second();
    let batches =
        all.chunks(((BITS_A_CORE * sim::cores() as f64 / rate) as usize).clamp(1, MAX_LABS));
    let progress =
        Progress::start("playing", Some(batches.len() as u64 * workload.length.as_secs()));
    let mut trials = Vec::new();
    for batch in batches {
        let configs = batch.iter().map(|&(policy, _)| config(policy));
        let start =
            |position: usize, lab: &_| crate::workload::start(lab, workload, batch[position].1);
        let played = wire::play(request, configs, workload.length, &progress, start)?;
        for ((observed, strain), &(policy, seed)) in played.into_iter().zip(batch) {
            let simulated = sim::workload::play(workload, seed, &config(policy).parse()?, None)?;
            trials.push(Trial {
                wire: crate::workload::score(workload, seed, &observed),
                simulated: workload.score(&simulated.connections, &simulated.record),
                strain,
            });
        }
    }
    let cases = request.policies.iter().zip(trials.chunks(runs as usize)).map(judge).collect();
    let legend =
        format!("Figures are means of {runs} runs; ± is the 95% interval of the difference.");
    Ok(Report::new(cases, json!({ "seed": request.seed, "runs": runs }), legend))
}

fn judge((policy, trials): (&Policy, &[Trial])) -> PolicyReport {
    let share = Comparison::new(trials, |score| Some(score.costly_share), |_| SHARE_TOLERANCE);
    let page =
        Comparison::new(trials, |score| score.median_page_seconds, |wire| TIME_TOLERANCE * wire);
    let cell = |figure: Option<Comparison>, part: fn(Comparison) -> f64| {
        or_dash(figure.map(|figure| format!("{:.3}", part(figure))))
    };
    let mut report = PolicyReport {
        name: policy.name().to_owned(),
        figures: json!({ "costly_share": share, "median_page_seconds": page }),
        cells: vec![
            ("costly share", cell(share, |share| share.wire)),
            ("simulated", cell(share, |share| share.simulated)),
            ("±", cell(share, |share| share.difference.ci95)),
            ("median page, s", cell(page, |page| page.wire)),
            ("simulated", cell(page, |page| page.simulated)),
        ],
        strain: trials.iter().flat_map(|trial| trial.strain.notes.clone()).collect(),
        ..PolicyReport::default()
    };
    let strain = trials.iter().map(|trial| trial.strain.share).sum::<f64>() / trials.len() as f64;
    if let Some(share) = share {
        share.check("the costly link's share", strain, &mut report);
    }
    if let Some(page) = page {
        page.check("the median page", strain * page.wire, &mut report);
    }
    report
}
