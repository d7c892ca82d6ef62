//! A running forwarder's figures. The field names here are those of `sapor status --json`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::offload::Offloader;
use crate::config::Config;
use crate::engine::Engine;
use crate::io::Counters;
use crate::router::{Drops, Reason};
use crate::units::Rate;

/// What the supervisor shares with those who report. Workers never take its locks.
pub struct Monitor {
    pub(super) config: Config,
    pub(super) io: &'static str,
    pub(super) started: Instant,
    pub(super) engine: Mutex<Engine>,
    pub(super) offloader: Option<Mutex<Offloader>>,
    pub(super) counters: Arc<Counters>,
    pub(super) drops: Vec<Arc<Drops>>,
}

/// The whole forwarder. `docs/commands.md` describes each field.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Status {
    pub io: String,
    pub workers: usize,
    pub uptime_seconds: u64,
    pub flows: u32,
    pub pinned_flows: u32,
    pub max_flows: u32,
    pub sent_packets: u64,
    pub untracked_packets: u64,
    pub offload: bool,
    pub offloaded_flows: u32,
    pub offloaded_packets: u64,
    pub gsf_f: f64,
    pub gsf_t: f64,
    pub links: Vec<LinkReport>,
    pub drops: BTreeMap<String, u64>,
}

/// One link. `docs/commands.md` describes each field.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct LinkReport {
    pub name: String,
    pub interface: String,
    pub up: bool,
    pub target_bps: u64,
    pub load_bps: u64,
    pub mean_flow_rate_bps: u64,
    pub download_target_bps: Option<u64>,
    pub download_load_bps: u64,
    pub flows: u32,
    pub tokens: u32,
    pub admitted_flows: u64,
    pub overflowed_flows: u64,
    pub forced_flows: u64,
    pub gsf_f: f64,
    pub gsf_t: f64,
}

impl Monitor {
    /// The figures now. This reads the whole flow table, without holding anything up.
    pub fn status(&self) -> Status {
        let (links, pinned_flows, survey) = {
            let engine = self.engine.lock();
            (engine.links(), engine.pinned(), engine.survey())
        };
        let now = self.started.elapsed();
        let (grades, io) = (survey.grades(now), self.counters.read());
        let bits = |rate: Rate| rate.bits_per_second().round() as u64;
        let reports = self.config.links().iter().zip(&links).zip(&grades.links).map(
            |((link, status), grade)| LinkReport {
                name: link.name.clone(),
                interface: link.interface.clone(),
                up: status.up,
                target_bps: bits(link.target),
                load_bps: bits(status.load),
                mean_flow_rate_bps: bits(status.mean_flow_rate),
                download_target_bps: link.download_target().map(bits),
                download_load_bps: bits(status.download_load),
                flows: status.flows,
                tokens: status.tokens,
                admitted_flows: status.admitted,
                overflowed_flows: status.overflowed,
                forced_flows: status.forced,
                gsf_f: grade.flows,
                gsf_t: grade.traffic,
            },
        );
        let by_router = Reason::ALL
            .map(|reason| (reason.name(), self.drops.iter().map(|drops| drops.of(reason)).sum()));
        let by_io = [
            ("receive_queue_full", io.overrun),
            ("send_queue_full", io.queue_full),
            ("send_failed", io.send_failed),
        ];
        let (offloaded_flows, offloaded_packets) =
            self.offloader.as_ref().map(|offloader| offloader.lock().totals()).unwrap_or_default();
        Status {
            io: self.io.to_owned(),
            workers: self.drops.len(),
            uptime_seconds: now.as_secs(),
            flows: links.iter().map(|link| link.flows).sum(),
            pinned_flows,
            max_flows: self.config.flows().max,
            sent_packets: io.sent + offloaded_packets,
            untracked_packets: self.drops.iter().map(|drops| drops.untracked()).sum(),
            offload: self.offloader.is_some(),
            offloaded_flows,
            offloaded_packets,
            gsf_f: grades.overall.flows,
            gsf_t: grades.overall.traffic,
            links: reports.collect(),
            drops: by_router
                .into_iter()
                .chain(by_io)
                .map(|(name, count)| (name.to_owned(), count))
                .collect(),
        }
    }
}
