//! The plot of service against cost, for `simulate --workload` and the benchmark.

use super::Estimate;
use super::study::Service;
use crate::report::{Plot, Series, Values, place_of};

/// A figure of service, of which less is better.
pub struct Harm {
    /// Its field in a [`Service`].
    pub name: &'static str,
    label: &'static str,
    factor: f64,
    pub of: fn(&Service) -> Option<Estimate>,
}

/// Unless one is chosen, a plot shows the first that anyone suffers.
pub const HARMS: [Harm; 4] = [
    Harm {
        name: "late_video",
        label: "Late video fetches, %",
        factor: 100.0,
        of: |way| way.late_video,
    },
    Harm {
        name: "mean_transfer_seconds",
        label: "Mean transfer, s",
        factor: 1.0,
        of: |way| way.mean_transfer_seconds,
    },
    Harm {
        name: "median_page_seconds",
        label: "Median page, s",
        factor: 1.0,
        of: |way| way.median_page_seconds,
    },
    Harm { name: "loss", label: "Loss, %", factor: 100.0, of: |way| Some(way.loss) },
];

/// Joins the points that have the same label. `foresight` is the least costly share at which no video is late.
pub fn plot(
    heading: &str,
    points: &[(String, Service)],
    chosen: Option<&Harm>,
    foresight: Option<f64>,
) -> Plot {
    let is_suffered = |harm: &&Harm| {
        points.iter().filter_map(|(_, service)| (harm.of)(service)).any(|figure| figure.mean > 0.0)
    };
    let [late_video, .., loss] = &HARMS;
    let harm = chosen.or(HARMS.iter().find(is_suffered)).unwrap_or(loss);
    let figures = points.iter().filter_map(|(label, service)| {
        Some((label.as_str(), service.costly_share.mean, (harm.of)(service)?))
    });
    let bound = foresight.filter(|_| harm.name == late_video.name);
    let bound = bound.map(|cost| ("foresight", cost, Estimate::default()));
    let (mut labels, mut series) = (Vec::new(), Vec::<Series>::new());
    for (label, cost, figure) in figures.chain(bound) {
        let colour = place_of(label, &mut labels);
        if colour == series.len() {
            series.push(Series { label: label.to_owned(), colour, ..Series::default() });
        }
        let line = &mut series[colour];
        line.joined = !line.points.is_empty();
        line.points.push((100.0 * cost, harm.factor * figure.mean));
        line.intervals.push(harm.factor * figure.ci95);
    }
    Plot {
        heading: format!("{heading}; lower left is better"),
        axes: ["Bytes on the costly link, %", harm.label]
            .map(|label| (label.to_owned(), Values::Numbers)),
        logarithmic: false,
        series,
    }
}
