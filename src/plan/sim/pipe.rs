//! One direction of a link, carrying fluid flows.
//!
//! A pipe's *progress* is the seconds of sending that each of its flows has done. It keeps pace with
//! time, except while elastic flows want more than the capacity: they all slow down alike.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use sapor_core::config::Link;
use sapor_core::units::Rate;

/// A flow's position in its replication's list.
pub(super) type Place = u32;

/// Integrals over time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub seconds: f64,
    /// What the flows sent; the part of it above the target; the part above the capacity.
    pub bits: f64,
    pub bits_above: f64,
    pub bits_lost: f64,
    /// What the flows that the profile does not call elastic sent above the capacity by themselves.
    pub inelastic_bits_lost: f64,
    pub seconds_above: f64,
    pub flow_seconds: f64,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        self.seconds += other.seconds;
        self.bits += other.bits;
        self.bits_above += other.bits_above;
        self.bits_lost += other.bits_lost;
        self.inelastic_bits_lost += other.inelastic_bits_lost;
        self.seconds_above += other.seconds_above;
        self.flow_seconds += other.flow_seconds;
    }
}

#[derive(Default)]
pub(super) struct Pipe {
    /// At present, and at its best.
    capacity: f64,
    nominal: f64,
    target: f64,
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
    /// Those of them that have moved to another pipe. They are removed when they come to the top.
    left_early: BinaryHeap<Reverse<(u64, Place)>>,
    /// When the next flow ends, if none joins first.
    pub next_end: f64,
    usage: Usage,
}

impl Pipe {
    /// For sending, and for receiving. Without `download`, receiving has no limit.
    pub fn pair(link: &Link, elastic: bool) -> [Self; 2] {
        let pipe = |capacity: Option<Rate>, target: Option<Rate>| Self {
            capacity: capacity.map_or(f64::INFINITY, Rate::bits_per_second),
            nominal: capacity.map_or(f64::INFINITY, Rate::bits_per_second),
            target: target.map_or(f64::INFINITY, Rate::bits_per_second),
            elastic,
            next_end: f64::INFINITY,
            ..Self::default()
        };
        [pipe(Some(link.capacity), Some(link.target)), pipe(link.download, link.download_target())]
    }

    /// Has it carry no more than a rate from now on, or with none all that it can.
    pub fn slow_to(&mut self, now: f64, rate: Option<Rate>) {
        self.progress(now);
        self.capacity = rate.map_or(self.nominal, |rate| rate.bits_per_second().min(self.nominal));
        self.foresee();
    }

    fn pace(&self) -> f64 {
        if self.elastic && self.wanted > self.capacity { self.capacity / self.wanted } else { 1.0 }
    }

    /// Whether a flow of this rate fits under the target. The margin is for sums' rounding.
    pub fn fits(&self, rate: f64) -> bool {
        self.wanted + rate <= self.target * (1.0 + 1e-9)
    }

    /// Brings the pipe up to `now`, and gives its progress.
    pub fn progress(&mut self, now: f64) -> f64 {
        let seconds = now - std::mem::replace(&mut self.updated, now);
        if seconds > 0.0 {
            let pace = self.pace();
            let flows = self.flows();
            let usage = &mut self.usage;
            let load = self.wanted * pace;
            usage.seconds += seconds;
            usage.bits += load * seconds;
            usage.flow_seconds += flows as f64 * seconds;
            if load > self.target * (1.0 + 1e-9) {
                usage.seconds_above += seconds;
                usage.bits_above += (load - self.target) * seconds;
            }
            if load > self.capacity * (1.0 - 1e-9) {
                usage.inelastic_bits_lost += (self.inelastic - self.capacity).max(0.0) * seconds;
                usage.bits_lost +=
                    if self.elastic { 0.0 } else { (load - self.capacity).max(0.0) * seconds };
            }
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

    /// Adds a flow that ends at a progress of `end`. The pipe must be up to date.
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

    /// Removes a flow. The pipe must be up to date.
    pub fn leave(&mut self, place: Place, end: f64, rate: f64, is_elastic: bool, is_settled: bool) {
        self.left_early.push(Reverse((end.to_bits(), place)));
        while !self.left_early.is_empty() && self.left_early.peek() == self.ends.peek() {
            self.left_early.pop();
            self.ends.pop();
        }
        // Rounding must not leave an empty pipe with a load.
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
        std::mem::take(&mut self.usage)
    }
}
