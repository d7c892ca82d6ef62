//! The plain demo: a load of TCP and UDP flows that rises past two links' targets and falls again.

use std::time::Duration;

use anyhow::Result;
use sapor_core::config::Config;
use sapor_core::wire::{Family, protocol};
use serde::Serialize;

use super::{FRAME, Moment, Stage};
use crate::load::{self, Kind, Planned};
use crate::server;
use crate::tap::ReceiverTap;

/// Seconds, and the Mbit/s that the flows beginning then would add up to.
const RAMP: [(f64, f64); 5] = [(0.0, 10.0), (2.0, 12.0), (8.0, 52.0), (10.5, 52.0), (14.0, 8.0)];
const LAST_START: f64 = 17.0;
const FLOW_SECONDS: f64 = 3.0;
const MEAN_MBITS: f64 = 0.4;
const PAYLOAD: usize = 1200;

/// What the receiver saw. The field names are those of `sapor demo --json`.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub io: String,
    pub links: Vec<LinkSummary>,
    pub flows_started: usize,
    pub tcp_flows: usize,
    pub udp_flows: usize,
    pub moved_flows: usize,
    pub reordered_flows: usize,
    pub udp_packets_sent: u64,
    pub udp_packets_received: u64,
    pub tcp_bytes_sent: u64,
    pub tcp_bytes_received: u64,
}

/// What came by one link.
#[derive(Debug, Serialize)]
pub struct LinkSummary {
    pub name: String,
    pub target_bps: u64,
    /// Over its busiest two seconds.
    pub peak_bps: u64,
    pub flows: usize,
    pub bytes: u64,
}

impl Summary {
    /// Whether everything arrived, in order, each flow by one link.
    pub fn is_clean(&self) -> bool {
        self.tcp_flows + self.udp_flows == self.flows_started
            && self.moved_flows + self.reordered_flows == 0
            && (self.udp_packets_sent, self.tcp_bytes_sent)
                == (self.udp_packets_received, self.tcp_bytes_received)
    }
}

/// Runs the demo on the back end named `io` and by the named `rule`, telling `show` of each [`FRAME`]. Call it before
/// starting any thread.
pub fn run(
    config: &str,
    io: &str,
    rule: &str,
    mut show: impl FnMut(&Moment) -> Result<()>,
) -> Result<Summary> {
    let text = config.replace("io = \"auto\"", &format!("io = {io:?}"));
    let config: Config = text.replace("[budget]", &format!("[budget]\nrule = {rule:?}")).parse()?;
    let Stage { lab, monitor, forwarder } = Stage::new(io, &config)?;

    let schedule = schedule();
    let flows_started = schedule.len();
    let server = server::start(&lab)?;
    let tap = ReceiverTap::at_server(&lab)?;
    let load = load::start(&lab, schedule);
    // The frames after the last packet let it arrive, and show the tokens coming back.
    let mut frames_left = (config.flows().idle + 2 * FRAME).div_duration_f64(FRAME) as u32;
    for frame in 1.. {
        let elapsed = FRAME * frame;
        std::thread::sleep(elapsed.saturating_sub(tap.elapsed()));
        let received = tap.record().rates(elapsed.saturating_sub(2 * FRAME), elapsed);
        show(&Moment { elapsed, status: monitor.status(), received })?;
        frames_left -= u32::from(load.is_finished());
        if frames_left == 0 {
            break;
        }
    }
    forwarder.stop()?;
    let seconds = tap.elapsed().as_secs();
    let sent = load.join()?;
    let tcp_bytes_received = server.stop()?;
    let record = tap.finish()?;

    let status = monitor.status();
    let windows = (2..=seconds)
        .map(|end| record.rates(Duration::from_secs(end - 2), Duration::from_secs(end)));
    let links = status.links.into_iter().enumerate().map(|(index, link)| LinkSummary {
        name: link.name,
        target_bps: link.target_bps,
        peak_bps: windows.clone().map(|rates| rates[index] as u64).max().unwrap_or(0),
        flows: record.flows_by_link()[index],
        bytes: record.bytes()[index],
    });
    let tcp_flows = record.flows.keys().filter(|flow| flow.protocol() == protocol::TCP).count();
    Ok(Summary {
        io: status.io,
        links: links.collect(),
        flows_started,
        tcp_flows,
        udp_flows: record.flows.len() - tcp_flows,
        moved_flows: record.moved(),
        reordered_flows: record.reordered(),
        udp_packets_sent: sent.datagrams,
        udp_packets_received: record.datagrams(),
        tcp_bytes_sent: sent.stream_bytes,
        tcp_bytes_received,
    })
}

fn ramp(time: f64) -> f64 {
    let between = RAMP.array_windows().find(|[_, (end, _)]| time < *end);
    between.map_or(RAMP[RAMP.len() - 1].1, |[(start, from), (end, to)]| {
        from + (to - from) * (time - start) / (end - start)
    })
}

/// Flows of half to one and a half times the mean rate, in both families; a third are TCP.
fn schedule() -> Vec<Planned> {
    let starts = std::iter::successors(Some(0.0), |&time| {
        Some(time + FLOW_SECONDS * MEAN_MBITS / ramp(time))
    });
    let flow = |(number, start): (usize, f64)| {
        // Multiples of the golden ratio spread evenly, with no need for chance.
        let mbits = MEAN_MBITS * (0.5 + (number as f64 * std::f64::consts::GOLDEN_RATIO).fract());
        let gap = (PAYLOAD + 50) as f64 * 8.0 / (mbits * 1e6);
        Planned {
            kind: if number.is_multiple_of(3) { Kind::Tcp } else { Kind::Udp { reply: 0 } },
            family: Family::BOTH[number % 2],
            start: Duration::from_secs_f64(start),
            gap: Duration::from_secs_f64(gap),
            turns: (FLOW_SECONDS / gap) as u32,
            payload: PAYLOAD,
        }
    };
    starts.take_while(|&start| start < LAST_START).enumerate().map(flow).collect()
}
