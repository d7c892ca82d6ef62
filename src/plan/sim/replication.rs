//! One replication: flows arrive at random, and go from router to router until one drops them or they have arrived.
//! Times are in seconds.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::LinkId;

use super::outcome::{Fate, Tallies};
use super::router::{Arrival, Router};
use super::scenario::Scenario;

/// The end of a silence is ticked through for so many seconds, which is more than the rate of young flows lags by.
const LEAD: f64 = 2.0;

struct Replication<'a> {
    scenario: &'a Scenario,
    random: Pcg64,
    now: f64,
    routers: Vec<Router<'a>>,
    count: u64,
    /// Each source's next arrival, by the bits of its time, with its size.
    arrivals: BinaryHeap<Reverse<(u64, usize, u32)>>,
    /// The routers that have taken the flow in hand, each with its route and its link.
    path: Vec<(usize, usize, LinkId)>,
}

/// Gives each router's counts.
pub(super) fn run(scenario: &Scenario, number: u64) -> Result<Vec<Tallies>> {
    let Scenario { sites, settings, .. } = scenario;
    let routers = sites.iter().map(|site| Router::new(scenario, site));
    let mut run = Replication {
        scenario,
        random: Pcg64::from_rng(&mut Pcg64::new(settings.seed.into(), number.into())),
        now: 0.0,
        routers: routers.collect::<Result<_>>()?,
        count: 0,
        arrivals: BinaryHeap::new(),
        path: Vec::new(),
    };
    run.start()?;
    let has_ticks = !scenario.known_rate || !settings.failures.is_empty();
    let interval = scenario.config().budget().interval;
    let mut tick = interval;
    let mut tallies = Vec::new();
    for end in [scenario.warm_up, scenario.warm_up + scenario.measured] {
        while has_ticks && tick.as_secs_f64() < end {
            run.advance(tick.as_secs_f64())?;
            run.routers.iter_mut().try_for_each(|router| router.tick(tick, interval))?;
            tick = run.next_tick(tick, end);
        }
        run.advance(end)?;
        tallies = run.routers.iter_mut().map(Router::take_tallies).collect();
    }
    Ok(tallies)
}

impl Replication<'_> {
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
        let interval = self.scenario.config().budget().interval;
        let silence = self.next_arrival().min(end) - self.now - LEAD;
        let is_idle = silence > LEAD
            && self.scenario.settings.failures.is_empty()
            && self.routers.iter().all(Router::is_idle);
        let intervals = if is_idle { (silence / interval.as_secs_f64()) as u32 } else { 1 };
        last + interval * intervals.max(1)
    }

    /// Runs every arrival and departure up to a time.
    fn advance(&mut self, until: f64) -> Result<()> {
        while self.next_arrival() <= until
            && let Some(Reverse((time, source, count))) = self.arrivals.pop()
        {
            self.now = f64::from_bits(time);
            self.schedule(source);
            (0..count).try_for_each(|_| self.arrive(source, false))?;
        }
        self.now = until;
        self.routers.iter_mut().for_each(|router| router.advance(until));
        Ok(())
    }

    /// A flow that a later router drops sends no more, and its tokens so far come back after `idle`.
    fn arrive(&mut self, source: usize, under_way: bool) -> Result<()> {
        let source = &self.scenario.sources[source];
        let rate = source.draw_rate(&mut self.random);
        let duration = source.draw_duration(under_way, &mut self.random);
        self.count += 1;
        let flow = Arrival {
            number: self.count,
            flow: source.flow(self.count),
            route: source.route,
            rate,
            is_download: source.download,
            is_elastic: source.is_elastic,
        };
        let mut fate = Fate::Default;
        let mut next = Some((source.entry, source.route));
        self.path.clear();
        while let Some((at, route)) = next {
            let router = &mut self.routers[at];
            router.advance(self.now);
            let verdict = router.offer(&Arrival { route, ..flow })?;
            fate = fate.max(Fate::of(verdict, router.config.routes()[route].default_links()));
            let Some(link) = verdict.link() else {
                self.path.clear();
                break;
            };
            self.path.push((at, route, link));
            let beyond = self.scenario.sites[at].beyond.get(link.index());
            next = beyond.and_then(|&beyond| Some((beyond, source.onward[beyond]?)));
        }
        // A flow's expected size weighs the same as its own, and is far less noisy.
        self.routers[source.entry].tallies.add(source.route, fate, 1.0, rate * source.duration);
        for &(at, route, link) in &self.path {
            self.routers[at].carry(Arrival { route, ..flow }, link, duration);
        }
        Ok(())
    }
}
