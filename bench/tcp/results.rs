//! Means over seeds, as a table.

use sapor_plan::sim::mean_of;
use sapor_plan::workload::Score;

use crate::forwarders::Forwarder;

/// One forwarder at one target, with a score for each seed.
pub struct Row {
    pub forwarder: Forwarder,
    pub target: f64,
    pub scores: Vec<Score>,
}

/// One of a score's figures, which a workload may lack.
struct Figure {
    heading: &'static str,
    decimals: usize,
    of: fn(&Score) -> Option<f64>,
}

const COST: Figure = Figure {
    heading: "Bytes on the costly link, %",
    decimals: 1,
    of: |score| Some(100.0 * score.costly_share),
};
const NEEDLESS: Figure =
    Figure { heading: "Needless, %", decimals: 1, of: |score| Some(100.0 * score.needless_share) };
const MOVABLE: Figure = Figure {
    heading: "Needless and movable, %",
    decimals: 1,
    of: |score| Some(100.0 * score.needless_movable_share),
};
const BROKEN: Figure =
    Figure { heading: "Broken", decimals: 1, of: |score| Some(score.broken_connections as f64) };
const PAGE: Figure =
    Figure { heading: "Median page, s", decimals: 3, of: |score| score.median_page_seconds };
const TRANSFER: Figure =
    Figure { heading: "Mean transfer, s", decimals: 2, of: |score| score.mean_transfer_seconds };
const LATE: Figure = Figure {
    heading: "Late video fetches, %",
    decimals: 1,
    of: |score| score.late_video.map(|share| 100.0 * share),
};
const LOAD: Figure =
    Figure { heading: "Load over target", decimals: 2, of: |score| Some(score.load_over_target) };
const ABOVE: Figure = Figure {
    heading: "Above target, %",
    decimals: 2,
    of: |score| Some(100.0 * score.traffic_above_target),
};
const LOSS: Figure =
    Figure { heading: "Loss, %", decimals: 1, of: |score| Some(100.0 * score.loss) };

impl Row {
    fn values(&self, figure: &Figure) -> Vec<f64> {
        self.scores.iter().filter_map(figure.of).collect()
    }

    /// A figure's mean, and half the width of its 95% interval.
    fn estimate(&self, figure: &Figure) -> Option<(f64, f64)> {
        mean_of(&self.values(figure)).map(|estimate| (estimate.mean, estimate.ci95))
    }

    fn cell(&self, figure: &Figure) -> String {
        let decimals = figure.decimals;
        let (mean, half) = self.estimate(figure).unwrap_or((f64::NAN, f64::NAN));
        let mut cell = format!("{mean:.decimals$} ± {half:.decimals$}");
        if figure.heading == LATE.heading {
            cell += &format!(" (worst {:.0})", self.values(figure).into_iter().fold(0.0, f64::max));
        }
        cell
    }
}

/// The rows in Markdown.
pub fn table(rows: &[Row]) -> String {
    let mut figures =
        vec![COST, NEEDLESS, MOVABLE, PAGE, TRANSFER, LATE, LOAD, ABOVE, LOSS, BROKEN];
    figures.retain(|figure| rows.iter().any(|row| row.estimate(figure).is_some()));
    let headings: Vec<&str> = figures.iter().map(|figure| figure.heading).collect();
    let mut text = format!(
        "| Forwarder | Target | {} | Unfinished |\n{}|\n",
        headings.join(" | "),
        "|---".repeat(figures.len() + 3)
    );
    for row in rows {
        let cells: Vec<String> = figures.iter().map(|figure| row.cell(figure)).collect();
        let unfinished: usize = row.scores.iter().map(|score| score.unfinished_fetches).sum();
        text += &format!(
            "| {} | {:.0}% | {} | {unfinished} |\n",
            row.forwarder.name(),
            100.0 * row.target,
            cells.join(" | ")
        );
    }
    text
}
