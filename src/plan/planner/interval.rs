//! Where a figure will lie in a further sample of the same traffic, by the method of batch means.
//!
//! A run is cut into batches, whose spread gives a figure's standard error. The further sample has as much
//! error again. Overflow and loss come in bursts, so a sample that has few of them understates their spread
//! too: the interval is therefore taken of the figure's cube root, as Wilson and Hilferty take a gamma's.
//! It is a 95% one by theory, so that nine in ten lie within it where sizes are heavy-tailed too.

use std::ops::Range;

use serde::{Serialize, Serializer};

use super::trace::{Step, Trace};
use crate::model::share;

/// The parts that a run is cut into.
pub const BATCHES: usize = 10;

/// The 97.5% point of Student's t distribution for so many runs.
pub fn student(runs: usize) -> f64 {
    const FROM_TWO: [f64; 19] = [
        12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201, 2.179, 2.160,
        2.145, 2.131, 2.120, 2.110, 2.101, 2.093,
    ];
    FROM_TWO.get(runs - 2).copied().unwrap_or(1.96 + 2.5 / (runs - 1) as f64)
}

/// How much a sample can tell.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// Its length, if it is of real traffic.
    pub seconds: Option<f64>,
    /// Whether it was picked as the busiest period of a longer time, and so says nothing of a month.
    pub is_busiest: bool,
    /// Flows that last from one batch into others make them alike, so that a figure's variance is so many times
    /// what their spread shows.
    pub(super) inflation: f64,
    /// The intervals are those of a sample so many times as long.
    pub(super) times: f64,
}

impl Evidence {
    /// Of independent replications, or of the models.
    pub const INDEPENDENT: Self =
        Self { seconds: None, is_busiest: false, inflation: 1.0, times: 1.0 };

    /// The variance of the bytes of flows that arrive at random is the sum of their squared sizes, and batches see
    /// only the squares of the parts. A flow that lasts throughout is taken to go on, and so adds none.
    pub fn of(trace: &Trace) -> Self {
        let mut loads = [0.0; BATCHES];
        // Each flow's bytes before this batch and in it, the squares of its parts, and whether it was in the first.
        let mut flows = vec![([0.0_f32; 3], false); trace.flows.len()];
        let (mut of_parts, mut unseen) = (0.0, 0.0);
        let mut batches = batches(trace);
        let mut running: Vec<Step> = batches.next().map_or(Vec::new(), |(_, steps)| steps.to_vec());
        for (batch, (time, steps)) in batches.enumerate() {
            for step in running.iter().chain(steps).filter_map(|step| step.within(&time)) {
                loads[batch] += step.size();
                flows[step.flow as usize].0[1] += step.size() as f32;
            }
            running =
                running.iter().chain(steps).filter(|step| step.end() > time.end).copied().collect();
            for ([before, part, squares], is_from_start) in &mut flows {
                let part = std::mem::take(part);
                *is_from_start |= batch == 0 && part > 0.0;
                *before += part;
                *squares += part * part;
                if batch + 1 == BATCHES && !(*is_from_start && part > 0.0) {
                    of_parts += f64::from(*squares);
                    unseen += f64::from(*before * *before - *squares);
                }
            }
        }
        let mean = loads.iter().sum::<f64>() / BATCHES as f64;
        let of_loads = variance(loads.iter().map(|load| load - mean));
        let seconds = Some(trace.period.len() as f64 / 1e3);
        let inflation = 1.0 + share(unseen, of_loads.max(of_parts));
        Self { seconds, inflation, ..Self::INDEPENDENT }
    }

    /// The seconds of a sample so many times as long.
    pub(super) fn lengthened(self, times: Option<f64>) -> Option<f64> {
        Some(self.seconds? * times?)
    }

    /// The independent batches that its own are worth.
    pub fn batches(self) -> usize {
        let inflation = 1.0 + (self.inflation - 1.0) / self.times;
        ((BATCHES as f64 / inflation) as usize).max(3)
    }
}

