//! A status in Prometheus's text format. A name that ends in `_total` is a counter, and any other a gauge.

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use sapor_core::engine::LinkState;

use super::{LinkReport, Status};

/// A metric's name without its prefix, its help, and its value if it has one.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const OF_FORWARDER: [Metric<Status>; 11] = [
    ("uptime_seconds", "How long the forwarder has run.", |all| Some(all.uptime_seconds as f64)),
    ("flows", "Flows that hold a token.", |all| Some(all.flows.into())),
    ("pinned_flows", "Silent flows whose link is remembered.", |all| Some(all.pinned_flows.into())),
    ("max_flows", "The capacity of the flow table.", |all| Some(all.max_flows.into())),
    ("offloaded_flows", "Flows that the kernel carries.", |all| Some(all.offloaded_flows.into())),
    ("sent_packets_total", "Packets sent.", |all| Some(all.sent_packets as f64)),
    ("offloaded_packets_total", "Packets of offloaded flows.", |all| {
        Some(all.offloaded_packets as f64)
    }),
    ("untracked_packets_total", "Packets sent while the flow table was full.", |all| {
        Some(all.untracked_packets as f64)
    }),
    ("reloads_total", "Reloads that were applied.", |all| Some(all.reloads as f64)),
    ("refused_reloads_total", "Reloads that were refused.", |all| Some(all.refused_reloads as f64)),
    ("state_file_failing", "1 while the state file cannot be written.", |all| {
        Some(all.state_error.is_some().into())
    }),
];

const OF_LINK: [Metric<LinkReport>; 23] = [
    ("up", "1 while the link carries flows.", |link| Some(link.up.into())),
    ("target_bytes_per_second", "The load up to which it takes new flows.", |link| {
        bytes(link.target_bps)
    }),
    ("load_bytes_per_second", "The smoothed rate that it sends.", |link| bytes(link.load_bps)),
    ("download_target_bytes_per_second", "The target for arriving traffic.", |link| {
        bytes(link.download_target_bps?)
    }),
    ("download_load_bytes_per_second", "The smoothed rate that it receives.", |link| {
        bytes(link.download_load_bps)
    }),
    ("sustained_load_bytes_per_second", "The rate that it sends, over several seconds.", |link| {
        bytes(link.sustained_load_bps)
    }),
    (
        "download_sustained_load_bytes_per_second",
        "The rate that it receives, over several seconds.",
        |link| bytes(link.download_sustained_load_bps),
    ),
    ("flows", "Flows that hold one of its tokens.", |link| Some(link.flows.into())),
    ("free_tokens", "Its tokens that are free.", |link| Some(link.tokens.into())),
    ("admitted_flows_total", "Flows placed on it.", |link| Some(link.admitted_flows as f64)),
    ("overflowed_flows_total", "Flows that it turned away.", |link| {
        Some(link.overflowed_flows as f64)
    }),
    ("forced_flows_total", "Flows placed on it because every link was full.", |link| {
        Some(link.forced_flows as f64)
    }),
    ("moved_flows_total", "Flows that left it because it was down.", |link| {
        Some(link.moved_flows as f64)
    }),
    ("sent_bytes_total", "IP bytes sent.", |link| Some(link.sent_bytes as f64)),
    ("received_bytes_total", "IP bytes received.", |link| Some(link.received_bytes as f64)),
    ("failures_total", "Times that it lost carrier or failed its probes.", |link| {
        Some(link.failures as f64)
    }),
    ("probe_loss_ratio", "The share of its latest probes that were lost.", |link| link.probe_loss),
    ("probe_delay_seconds", "The median round trip of its latest probes.", |link| {
        link.probe_delay_seconds
    }),
    (
        "learned_capacity_bytes_per_second",
        "What it can send, while that is less than is configured.",
        |link| bytes(link.learned_capacity_bps?),
    ),
    (
        "learned_download_bytes_per_second",
        "What it can receive, while that is less than is configured.",
        |link| bytes(link.learned_download_bps?),
    ),
    ("ahead_of_pace", "1 while its use of a paced quota is ahead of the month.", |link| {
        Some(link.ahead_of_pace.into())
    }),
    ("quota_bytes", "Its quota.", |link| Some(link.quota_bytes? as f64)),
    ("used_bytes", "IP bytes both ways since its reset day.", |link| Some(link.used_bytes as f64)),
];

fn bytes(bits: u64) -> Option<f64> {
    Some(bits as f64 / 8.0)
}

pub(in crate::daemon) fn metrics(status: &Status) -> Result<String> {
    let registry = Registry::new();
    let add = |name: &str,
               help: &str,
               labels: &[&str],
               samples: &mut dyn Iterator<Item = (Vec<&str>, f64)>| {
        let options = Opts::new(format!("sapor_{name}"), help);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, labels)?;
            samples.for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
            registry.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(options, labels)?;
            samples.for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
            registry.register(Box::new(gauges))
        }
    };
    for (name, help, value) in OF_FORWARDER {
        add(name, help, &[], &mut value(status).map(|value| (vec![], value)).into_iter())?;
    }
    for (name, help, value) in OF_LINK {
        let mut samples =
            status.links.iter().filter_map(|link| Some((vec![&*link.name], value(link)?)));
        add(&format!("link_{name}"), help, &["link"], &mut samples)?;
    }
    let mut states = status.links.iter().flat_map(|link| {
        LinkState::ALL
            .map(LinkState::name)
            .map(|state| (vec![&*link.name, state], (link.state == state).into()))
    });
    add("link_state", "1 for the state that the link is in.", &["link", "state"], &mut states)?;
    let mut drops = status.drops.iter().map(|(reason, count)| (vec![&**reason], *count as f64));
    add("dropped_packets_total", "Packets dropped, by reason.", &["reason"], &mut drops)?;
    let about = (vec![env!("CARGO_PKG_VERSION"), &*status.io], 1.0);
    add("info", "The version and the back end.", &["version", "io"], &mut [about].into_iter())?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
