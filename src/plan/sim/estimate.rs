//! Figures from independent runs, with their intervals.

use std::fmt;

use serde::Serialize;

use crate::planner::interval::student;
use crate::report::number;

/// A figure from several runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The figure.
    pub mean: f64,
    /// Half the width of its 95% confidence interval. It is zero for a single run.
    pub ci95: f64,
}

/// The mean of each run's figure, if there is a run.
pub fn mean_of(figures: &[f64]) -> Option<Estimate> {
    let parts: Vec<(f64, f64)> = figures.iter().map(|&figure| (figure, 1.0)).collect();
    (!parts.is_empty()).then(|| Estimate::of_ratio(&parts))
}

impl Estimate {
    /// The ratio of two sums, given each run's part of both.
    pub(super) fn of_ratio(parts: &[(f64, f64)]) -> Self {
        let above: f64 = parts.iter().map(|part| part.0).sum();
        let below: f64 = parts.iter().map(|part| part.1).sum();
        let mean = if below == 0.0 { 0.0 } else { above / below };
        if below == 0.0 || parts.len() < 2 {
            return Self { mean, ci95: 0.0 };
        }
        let runs = parts.len() as f64;
        let squares: f64 = parts.iter().map(|(above, below)| (above - mean * below).powi(2)).sum();
        Self { mean, ci95: student(parts.len()) * (squares * runs / (runs - 1.0)).sqrt() / below }
    }

    /// The standard deviation of the figure of one run, out of so many.
    pub fn deviation_of_one(self, runs: usize) -> f64 {
        self.ci95 / student(runs) * (runs as f64).sqrt()
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let half = format!("{:.1e}", self.ci95).parse().unwrap_or(self.ci95);
        f.pad(&format!("{} ± {}", number(self.mean), number(half)))
    }
}
