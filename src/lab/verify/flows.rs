//! Verifies each policy on the same Poisson flows. Every tolerance is fixed here, before any run.

use std::time::Duration;

use anyhow::Result;
use sapor_core::config::Policy;
use sapor_plan::report::{Plot, Series, Values, or_dash};
use sapor_plan::sim::{self, Outcome, REPLICATIONS, Scenario};
use serde_json::json;

use super::case::Tolerance::{Absolute, Strict};
use super::case::{Case, DEVIATIONS, FLUID_TOLERANCE, cell, cell_with_interval};
use super::ideal;
use super::report::Report;
use super::setup::{self, PolicyUnderTest};
use super::strain::Strain;
use super::wire::{self, Request};
use crate::load::number_of;
use crate::run::{Observed, Run};

/// Flows that begin before this meet an empty system, and are not compared with a steady one.
const WARM_UP: Duration = Duration::from_secs(3);
/// How far a link's share of the flows may be from the ideal system's.
const IDEAL_TOLERANCE: f64 = 0.01;
/// Which alternate `sticky-random` keeps first is a lot, worth the flows that fill the small one.
const FIRST_LOT: f64 = 25.0;
/// The models of the budget's rules are approximations; the others are exact.
const RULE_TOLERANCE: f64 = 0.15;

const LEGEND: &str = "\
Shares are of all flows, by link1, link2 and link3, as the server saw them; the ideal loss system was offered the
same flows. Overflow is the share that link1 did not take, once the system had filled.";

/// Flows keep arriving for `length`. Call it before starting any thread.
pub fn flows(request: &Request<'_>, length: Duration) -> Result<Report> {
    setup::check_length(length)?;
    let chosen = PolicyUnderTest::all().filter(|tested| request.policies.contains(&tested.policy));
    let chosen: Vec<PolicyUnderTest> = chosen.collect();
    let schedule = setup::schedule(length, request.seed);
    let start = |lab: &_| Run::start(lab, schedule.clone());
    let trials: Vec<_> = chosen.iter().map(|tested| (tested.config(), start)).collect();
    let played = wire::play(request, &trials, length, trials.len())?;

    let settings = setup::replicating(length - WARM_UP);
    let scenario = |(config, _): &(String, _)| {
        Scenario::new(&config.parse()?, &setup::profile(), None, settings.clone())
    };
    let scenarios = trials.iter().map(scenario).collect::<Result<Vec<_>>>()?;
    let simulated = sim::run(&scenarios, sim::cores())?;
    let cases =
        (0..chosen.len()).map(|at| judge(chosen[at], &played[at], &simulated[at])).collect();
    let (flows, seconds, seed) = (schedule.len(), length.as_secs_f64(), request.seed);
    let legend =
        format!("{LEGEND}\nEach policy had {flows} flows over {seconds} s, with seed {seed}.");
    Ok(Report::new(
        "policy",
        cases,
        json!({ "flows": flows, "seconds": seconds, "seed": seed }),
        legend,
    ))
}

fn shares(links: &[usize]) -> [f64; 3] {
    [0, 1, 2].map(|link| {
        links.iter().filter(|&&own| own == link).count() as f64 / links.len().max(1) as f64
    })
}

