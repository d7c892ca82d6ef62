//! What each link would have carried of a capture: its packets, at their times, through the controller and its engine.

use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::Serialize;

use super::forwarder::{Failure, Forwarder, ignored_settings};
use crate::capture::{self, Input};
use crate::config::{Config, LinkId, Policy};
use crate::engine::{Packet, Verdict};
use crate::plan::measure::Sides;

/// The history is kept in at most this many steps, which double in length as it grows.
const MAX_STEPS: usize = 1000;

/// `docs/reference/simulation.md` describes each field of `sapor replay --json`.
#[derive(Debug, Default, Serialize)]
pub struct Replay {
    pub packets: u64,
    pub ip_packets: u64,
    pub duration_seconds: f64,
    pub unrouted_packets: u64,
    pub dropped_packets: u64,
    pub untracked_packets: u64,
    pub links: Vec<LinkReplay>,
    pub warnings: Vec<String>,
    /// The seconds in a step, and for each step each link's bytes sent and received.
    #[serde(skip)]
    pub history: (u64, Vec<Vec<[u64; 2]>>),
}

/// One link.
#[derive(Clone, Debug, Default, Serialize)]
pub struct LinkReplay {
    pub name: String,
    pub flows: u64,
    pub overflowed_flows: u64,
    pub forced_flows: u64,
    #[serde(flatten)]
    pub sent: Carried,
    pub download: Carried,
}

/// One direction of a link.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Carried {
    pub target_bps: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub peak_bps: u64,
    pub seconds_above_target: u64,
    /// The second in hand, and its bytes.
    #[serde(skip)]
    second: (u64, u64),
}

impl Carried {
    fn add(&mut self, second: u64, bytes: u64) {
        let before = if self.second.0 == second { self.second.1 } else { 0 };
        let is_above =
            |bytes: u64| self.target_bps.is_some_and(|target| bytes as f64 * 8.0 > target);
        self.seconds_above_target += u64::from(is_above(before + bytes) && !is_above(before));
        self.packets += 1;
        self.bytes += bytes;
        self.second = (second, before + bytes);
        self.peak_bps = self.peak_bps.max(8 * (before + bytes));
    }
}

impl Replay {
    fn carry(&mut self, link: LinkId, download: bool, packet: &capture::Packet) {
        let report = &mut self.links[link.index()];
        let second = packet.time.as_secs();
        let links = self.history.1[0].len();
        if download { &mut report.download } else { &mut report.sent }
            .add(second, packet.bytes.into());
        let (length, steps) = &mut self.history;
        while (second / *length) as usize >= MAX_STEPS {
            let join = |pair: &[Vec<[u64; 2]>]| {
                (0..links)
                    .map(|link| [0, 1].map(|way| pair.iter().map(|step| step[link][way]).sum()))
                    .collect()
            };
            *length *= 2;
            *steps = steps.chunks(2).map(join).collect();
        }
        let step = (second / *length) as usize;
        steps.resize_with(steps.len().max(step + 1), || vec![[0; 2]; links]);
        steps[step][link.index()][usize::from(download)] += u64::from(packet.bytes);
    }
}

/// Replays a capture. A download arrives by the link of the flow that it answers, or else by the default link.
pub fn replay(
    config: &Config,
    policy: Option<Policy>,
    input: Input,
    inside: &[IpNet],
    failures: &[Failure],
) -> Result<Replay> {
    let mut warnings = ignored_settings(config, failures);
    let config = &config.for_one_worker(policy, config.flows().max);
    let sides = Sides::new(inside);
    let mut forwarder = Forwarder::new(config, failures)?;
    let links = config.links().iter().map(|link| {
        let [sent, download] = [Some(link.target), link.download_target()].map(|target| Carried {
            target_bps: target.map(|rate| rate.bits_per_second()),
            ..Carried::default()
        });
        LinkReplay { name: link.name.clone(), sent, download, ..LinkReplay::default() }
    });
    let mut replay = Replay {
        links: links.collect(),
        history: (1, vec![vec![[0; 2]; config.links().len()]]),
        ..Replay::default()
    };
    let interval = config.budget().interval;
    let mut next_tick = interval;
    let mut replies = 0;
    let totals = capture::read(input, config.flows().idle + 2 * interval, |captured| {
        while next_tick <= captured.time {
            forwarder.tick(next_tick);
            next_tick += interval;
        }
        let packet =
            Packet { flow: captured.flow, fragment: captured.fragment, bytes: captured.bytes };
        let worker = &mut forwarder.worker;
        let verdict = match sides.is_download(&captured.flow) {
            None => Verdict::NoRoute,
            Some(true) => worker.link_of_request(&packet).map_or(Verdict::NoRoute, |(link, _)| {
                worker.receive(captured.time, link, &[packet]);
                Verdict::Link(link)
            }),
            Some(false) => {
                replies += u64::from(
                    inside.is_empty()
                        && worker.link_of_request(&packet).is_some_and(|(_, known)| known),
                );
                forwarder.route(captured.time, &[packet])[0]
            }
        };
        replay.untracked_packets += u64::from(matches!(verdict, Verdict::Untracked(_)));
        match verdict.link() {
            Some(link) => {
                replay.carry(link, sides.is_download(&captured.flow) == Some(true), captured)
            }
            None if verdict == Verdict::NoRoute => replay.unrouted_packets += 1,
            None => replay.dropped_packets += 1,
        }
        Ok(())
    })?;
    ensure!(
        replay.unrouted_packets < totals.ip_packets,
        "no IP packet of the capture would take one of the configuration's routes"
    );
    for (report, status) in replay.links.iter_mut().zip(forwarder.controller.engine().links()) {
        report.flows = status.admitted;
        report.overflowed_flows = status.overflowed;
        report.forced_flows = status.forced;
    }
    warnings.extend(totals.warnings);
    warnings.extend((replies * 4 > totals.ip_packets).then(|| Sides::BOTH_DIRECTIONS.to_owned()));
    let duration_seconds = Duration::as_secs_f64(&totals.duration);
    Ok(Replay {
        packets: totals.packets,
        ip_packets: totals.ip_packets,
        duration_seconds,
        warnings,
        ..replay
    })
}
