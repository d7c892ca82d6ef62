//! Recorded traffic through the controller, and the account of where it went. `replay`, `simulate` and the planner
//! all go by this, which is why they agree.
//!
//! What was captured is played at its time. A flow record is a *stream*, which gives each tick the bytes that
//! it has carried since the last.

use std::ops::Range;
use std::time::Duration;

use ahash::HashMap;
use anyhow::Result;
use sapor_core::config::{Config, LinkId};
use sapor_core::engine::{Flow, Origin, Packet, Verdict};

use super::failure::{Failure, slowed_to};
use super::forwarder::Forwarder;
use super::lane::Lane;
use super::ticks::Ticks;
use crate::planner::observed::Observed;

/// A stream of fewer bytes changes no load enough to need ticks of its own.
const FEW_BYTES: u32 = 10_000;

/// What a flow carries in one direction, evenly over a time.
#[derive(Clone, Copy)]
pub(super) struct Piece<Tag> {
    pub route: u16,
    /// Its flow as it goes out.
    pub outward: Flow,
    pub is_reply: bool,
    pub bytes: u32,
    pub start: Duration,
    /// If it is a stream.
    pub length: Option<Duration>,
    /// Whether it is one captured packet, which a queue keeps or drops whole.
    pub is_single: bool,
    /// The watcher's own.
    pub tag: Tag,
}

impl<Tag> Piece<Tag> {
    /// A packet of its flow, or a reply.
    #[inline]
    fn packet(&self, is_reply: bool, bytes: u32) -> Packet {
        let flow = if is_reply { self.outward.reversed() } else { self.outward };
        Packet::new(flow, bytes).from(Origin::Route(self.route))
    }
}

/// What became of a piece, or of a part of a stream.
pub(super) struct Passage {
    pub time: Duration,
    /// Which of the piece's bytes.
    pub bytes: Range<u32>,
    pub verdict: Verdict,
    /// Whether it placed its flow.
    pub is_new: bool,
}

pub(super) trait Watcher {
    type Tag: Copy;

    fn passed(&mut self, _: &Piece<Self::Tag>, _: Passage) -> Result<()> {
        Ok(())
    }

    /// A link was given so many bytes in a direction, and dropped so many. Times are in seconds.
    fn carried(&mut self, _link: usize, _way: usize, _span: Range<f64>, _bytes: [f64; 2]) {}
}

struct Stream<Tag> {
    piece: Piece<Tag>,
    /// Its times in seconds, and its bytes so far.
    span: Range<f64>,
    bytes: u32,
    verdict: Verdict,
    /// Its flow may be young until this time, and must be heard from by that one. In between, the engine is only
    /// told of the sum of such streams' bytes.
    settles: f64,
    expires: f64,
}

pub(super) struct Playback<W: Watcher> {
    pub forwarder: Forwarder,
    pub watcher: W,
    /// For each link, sending and then receiving.
    pub lanes: Vec<[Lane; 2]>,
    observed: Observed,
    interval: Duration,
    idle: Duration,
    youth: Duration,
    ticks: Ticks,
    streams: Vec<Stream<W::Tag>>,
    /// The flows that each link has been given, by which a new one is noticed.
    placed: Vec<u64>,
    /// When each flow that has no link last tried for one.
    dropped: HashMap<Flow, Duration>,
}

impl<W: Watcher> Playback<W> {
    /// With queues that hold so long a wait.
    pub fn new(config: &Config, failures: &[Failure], queue: Duration, watcher: W) -> Result<Self> {
        let forwarder = Forwarder::new(config, failures)?;
        let mut ticks = Ticks::new(config.budget().interval);
        if !failures.is_empty() {
            ticks.want_all_until(Duration::MAX);
        }
        Ok(Self {
            watcher,
            lanes: config.links().iter().map(|link| Lane::pair(link, queue)).collect(),
            observed: Observed::new(config),
            interval: config.budget().interval,
            idle: config.flows().idle,
            youth: forwarder.controller.engine().settling_time(),
            ticks,
            streams: Vec::new(),
            placed: vec![0; config.links().len()],
            dropped: HashMap::default(),
            forwarder,
        })
    }

