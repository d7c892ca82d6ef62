//! One replication: the event loop. Times are in seconds, and rates in bits a second.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use super::Scenario;
use super::admission::Forwarder;
use super::outcome::{Fate, Tallies};
use super::pipe::Pipe;
use crate::config::{LinkId, WhenFull};
use crate::engine::{Flow, Verdict};

/// A flow under way.
#[derive(Clone, Copy)]
struct Running {
    /// Zero once it has ended.
    number: u64,
    flow: Flow,
    source: usize,
    rate: f64,
    pipe: usize,
    /// The pipe's progress when the flow's bytes were last reported, until it has settled.
    reported: Option<f64>,
    began: f64,
}

/// A place in the list of flows, and the number of the flow that it was meant for.
type Ticket = (u32, u64);

struct Replication<'a> {
    scenario: &'a Scenario,
    random: Pcg64,
    now: f64,
    /// There is none under known-rate admission.
    forwarder: Option<Forwarder>,
    /// Two for each link: sending, then receiving.
    pipes: Vec<Pipe>,
    flows: Vec<Running>,
    free: Vec<u32>,
    count: u64,
    young: Vec<Ticket>,
    /// Settled flows, by the tick at which each must next be heard from.
    settled: VecDeque<Vec<Ticket>>,
    /// Each source's next arrival, by the bits of its time, with its size.
    arrivals: BinaryHeap<Reverse<(u64, usize, u32)>>,
    down: Vec<bool>,
    tallies: Tallies,
}

pub(super) fn run(scenario: &Scenario, number: u64) -> Result<Tallies> {
    let (config, settings) = (&scenario.config, &scenario.settings);
    let interval = config.budget().interval;
    let quiet_ticks = (config.flows().idle.div_duration_f64(interval) as usize).clamp(1, 1000);
    let mut run = Replication {
        scenario,
        random: Pcg64::from_rng(&mut Pcg64::new(settings.seed.into(), number.into())),
        now: 0.0,
        forwarder: (!scenario.known_rate).then(|| Forwarder::new(config)).transpose()?,
        pipes: config.links().iter().flat_map(|link| Pipe::pair(link, settings.elastic)).collect(),
        flows: Vec::new(),
        free: Vec::new(),
        count: 0,
        young: Vec::new(),
        settled: vec![Vec::new(); quiet_ticks].into(),
        arrivals: BinaryHeap::new(),
        down: vec![false; config.links().len()],
        tallies: Tallies::new(config),
    };
    run.start()?;
    let mut ticks = 1;
    for end in [scenario.warm_up, scenario.warm_up + scenario.measured] {
        run.tallies = Tallies::new(config);
        run.pipes.iter_mut().for_each(|pipe| _ = pipe.take_usage(run.now));
        loop {
            let tick = Duration::from_millis(interval.as_millis() as u64 * ticks);
            let ticking = run.forwarder.is_some() || !settings.failures.is_empty();
            let until = if ticking { tick.as_secs_f64().min(end) } else { end };
            run.advance(until)?;
            if until == end {
                break;
            }
            run.tick(tick)?;
            ticks += 1;
        }
    }
    run.tallies.usage = run.pipes.iter_mut().map(|pipe| pipe.take_usage(run.now)).collect();
    Ok(run.tallies)
}

