//! A replay over time: each link's bytes in steps, and each flow's life.

use std::ops::Range;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Result, ensure};
use sapor_core::config::LinkId;
use sapor_core::engine::{Flow, Key};

use crate::capture::Packet;
use crate::planner::bins::shares;

/// Steps that are not chosen double in length, so that there are at most this many.
const USUAL_STEPS: usize = 1000;
const MAX_STEPS: usize = 100_000;
const MAX_FLOWS: usize = 2_000_000;

/// One direction of a link in one step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bytes {
    pub offered: f64,
    pub lost: f64,
}

#[derive(Clone, Debug)]
pub struct Step {
    /// Its start by the capture's own clock.
    pub unix_seconds: f64,
    /// For each link, sending and then receiving.
    pub links: Vec<[Bytes; 2]>,
}

#[derive(Debug, Default)]
pub struct Steps {
    pub length: Duration,
    pub all: Vec<Step>,
    is_chosen: bool,
    links: usize,
}

/// The seconds since 1970 at which the replay's time was zero, by a packet's clock.
pub(super) fn origin(packet: &Packet) -> f64 {
    (packet.unix_nanos - packet.time.as_nanos() as i128) as f64 / 1e9
}

impl Steps {
    pub(super) fn new(length: Option<Duration>, links: usize) -> Self {
        let is_chosen = length.is_some();
        Self { length: length.unwrap_or(Duration::from_secs(1)), all: Vec::new(), is_chosen, links }
    }

    /// Adds steps up to a packet's end.
    pub(super) fn reach(&mut self, packet: &Packet) -> Result<()> {
        while packet.end() >= self.length * self.all.len() as u32 {
            let count = self.all.len();
            if count == USUAL_STEPS && !self.is_chosen {
                self.double();
                continue;
            }
            ensure!(count < MAX_STEPS, "the limit is {MAX_STEPS} steps; give a longer --step");
            // Going by the packet keeps to the clock where a long silence has been cut out.
            let unix_seconds = origin(packet) + (self.length * count as u32).as_secs_f64();
            self.all.push(Step { unix_seconds, links: vec![Default::default(); self.links] });
        }
        Ok(())
    }

    /// Counts what a direction of a link was given in some seconds, and what it dropped.
    pub(super) fn count(&mut self, link: usize, way: usize, span: Range<f64>, bytes: [f64; 2]) {
        let Some(last) = self.all.len().checked_sub(1).filter(|_| bytes[0] > 0.0) else { return };
        for (step, share) in shares(span, self.length.as_secs_f64()) {
            let Bytes { offered, lost } = &mut self.all[step.min(last)].links[link][way];
            *offered += share * bytes[0];
            *lost += share * bytes[1];
        }
    }

    fn double(&mut self) {
        self.length *= 2;
        let join = |[first, second]: &[Step; 2]| {
            let mut step = first.clone();
            let sums = step.links.as_flattened_mut();
            for (sum, more) in sums.iter_mut().zip(second.links.as_flattened()) {
                sum.offered += more.offered;
                sum.lost += more.lost;
            }
            step
        };
        self.all = self.all.as_chunks().0.iter().map(join).collect();
    }
}

/// A flow from when it is placed until it is placed anew.
#[derive(Debug)]
pub struct FlowRow {
    pub unix_seconds: f64,
    pub start: Duration,
    pub end: Duration,
    /// With zeros for what its route's key does not heed.
    pub flow: Flow,
    pub link: Option<LinkId>,
    pub why: &'static str,
    /// Sent and received.
    pub bytes: [u64; 2],
}

#[derive(Debug, Default)]
pub struct FlowRows {
    pub all: Vec<FlowRow>,
    latest: HashMap<Key, usize>,
}

impl FlowRows {
    pub(super) fn begin(&mut self, key: Key, row: FlowRow) -> Result<()> {
        ensure!(self.all.len() < MAX_FLOWS, "the limit for --flows is {MAX_FLOWS} flows");
        self.latest.insert(key, self.all.len());
        self.all.push(row);
        Ok(())
    }

    pub(super) fn count(&mut self, key: Key, time: Duration, way: usize, bytes: u64) {
        if let Some(&at) = self.latest.get(&key) {
            self.all[at].end = self.all[at].end.max(time);
            self.all[at].bytes[way] += bytes;
        }
    }
}