/// The milliseconds of the warm-up and of each batch, with the steps that begin in them.
pub fn batches(trace: &Trace) -> impl Iterator<Item = (Range<u32>, &[Step])> {
    (0..=BATCHES as u64).scan((0, &trace.steps[..]), |(start, rest), batch| {
        let end = trace.period.start + (trace.period.len() as u64 * batch / BATCHES as u64) as u32;
        let steps = rest.split_off(..rest.partition_point(|step| step.millis < end))?;
        Some((std::mem::replace(start, end)..end, steps))
    })
}

/// Of a sum over the batches, from each one's departure from their mean.
fn variance(departures: impl Iterator<Item = f64>) -> f64 {
    let squares: f64 = departures.map(|departure| departure * departure).sum();
    squares * BATCHES as f64 / (BATCHES - 1) as f64
}

/// A figure, and the bounds that a further sample keeps to at least nine times in ten. JSON has the bounds.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: f64,
    pub seen: f64,
    pub high: f64,
}

/// A ratio of two sums, as far as a sample tells it.
#[derive(Clone, Copy)]
pub(super) struct Ratio {
    pub seen: f64,
    /// What each batch adds to it, or takes from it.
    departures: [f64; BATCHES],
}

impl Ratio {
    /// From both sums, and their values at the end of each batch. Without batches, it is exact.
    pub fn new([above, below]: [f64; 2], so_far: impl Iterator<Item = [f64; 2]>) -> Self {
        let so_far: Vec<[f64; 2]> = std::iter::once([0.0; 2]).chain(so_far).collect();
        let [all_above, all_below] = so_far[so_far.len() - 1];
        let mean = share(all_above, all_below);
        let mut departures = [0.0; BATCHES];
        for (departure, [from, to]) in departures.iter_mut().zip(so_far.array_windows()) {
            if all_below > 0.0 {
                *departure = (to[0] - from[0] - mean * (to[1] - from[1])) / all_below;
            }
        }
        Self { seen: share(above, below), departures }
    }

    /// A figure that varies with other ratios, each at some slope.
    pub fn following(seen: f64, others: &[(f64, Self)]) -> Self {
        let departure = |batch: usize| {
            others.iter().map(|(slope, other)| slope * other.departures[batch]).sum()
        };
        Self { seen, departures: std::array::from_fn(departure) }
    }

    /// What a sample happens not to have may yet come, so the upper bound allows for one more event, which would
    /// add `event` to its figure.
    pub fn interval(self, event: f64, evidence: Evidence) -> Interval {
        // Flows that are drawn stand for no sample, so only their own error counts.
        let samples = if evidence.seconds.is_some() { 2.0 } else { 1.0 };
        let bound = |mean: f64, variance: f64, side: f64| {
            let margin = student(evidence.batches()) * share((samples * variance).sqrt(), mean);
            mean * (1.0 + side * margin / 3.0).max(0.0).powi(3)
        };
        let variance = variance(self.departures.into_iter()) * evidence.inflation / evidence.times;
        let event = event / evidence.times;
        Interval {
            low: bound(self.seen, variance, -1.0),
            seen: self.seen,
            high: bound(self.seen + event, variance + event * event, 1.0),
        }
    }
}

impl Interval {
    /// Of a figure that only rises, or only falls, with this one.
    pub fn map(self, figure: impl Fn(f64) -> f64) -> Self {
        let [low, seen, high] = [self.low, self.seen, self.high].map(figure);
        Self { low: low.min(high), seen, high: low.max(high) }
    }

    /// Of the greater of two figures.
    pub fn max(self, other: Self) -> Self {
        Self {
            low: self.low.max(other.low),
            seen: self.seen.max(other.seen),
            high: self.high.max(other.high),
        }
    }
}

impl Serialize for Interval {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        [self.low, self.high].serialize(serializer)
    }
}
