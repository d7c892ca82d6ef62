//! Do the wire and the simulator agree on a workload? Both play the same connections through each policy.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sapor_core::config::Policy;
use sapor_plan::progress::Progress;
use sapor_plan::report::{Table, or_dash};
use sapor_plan::sim::{Estimate, mean_of, workload::play};
use sapor_plan::workload::{Score, Workload};
use serde::Serialize;

use super::Verdict;
use crate::workload::play_side_by_side;
use crate::{Forwarder, LINKS, Lab, gain_privileges};

/// How far apart the shares on the costly link may be, and the times as a share of the wire's.
const SHARE_TOLERANCE: f64 = 0.03;
const TIME_TOLERANCE: f64 = 0.2;
/// The most that the default links of the labs which play at one time carry together, for each core.
const BITS_A_CORE: f64 = 140e6;
const MAX_LABS: usize = 16;

pub struct Request<'a> {
    pub workload: &'a Workload,
    pub policies: &'a [Policy],
    /// The `sapor` to run, and its back end.
    pub program: &'a Path,
    pub io: &'a str,
    pub seeds: Range<u64>,
}

/// The field names are those of `sapor verify --workload NAME --json`.
#[derive(Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub seed: u64,
    pub runs: usize,
    pub cases: Vec<Finding>,
}

#[derive(Serialize)]
pub struct Finding {
    pub name: &'static str,
    pub verdict: Verdict,
    pub costly_share: Option<Comparison>,
    pub median_page_seconds: Option<Comparison>,
}

/// One figure's means, and the simulator's error seed by seed.
#[derive(Clone, Copy, Serialize)]
pub struct Comparison {
    pub wire: f64,
    pub simulated: f64,
    pub difference: Estimate,
    pub tolerance: f64,
}

impl Comparison {
    /// Of the seeds that have the figure. `tolerance` is given the wire's mean.
    fn new(
        runs: &[(Score, Score)],
        figure: fn(&Score) -> Option<f64>,
        tolerance: fn(f64) -> f64,
    ) -> Option<Self> {
        let pairs = runs.iter().filter_map(|(wire, simulated)| figure(wire).zip(figure(simulated)));
        let (wire, errors): (Vec<f64>, Vec<f64>) =
            pairs.map(|(wire, simulated)| (wire, simulated - wire)).unzip();
        let wire = mean_of(&wire)?.mean;
        let difference = mean_of(&errors)?;
        Some(Self {
            wire,
            simulated: wire + difference.mean,
            difference,
            tolerance: tolerance(wire),
        })
    }

    /// A miss that chance could explain is no failure, and no pass either.
    fn verdict(self) -> Verdict {
        match self.difference.mean.abs() - self.tolerance {
            ..=0.0 => Verdict::Pass,
            excess if excess <= self.difference.ci95 => Verdict::Inconclusive,
            _ => Verdict::Fail,
        }
    }
}

/// Call it before starting any thread.
pub fn run(request: &Request<'_>) -> Result<Report> {
    let Request { workload, policies, program, io, ref seeds } = *request;
    ensure!(workload.links.len() <= LINKS.len(), "the lab has only {} links", LINKS.len());
    ensure!(workload.length.as_secs() <= 300, "on the wire, a workload lasts at most 5 minutes");
    ensure!(
        workload.sources.iter().all(|source| source.to.is_none()),
        "the lab has one route, so no traffic can have `to`"
    );
    gain_privileges("verify", io)?;
    let config = |policy: Policy| {
        format!("forwarder.io = '{io}'\n{}policy = '{}'\n", workload.config(), policy.name())
    };
    let trials: Vec<(Policy, u64)> =
        policies.iter().flat_map(|&policy| seeds.clone().map(move |seed| (policy, seed))).collect();
    let rate = workload.links[0].rate(workload.direction).bits_per_second();
    let at_a_time =
        ((BITS_A_CORE * sapor_plan::sim::cores() as f64 / rate) as usize).clamp(1, MAX_LABS);
    let progress = Progress::start("playing", Some(trials.len() as u64));
    let mut runs: Vec<(Score, Score)> = Vec::new();
    for batch in trials.chunks(at_a_time) {
        let mut rigs = Vec::new();
        for &(policy, seed) in batch {
            let lab = Lab::private().context("cannot build the lab")?;
            rigs.push((Forwarder::start(&lab.forwarder, program, &config(policy))?, lab, seed));
        }
        let labs: Vec<_> = rigs.iter().map(|(_, lab, seed)| (lab, workload, *seed)).collect();
        for (wire, &(policy, seed)) in play_side_by_side(&labs, |_| Ok(()))?.into_iter().zip(batch)
        {
            let played = play(workload, seed, &config(policy).parse()?, None)?;
            runs.push((wire, workload.score(&played.connections, &played.record)));
        }
        rigs.into_iter().try_for_each(|(forwarder, _lab, _)| forwarder.stop().map(drop))?;
        progress.advance(batch.len() as u64);
    }
    let each = seeds.clone().count();
    let cases: Vec<Finding> =
        policies.iter().zip(runs.chunks(each)).map(|(&policy, runs)| judge(policy, runs)).collect();
    let verdict = cases.iter().map(|case| case.verdict).max().unwrap_or(Verdict::Pass);
    Ok(Report { verdict, seed: seeds.start, runs: each, cases })
}

fn judge(policy: Policy, runs: &[(Score, Score)]) -> Finding {
    let costly_share = Comparison::new(runs, |score| Some(score.costly_share), |_| SHARE_TOLERANCE);
    let median_page_seconds =
        Comparison::new(runs, |score| score.median_page_seconds, |wire| TIME_TOLERANCE * wire);
    let verdicts =
        [costly_share, median_page_seconds].into_iter().flatten().map(Comparison::verdict);
    Finding {
        name: policy.name(),
        verdict: verdicts.max().unwrap_or(Verdict::Pass),
        costly_share,
        median_page_seconds,
    }
}

impl Report {
    pub fn describe(&self) -> String {
        let mut table = Table::default();
        let cell = |figure: Option<Comparison>, part: fn(Comparison) -> f64| {
            or_dash(figure.map(|figure| format!("{:.3}", part(figure))))
        };
        for case in &self.cases {
            table.record(&[
                ("policy", &case.name),
                ("costly share", &cell(case.costly_share, |share| share.wire)),
                ("simulated", &cell(case.costly_share, |share| share.simulated)),
                ("±", &cell(case.costly_share, |share| share.difference.ci95)),
                ("median page, s", &cell(case.median_page_seconds, |page| page.wire)),
                ("simulated", &cell(case.median_page_seconds, |page| page.simulated)),
                ("verdict", &format!("{:?}", case.verdict).to_lowercase()),
            ]);
        }
        let conclusion = match self.verdict {
            Verdict::Pass => "PASS: the wire and the simulator agree",
            Verdict::Inconclusive => {
                "INCONCLUSIVE: they differ by no more than chance could explain; raise --runs"
            }
            Verdict::Fail => "FAIL: they disagree",
        };
        format!(
            "{table}\n{conclusion} (means of {} runs; ± is the 95% interval of the difference).\n",
            self.runs
        )
    }
}
