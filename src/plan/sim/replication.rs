//! One replication: the event loop. Times are in seconds, and rates in bits a second.
//!
//! The engine sees a packet at a flow's start and at its end, and one before each tick while it is young.
//! Once it has settled it has one only often enough to keep its token, and its bytes are reported with
//! those of the link's other settled flows. The engine's accounts come out as if every flow had a
//! packet before each tick, for a tenth of the work.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use anyhow::{Result, bail};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::{LinkId, Route};
use sapor_core::engine::{Flow, LinkState, Packet, Verdict};

use super::failure::{Failure, has_carrier, slowed_to};
use super::forwarder::Forwarder;
use super::lane::Lane;
use super::outcome::{Fate, Tallies};
use super::scenario::Scenario;
use super::sharing::{Place, Sharing};

/// The end of a silence is ticked through for so many seconds, which is more than the rate of young flows lags by.
const LEAD: f64 = 2.0;

/// A flow under way.
#[derive(Clone, Copy)]
struct Running {
    /// Zero once it has ended.
    number: u64,
    flow: Flow,
    source: usize,
    rate: f64,
    link: LinkId,
    lane: usize,
    /// The lane's progress at which it ends.
    end: f64,
    /// The lane's progress when the flow's bytes were last reported, until it has settled.
    reported: Option<f64>,
    began: f64,
}

/// A place in the list of flows, and the number of the flow that it was meant for.
type Handle = (Place, u64);

struct Replication<'a> {
    scenario: &'a Scenario,
    random: Pcg64,
    now: f64,
    /// There is none under known-rate admission.
    forwarder: Option<Forwarder>,
    /// Packets of known flows, held until the tick that they come before.
    batch: Vec<Packet>,
    /// Two for each link: sending, then receiving.
    lanes: Vec<Sharing>,
    flows: Vec<Running>,
    free: Vec<Place>,
    count: u64,
    young: Vec<Handle>,
    /// Settled flows, by the tick at which each must next be heard from.
    settled: VecDeque<Vec<Handle>>,
    /// Each source's next arrival, by the bits of its time, with its size.
    arrivals: BinaryHeap<Reverse<(u64, usize, u32)>>,
    /// Whether a link has been out of use, so that flows may fail back at any tick.
    may_fail_back: bool,
    tallies: Tallies,
}

pub(super) fn run(scenario: &Scenario, number: u64) -> Result<Tallies> {
    let Scenario { config, settings, .. } = scenario;
    let interval = config.budget().interval;
    let quiet_ticks = (config.flows().idle.div_duration_f64(interval) as usize).clamp(1, 1000);
    let forwarder = (!scenario.known_rate).then(|| Forwarder::new(config, &settings.failures));
    // Flows of constant rates have no bursts for a queue to absorb.
    let lanes = config.links().iter().flat_map(|link| Lane::pair(link, Duration::ZERO));
    let mut run = Replication {
        scenario,
        random: Pcg64::from_rng(&mut Pcg64::new(settings.seed.into(), number.into())),
        now: 0.0,
        forwarder: forwarder.transpose()?,
        batch: Vec::new(),
        lanes: lanes.map(|lane| Sharing::new(lane, settings.elastic)).collect(),
        flows: Vec::new(),
        free: Vec::new(),
        count: 0,
        young: Vec::new(),
        settled: vec![Vec::new(); quiet_ticks].into(),
        arrivals: BinaryHeap::new(),
        may_fail_back: false,
        tallies: Tallies::new(config),
    };
    run.start()?;
    let has_ticks = run.forwarder.is_some() || !settings.failures.is_empty();
    let mut tick = interval;
    for end in [scenario.warm_up, scenario.warm_up + scenario.measured] {
        run.tallies = Tallies::new(config);
        run.lanes.iter_mut().for_each(|lane| _ = lane.take_usage(run.now));
        run.forwarder.iter_mut().for_each(|forwarder| forwarder.transfers.bytes.fill([0.0; 2]));
        while has_ticks && tick.as_secs_f64() < end {
            run.advance(tick.as_secs_f64())?;
            run.tick(tick, interval)?;
            tick = run.next_tick(tick, end);
        }
        run.advance(end)?;
    }
    run.tallies.usage = run.lanes.iter_mut().map(|lane| lane.take_usage(run.now)).collect();
    run.tallies.transferred = run.forwarder.map(|own| own.transfers.bytes).unwrap_or_default();
    Ok(run.tallies)
}