    /// Brings the budgets up to a time. They look back on the young flows of the two youths before.
    #[inline]
    pub fn advance(&mut self, now: Duration) -> Result<()> {
        for lead in [2 * self.youth, self.youth, Duration::ZERO] {
            self.ticks.want(now.saturating_sub(lead));
        }
        self.run_ticks(now)
    }

    #[inline]
    fn run_ticks(&mut self, until: Duration) -> Result<()> {
        while let (since, Some(now)) = (self.ticks.last(), self.ticks.next(until)) {
            self.tick(since, now)?;
        }
        Ok(())
    }

    /// Plays the next piece. If its flow's link is known, a reply arrives by that. Gives the link, unless the piece
    /// is a stream.
    #[inline]
    pub fn play(&mut self, piece: &Piece<W::Tag>, link: Option<LinkId>) -> Result<Option<LinkId>> {
        if let Some(length) = piece.length {
            return self.begin(piece, length).map(|()| None);
        }
        self.advance(piece.start)?;
        self.ticks.want_all_until(piece.start + self.idle + 2 * self.interval);
        let (verdict, is_new) = self.show(piece, piece.start, piece.bytes, link);
        let bytes = 0..piece.bytes;
        self.pass(piece, Passage { time: piece.start, bytes, verdict, is_new })?;
        Ok(verdict.link())
    }

    fn begin(&mut self, piece: &Piece<W::Tag>, length: Duration) -> Result<()> {
        let Piece { start, bytes, .. } = *piece;
        let after = |time: Duration| time + self.interval;
        if bytes >= FEW_BYTES {
            let end = start + length;
            for time in [start, after(start), after(end), after(end + self.idle)] {
                self.ticks.want(time);
            }
        }
        if piece.is_reply || self.forwarder.is_reply(&piece.packet(true, 0)) {
            // A later flow may want the ticks of the two youths before it.
            self.run_ticks(start.saturating_sub(2 * self.youth + self.interval))?;
        } else {
            self.ticks.want(after(start));
            self.ticks.want(after(start + self.youth));
            self.advance(start)?;
            let (verdict, is_new) = self.show(piece, start, 0, None);
            self.pass(piece, Passage { time: start, bytes: 0..0, verdict, is_new })?;
        }
        self.streams.push(Stream {
            piece: *piece,
            span: start.as_secs_f64()..(start + length).as_secs_f64(),
            bytes: 0,
            verdict: Verdict::NoRoute,
            settles: (start + self.youth + 2 * self.interval).as_secs_f64(),
            expires: 0.0,
        });
        Ok(())
    }

    /// Shows the engine so many bytes of a piece, and says whether its flow is new. A reply arrives by the link of
    /// the flow that it answers, or else by the default link.
    #[inline]
    fn show(
        &mut self,
        piece: &Piece<W::Tag>,
        now: Duration,
        bytes: u32,
        link: Option<LinkId>,
    ) -> (Verdict, bool) {
        let packet = piece.packet(piece.is_reply, bytes);
        if piece.is_reply {
            let link = link.or_else(|| self.forwarder.link_of_reply(now, &packet));
            link.inspect(|&link| self.forwarder.receive(now, link, packet));
            return (link.map_or(Verdict::LinksDown, Verdict::Link), false);
        }
        let verdict = self.forwarder.route(now, &[packet])[0];
        let is_new = match verdict.link() {
            Some(link) => {
                let placed = self.forwarder.placed_on(link);
                std::mem::replace(&mut self.placed[link.index()], placed) != placed
            }
            None => self.dropped.insert(piece.outward, now).is_none(),
        };
        (verdict, is_new)
    }

    #[inline]
    fn pass(&mut self, piece: &Piece<W::Tag>, passage: Passage) -> Result<()> {
        let route = &mut self.observed.routes[usize::from(piece.route)];
        if passage.is_new {
            route.count(passage.verdict);
        }
        if let Some(link) = passage.verdict.link().map(LinkId::index) {
            let way = usize::from(piece.is_reply);
            let bytes = passage.bytes.len() as f64;
            let is_elastic = piece.outward.is_elastic();
            route.links[link].bytes[way] += bytes;
            self.observed.links[link][way].bytes += bytes;
            if piece.is_single {
                let now = piece.start.as_secs_f64();
                let lost = self.lanes[link][way].offer(now, bytes, is_elastic);
                self.watcher.carried(link, way, now..now, [bytes, lost]);
            } else {
                self.lanes[link][way].add(bytes, is_elastic);
            }
        }
        self.watcher.passed(piece, passage)
    }

