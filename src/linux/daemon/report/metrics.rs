//! A status in Prometheus's text format. A metric is the status's field of the same name, in Prometheus's units.
//! One that ends in `_total` is a counter, and any other a gauge.

use anyhow::{Context, Result};
use prometheus::{Counter, Gauge, Opts, Registry, TextEncoder};
use sapor_core::billing::start_of;
use sapor_core::engine::LinkState;
use serde_json::{Value, json};
use strum::VariantArray;

use super::Status;

/// Each metric's name without its prefix, and its help.
const OF_FORWARDER: &[(&str, &str)] = &[
    ("uptime_seconds", "How long the forwarder has run."),
    ("flows", "Flows that hold a token."),
    ("pinned_flows", "Silent flows whose link is remembered."),
    ("max_flows", "The capacity of the flow table."),
    ("offloaded_flows", "Flows that the kernel carries."),
    ("sent_packets_total", "Packets sent."),
    ("offloaded_packets_total", "Packets of offloaded flows."),
    ("untracked_packets_total", "Packets sent while the flow table was full."),
    ("reloads_total", "Reloads that were applied."),
    ("refused_reloads_total", "Reloads that were refused."),
    ("saved_bytes", "What plain load balancing would have added to the metered links this month."),
    ("saved_cost", "What that would have cost."),
];

const OF_LINK: &[(&str, &str)] = &[
    ("up", "1 while the link carries flows."),
    ("state_seconds", "How long it has been in its state."),
    ("target_bytes_per_second", "The load up to which it takes new flows."),
    ("load_bytes_per_second", "The smoothed rate that it sends."),
    ("download_target_bytes_per_second", "The target for arriving traffic."),
    ("download_load_bytes_per_second", "The smoothed rate that it receives."),
    ("sustained_load_bytes_per_second", "The rate that it sends, over about 5 s."),
    ("download_sustained_load_bytes_per_second", "The rate that it receives, over about 5 s."),
    ("flows", "Flows that hold one of its tokens."),
    ("free_tokens", "Its tokens that are free."),
    ("admitted_flows_total", "Flows placed on it."),
    ("overflowed_flows_total", "Flows that it turned away."),
    ("forced_flows_total", "Flows placed on it because every link was full."),
    ("moved_flows_total", "Flows that left it because it was down."),
    ("recalled_flows_total", "Flows that were recalled from it."),
    ("sent_bytes_total", "IP bytes sent."),
    ("received_bytes_total", "IP bytes received."),
    ("failures_total", "Times that it lost carrier or failed its probes."),
    ("probe_loss_ratio", "The share of its latest probes that were lost."),
    ("probe_delay_seconds", "The median round trip of its latest probes."),
    ("learned_capacity_bytes_per_second", "What it can send, while less than configured."),
    ("learned_download_bytes_per_second", "What it can receive, while less than configured."),
    ("ahead_of_pace", "1 while its use of a paced quota is ahead of the month."),
    ("quota_bytes", "Its quota."),
    ("used_bytes", "IP bytes both ways since its reset day."),
    ("cost", "What those cost, by its price."),
    ("forecast_bytes", "What it is expected to have used by its next reset day."),
    ("forecast_cost", "What that will cost."),
];

/// A metric's value in a report, unless its field is null.
fn value(report: &Value, metric: &str) -> Result<Option<f64>> {
    let name = metric.trim_start_matches("free_").trim_end_matches("_total");
    let name = name.trim_end_matches("_ratio").replace("_bytes_per_second", "_bps");
    let field = report.get(&name).with_context(|| format!("the status has no field {name}"))?;
    let number = field.as_f64().or(field.as_bool().map(f64::from));
    Ok(number.map(|number| if name.ends_with("_bps") { number / 8.0 } else { number }))
}

pub(in crate::daemon) fn metrics(status: &Status) -> Result<String> {
    let registry = Registry::new();
    let add = |name: &str, help: &str, labels: &[(&str, &str)], value: f64| {
        let labels = labels.iter().map(|&(label, text)| (label.to_owned(), text.to_owned()));
        let options = Opts::new(format!("sapor_{name}"), help).const_labels(labels.collect());
        if name.ends_with("_total") {
            let counter = Counter::with_opts(options)?;
            counter.inc_by(value);
            registry.register(Box::new(counter))
        } else {
            let gauge = Gauge::with_opts(options)?;
            gauge.set(value);
            registry.register(Box::new(gauge))
        }
    };
    let add_fields = |prefix: &str, metrics: &[(&str, &str)], labels: &[(&str, &str)], report| {
        for (name, help) in metrics {
            if let Some(value) = value(&report, name)? {
                add(&format!("{prefix}{name}"), help, labels, value)?;
            }
        }
        anyhow::Ok(())
    };
    add_fields("", OF_FORWARDER, &[], json!(status))?;
    for link in &status.links {
        add_fields("link_", OF_LINK, &[("link", &link.name)], json!(link))?;
        if let Some(day) = link.quota_runs_out {
            let help = "The start of the day on which its quota runs out.";
            let at = start_of(day, &crate::host::Local) as f64;
            add("link_quota_runs_out_timestamp_seconds", help, &[("link", &link.name)], at)?;
        }
        for state in LinkState::VARIANTS.iter().map(LinkState::into_str) {
            let labels = [("link", &*link.name), ("state", state)];
            add("link_state", "1 for the link's state.", &labels, (link.state == state).into())?;
        }
    }
    for (reason, &count) in &status.drops {
        add("dropped_packets_total", "Packets dropped.", &[("reason", reason)], count as f64)?;
    }
    let is_failing = status.state_error.is_some().into();
    add("state_file_failing", "1 while the state file cannot be written.", &[], is_failing)?;
    let is_failing = status.history_error.is_some().into();
    add("history_failing", "1 while the history cannot be written.", &[], is_failing)?;
    let about = [("version", env!("CARGO_PKG_VERSION")), ("io", &status.io)];
    add("info", "The version and the back end.", &about, 1.0)?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
