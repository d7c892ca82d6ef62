//! Packets a second, on one core.
//!
//! Two cores cannot hold a generator, a forwarder and a sink without measuring the generator. So the
//! forwarder's egress veth is wired to its ingress, and each injected packet goes round until its
//! TTL of 255 runs out. Everything is pinned to one core, or the kernel's share of the work would
//! drift to another and double the figure. The rate is read from the ingress interface's counter.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_linux::io::xdp::coalesce::Pollers;

use crate::contender::Quirk;
use crate::rig::{self, Loop, Rig};
use crate::traffic::{PATIENCE, TTL};

pub const FLOWS: u64 = 1000;
const WARM_UP: Duration = Duration::from_millis(50);
const MEASURE: Duration = Duration::from_millis(200);
/// The arrivals that one injected packet makes.
const HOPS: u64 = TTL as u64;
/// About so many packets are in the loop: enough to last between the injector's visits, so that the
/// forwarder never waits for it.
const CIRCLING: u64 = 500;
/// So many fit a veth's ring of 256, even when most are near their end.
const CIRCLING_IN_A_RING: u64 = 100;
const VISIT_EVERY: Duration = Duration::from_millis(10);

/// One turn's packets a second, for frames of so many bytes.
pub fn measure(rig: &mut Rig<Loop>, bytes: usize) -> Result<f64> {
    let mut injector = Injector { rig, bytes };
    if injector.rig.contender.has(Quirk::KeepsTtl) {
        return injector.endless();
    }
    if injector.injected() == 0 || injector.rig.contender.has(Quirk::NeedsWarming) {
        injector.warm_every_flow()?;
    }
    if injector.rig.contender.has(Quirk::RedirectsAtXdp) {
        injector.await_polling_by_frame()?;
    }
    let rate = injector.rate(Injector::top_up)?;
    injector.drain().map(|()| rate)
}

struct Injector<'a> {
    rig: &'a mut Rig<Loop>,
    bytes: usize,
}

impl Injector<'_> {
    fn injected(&self) -> u64 {
        self.rig.wiring.generator.sent
    }

    fn inject(&mut self) -> Result<()> {
        self.rig.wiring.generator.send(1, self.bytes, FLOWS)
    }

    fn arrivals(&self) -> Result<u64> {
        Ok(self.rig.forwarder.interface("in")?.received)
    }

    /// Fills the loop, and leaves the core to the forwarder if it has work.
    fn top_up(&mut self, arrived: u64) -> Result<()> {
        let is_in_a_ring = self.rig.contender.has(Quirk::RedirectsAtXdp);
        // The arrivals that they have still to make, being halfway on average.
        let outstanding = if is_in_a_ring { CIRCLING_IN_A_RING } else { CIRCLING } / 2 * HOPS;
        let start = Instant::now();
        while self.injected() * HOPS < arrived + outstanding && start.elapsed() < VISIT_EVERY {
            self.inject()?;
        }
        // The kernel may do its forwarding inside `send`, and then leaves nothing outstanding.
        if self.injected() * HOPS > self.arrivals()? + outstanding / 2 {
            sleep(VISIT_EVERY);
        }
        Ok(())
    }

    /// The rate of arrivals after the warm-up, while `visit` is called again and again.
    fn rate(&mut self, visit: impl Fn(&mut Self, u64) -> Result<()>) -> Result<f64> {
        let start = Instant::now();
        let mut warm = None;
        loop {
            let arrived = self.arrivals()?;
            let now = start.elapsed();
            if now >= WARM_UP {
                let (arrived_then, then) = *warm.get_or_insert((arrived, now));
                if now >= then + MEASURE {
                    return Ok((arrived - arrived_then) as f64 / (now - then).as_secs_f64());
                }
            }
            visit(self, arrived)?;
        }
    }

    /// Sends a packet of every flow all the way round.
    fn warm_every_flow(&mut self) -> Result<()> {
        let start = Instant::now();
        let enough = self.injected() + FLOWS;
        while self.injected() < enough {
            ensure!(start.elapsed() < 2 * PATIENCE, "packets were lost in the loop");
            self.top_up(self.arrivals()?)?;
        }
        self.drain()
    }

    /// The warming can leave veth polled by a timer for a moment, which would flatter the offloaded flows by half.
    fn await_polling_by_frame(&self) -> Result<()> {
        let node = &self.rig.forwarder;
        let index = node.interface("in")?.index;
        let pollers = node.namespace.run(|| Ok(Pollers::of(index)?))?;
        let start = Instant::now();
        // A kernel that cannot be asked has no such timer.
        while pollers.any_coalesces().unwrap_or(false) {
            ensure!(start.elapsed() < PATIENCE, "an idle queue is still polled by a timer");
            sleep(VISIT_EVERY);
        }
        Ok(())
    }

    /// Waits until the loop is empty, and checks that every packet made every hop once.
    fn drain(&self) -> Result<()> {
        let start = Instant::now();
        let due = self.injected() * HOPS;
        while self.arrivals()? < due {
            ensure!(start.elapsed() < PATIENCE, "packets were lost in the loop");
            sleep(VISIT_EVERY);
        }
        ensure!(self.arrivals()? == due, "packets were doubled in the loop");
        Ok(())
    }

    /// The rate of a loop that is filled once and never empties. Its hops cannot be counted off, so
    /// only the losses that the interfaces see are found.
    fn endless(&mut self) -> Result<f64> {
        while self.injected() < CIRCLING {
            self.inject()?;
        }
        let rate = self.rate(|_, _| {
            sleep(VISIT_EVERY);
            Ok(())
        })?;
        let dropped = self.dropped()?;
        ensure!(dropped == 0, "{dropped} packets were lost in the loop");
        ensure!(rate > 0.0, "nothing goes round the loop");
        Ok(rate)
    }

    fn dropped(&self) -> Result<u64> {
        let table = rig::read(&self.rig.forwarder, "/proc/thread-self/net/dev")?;
        let mut dropped = 0;
        for (_, counters) in table.lines().filter_map(|line| line.split_once(':')) {
            // Eight counters for each direction, of which the fourth is its drops.
            for count in counters.split_whitespace().skip(3).step_by(8) {
                dropped += count.parse::<u64>().context("cannot read the interfaces' drops")?;
            }
        }
        Ok(dropped)
    }
}