impl<'a> Replication<'a> {
    fn time(&self) -> Duration {
        Duration::from_nanos((self.now * 1e9) as u64)
    }

    fn route_of(&self, source: usize) -> &'a Route {
        &self.scenario.config.routes()[self.scenario.sources[source].route]
    }

    fn lane_of(&self, source: usize, link: LinkId) -> usize {
        2 * link.index() + usize::from(self.scenario.sources[source].download)
    }

    /// Offers the flows that would be under way at a random moment. With heavy-tailed durations, no
    /// warm-up would be long enough to gather them.
    fn start(&mut self) -> Result<()> {
        // A flow's number makes its address, by which policies draw lots.
        self.count = self.random.random::<u32>().into();
        let mut under_way: Vec<(u64, usize)> = Vec::new();
        for (at, source) in self.scenario.sources.iter().enumerate() {
            let expected = source.arrival_rate * source.duration + self.random.random::<f64>();
            under_way.extend((0..expected as u64).map(|_| (self.random.random(), at)));
            self.schedule(at);
        }
        under_way.sort_unstable();
        under_way.into_iter().try_for_each(|(_, source)| self.arrive(source, true))
    }

    fn schedule(&mut self, source: usize) {
        let (time, count) = self.scenario.sources[source].next_arrival(self.now, &mut self.random);
        self.arrivals.push(Reverse((time.to_bits(), source, count)));
    }

    fn next_arrival(&self) -> f64 {
        self.arrivals.peek().map_or(f64::INFINITY, |Reverse((time, ..))| f64::from_bits(*time))
    }

    /// The tick after the `last`. While there is no flow, one stands for all until just before the next arrival or the
    /// `end`: averages decay by the time that has passed, however it is divided.
    fn next_tick(&self, last: Duration, end: f64) -> Duration {
        let interval = self.scenario.config.budget().interval;
        let silence = self.next_arrival().min(end) - self.now - LEAD;
        let is_idle = silence > LEAD
            && self.free.len() == self.flows.len()
            && self.scenario.settings.failures.is_empty()
            && self.forwarder.as_ref().is_some_and(|one| !one.controller.engine().has_holders());
        let intervals = if is_idle { (silence / interval.as_secs_f64()) as u32 } else { 1 };
        last + interval * intervals.max(1)
    }

    /// Runs every arrival and departure up to a time.
    fn advance(&mut self, until: f64) -> Result<()> {
        loop {
            let arrival = self.next_arrival();
            let sooner = |best: (f64, usize), (at, lane): (usize, &Sharing)| {
                if lane.next_end < best.0 { (lane.next_end, at) } else { best }
            };
            let (departure, lane) = self.lanes.iter().enumerate().fold((f64::INFINITY, 0), sooner);
            self.now = until.min(arrival).min(departure).max(self.now);
            if arrival.min(departure) > until {
                return Ok(());
            } else if departure <= arrival {
                self.depart(lane);
            } else if let Some(Reverse((_, source, count))) = self.arrivals.pop() {
                self.schedule(source);
                (0..count).try_for_each(|_| self.arrive(source, false))?;
            }
        }
    }

    fn arrive(&mut self, source: usize, under_way: bool) -> Result<()> {
        let traffic = &self.scenario.sources[source];
        let rate = traffic.draw_rate(&mut self.random);
        let duration = traffic.draw_duration(under_way, &mut self.random);
        self.count += 1;
        let default = self.route_of(source).links[0];
        let flow = Running {
            number: self.count,
            flow: traffic.flow(self.count),
            source,
            rate,
            link: default,
            lane: 0,
            end: 0.0,
            reported: Some(0.0),
            began: self.now,
        };
        let verdict = self.verdict(&flow, self.time())?;
        let fate = Fate::of(verdict, self.route_of(source).default_links());
        // A flow's expected size weighs the same as its own, and is far less noisy.
        self.tallies.add(traffic.route, fate, 1.0, rate * traffic.duration);
        let placements = &mut self.tallies.placements[traffic.route];
        placements.count(verdict);
        let Some(link) = verdict.link() else { return Ok(()) };
        placements.links[link.index()].bytes[usize::from(traffic.download)] +=
            rate * duration / 8.0;
        let at = self.free.pop().unwrap_or(self.flows.len() as Place);
        match self.flows.get_mut(at as usize) {
            Some(place) => *place = flow,
            None => self.flows.push(flow),
        }
        self.join(at, link, duration);
        if self.forwarder.is_some() {
            self.young.push((at, flow.number));
        }
        Ok(())
    }

    /// Where a flow's next packet goes: as the engine says, or else by the first link that its rate fits.
    fn verdict(&mut self, flow: &Running, now: Duration) -> Result<Verdict> {
        let Some(forwarder) = &mut self.forwarder else {
            let links = self.route_of(flow.source).links.iter().copied();
            let mut up =
                links.filter(|&link| has_carrier(&self.scenario.settings.failures, link, now));
            let full = up.clone().next().map_or(Verdict::LinksDown, Verdict::Forced);
            let fits = |&link: &LinkId| self.lanes[self.lane_of(flow.source, link)].fits(flow.rate);
            return Ok(up.find(fits).map_or(full, Verdict::Link));
        };
        match forwarder.route(now, &[self.scenario.sources[flow.source].packet(flow.flow, 0)])[0] {
            Verdict::Untracked(_) if self.scenario.whole_table => {
                bail!("the flow table is full; raise `max` in [flows]")
            }
            Verdict::Untracked(_) => bail!(
                "flows pile up without end: a link is offered more elastic traffic than it can carry"
            ),
            verdict => Ok(verdict),
        }
    }

    /// Puts a flow with so many seconds of sending left on a link.
    fn join(&mut self, at: Place, link: LinkId, left: f64) {
        let lane = self.lane_of(self.flows[at as usize].source, link);
        let flow = &mut self.flows[at as usize];
        let progress = self.lanes[lane].progress(self.now);
        flow.link = link;
        flow.lane = lane;
        flow.end = progress + left;
        self.lanes[lane].join(
            at,
            flow.end,
            flow.rate,
            self.scenario.sources[flow.source].is_elastic,
        );
        match &mut flow.reported {
            Some(reported) => *reported = progress,
            None => self.lanes[lane].settle(self.now, flow.rate),
        }
    }

    /// Takes a flow off its link, and gives the seconds of sending that it had left.
    fn leave(&mut self, at: Place) -> f64 {
        let flow = &self.flows[at as usize];
        let lane = &mut self.lanes[flow.lane];
        let left = flow.end - lane.progress(self.now);
        lane.leave(
            at,
            flow.end,
            flow.rate,
            self.scenario.sources[flow.source].is_elastic,
            flow.reported.is_none(),
        );
        left.max(0.0)
    }

    fn forget(&mut self, at: Place) {
        self.flows[at as usize].number = 0;
        self.free.push(at);
    }

    fn depart(&mut self, lane: usize) {
        let Some(at) = self.lanes[lane].next_flow() else { return };
        let now = self.time();
        self.report(at, now);
        self.flush(now);
        self.leave(at);
        self.forget(at);
    }

    /// Has a flow heard from at the next flush, with its bytes if they are not reported in bulk.
    fn report(&mut self, at: Place, now: Duration) {
        let Some(forwarder) = &mut self.forwarder else { return };
        let flow = &mut self.flows[at as usize];
        let bytes = flow.reported.as_mut().map_or(0, |reported| {
            let progress = self.lanes[flow.lane].progress(self.now);
            ((progress - std::mem::replace(reported, progress)) * flow.rate / 8.0 + 0.5) as u32
        });
        let is_download = flow.lane % 2 == 1;
        let source = &self.scenario.sources[flow.source];
        self.batch.push(source.packet(flow.flow, if is_download { 0 } else { bytes }));
        if is_download && bytes > 0 {
            forwarder.receive(now, flow.link, source.packet(flow.flow.reversed(), bytes));
        }
    }

    fn flush(&mut self, now: Duration) {
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.route(now, &self.batch);
            self.batch.clear();
        }
    }

    /// Reports the young flows, and the settled ones whose turn it is.
    fn report_due(&mut self, now: Duration, settling: f64) {
        let mut young = std::mem::take(&mut self.young);
        let mut due = self.settled.pop_front().unwrap_or_default();
        due.retain(|&(at, number)| self.flows[at as usize].number == number);
        due.iter().for_each(|&(at, _)| self.report(at, now));
        young.retain(|&(at, number)| {
            if self.flows[at as usize].number != number {
                return false;
            }
            self.report(at, now);
            let flow = &mut self.flows[at as usize];
            // The engine rounds a flow's start up to a millisecond.
            let settles = self.now - flow.began >= settling + 1e-3
                && self.forwarder.as_ref().is_some_and(|own| own.counts_in_bulk(flow.rate / 8.0));
            if settles {
                flow.reported = None;
                self.lanes[flow.lane].settle(self.now, flow.rate);
                due.push((at, number));
            }
            !settles
        });
        self.young = young;
        self.settled.push_back(due);
        self.flush(now);
    }

    fn tick(&mut self, now: Duration, interval: Duration) -> Result<()> {
        if let Some(forwarder) = &self.forwarder {
            let settling = forwarder.controller.engine().settling_time().as_secs_f64();
            self.report_due(now, settling);
        }
        let failures = &self.scenario.settings.failures;
        for &Failure { link, .. } in failures {
            let pair = &mut self.lanes[2 * link.index()..][..2];
            pair.iter_mut().for_each(|lane| lane.slow_to(self.now, slowed_to(failures, link, now)));
        }
        let Some(forwarder) = &mut self.forwarder else {
            let is_down = |link: LinkId| !has_carrier(failures, link, now);
            let has_failed = |link| is_down(link) && has_carrier(failures, link, now - interval);
            if failures.iter().any(|failure| has_failed(failure.link)) {
                self.reroute(now, |flow, _| is_down(flow.link))?;
            }
            return Ok(());
        };
        for (link, pair) in (0..).map(LinkId::new).zip(self.lanes.as_chunks_mut::<2>().0) {
            let [sent, received] = pair.each_mut().map(|lane| lane.take_settled_bytes(self.now));
            forwarder.worker.carry(link, sent, received);
        }
        if forwarder.tick(now) {
            let routes = self.scenario.config.routes();
            self.may_fail_back = routes.iter().any(|route| route.failback.is_some());
            self.reroute(now, |_, _| true)?;
        } else if self.may_fail_back {
            self.reroute(now, |flow, route| {
                route.failback.is_some() && !route.default_links().contains(&flow.link)
            })?;
        }
        Ok(())
    }

    /// Moves those of the `chosen` flows whose next packet takes another link.
    fn reroute(&mut self, now: Duration, chosen: impl Fn(&Running, &Route) -> bool) -> Result<()> {
        let running = (0..).zip(&self.flows).filter(|(_, flow)| flow.number != 0);
        let chosen = running.filter(|(_, flow)| chosen(flow, self.route_of(flow.source)));
        let mut flows: Vec<(Place, Running)> = chosen.map(|(at, flow)| (at, *flow)).collect();
        // In order of arrival: those about to end must not get the first pick.
        flows.sort_by_key(|(_, flow)| flow.number);
        for (at, flow) in flows {
            let link = self.verdict(&flow, now)?.link();
            if link == Some(flow.link) {
                continue;
            }
            let works = |one: &Forwarder| one.controller.link(flow.link).state < LinkState::Failing;
            if self.forwarder.as_ref().is_some_and(works) {
                self.tallies.returned += 1.0;
            } else {
                self.tallies.moved += 1.0;
            }
            let left = self.leave(at);
            match link {
                Some(link) => self.join(at, link, left),
                None => self.forget(at),
            }
        }
        Ok(())
    }
}
