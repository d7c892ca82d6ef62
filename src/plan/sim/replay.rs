//! What each link would have carried of a capture: its packets, at their times, through the controller and its engine.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use sapor_core::config::{Config, Route};
use sapor_core::engine::{Key, Packet, Verdict};
use serde::Serialize;

use super::failure::Failure;
use super::forwarder::ignored_settings;
use super::history::{FlowRow, FlowRows, Steps, origin};
use super::lane::Lane;
use super::outcome::Fate;
use super::playback::{Passage, Piece, Playback, Watcher};
use super::route_name::RouteName;
use crate::capture::{self, Input};
use crate::model::share;
use crate::planner::grouping::{BOTH_DIRECTIONS, Crossing, Grouping};
use crate::planner::observed::Bill;

/// How to replay.
pub struct Request<'a> {
    pub inside: &'a [IpNet],
    /// The one that flows come by, unless that is the first that is listed.
    pub interface: Option<&'a str>,
    pub failures: &'a [Failure],
    /// The longest wait that a link's queue has room for.
    pub queue: Duration,
    pub step: Option<Duration>,
    pub with_flows: bool,
}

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
    pub routes: Vec<RouteReplay>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub steps: Steps,
    #[serde(skip)]
    routes_by_number: Vec<Route>,
    #[serde(skip)]
    pub flows: Option<FlowRows>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct LinkReplay {
    pub name: String,
    pub flows: u64,
    pub overflowed_flows: u64,
    pub forced_flows: u64,
    pub recalled_flows: u64,
    #[serde(flatten)]
    pub sent: Carried,
    pub download: Carried,
    #[serde(flatten)]
    pub bill: Bill,
}

/// A route that was offered flows.
#[derive(Debug, Serialize)]
pub struct RouteReplay {
    #[serde(flatten)]
    pub route: RouteName,
    pub flows: u64,
    pub overflow: f64,
}

/// One direction of a link.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Carried {
    pub target_bps: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub peak_bps: u64,
    pub seconds_above_target: u64,
    pub loss: f64,
    pub inelastic_loss: f64,
    pub mean_queue_seconds: f64,
    pub max_queue_seconds: f64,
}

impl Carried {
    /// With the rest of its figures.
    fn of(&self, lane: &Lane) -> Self {
        let usage = lane.usage;
        Self {
            target_bps: lane.target.map(|rate| rate.bits_per_second()),
            peak_bps: lane.peak_bps.round() as u64,
            seconds_above_target: usage.seconds_above as u64,
            loss: share(usage.bits_lost, usage.bits),
            inelastic_loss: share(usage.inelastic_bits_lost, usage.bits),
            mean_queue_seconds: share(lane.waited, usage.bits - usage.bits_lost),
            max_queue_seconds: lane.longest_wait,
            ..*self
        }
    }
}

/// What a replay needs to know of a piece.
#[derive(Clone, Copy)]
pub(super) struct Tag {
    key: Key,
    /// Zero for a request that was not recorded.
    packets: u32,
    origin: f64,
}

impl Watcher for Replay {
    type Tag = Tag;

    fn passed(&mut self, piece: &Piece<Tag>, passage: Passage) -> Result<()> {
        let Passage { time, bytes, verdict, is_new } = passage;
        let Tag { key, packets, origin } = piece.tag;
        if let Some(rows) = self.flows.as_mut().filter(|_| is_new) {
            let route = &self.routes_by_number[usize::from(piece.route)];
            let why = Fate::of(verdict, route.default_links()).name();
            let (unix_seconds, flow, link) =
                (origin + time.as_secs_f64(), key.flow(), verdict.link());
            let row =
                FlowRow { unix_seconds, start: time, end: time, flow, link, why, bytes: [0; 2] };
            rows.begin(key, row)?;
        }
        if packets == 0 {
            return Ok(());
        }
        let all = u64::from(piece.bytes).max(1);
        let before = |bytes: u32| u64::from(packets) * u64::from(bytes) / all;
        let packets = if piece.is_single { 1 } else { before(bytes.end) - before(bytes.start) };
        let bytes = bytes.len() as u64;
        if let Some(rows) = &mut self.flows {
            rows.count(key, time, piece.is_reply.into(), bytes);
        }
        self.untracked_packets +=
            if matches!(verdict, Verdict::Untracked(_)) { packets } else { 0 };
        let Some(link) = verdict.link().map(|link| &mut self.links[link.index()]) else {
            self.dropped_packets += packets;
            return Ok(());
        };
        let carried = if piece.is_reply { &mut link.download } else { &mut link.sent };
        carried.packets += packets;
        carried.bytes += bytes;
        Ok(())
    }

    fn carried(&mut self, link: usize, way: usize, span: Range<f64>, bytes: [f64; 2]) {
        self.steps.count(link, way, span, bytes);
    }
}

