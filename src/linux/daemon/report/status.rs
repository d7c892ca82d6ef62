//! A running forwarder's figures. The field names here are those of `sapor status --json`.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use sapor_core::config::Change;
use sapor_core::engine::{Direction, Limit};
use serde::{Deserialize, Serialize};

/// The whole forwarder. `docs/reference/commands.md` describes each field.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    pub reloads: u64,
    pub refused_reloads: u64,
    pub state_error: Option<String>,
    pub history_error: Option<String>,
    pub observed_seconds: u64,
    pub saved_bytes: Option<i64>,
    pub saved_cost: Option<f64>,
    pub links: Vec<LinkReport>,
    pub routes: Vec<RouteReport>,
    pub drops: BTreeMap<String, u64>,
}

/// One link. `docs/reference/commands.md` describes each field.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkReport {
    pub name: String,
    pub interface: String,
    pub up: bool,
    pub state: String,
    pub state_seconds: u64,
    pub cause: Option<String>,
    pub failed_family: Option<String>,
    pub capacity_bps: u64,
    pub learned_capacity_bps: Option<u64>,
    pub learned_download_bps: Option<u64>,
    pub target_bps: u64,
    pub load_bps: u64,
    pub mean_flow_rate_bps: u64,
    pub download_target_bps: Option<u64>,
    pub download_load_bps: u64,
    pub sustained_load_bps: u64,
    pub download_sustained_load_bps: u64,
    pub flows: u32,
    pub tokens: u32,
    pub full: Option<Full>,
    pub admitted_flows: u64,
    pub overflowed_flows: u64,
    pub recalled_flows: u64,
    pub forced_flows: u64,
    pub moved_flows: u64,
    pub gsf_f: f64,
    pub gsf_t: f64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub failures: u64,
    pub probe_loss: Option<f64>,
    pub probe_delay_seconds: Option<f64>,
    pub exceeds: Vec<String>,
    pub quota_bytes: Option<u64>,
    pub used_bytes: u64,
    pub next_reset: NaiveDate,
    pub cost: Option<f64>,
    #[serde(default)]
    pub forecast_bytes: u64,
    pub forecast_cost: Option<f64>,
    pub quota_runs_out: Option<NaiveDate>,
    pub standby: bool,
    pub ahead_of_pace: bool,
}

/// Why a link that is up has no free token. `docs/reference/commands.md` lists the causes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Full {
    pub cause: String,
    pub download: bool,
}

/// One route that has been offered flows. `docs/reference/commands.md` describes each field.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteReport {
    pub to: String,
    pub rule: Option<u16>,
    pub name: Option<String>,
    pub default_link: String,
    pub default_links: Vec<String>,
    pub offered_flows: u64,
    pub measured_overflow: f64,
    pub predicted_overflow: Option<f64>,
}

impl Full {
    pub(super) fn new(limit: Limit) -> Self {
        let (cause, direction) = match limit {
            Limit::Fixed => ("fixed_tokens", Direction::Sent),
            Limit::MeanRate(direction) => ("mean_rate", direction),
            Limit::SustainedLoad(direction) => ("sustained_load", direction),
            Limit::LongBurst(direction) => ("long_burst", direction),
            Limit::NewFlows(direction) => ("new_flows", direction),
            Limit::Latency(direction) => ("latency", direction),
            Limit::MinRate(direction) => ("min_rate", direction),
        };
        Self { cause: cause.to_owned(), download: direction == Direction::Received }
    }
}

/// The field names are those of `sapor reload --json`.
#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub file: String,
    pub applied: bool,
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
}
