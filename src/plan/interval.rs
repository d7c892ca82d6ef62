//! Where a figure will lie in a further sample of the same traffic, by the method of batch means.
//!
//! A run is cut into batches, whose spread gives a figure's standard error. The further sample has as much
//! error again. Overflow and loss come in bursts, so a sample that has few of them understates their spread
//! too: the interval is therefore taken of the figure's cube root, as Wilson and Hilferty take a gamma's.

use serde::{Serialize, Serializer};

use super::observed::share;

/// The parts that a run is cut into, and the 95% point of Student's t distribution for so many.
pub const BATCHES: usize = 10;
const STUDENT: f64 = 1.833;

/// A figure, and the bounds that a further sample keeps to nine times in ten. JSON has the bounds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub seen: f64,
    pub high: f64,
}

/// A ratio of two sums, as far as a sample tells it.
#[derive(Clone, Copy)]
pub(super) struct Ratio {
    pub seen: f64,
    /// Of its standard error.
    square: f64,
}

impl Ratio {
    /// From both sums, and their values at the end of each batch. Without batches, it is exact.
    pub fn new([above, below]: [f64; 2], so_far: impl Iterator<Item = [f64; 2]>) -> Self {
        let so_far: Vec<[f64; 2]> = std::iter::once([0.0; 2]).chain(so_far).collect();
        let [all_above, all_below] = so_far[so_far.len() - 1];
        let mean = share(all_above, all_below);
        let departures = so_far
            .array_windows()
            .map(|[from, to]| share((to[0] - from[0] - mean * (to[1] - from[1])).abs(), all_below));
        let squares: f64 = departures.map(|departure| departure * departure).sum();
        Self { seen: share(above, below), square: squares * BATCHES as f64 / (BATCHES - 1) as f64 }
    }

    /// For samples so many `times` as long as this one. What this one happens not to have may yet come, so the
    /// upper bound allows for one more event, which would add `event` to this one's figure.
    pub fn interval(self, event: f64, times: f64) -> Interval {
        let bound = |mean: f64, square: f64, side: f64| {
            let margin = STUDENT * share((2.0 * square).sqrt(), mean);
            mean * (1.0 + side * margin / 3.0).max(0.0).powi(3)
        };
        let (square, event) = (self.square / times, event / times);
        Interval {
            low: bound(self.seen, square, -1.0),
            seen: self.seen,
            high: bound(self.seen + event, square + event * event, 1.0),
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
