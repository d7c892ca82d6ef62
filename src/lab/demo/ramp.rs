//! The demo's own traffic: TCP and UDP flows, whose load rises past two links' targets and falls again.

use std::time::Duration;

use sapor_core::wire::{Family, protocol};
use sapor_plan::workload::Transport;
use serde::Serialize;

use crate::load::PlannedFlow;
use crate::run::Observed;

/// Seconds, and the Mbit/s that the flows beginning then would add up to.
const RAMP: [(f64, f64); 5] = [(0.0, 10.0), (2.0, 12.0), (8.0, 52.0), (10.5, 52.0), (14.0, 8.0)];
const LAST_START: f64 = 17.0;
/// From one round's start to the next one's.
const ROUND: Duration = Duration::from_secs(20);
const FLOW_SECONDS: f64 = 3.0;
const MEAN_MBITS: f64 = 0.4;
const PAYLOAD: u64 = 1200;

/// What the server saw of it.
#[derive(Debug, Serialize)]
pub struct Delivery {
    pub tcp_flows: usize,
    pub udp_flows: usize,
    pub moved_flows: usize,
    pub reordered_flows: usize,
    pub udp_packets_sent: u64,
    pub udp_packets_received: u64,
    pub tcp_bytes_sent: u64,
    pub tcp_bytes_received: u64,
    /// Whether everything arrived, in order, each flow by one link.
    #[serde(skip)]
    pub is_clean: bool,
}

impl Delivery {
    pub(super) fn of(Observed { sent, requests, received, .. }: &Observed) -> Self {
        let flows = received.flows.len();
        let tcp_flows = received.flows.keys().filter(|flow| flow.protocol == protocol::TCP).count();
        let tcp_bytes_received = requests.0.iter().map(|(header, _)| header.payload).sum();
        Self {
            tcp_flows,
            udp_flows: flows - tcp_flows,
            moved_flows: received.moved(),
            reordered_flows: received.reordered(),
            udp_packets_sent: sent.datagrams,
            udp_packets_received: received.datagrams(),
            tcp_bytes_sent: sent.stream_bytes,
            tcp_bytes_received,
            is_clean: [flows, sent.completed] == [sent.spans.len(); 2]
                && received.moved() + received.reordered() == 0
                && (sent.datagrams, sent.stream_bytes)
                    == (received.datagrams(), tcp_bytes_received),
        }
    }
}

fn ramp(time: f64) -> f64 {
    match RAMP.array_windows().find(|[_, (end, _)]| time < *end) {
        Some([(start, from), (end, to)]) => from + (to - from) * (time - start) / (end - start),
        None => RAMP[RAMP.len() - 1].1,
    }
}

/// Flows of half to one and a half times the mean rate, in both families; a third are TCP.
pub(super) fn schedule(rounds: u32) -> Vec<PlannedFlow> {
    let next = |&time: &f64| Some(time + FLOW_SECONDS * MEAN_MBITS / ramp(time));
    let starts = std::iter::successors(Some(0.0), next);
    let flow = |(number, start): (usize, f64)| {
        // Multiples of the golden ratio spread evenly, with no need for chance.
        let mbits = MEAN_MBITS * (0.5 + (number as f64 * std::f64::consts::GOLDEN_RATIO).fract());
        let gap = (PAYLOAD + 50) as f64 * 8.0 / (mbits * 1e6);
        PlannedFlow {
            transport: if number.is_multiple_of(3) { Transport::Tcp } else { Transport::Udp },
            family: Family::BOTH[number % 2],
            start: Duration::from_secs_f64(start),
            gap: Duration::from_secs_f64(gap),
            turns: (FLOW_SECONDS / gap) as u32,
            payload: PAYLOAD,
            ..PlannedFlow::DATAGRAM
        }
    };
    let flows = starts.take_while(|&start| start < LAST_START).enumerate().map(flow);
    let round = |round| {
        flows.clone().map(move |flow| PlannedFlow { start: flow.start + ROUND * round, ..flow })
    };
    (0..rounds).flat_map(round).collect()
}