/// Adds what the playback has counted.
fn finish(config: &Config, playback: Playback<Replay>, duration: Duration) -> Replay {
    let observed = playback.observed(duration);
    let mut replay = playback.watcher;
    let statuses = playback.forwarder.controller.engine().links();
    for ((id, link), status) in config.numbered_links().zip(statuses) {
        let (counted, lanes) = (&replay.links[id.index()], &playback.lanes[id.index()]);
        replay.links[id.index()] = LinkReplay {
            name: link.name.clone(),
            flows: status.admitted,
            overflowed_flows: status.overflowed,
            forced_flows: status.forced,
            recalled_flows: playback.forwarder.controller.recaller.recalled_from(id),
            sent: counted.sent.of(&lanes[0]),
            download: counted.download.of(&lanes[1]),
            bill: observed.bill(id, link),
        };
    }
    let routes = config.routes().iter().zip(&observed.routes).zip(0..);
    let busy = routes.filter(|((_, offered), _)| offered.flows() > 0.0);
    replay.routes.extend(busy.map(|((route, offered), position)| RouteReplay {
        route: RouteName::of(config, position),
        flows: offered.flows() as u64,
        overflow: offered.past(route, route.default_links().len()),
    }));
    replay
}

/// The flows that the configurations which share a reading may track together, which bounds their memory.
const FLOWS_A_READING: u64 = 16_000_000;

/// Some configurations, in as few groups as fit in memory. A capture is read once for each.
pub fn readings(configs: &[Config]) -> std::slice::Chunks<'_, Config> {
    let largest = configs.iter().map(|config| u64::from(config.flows().max)).max();
    configs.chunks((FLOWS_A_READING / largest.unwrap_or(1)).max(1) as usize)
}

/// One configuration's replay, under way.
struct Player<'a> {
    config: &'a Config,
    grouping: Grouping,
    playback: Playback<Replay>,
    replies: u64,
}

impl<'a> Player<'a> {
    fn new(config: &'a Config, request: &Request<'_>) -> Result<Self> {
        let empty = Replay {
            links: vec![LinkReplay::default(); config.links().len()],
            steps: Steps::new(request.step, config.links().len()),
            flows: request.with_flows.then(FlowRows::default),
            routes_by_number: config.routes().to_vec(),
            warnings: ignored_settings(config, request.failures),
            ..Replay::default()
        };
        let playback = Playback::new(config, request.failures, request.queue, empty)?;
        let grouping = Grouping::of(config, request.inside, request.interface);
        Ok(Self { config, grouping, playback, replies: 0 })
    }

    fn play(&mut self, packet: &capture::Packet) -> Result<()> {
        let Self { grouping, playback, replies, .. } = self;
        if !grouping.has_sides() && playback.forwarder.is_reply(&Packet::new(packet.flow, 0)) {
            *replies += u64::from(packet.count);
        }
        let Some(crossing) = grouping.sort(packet) else {
            playback.watcher.unrouted_packets += u64::from(packet.count);
            return Ok(());
        };
        playback.watcher.steps.reach(packet)?;
        crossing.show(|&Crossing { packet, route, outward, key, is_download }| {
            let piece = Piece {
                route,
                outward,
                is_reply: is_download,
                bytes: packet.bytes,
                start: packet.time,
                length: packet.length,
                is_single: packet.length.is_none(),
                tag: Tag { key, packets: packet.count, origin: origin(packet) },
            };
            playback.play(&piece, None)?;
            if let Some(glimpse) = packet.glimpse.filter(|_| !is_download) {
                playback.forwarder.controller.recaller.see(packet.time, &outward, glimpse);
            }
            Ok(())
        })
    }

    fn end(mut self, totals: &capture::Totals) -> Result<Replay> {
        let capture::Totals { packets, ip_packets, duration, .. } = *totals;
        ensure!(
            self.playback.watcher.unrouted_packets < ip_packets,
            "no IP packet of the capture would take one of the configuration's routes to a link"
        );
        self.playback.finish(duration)?;
        let mut replay = finish(self.config, self.playback, duration);
        replay.warnings.extend(totals.warnings.clone());
        replay.warnings.extend((self.replies * 4 > ip_packets).then(|| BOTH_DIRECTIONS.to_owned()));
        Ok(Replay { packets, ip_packets, duration_seconds: duration.as_secs_f64(), ..replay })
    }
}

/// Replays a capture under each configuration, and opens it once for each of their [`readings`]. A download arrives by the
/// link of the flow that it answers, or else by the default link.
pub fn replay(
    configs: &[Config],
    open: impl Fn() -> Result<Input>,
    request: &Request<'_>,
) -> Result<Vec<Replay>> {
    let configs = configs.iter().map(|config| config.for_one_worker(None, config.flows().max));
    let configs: Vec<Config> = configs.collect();
    // A break in the capture ends the flows of every configuration.
    let pauses = configs.iter().map(|config| config.flows().idle + 2 * config.budget().interval);
    let pause = pauses.max().unwrap_or_default();
    let mut replays = Vec::new();
    for group in readings(&configs) {
        let input = open()?;
        let players = group.iter().map(|config| Player::new(config, request));
        let mut players = players.collect::<Result<Vec<_>>>()?;
        let totals = capture::read(input, pause, |packet| {
            players.iter_mut().try_for_each(|player| player.play(packet))
        })?;
        for player in players {
            replays.push(player.end(&totals)?);
        }
    }
    Ok(replays)
}
