//! Compares what the wire did with what was predicted, and gives a verdict. It takes only figures, so it knows
//! nothing of the network or the traffic that they came from.

use sapor_plan::report::{Plot, or_dash};
use sapor_plan::sim::{Estimate, mean_of};
use serde::Serialize;
use serde_json::Value;

use super::strain::Strain;

/// Where chance plays a part, this many standard deviations are allowed.
pub(super) const DEVIATIONS: f64 = 4.0;
/// For budgets that follow the load: the simulator's flows are fluid, and the wire's are a few packets in each interval.
pub(super) const FLUID_TOLERANCE: f64 = 0.03;

/// The outcome, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Everything agrees.
    #[default]
    Pass,
    /// Something does not, but a busy machine or chance could explain it.
    Inconclusive,
    /// Something does not.
    Fail,
}

/// What was found of one policy or network.
#[derive(Default, Serialize)]
pub(super) struct Case {
    pub name: String,
    pub verdict: Verdict,
    /// Its figures, as JSON fields and as a table's cells under their titles.
    #[serde(flatten)]
    pub figures: Value,
    #[serde(skip)]
    pub cells: Vec<(&'static str, String)>,
    pub faults: Vec<String>,
    pub strain: Strain,
    #[serde(skip)]
    pub plot: Option<Plot>,
}

/// How far a figure may be from its prediction.
pub(super) enum Tolerance {
    Absolute(f64),
    /// As a share of the figure.
    Relative(f64),
    /// For a figure that is not of the wire, so that strain explains nothing.
    Strict(f64),
}

/// One figure's means, and the prediction's error run by run.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Comparison {
    pub wire: f64,
    pub simulated: f64,
    pub difference: Estimate,
    tolerance: f64,
}

impl Case {
    /// Compares each run's figure with what `source` has for that run, if there is a run. A miss that
    /// chance and strain could explain is no failure, and no pass either.
    pub fn compare(
        &mut self,
        [what, source]: [&str; 2],
        runs: impl IntoIterator<Item = (f64, f64)>,
        tolerance: Tolerance,
    ) -> Option<Comparison> {
        let (wire, errors): (Vec<f64>, Vec<f64>) =
            runs.into_iter().map(|(wire, predicted)| (wire, predicted - wire)).unzip();
        let (wire, difference) = (mean_of(&wire)?.mean, mean_of(&errors)?);
        let simulated = wire + difference.mean;
        let (tolerance, strain) = match tolerance {
            Tolerance::Absolute(most) => (most, self.strain.share),
            Tolerance::Relative(share) => (share * wire, self.strain.share * wire),
            Tolerance::Strict(most) => (most, 0.0),
        };
        let excess = difference.mean.abs() - tolerance;
        if excess > 0.0 {
            let fault = format!(
                "{what} is {wire:.4}, and {source} has {simulated:.4}, give or take {tolerance:.4}"
            );
            self.add_fault(fault, excess <= difference.ci95 + strain);
        }
        Some(Comparison { wire, simulated, difference, tolerance })
    }

    /// Compares the wire's figure with the simulator's, from so many replications that are each as long as the wire's run.
    pub fn compare_with_replications(
        &mut self,
        what: &str,
        wire: f64,
        (simulated, replications): (Estimate, usize),
        slack: f64,
    ) {
        let tolerance = DEVIATIONS * simulated.deviation_of_one(replications) + slack;
        self.compare(
            [what, "the simulator"],
            [(wire, simulated.mean)],
            Tolerance::Absolute(tolerance),
        );
    }

    /// Finds a fault if packets or flows came to harm, which only a stall explains.
    pub fn expect_no(&mut self, harm: &str, count: u64) {
        if count > 0 {
            self.add_fault(format!("{harm}: {count}"), self.strain.has_stalled);
        }
    }

    fn add_fault(&mut self, fault: String, is_explained: bool) {
        self.faults.push(fault);
        self.verdict =
            self.verdict.max(if is_explained { Verdict::Inconclusive } else { Verdict::Fail });
    }
}

/// A figure in a table, if there is one.
pub(super) fn cell(figure: impl Into<Option<f64>>) -> String {
    or_dash(figure.into().map(|figure| format!("{figure:.3}")))
}

pub(super) fn cell_with_interval(figure: Estimate) -> String {
    format!("{} ± {}", cell(figure.mean), cell(figure.ci95))
}