    /// Passes on what a stream has carried up to a tick, whose time is given in seconds too.
    #[inline]
    fn flow(&mut self, stream: &mut Stream<W::Tag>, now: Duration, seconds: f64) -> Result<()> {
        let Stream { piece, span, .. } = &*stream;
        let is_over = seconds >= span.end;
        let share = if is_over { 1.0 } else { (seconds - span.start) / (span.end - span.start) };
        let bytes = stream.bytes..(share * f64::from(piece.bytes)) as u32;
        let time = if is_over { piece.start + piece.length.unwrap_or_default() } else { now };
        let count = bytes.len() as u32;
        let mut is_new = false;
        let is_settled = (stream.settles..stream.expires).contains(&seconds) && !is_over;
        let rate = f64::from(piece.bytes) / (span.end - span.start);
        match stream.verdict {
            Verdict::Link(link) if is_settled && self.forwarder.counts_in_bulk(rate) => {
                let [sent, received] = if piece.is_reply { [0, count] } else { [count, 0] };
                self.forwarder.worker.carry(link, sent.into(), received.into());
            }
            _ => {
                (stream.verdict, is_new) = self.show(piece, time, count, None);
                stream.expires = seconds + self.idle.as_secs_f64() - 1e-3;
                if is_new {
                    stream.settles = (now + self.youth + 2 * self.interval).as_secs_f64();
                }
            }
        }
        stream.bytes = bytes.end;
        self.pass(&stream.piece, Passage { time, bytes, verdict: stream.verdict, is_new })
    }

    fn tick(&mut self, since: Duration, now: Duration) -> Result<()> {
        let span = since.as_secs_f64()..now.as_secs_f64();
        let mut streams = std::mem::take(&mut self.streams);
        for stream in streams.iter_mut().take_while(|stream| stream.piece.start < now) {
            self.flow(stream, now, span.end)?;
        }
        streams.retain(|stream| stream.piece.start >= now || stream.span.end > span.end);
        self.streams = streams;
        if self.forwarder.tick(now) {
            self.streams.iter_mut().for_each(|stream| stream.expires = 0.0);
        }
        self.dropped.retain(|_, tried| now - *tried <= self.idle);
        // A recorded connection goes on, and so stands for the one that would take its place.
        for (flow, _) in std::mem::take(&mut self.forwarder.closed) {
            self.forwarder.controller.send_back(flow);
        }
        if !self.dropped.is_empty() || !self.forwarder.controller.recaller.watched().is_empty() {
            self.ticks.want(now + self.interval);
        }
        for (link, lanes) in self.lanes.iter_mut().enumerate() {
            for (way, lane) in lanes.iter_mut().enumerate() {
                self.watcher.carried(link, way, span.clone(), lane.tick(span.clone()));
            }
        }
        for &Failure { link, .. } in &self.forwarder.failures {
            let rate = slowed_to(&self.forwarder.failures, link, now);
            self.lanes[link.index()].iter_mut().for_each(|lane| lane.slow_to(rate));
        }
        Ok(())
    }

    /// Plays all up to a time, and the rest of its interval.
    pub fn finish(&mut self, end: Duration) -> Result<()> {
        self.advance(end)?;
        self.advance(end + self.interval)
    }

    /// What has been counted, which is taken to be of so long a time.
    pub fn observed(&self, time: Duration) -> Observed {
        let mut observed = Observed { seconds: time.as_secs_f64(), ..self.observed.clone() };
        let usages = observed.links.as_flattened_mut();
        for (usage, lane) in usages.iter_mut().zip(self.lanes.as_flattened()) {
            usage.lost = lane.usage.inelastic_bits_lost / 8.0;
            usage.p95_bps = lane.percentile(self.ticks.last());
        }
        observed.set_transferred(&self.forwarder.transfers.bytes);
        observed
    }

    /// Has the counts begin anew.
    pub fn clear(&mut self) {
        self.observed = Observed::new(self.forwarder.controller.config());
        self.forwarder.transfers.bytes.fill([0.0; 2]);
        self.lanes.as_flattened_mut().iter_mut().for_each(|lane| lane.usage = Default::default());
    }
}
