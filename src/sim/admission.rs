//! Shows fluid flows to the real engine.
//!
//! A flow has a packet at its start and at its end, and one before each tick while it is young. Once
//! it has settled it has one only often enough to keep its token, and its bytes are reported with
//! those of the link's other settled flows. The engine's accounts come out as if every flow had a
//! packet before each tick, for a tenth of the work.

use std::time::Duration;

use anyhow::Result;

use crate::config::{Config, LinkId};
use crate::engine::{Engine, Packet, Verdict, Worker};
use crate::wire::Flow;

pub(super) struct Forwarder {
    pub engine: Engine,
    worker: Worker,
    verdicts: Vec<Verdict>,
    /// Packets of known flows, held until the tick that they come before.
    batch: Vec<Packet>,
}

impl Forwarder {
    pub fn new(config: &Config) -> Result<Self> {
        let (engine, mut workers) = Engine::new(config, [1, 2, 3, 4])?;
        Ok(Self { engine, worker: workers.remove(0), verdicts: Vec::new(), batch: Vec::new() })
    }

    /// Where a flow goes.
    pub fn ask(&mut self, now: Duration, flow: Flow) -> Verdict {
        self.worker.route(now, &[Packet::new(flow, 0)], &mut self.verdicts);
        self.verdicts[0]
    }

    /// A known flow has moved so many bytes. It takes effect at the next [`Forwarder::flush`].
    pub fn report(&mut self, now: Duration, flow: Flow, download_on: Option<LinkId>, bytes: f64) {
        let bytes = (bytes + 0.5) as u32;
        self.batch.push(Packet::new(flow, if download_on.is_some() { 0 } else { bytes }));
        if let Some(link) = download_on.filter(|_| bytes > 0) {
            self.worker.receive(now, link, &[Packet::new(flow.reversed(), bytes)]);
        }
    }

    pub fn flush(&mut self, now: Duration) {
        self.worker.route(now, &self.batch, &mut self.verdicts);
        self.batch.clear();
    }

    /// Settled flows have sent and received so many bytes.
    pub fn carry(&mut self, link: LinkId, [sent, received]: [u64; 2]) {
        self.worker.carry(link, sent, received);
    }
}
