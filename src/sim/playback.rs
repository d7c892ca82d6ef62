//! Recorded traffic through the controller, and the account of where it went. `replay` and the planner both
//! go by this, which is why they agree.

use std::time::Duration;

use ahash::HashMap;
use anyhow::Result;

use super::failure::{Failure, slowed_to};
use super::forwarder::Forwarder;
use super::queue::Queue;
use crate::config::{Config, LinkId};
use crate::engine::live::placed_by;
use crate::engine::{Flow, Packet, Verdict};
use crate::plan::observed::{BILLING_SECONDS, Observed, ninety_fifth_percentile};

/// The end of a silence is ticked through for so long, which is what the rate of young flows lags by and more.
const LEAD: Duration = Duration::from_secs(2);

/// One direction of a link.
struct Lane {
    /// Of the traffic that does not slow down, and its bytes since the last tick.
    queue: Queue,
    inelastic: f64,
    /// The bytes that had been counted at the end of each period of billing.
    totals: Vec<f64>,
}

pub(super) struct Playback {
    pub forwarder: Forwarder,
    interval: Duration,
    idle: Duration,
    now: Duration,
    next_tick: Duration,
    /// The milliseconds of the next ticks, the last first. After these, there is one at each interval.
    pub schedule: Vec<u32>,
    counts_from: Duration,
    lanes: Vec<[Lane; 2]>,
    /// The flows that each link has been given, by which a new one is noticed.
    placed: Vec<u64>,
    /// When each flow that has no link last tried for one.
    dropped: HashMap<Flow, Duration>,
    pub observed: Observed,
}

impl Playback {
    /// With queues that hold so long a wait. Nothing counts before `counts_from`.
    pub fn new(
        config: &Config,
        failures: &[Failure],
        queue: Duration,
        counts_from: Duration,
    ) -> Result<Self> {
        let lane = |queue: Queue| Lane { queue, inelastic: 0.0, totals: vec![0.0] };
        Ok(Self {
            forwarder: Forwarder::new(config, failures)?,
            interval: config.budget().interval,
            idle: config.flows().idle,
            now: Duration::ZERO,
            next_tick: config.budget().interval,
            schedule: Vec::new(),
            counts_from,
            lanes: config.links().iter().map(|link| Queue::pair(link, queue).map(lane)).collect(),
            placed: vec![0; config.links().len()],
            dropped: HashMap::default(),
            observed: Observed::new(config),
        })
    }

    #[inline]
    pub fn advance(&mut self, now: Duration) {
        while self.next_tick <= now {
            self.tick();
            if self.next_tick + 2 * LEAD < now {
                self.skip_to(now - LEAD);
            }
        }
        self.now = now;
    }

    /// Has one tick stand for all up to a time, if nothing happens in them: averages decay by the time that has
    /// passed, however it is divided.
    fn skip_to(&mut self, time: Duration) {
        let Forwarder { controller, failures, .. } = &self.forwarder;
        if failures.is_empty() && !controller.engine().has_holders() {
            let ticks = time.as_nanos() / self.interval.as_nanos();
            self.next_tick =
                self.next_tick.max(Duration::from_nanos_u128(ticks * self.interval.as_nanos()));
        }
    }

    fn tick(&mut self) {
        let now = self.next_tick;
        let planned = std::iter::from_fn(|| self.schedule.pop());
        let mut planned = planned.map(|millis| Duration::from_millis(millis.into()));
        self.next_tick = planned.find(|&time| time > now).unwrap_or(now + self.interval);
        self.forwarder.tick(now);
        self.dropped.retain(|_, tried| now - *tried <= self.idle);
        let periods =
            (now.saturating_sub(self.counts_from).as_secs_f64() / BILLING_SECONDS) as usize;
        for &Failure { link, .. } in &self.forwarder.failures {
            let rate = slowed_to(&self.forwarder.failures, link, now - self.interval);
            self.lanes[link.index()].iter_mut().for_each(|lane| lane.queue.slow_to(rate));
        }
        let usages = self.observed.links.as_flattened_mut();
        for (lane, usage) in self.lanes.as_flattened_mut().iter_mut().zip(usages) {
            usage.lost += lane.queue.pour(now, std::mem::take(&mut lane.inelastic));
            lane.totals.resize(periods + 1, usage.bytes);
        }
    }

    #[inline]
    fn carry(&mut self, route: u16, link: LinkId, way: usize, packet: &Packet) {
        if self.now >= self.counts_from {
            let bytes = f64::from(packet.bytes);
            self.observed.routes[usize::from(route)].links[link.index()].bytes[way] += bytes;
            self.observed.links[link.index()][way].bytes += bytes;
            self.lanes[link.index()][way].inelastic +=
                if packet.flow.is_elastic() { 0.0 } else { bytes };
        }
    }

    /// Sends a packet of a route, and says whether its flow is new.
    #[inline]
    pub fn send(&mut self, route: u16, packet: Packet) -> (Verdict, bool) {
        let verdict = self.forwarder.route(self.now, &[packet])[0];
        let is_new = match verdict.link() {
            Some(link) => {
                self.carry(route, link, 0, &packet);
                let placed = placed_by(&self.forwarder.worker, link);
                std::mem::replace(&mut self.placed[link.index()], placed) != placed
            }
            None => self.dropped.insert(packet.flow, self.now).is_none(),
        };
        if is_new && self.now >= self.counts_from {
            self.observed.routes[usize::from(route)].count(verdict);
        }
        (verdict, is_new)
    }

    /// Has a packet arrive by the link of the flow that it answers, or else by the default link.
    #[inline]
    pub fn receive(&mut self, route: u16, packet: Packet) -> Option<LinkId> {
        let (link, _) = self.forwarder.worker.link_of_request(&packet)?;
        self.receive_by(route, link, packet);
        Some(link)
    }

    #[inline]
    pub fn receive_by(&mut self, route: u16, link: LinkId, packet: Packet) {
        self.forwarder.worker.receive(self.now, link, &[packet]);
        self.carry(route, link, 1, &packet);
    }

    pub fn finish(mut self, end: Duration) -> Observed {
        self.advance(end);
        self.tick();
        for (lane, usage) in
            self.lanes.as_flattened().iter().zip(self.observed.links.as_flattened_mut())
        {
            let loads: Vec<f64> = lane
                .totals
                .array_windows()
                .map(|[from, to]| (to - from) * 8.0 / BILLING_SECONDS)
                .collect();
            usage.p95_bps = ninety_fifth_percentile(loads);
        }
        Observed { seconds: end.saturating_sub(self.counts_from).as_secs_f64(), ..self.observed }
    }
}