impl Replication<'_> {
    fn time(&self) -> Duration {
        Duration::from_nanos((self.now * 1e9) as u64)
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

    /// Runs every arrival and departure up to a time.
    fn advance(&mut self, until: f64) -> Result<()> {
        loop {
            let arrival = self
                .arrivals
                .peek()
                .map_or(f64::INFINITY, |Reverse((time, ..))| f64::from_bits(*time));
            let sooner = |best: (f64, usize), (at, pipe): (usize, &Pipe)| {
                if pipe.next_end < best.0 { (pipe.next_end, at) } else { best }
            };
            let (departure, pipe) = self.pipes.iter().enumerate().fold((f64::INFINITY, 0), sooner);
            self.now = until.min(arrival).min(departure).max(self.now);
            if arrival.min(departure) > until {
                return Ok(());
            } else if departure <= arrival {
                self.depart(pipe);
            } else if let Some(Reverse((_, source, count))) = self.arrivals.pop() {
                self.schedule(source);
                (0..count).try_for_each(|_| self.arrive(source, false))?;
            }
        }
    }

    fn arrive(&mut self, source: usize, under_way: bool) -> Result<()> {
        let traffic = &self.scenario.sources[source];
        let (rate, duration) = (
            traffic.draw_rate(&mut self.random),
            traffic.draw_duration(under_way, &mut self.random),
        );
        self.count += 1;
        let flow = Running {
            number: self.count,
            flow: traffic.flow(self.count),
            source,
            rate,
            pipe: 0,
            reported: None,
            began: 0.0,
        };
        let fate = self.place(flow, duration)?;
        // A flow's expected size weighs the same as its own, and is far less noisy.
        self.tallies.offered(traffic.route, fate, rate * traffic.duration);
        Ok(())
    }

    /// Finds a link for a flow with so many seconds of sending left.
    fn place(&mut self, mut flow: Running, left: f64) -> Result<Fate> {
        let (source, now) = (&self.scenario.sources[flow.source], self.time());
        let route = &self.scenario.config.routes()[source.route];
        let pipe_of = |link: LinkId| 2 * link.index() + usize::from(source.download);
        let mut usable =
            route.links.iter().copied().filter(|link| !self.down[link.index()]).peekable();
        let verdict = match (&mut self.forwarder, usable.peek().copied()) {
            (Some(forwarder), _) => forwarder.ask(now, flow.flow),
            (None, None) => Verdict::LinksDown,
            (None, Some(default)) => {
                let full = if route.when_full == WhenFull::Drop {
                    Verdict::LinksFull
                } else {
                    Verdict::Forced(default)
                };
                usable
                    .find(|&link| self.pipes[pipe_of(link)].fits(flow.rate))
                    .map_or(full, Verdict::Link)
            }
        };
        let (link, fate) = match verdict {
            Verdict::Link(link) if link == route.links[0] => (link, Fate::Default),
            Verdict::Link(link) => (link, Fate::Overflowed),
            Verdict::Forced(link) => (link, Fate::Forced),
            Verdict::Untracked(_) => {
                ensure!(
                    self.scenario.whole_table,
                    "flows pile up without end: a link is offered more elastic traffic than it can carry"
                );
                anyhow::bail!("the flow table is full; raise `max` in [flows]");
            }
            _ => return Ok(Fate::Dropped),
        };
        (flow.pipe, flow.began) = (pipe_of(link), self.now);
        let at = self.free.pop().unwrap_or(self.flows.len() as u32);
        flow.reported = Some(self.pipes[flow.pipe].join(self.now, at, flow.rate, left));
        if let Some(place) = self.flows.get_mut(at as usize) {
            *place = flow
        } else {
            self.flows.push(flow)
        }
        if self.forwarder.is_some() {
            self.young.push((at, flow.number));
        }
        Ok(fate)
    }

    /// Takes the flow that would end next off a pipe, and gives it with the seconds that it had left.
    fn remove_next(&mut self, pipe: usize) -> Option<(Running, f64)> {
        let (now, at) = (self.time(), self.pipes[pipe].next_flow()?);
        self.report(at, now);
        let flow = self.flows[at as usize];
        self.flows[at as usize].number = 0;
        self.free.push(at);
        Some((flow, self.pipes[pipe].leave(self.now, flow.rate, flow.reported.is_none())))
    }

    fn depart(&mut self, pipe: usize) {
        self.remove_next(pipe);
        let now = self.time();
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.flush(now));
    }

    /// Has a flow heard from, with its bytes if they are not reported in bulk.
    fn report(&mut self, at: u32, now: Duration) {
        let Some(forwarder) = &mut self.forwarder else { return };
        let flow = &mut self.flows[at as usize];
        let bytes = flow.reported.as_mut().map_or(0.0, |reported| {
            let progress = self.pipes[flow.pipe].progress(self.now);
            (progress - std::mem::replace(reported, progress)) * flow.rate / 8.0
        });
        forwarder.report(
            now,
            flow.flow,
            (flow.pipe % 2 == 1).then(|| LinkId::new((flow.pipe / 2) as u8)),
            bytes,
        );
    }

    fn tick(&mut self, now: Duration) -> Result<()> {
        if let Some(settling) =
            self.forwarder.as_ref().map(|forwarder| forwarder.engine.settling_time().as_secs_f64())
        {
            let (mut young, mut due) =
                (std::mem::take(&mut self.young), self.settled.pop_front().unwrap_or_default());
            due.retain(|&(at, number)| self.flows[at as usize].number == number);
            due.iter().for_each(|&(at, _)| self.report(at, now));
            young.retain(|&(at, number)| {
                if self.flows[at as usize].number != number {
                    return false;
                }
                self.report(at, now);
                let flow = &mut self.flows[at as usize];
                // The engine rounds a flow's start up to a millisecond.
                let settles = self.now - flow.began >= settling + 1e-3;
                if settles {
                    flow.reported = None;
                    self.pipes[flow.pipe].settle(self.now, flow.rate);
                    due.push((at, number));
                }
                !settles
            });
            self.young = young;
            self.settled.push_back(due);
        }
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.flush(now);
            for (link, pair) in (0..).map(LinkId::new).zip(self.pipes.as_chunks_mut::<2>().0) {
                forwarder
                    .carry(link, pair.each_mut().map(|pipe| pipe.take_settled_bytes(self.now)));
            }
            forwarder.engine.tick(now);
        }
        self.fail_and_mend()
    }

    /// Links change state at ticks, as the forwarder learns of it no sooner.
    fn fail_and_mend(&mut self) -> Result<()> {
        let failures = &self.scenario.settings.failures;
        for link in failures.iter().map(|failure| failure.link) {
            let is_down = failures.iter().any(|failure| {
                failure.link == link
                    && (self.now + 1e-9) % failure.every >= failure.every - failure.down
            });
            if std::mem::replace(&mut self.down[link.index()], is_down) == is_down {
                continue;
            }
            let pipes = [0, 1].map(|way| 2 * link.index() + way).into_iter().filter(|_| is_down);
            let mut stranded: Vec<(Running, f64)> = pipes
                .flat_map(|pipe| std::iter::from_fn(|| self.remove_next(pipe)).collect::<Vec<_>>())
                .collect();
            let now = self.time();
            if let Some(forwarder) = &mut self.forwarder {
                forwarder.flush(now);
                forwarder.engine.set_link_up(link, !is_down);
            }
            // In order of arrival: those about to end must not get the first pick.
            stranded.sort_by_key(|(flow, _)| flow.number);
            for (mut flow, left) in stranded {
                self.count += 1;
                (flow.number, self.tallies.moved) = (self.count, self.tallies.moved + 1);
                self.place(flow, left)?;
            }
        }
        Ok(())
    }
}
