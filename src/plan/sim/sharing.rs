//! How random flows share a [`Lane`], and when each ends.
//!
//! Their *progress* is the seconds of sending that each has done. It keeps pace with time, except while elastic
//! flows want more than the capacity: they all slow down alike.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use sapor_core::units::Rate;

use super::lane::{Lane, Usage};

/// A flow's position in its replication's list.
pub(super) type Place = u32;

#[derive(Default)]
pub(super) struct Sharing {
    lane: Lane,
    elastic: bool,
    /// The sum of the flows' own rates, and the parts of it from settled flows and from inelastic ones.
    wanted: f64,
    settled: f64,
    inelastic: f64,
    settled_bits: f64,
    /// The time up to which the rest is reckoned.
    updated: f64,
    progress: f64,
    /// Each flow's place, by the bits of the progress at which it ends.
    ends: BinaryHeap<Reverse<(u64, Place)>>,
    /// Those of them that have moved to another lane. They are removed when they come to the top.
    left_early: BinaryHeap<Reverse<(u64, Place)>>,
    /// When the next flow ends, if none joins first.
    pub next_end: f64,
}

impl Sharing {
    pub fn new(lane: Lane, elastic: bool) -> Self {
        Self { lane, elastic, next_end: f64::INFINITY, ..Self::default() }
    }

    /// Has its lane carry no more than a rate from now on, or with none all that it can.
    pub fn slow_to(&mut self, now: f64, rate: Option<Rate>) {
        self.progress(now);
        self.lane.slow_to(rate);
        self.foresee();
    }

    fn load(&self) -> f64 {
        if self.elastic { self.wanted.min(self.lane.capacity()) } else { self.wanted }
    }

    fn pace(&self) -> f64 {
        if self.load() < self.wanted { self.load() / self.wanted } else { 1.0 }
    }

    /// Whether a flow of this rate fits under the target.
    pub fn fits(&self, rate: f64) -> bool {
        !self.lane.is_above_target(self.wanted + rate)
    }

    /// Brings it up to `now`, and gives its progress.
    pub fn progress(&mut self, now: f64) -> f64 {
        let span = std::mem::replace(&mut self.updated, now)..now;
        if !span.is_empty() {
            let (seconds, pace) = (now - span.start, self.pace());
            self.lane.hold(span, self.load(), self.inelastic);
            self.lane.usage.flow_seconds += self.flows() as f64 * seconds;
            self.settled_bits += self.settled * pace * seconds;
            self.progress += pace * seconds;
        }
        self.progress
    }

    fn foresee(&mut self) {
        let next = self.ends.peek();
        let end = next.map_or(f64::INFINITY, |Reverse((end, _))| f64::from_bits(*end));
        self.next_end = self.updated + (end - self.progress) / self.pace();
    }

    fn flows(&self) -> usize {
        self.ends.len() - self.left_early.len()
    }

    /// Adds a flow that ends at a progress of `end`. It must be up to date.
    pub fn join(&mut self, place: Place, end: f64, rate: f64, is_elastic: bool) {
        self.inelastic += if is_elastic { 0.0 } else { rate };
        self.ends.push(Reverse((end.to_bits(), place)));
        self.wanted += rate;
        self.foresee();
    }

    /// The flow that ends next.
    pub fn next_flow(&self) -> Option<Place> {
        self.ends.peek().map(|&Reverse((_, place))| place)
    }

    /// Removes a flow. It must be up to date.
    pub fn leave(&mut self, place: Place, end: f64, rate: f64, is_elastic: bool, is_settled: bool) {
        self.left_early.push(Reverse((end.to_bits(), place)));
        while !self.left_early.is_empty() && self.left_early.peek() == self.ends.peek() {
            self.left_early.pop();
            self.ends.pop();
        }
        // Rounding must not leave an empty lane with a load.
        let is_empty = self.ends.is_empty();
        let less = |sum: f64, rate: f64| if is_empty { 0.0 } else { (sum - rate).max(0.0) };
        self.wanted = less(self.wanted, rate);
        self.inelastic = less(self.inelastic, if is_elastic { 0.0 } else { rate });
        self.settled = less(self.settled, if is_settled { rate } else { 0.0 });
        self.foresee();
    }

    /// Counts a flow of this rate among the settled from now on.
    pub fn settle(&mut self, now: f64, rate: f64) {
        self.progress(now);
        self.settled += rate;
    }

    /// The whole bytes that settled flows have moved since the last call.
    pub fn take_settled_bytes(&mut self, now: f64) -> u64 {
        self.progress(now);
        let bytes = (self.settled_bits / 8.0) as u64;
        self.settled_bits -= bytes as f64 * 8.0;
        bytes
    }

    /// The usage since the last call.
    pub fn take_usage(&mut self, now: f64) -> Usage {
        self.progress(now);
        std::mem::take(&mut self.lane.usage)
    }
}
