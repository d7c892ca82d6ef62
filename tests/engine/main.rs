//! The engine's rules, on virtual time.

mod accounts;
mod budgets;
mod carrier;
#[path = "../common/mod.rs"]
mod common;
mod neighbours;
mod pins;
mod placement;
mod policies;
mod reference;
mod reload;
mod rules;
mod samples;
#[path = "../common/sums.rs"]
mod sums;
mod sustained;
mod threads;
mod tiers;

use std::net::SocketAddr;
use std::time::Duration;

use sapor_core::config::{Config, LinkId};
use sapor_core::engine::{Engine, Flow, LinkStatus, Packet, Verdict, Worker};

const SMALL: &str = "flows.max = 20_000\n";
const PAPER: &str = "flows.max = 20_000\nbudget.rule = 'paper'\n";

/// An engine whose clock the test moves.
struct Bench {
    engine: Engine,
    workers: Vec<Worker>,
    now: Duration,
    interval: u64,
}

fn udp(from: &str, to: &str) -> Flow {
    Flow::new(17, from.parse().unwrap(), to.parse().unwrap()).unwrap()
}

/// A different flow for each number; odd ones are IPv6.
fn flow(number: u32) -> Flow {
    let port = number as u16;
    let host = (number >> 16) as u8;
    let (from, to): (SocketAddr, SocketAddr) = match number % 2 {
        0 => (([198, 18, 0, host], port).into(), ([198, 19, 0, 1], 53).into()),
        _ => (
            ([0xfd00, 0, 0, 0, 0, 0, 0, host.into()], port).into(),
            ([0xfd00, 0x19, 0, 0, 0, 0, 0, 1], 53).into(),
        ),
    };
    Flow::new(17, from, to).unwrap()
}

fn on(link: u8) -> Verdict {
    Verdict::Link(LinkId::new(link))
}

impl Bench {
    fn new(text: &str) -> Self {
        let config: Config = text.parse().unwrap_or_else(|error| panic!("{error}"));
        let (engine, workers) = Engine::new(&config, [1, 2, 3, 4]).unwrap();
        let interval = config.budget().interval.as_millis() as u64;
        Self { engine, workers, now: Duration::ZERO, interval }
    }

    fn with(settings: &str, links: &[&str]) -> Self {
        Self::new(&format!("{settings}\n{}", common::links_and_route(links)))
    }

    fn send(&mut self, flow: Flow, bytes: u32) -> Verdict {
        let mut verdicts = Vec::new();
        self.workers[0].route(self.now, &[Packet::new(flow, bytes)], &mut verdicts);
        verdicts[0]
    }

    /// Sends a packet of each flow, and counts them by link.
    fn spread(&mut self, flows: std::ops::Range<u32>, bytes: u32) -> [usize; 3] {
        let verdicts: Vec<_> = flows.map(|number| self.send(flow(number), bytes)).collect();
        [0, 1, 2].map(|link| {
            verdicts
                .iter()
                .filter(|&&verdict| {
                    verdict == on(link) || verdict == Verdict::Forced(LinkId::new(link))
                })
                .count()
        })
    }

    /// Moves the clock on, ticking at each multiple of the interval.
    fn wait(&mut self, millis: u64) {
        let from = self.now.as_millis() as u64;
        for tick in from / self.interval + 1..=(from + millis) / self.interval {
            self.engine.tick(Duration::from_millis(tick * self.interval));
        }
        self.now += Duration::from_millis(millis);
    }

    /// Has each flow send `bytes` ten times a second.
    fn run(&mut self, flows: std::ops::Range<u32>, bytes: u32, seconds: u64) {
        for _ in 0..seconds * 10 {
            self.spread(flows.clone(), bytes);
            self.wait(100);
        }
    }

    fn each<T>(&self, field: impl Fn(&LinkStatus) -> T) -> Vec<T> {
        self.engine.links().iter().map(field).collect()
    }
}
