//! Verifies each policy on a workload. The wire and the simulator play the same connections.

use anyhow::{Result, ensure};
use sapor_core::config::Policy;
use sapor_plan::progress::Progress;
use sapor_plan::sim;
use sapor_plan::workload::{Score, Workload};
use serde_json::json;

use super::case::{Case, Tolerance, cell};
use super::report::Report;
use super::strain::Strain;
use super::wire::{self, Request};

/// How far apart the shares on the costly link may be, and the times.
const SHARE_TOLERANCE: Tolerance = Tolerance::Absolute(0.03);
const TIME_TOLERANCE: Tolerance = Tolerance::Relative(0.2);
/// The most that the default links of the labs which play at one time carry together, for each core.
const BITS_A_CORE: f64 = 140e6;
const MAX_LABS: usize = 16;

/// One policy with one seed.
struct Scores {
    wire: Score,
    simulated: Score,
    strain: Strain,
}

/// Plays it with so many seeds. Call it before starting any thread.
pub fn workload(request: &Request<'_>, workload: &Workload, runs: u64) -> Result<Report> {
    crate::workload::ensure_playable(workload)?;
    ensure!(
        workload.length.as_secs() <= 300,
        "on the wire, a workload lasts at most 5 minutes; choose some with --minutes"
    );
    let config = |policy: Policy| format!("{}policy = '{}'\n", workload.config(), policy.name());
    let seeds = (0..runs).map(|run| request.seed.wrapping_add(run));
    let with_each_seed = |&policy: &Policy| seeds.clone().map(move |seed| (policy, seed));
    let all: Vec<(Policy, u64)> = request.policies.iter().flat_map(with_each_seed).collect();
    let trial = |&(policy, seed): &(Policy, u64)| {
        (config(policy), move |lab: &_| crate::workload::start(lab, workload, seed))
    };
    let trials: Vec<_> = all.iter().map(trial).collect();
    let rate = workload.links[0].rate(workload.direction).bits_per_second();
    let at_once = ((BITS_A_CORE * sim::cores() as f64 / rate) as usize).clamp(1, MAX_LABS);
    let played = wire::play(request, &trials, workload.length, at_once)?;

    let progress = Progress::start("simulating", Some(all.len() as u64));
    let mut scores = Vec::new();
    for ((observed, strain), (policy, seed)) in played.into_iter().zip(all) {
        let simulated = sim::workload::play(workload, seed, &config(policy).parse()?)?;
        scores.push(Scores {
            wire: crate::workload::score(workload, seed, &observed),
            simulated: workload.score(&simulated.connections, &simulated.record),
            strain,
        });
        progress.advance(1);
    }
    let cases = request.policies.iter().zip(scores.chunks(runs as usize)).map(judge).collect();
    let legend =
        format!("Figures are means of {runs} runs; ± is the 95% interval of the difference.");
    Ok(Report::new("policy", cases, json!({ "seed": request.seed, "runs": runs }), legend))
}

fn judge((policy, runs): (&Policy, &[Scores])) -> Case {
    let strain = Strain::of_all(runs.iter().map(|run| &run.strain));
    let mut case = Case { name: policy.name().to_owned(), strain, ..Case::default() };
    let mut compare = |what, figure: fn(&Score) -> Option<f64>, tolerance| {
        let pairs = runs.iter().filter_map(|run| figure(&run.wire).zip(figure(&run.simulated)));
        case.compare([what, "the simulator"], pairs, tolerance)
    };
    let share =
        compare("the costly link's share", |score| Some(score.costly_share), SHARE_TOLERANCE);
    let page = compare("the median page", |score| score.median_page_seconds, TIME_TOLERANCE);
    let cells = vec![
        ("costly share", cell(share.map(|share| share.wire))),
        ("simulated", cell(share.map(|share| share.simulated))),
        ("±", cell(share.map(|share| share.difference.ci95))),
        ("median page, s", cell(page.map(|page| page.wire))),
        ("simulated", cell(page.map(|page| page.simulated))),
    ];
    Case { figures: json!({ "costly_share": share, "median_page_seconds": page }), cells, ..case }
}
