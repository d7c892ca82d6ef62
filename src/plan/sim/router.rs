//! One router of a replication, with the random flows that cross it. Times are in seconds, and rates in bits a second.
//!
//! The engine sees a packet at a flow's start and at its end, and one before each tick while it is young.
//! Once it has settled it has one only often enough to keep its token, and its bytes are reported with
//! those of the link's other settled flows. The engine's accounts come out as if every flow had a
//! packet before each tick, for a tenth of the work.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, bail};
use sapor_core::config::{Config, LinkId, Route};
use sapor_core::engine::{Flow, LinkState, Origin, Packet, Verdict};

use super::failure::{Failure, has_carrier, slowed_to};
use super::forwarder::Forwarder;
use super::lane::Lane;
use super::outcome::Tallies;
use super::scenario::{Scenario, Site};
use super::sharing::{Place, Sharing};

/// A new flow, as it comes to a router.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// In the order of arrival, and never zero.
    pub number: u64,
    pub flow: Flow,
    pub route: usize,
    pub rate: f64,
    pub is_download: bool,
    pub is_elastic: bool,
}

impl Arrival {
    /// One of its packets, or of its replies.
    fn packet(&self, flow: Flow, bytes: u32) -> Packet {
        Packet::new(flow, bytes).from(Origin::Route(self.route as u16))
    }

    fn lane_of(&self, link: LinkId) -> usize {
        2 * link.index() + usize::from(self.is_download)
    }
}

/// A flow under way. Its number is zero once it has ended.
#[derive(Clone, Copy)]
struct Running {
    own: Arrival,
    link: LinkId,
    /// Its lane's progress at which it ends.
    end: f64,
    /// The progress when its bytes were last reported, until it has settled.
    reported: Option<f64>,
    began: f64,
}

impl Running {
    fn lane(&self) -> usize {
        self.own.lane_of(self.link)
    }
}

/// A place in the list of flows, and the number of the flow that it was meant for.
type Handle = (Place, u64);

pub(super) struct Router<'a> {
    scenario: &'a Scenario,
    pub config: &'a Config,
    now: f64,
    /// There is none under known-rate admission.
    forwarder: Option<Forwarder>,
    /// Packets of known flows, held until the tick that they come before.
    batch: Vec<Packet>,
    /// Two for each link: sending, then receiving.
    lanes: Vec<Sharing>,
    flows: Vec<Running>,
    free: Vec<Place>,
    young: Vec<Handle>,
    /// Settled flows, by the tick at which each must next be heard from.
    settled: VecDeque<Vec<Handle>>,
    /// Whether a link has been out of use, so that flows may fail back at any tick.
    may_fail_back: bool,
    pub tallies: Tallies,
}

impl<'a> Router<'a> {
    pub fn new(scenario: &'a Scenario, Site { config, round_trips, .. }: &'a Site) -> Result<Self> {
        let settings = &scenario.settings;
        let quiet_ticks = config.flows().idle.div_duration_f64(config.budget().interval) as usize;
        let forwarder = (!scenario.known_rate)
            .then(|| Forwarder::new(config, &settings.failures))
            .transpose()?;
        if let Some(Forwarder { controller, .. }) = &forwarder {
            for (link, &time) in (0..).map(LinkId::new).zip(round_trips) {
                controller.engine().set_path(link, Some(time), None);
            }
        }
        // Flows of constant rates have no bursts for a queue to absorb.
        let lanes = config.links().iter().flat_map(|link| Lane::pair(link, Duration::ZERO));
        Ok(Self {
            scenario,
            config,
            now: 0.0,
            forwarder,
            batch: Vec::new(),
            lanes: lanes.map(|lane| Sharing::new(lane, settings.elastic)).collect(),
            flows: Vec::new(),
            free: Vec::new(),
            young: Vec::new(),
            settled: vec![Vec::new(); quiet_ticks.clamp(1, 1000)].into(),
            may_fail_back: false,
            tallies: Tallies::new(config),
        })
    }

    /// The counts since the last call.
    pub fn take_tallies(&mut self) -> Tallies {
        let mut tallies = std::mem::replace(&mut self.tallies, Tallies::new(self.config));
        tallies.usage = self.lanes.iter_mut().map(|lane| lane.take_usage(self.now)).collect();
        if let Some(forwarder) = &mut self.forwarder {
            tallies.transferred = forwarder.transfers.bytes.clone();
            forwarder.transfers.bytes.fill([0.0; 2]);
        }
        tallies
    }

    /// Whether it has an engine, and no flow there holds a token.
    pub fn is_idle(&self) -> bool {
        self.free.len() == self.flows.len()
            && self.forwarder.as_ref().is_some_and(|one| !one.controller.engine().has_holders())
    }

    fn time(&self) -> Duration {
        Duration::from_nanos((self.now * 1e9) as u64)
    }

