//! From what was seen to a verdict. Every tolerance is fixed here, before any run.

use std::time::Duration;

use sapor_core::config::Policy;
use sapor_plan::sim::{Estimate, Outcome, REPLICATIONS};
use serde::Serialize;

use super::WARM_UP;
use super::cases::{Case, GAP, IDLE};
use super::ideal;
use crate::load::{Sent, number_of};
use crate::tap::Record;

/// How far a link's share of the flows may be from the ideal system's.
const IDEAL_TOLERANCE: f64 = 0.01;
/// Where chance plays a part, this many standard deviations are allowed too.
const DEVIATIONS: f64 = 4.0;
/// The simulator's flows are fluid, and the wire's are a few packets in each interval.
const FLUID_TOLERANCE: f64 = 0.03;
/// Hayward's is an approximation; the other models are exact.
const HAYWARD_TOLERANCE: f64 = 0.15;

/// The outcome, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Everything agrees.
    Pass,
    /// Something does not, but the machine could not keep up, which may be why.
    Inconclusive,
    /// Something does not.
    Fail,
}

pub(super) struct Observed {
    pub sent: Sent,
    pub record: Record,
    /// The packets that the forwarder had no time for.
    pub overrun: u64,
}

/// One case. `docs/reference/simulation.md` describes each field.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub name: String,
    pub verdict: Verdict,
    pub wire_shares: [f64; 3],
    pub ideal_shares: Option<[f64; 3]>,
    pub wire_overflow: f64,
    pub simulated_overflow: Estimate,
    pub model: Option<&'static str>,
    pub model_overflow: Option<f64>,
    pub faults: Vec<String>,
    pub strain: Vec<String>,
    /// Each flow's start and link, on the wire and in the ideal system.
    #[serde(skip)]
    pub(super) history: (Vec<Duration>, Vec<usize>, Option<Vec<usize>>),
}

fn shares(links: &[usize]) -> [f64; 3] {
    [0, 1, 2].map(|link| {
        links.iter().filter(|&&own| own == link).count() as f64 / links.len().max(1) as f64
    })
}

pub(super) fn judge(case: Case, observed: &Observed, simulated: &Outcome) -> Finding {
    let Observed { sent, record, overrun } = observed;
    // A flow that never arrived is on no link.
    let mut wire = vec![usize::MAX; sent.spans.len()];
    for (flow, seen) in &record.flows {
        wire.get_mut(number_of(flow)).into_iter().for_each(|link| *link = seen.links[0]);
    }
    let ideal = ideal::links(case, &sent.spans);
    let wire_shares = shares(&wire);
    let ideal_shares = ideal.as_deref().map(shares);
    let steady = &wire[sent.spans.partition_point(|&(first, _)| first < WARM_UP)..];
    let wire_overflow = 1.0 - shares(steady)[0];
    let simulated_overflow = simulated.blocking.flow_blocking;

    let counts = [
        (sent.datagrams.abs_diff(record.datagrams()), "packets lost or doubled"),
        (record.moved() as u64, "flows moved"),
        (record.reordered() as u64, "flows reordered"),
    ];
    let mut faults: Vec<String> = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{what}: {count}"))
        .collect();
    let mut compare = |what: &str, got: f64, other: &str, expected: f64, tolerance: f64| {
        if (got - expected).abs() > tolerance {
            faults.push(format!(
                "{what} is {got:.4}, and {other} has {expected:.4}, give or take {tolerance:.4}"
            ));
        }
    };
    for (link, expected) in ideal_shares.into_iter().flatten().enumerate() {
        // Where lots are drawn, the wire and the ideal system each draw their own.
        let by_lot = case.policy == Policy::Hash || (case.policy == Policy::Weighted && link > 0);
        let variance = 2.0 * expected * (1.0 - expected) / wire.len() as f64;
        let deviation = if by_lot { variance.sqrt() } else { 0.0 };
        // Which alternate is kept first is a lot too, worth the flows that fill the small one.
        let is_kept = case.policy == Policy::StickyRandom && link > 0;
        let first_lot = if is_kept { 25.0 / wire.len() as f64 } else { 0.0 };
        let what = format!("the share of link{} on the wire", link + 1);
        let tolerance = IDEAL_TOLERANCE + DEVIATIONS * deviation + first_lot;
        compare(&what, wire_shares[link], "the ideal system", expected, tolerance);
    }
    let Estimate { mean, ci95, .. } = simulated_overflow;
    let tolerance = DEVIATIONS * simulated_overflow.deviation_of_one(REPLICATIONS)
        + if case.rule.is_some() { FLUID_TOLERANCE } else { 0.0 };
    compare("overflow on the wire", wire_overflow, "the simulator", mean, tolerance);
    if let Some(model) = &simulated.model {
        let tolerance = 2.0 * ci95
            + if case.rule.is_some() { HAYWARD_TOLERANCE * model.flow_blocking } else { 0.0 };
        compare("simulated overflow", mean, model.name, model.flow_blocking, tolerance);
    }

    // A pause of this length shifts tokens noticeably, and one of twice the length ends live flows.
    let late = sent.lateness;
    let strain = [
        (late > (IDLE - GAP) / 2, format!("the sender fell {} ms behind", late.as_millis())),
        (record.missed > 0, format!("the receiver missed {} packets", record.missed)),
        (*overrun > 0, format!("the forwarder had no time for {overrun} packets")),
    ];
    let strain: Vec<String> =
        strain.into_iter().filter(|(holds, _)| *holds).map(|(_, what)| what).collect();
    Finding {
        name: case.name(),
        verdict: if faults.is_empty() {
            Verdict::Pass
        } else if strain.is_empty() {
            Verdict::Fail
        } else {
            Verdict::Inconclusive
        },
        wire_shares,
        ideal_shares,
        wire_overflow,
        simulated_overflow,
        model: simulated.model.as_ref().map(|model| model.name),
        model_overflow: simulated.model.as_ref().map(|model| model.flow_blocking),
        faults,
        strain,
        history: (sent.spans.iter().map(|&(first, _)| first).collect(), wire, ideal),
    }
}