fn judge(
    tested: PolicyUnderTest,
    (observed, strain): &(Observed, Strain),
    simulated: &Outcome,
) -> Case {
    let Observed { sent, received, .. } = observed;
    // A flow that never arrived is on no link.
    let mut wire = vec![usize::MAX; sent.spans.len()];
    for (flow, seen) in &received.flows {
        wire.get_mut(number_of(flow)).into_iter().for_each(|link| *link = seen.links[0]);
    }
    let ideal = ideal::links(tested, &sent.spans);
    let wire_shares = shares(&wire);
    let ideal_shares = ideal.as_deref().map(shares);
    let steady = &wire[sent.spans.partition_point(|&(first, _)| first < WARM_UP)..];
    let wire_overflow = 1.0 - shares(steady)[0];
    // A flow that finds every link full stays on the first.
    let flow_blocking = simulated.blocking.flow_blocking;
    let mut simulated_overflow = flow_blocking;
    simulated_overflow.mean -= simulated.blocking.all_full.mean;
    let model = simulated.model.as_ref();

    let shares_cell = |shares: [f64; 3]| shares.map(cell).join(" ");
    let mut case = Case {
        name: tested.name(),
        figures: json!({
            "wire_shares": wire_shares,
            "ideal_shares": ideal_shares,
            "wire_overflow": wire_overflow,
            "simulated_overflow": simulated_overflow,
            "model": model.map(|model| model.name),
            "model_overflow": model.map(|model| model.flow_blocking),
        }),
        cells: vec![
            ("shares on the wire", shares_cell(wire_shares)),
            ("ideal", or_dash(ideal_shares.map(shares_cell))),
            ("overflow", cell(wire_overflow)),
            ("simulated", cell_with_interval(simulated_overflow)),
            ("model", cell(model.map(|model| model.flow_blocking))),
        ],
        strain: strain.clone(),
        plot: Some(plot(&sent.spans, &wire, ideal.as_deref(), simulated_overflow.mean)),
        ..Case::default()
    };
    case.expect_no("packets lost or doubled", sent.datagrams.abs_diff(received.datagrams()));
    case.expect_no("flows moved", received.moved() as u64);
    case.expect_no("flows reordered", received.reordered() as u64);
    for (link, expected) in ideal_shares.into_iter().flatten().enumerate() {
        // Where lots are drawn, the wire and the ideal system each draw their own.
        let by_lot = matches!(tested.policy, Policy::Hash | Policy::Random)
            || (tested.policy == Policy::Weighted && link > 0);
        let variance = 2.0 * expected * (1.0 - expected) / wire.len() as f64;
        let deviation = if by_lot { variance.sqrt() } else { 0.0 };
        let is_kept = tested.policy == Policy::StickyRandom && link > 0;
        let first_lot = if is_kept { FIRST_LOT / wire.len() as f64 } else { 0.0 };
        let what = format!("the share of link{} on the wire", link + 1);
        let tolerance = Absolute(IDEAL_TOLERANCE + DEVIATIONS * deviation + first_lot);
        case.compare([&what, "the ideal system"], [(wire_shares[link], expected)], tolerance);
    }
    let is_adaptive = tested.rule.is_some();
    let slack = if is_adaptive { FLUID_TOLERANCE } else { 0.0 };
    case.compare_with_replications(
        "overflow on the wire",
        wire_overflow,
        (simulated_overflow, REPLICATIONS),
        slack,
    );
    if let Some(model) = model {
        let tolerance = 2.0 * flow_blocking.ci95
            + if is_adaptive { RULE_TOLERANCE * model.flow_blocking } else { 0.0 };
        let names = ["simulated overflow", model.name];
        case.compare(names, [(flow_blocking.mean, model.flow_blocking)], Strict(tolerance));
    }
    case
}

/// The flows that each link has taken as time goes by, and what they should be.
fn plot(
    spans: &[(Duration, Duration)],
    wire: &[usize],
    ideal: Option<&[usize]>,
    overflow: f64,
) -> Plot {
    let starts = spans.iter().map(|(first, _)| first.as_secs_f64());
    let line = |links: &[usize], link: usize| {
        let counts = links.iter().scan(0.0, |count, &own| {
            *count += f64::from(own == link);
            Some(*count)
        });
        starts.clone().zip(counts).step_by(spans.len() / 150 + 1).collect()
    };
    let mut series = Vec::new();
    for link in 0..3 {
        let drawn = |name: &str, points, colour: usize| Series {
            label: format!("link{}, {name}", link + 1),
            points,
            colour,
            dashed: name != "wire",
            ..Series::default()
        };
        series.push(drawn("wire", line(wire, link), link + 1));
        series.extend(ideal.map(|ideal| drawn("ideal", line(ideal, link), 0)));
        if link == 0 {
            let end =
                (starts.clone().next_back().unwrap_or(1.0), spans.len() as f64 * (1.0 - overflow));
            series.push(drawn("simulated", vec![(0.0, 0.0), end], 7));
        }
    }
    Plot {
        heading: "Flows placed so far".to_owned(),
        axes: [("seconds".to_owned(), Values::Numbers), ("flows".to_owned(), Values::Numbers)],
        logarithmic: false,
        series,
    }
}
