//! A replay over time: each link's bytes in steps, and each flow's life.

use std::time::Duration;

use ahash::HashMap;
use anyhow::{Result, ensure};

use crate::capture::Packet;
use crate::config::LinkId;
use crate::engine::{Flow, Key};

/// Steps that are not chosen double in length, so that there are at most this many.
const USUAL_STEPS: usize = 1000;
const MAX_STEPS: usize = 100_000;
const MAX_FLOWS: usize = 2_000_000;

/// One direction of a link in one step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bytes {
    pub offered: u64,
    pub lost: u64,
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

pub(super) fn unix_seconds(packet: &Packet) -> f64 {
    packet.unix_nanos as f64 / 1e9
}

impl Steps {
    pub(super) fn new(length: Option<Duration>, links: usize) -> Self {
        Self {
            length: length.unwrap_or(Duration::from_secs(1)),
            all: Vec::new(),
            is_chosen: length.is_some(),
            links,
        }
    }

    /// The place to count a packet in.
    pub(super) fn at(&mut self, packet: &Packet) -> Result<&mut [[Bytes; 2]]> {
        while packet.time >= self.length * self.all.len() as u32 {
            if self.all.len() == USUAL_STEPS && !self.is_chosen {
                self.double();
                continue;
            }
            ensure!(
                self.all.len() < MAX_STEPS,
                "the limit is {MAX_STEPS} steps; give a longer --step"
            );
            // Going by the packet keeps to the clock where a long silence has been cut out.
            let since = packet.time - self.length * self.all.len() as u32;
            let unix_seconds = unix_seconds(packet) - since.as_secs_f64();
            self.all.push(Step { unix_seconds, links: vec![Default::default(); self.links] });
        }
        Ok(self.all.last_mut().map_or(&mut [], |step| &mut step.links))
    }

    fn double(&mut self) {
        self.length *= 2;
        let join = |[first, second]: &[Step; 2]| {
            let mut step = first.clone();
            for (sum, more) in
                step.links.as_flattened_mut().iter_mut().zip(second.links.as_flattened())
            {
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
    pub(super) fn begin(
        &mut self,
        key: Key,
        packet: &Packet,
        link: Option<LinkId>,
        why: &'static str,
    ) -> Result<()> {
        ensure!(self.all.len() < MAX_FLOWS, "the limit for --flows is {MAX_FLOWS} flows");
        self.latest.insert(key, self.all.len());
        let time = packet.time;
        let flow = key.flow();
        self.all.push(FlowRow {
            unix_seconds: unix_seconds(packet),
            start: time,
            end: time,
            flow,
            link,
            why,
            bytes: [0; 2],
        });
        Ok(())
    }

    pub(super) fn count(&mut self, key: Key, packet: &Packet, way: usize) {
        if let Some(&at) = self.latest.get(&key) {
            self.all[at].end = packet.time;
            self.all[at].bytes[way] += u64::from(packet.bytes);
        }
    }
}