    /// Runs every departure up to a time.
    pub fn advance(&mut self, until: f64) {
        loop {
            let sooner = |best: (f64, usize), (at, lane): (usize, &Sharing)| {
                if lane.next_end < best.0 { (lane.next_end, at) } else { best }
            };
            let (departure, lane) = self.lanes.iter().enumerate().fold((f64::INFINITY, 0), sooner);
            self.now = until.min(departure).max(self.now);
            if departure > until {
                return;
            }
            self.depart(lane);
        }
    }

    /// Shows it a flow's first packet.
    pub fn offer(&mut self, flow: &Arrival) -> Result<Verdict> {
        let verdict = self.verdict(flow, self.time())?;
        self.tallies.placements[flow.route].count(verdict);
        Ok(verdict)
    }

    /// Has a flow that it has given a link send for so many seconds.
    pub fn carry(&mut self, own: Arrival, link: LinkId, duration: f64) {
        let placed = &mut self.tallies.placements[own.route].links[link.index()];
        placed.bytes[usize::from(own.is_download)] += own.rate * duration / 8.0;
        self.tallies.carried[link.index()] += 1.0;
        let flow = Running { own, link, end: 0.0, reported: Some(0.0), began: self.now };
        let at = self.free.pop().unwrap_or(self.flows.len() as Place);
        match self.flows.get_mut(at as usize) {
            Some(place) => *place = flow,
            None => self.flows.push(flow),
        }
        self.join(at, link, duration);
        if self.forwarder.is_some() {
            self.young.push((at, own.number));
        }
    }

    /// Where a flow's next packet goes: as the engine says, or else by the first link that its rate fits.
    fn verdict(&mut self, flow: &Arrival, now: Duration) -> Result<Verdict> {
        let Some(forwarder) = &mut self.forwarder else {
            let links = self.config.routes()[flow.route].links.iter().copied();
            let mut up =
                links.filter(|&link| has_carrier(&self.scenario.settings.failures, link, now));
            let full = up.clone().next().map_or(Verdict::LinksDown, Verdict::Forced);
            let fits = |&link: &LinkId| self.lanes[flow.lane_of(link)].fits(flow.rate);
            return Ok(up.find(fits).map_or(full, Verdict::Link));
        };
        match forwarder.route(now, &[flow.packet(flow.flow, 0)])[0] {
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
        let flow = &mut self.flows[at as usize];
        flow.link = link;
        let lane = &mut self.lanes[flow.lane()];
        let progress = lane.progress(self.now);
        flow.end = progress + left;
        lane.join(at, flow.end, flow.own.rate, flow.own.is_elastic);
        match &mut flow.reported {
            Some(reported) => *reported = progress,
            None => lane.settle(self.now, flow.own.rate),
        }
    }

    /// Takes a flow off its link, and gives the seconds of sending that it had left.
    fn leave(&mut self, at: Place) -> f64 {
        let flow = &self.flows[at as usize];
        let lane = &mut self.lanes[flow.lane()];
        let left = flow.end - lane.progress(self.now);
        lane.leave(at, flow.end, flow.own.rate, flow.own.is_elastic, flow.reported.is_none());
        left.max(0.0)
    }

    fn forget(&mut self, at: Place) {
        self.flows[at as usize].own.number = 0;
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
        let (own, lane) = (flow.own, &mut self.lanes[flow.lane()]);
        let bytes = flow.reported.as_mut().map_or(0, |reported| {
            let progress = lane.progress(self.now);
            ((progress - std::mem::replace(reported, progress)) * own.rate / 8.0 + 0.5) as u32
        });
        self.batch.push(own.packet(own.flow, if own.is_download { 0 } else { bytes }));
        if own.is_download && bytes > 0 {
            forwarder.receive(now, flow.link, own.packet(own.flow.reversed(), bytes));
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
        due.retain(|&(at, number)| self.flows[at as usize].own.number == number);
        due.iter().for_each(|&(at, _)| self.report(at, now));
        young.retain(|&(at, number)| {
            if self.flows[at as usize].own.number != number {
                return false;
            }
            self.report(at, now);
            let flow = &mut self.flows[at as usize];
            // The engine rounds a flow's start up to a millisecond.
            let settles = self.now - flow.began >= settling + 1e-3
                && self
                    .forwarder
                    .as_ref()
                    .is_some_and(|one| one.counts_in_bulk(flow.own.rate / 8.0));
            if settles {
                flow.reported = None;
                self.lanes[flow.lane()].settle(self.now, flow.own.rate);
                due.push((at, number));
            }
            !settles
        });
        self.young = young;
        self.settled.push_back(due);
        self.flush(now);
    }

    pub fn tick(&mut self, now: Duration, interval: Duration) -> Result<()> {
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
            let routes = self.config.routes();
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
        let running = (0..).zip(&self.flows).filter(|(_, flow)| flow.own.number != 0);
        let chosen =
            running.filter(|(_, flow)| chosen(flow, &self.config.routes()[flow.own.route]));
        let mut flows: Vec<(Place, Running)> = chosen.map(|(at, flow)| (at, *flow)).collect();
        // In order of arrival: those about to end must not get the first pick.
        flows.sort_by_key(|(_, flow)| flow.own.number);
        for (at, flow) in flows {
            let link = self.verdict(&flow.own, now)?.link();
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
