//! The whole engine on known flows: route, look-up, accounting, and the ticks that fall due.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sapor_core::engine::{BATCH, Engine, Packet, Worker};
use sapor_lab::bench::cores;

use crate::common::{Target, engine, flow, print_aligned, ratios, scattered};
use crate::{Contender, TURN, interleave, millions, rate};

const SIZES: [u32; 3] = [1000, 80_000, 1_000_000];
/// Every flow is visited once in this time, so flows that begin over it spread the ticks' work evenly.
const SPREAD: Duration = Duration::from_secs(1);

/// Workers that share an engine, each with its own share of the flows, as a card would give them.
struct Team {
    engine: Engine,
    workers: Vec<Worker>,
    share: u32,
    /// The engine's clock, which runs only during this team's turns.
    now: Duration,
}

impl Team {
    fn new(flows: u32, workers: u32) -> Self {
        let share = flows / workers;
        let (mut engine, mut workers) = engine(flows, workers as usize, "1h");
        let mut verdicts = Vec::new();
        let count = workers.len();
        for step in 0..share {
            let now = SPREAD * step / share;
            if step % (share / 10) == 0 {
                engine.tick(now);
            }
            for (number, worker) in workers.iter_mut().enumerate() {
                let packet = Packet::new(flow(number as u32 * share + step), 64);
                worker.route(now, &[packet], &mut verdicts);
            }
        }
        assert_eq!(engine.links().iter().map(|link| link.flows).sum::<u32>(), share * count as u32);
        Self { engine, workers, share, now: SPREAD }
    }

    /// One interval's packets on every worker at once, and the tick that ends it on the first.
    fn turn(&mut self, cores: &[usize]) -> f64 {
        let Self { engine, workers, share, now } = self;
        let share = *share;
        let from = *now;
        let mut engine = Some(engine);
        *now += TURN;
        std::thread::scope(|scope| {
            let threads = (0..).zip(workers).zip(cores).map(|((number, worker), &core)| {
                let engine = engine.take();
                scope.spawn(move || {
                    cores::pin(&[core]).expect("a core");
                    let start = Instant::now();
                    let rate = forward(worker, number * share, share, from);
                    let forwarding = start.elapsed();
                    engine.into_iter().for_each(|engine| engine.tick(from + TURN));
                    rate * forwarding.div_duration_f64(start.elapsed())
                })
            });
            threads
                .collect::<Vec<_>>()
                .into_iter()
                .map(|thread| thread.join().expect("a rate"))
                .sum()
        })
    }
}

fn forward(worker: &mut Worker, first: u32, flows: u32, from: Duration) -> f64 {
    let mut pick = scattered(flows);
    let mut verdicts = Vec::new();
    let start = Instant::now();
    let mut packets = [Packet::new(flow(0), 64); BATCH];
    rate(|| {
        packets.fill_with(|| Packet::new(flow(first + pick()), 64));
        worker.route(from + start.elapsed(), &packets, &mut verdicts);
    })
}

pub fn scale() -> Result<Vec<Target>> {
    let cores: [usize; 2] = *cores::allowed()?.last_chunk().context("this needs two cores")?;
    let contender = |at: usize| -> Contender<'_> {
        let flows = SIZES[at / 3];
        match at % 3 {
            // The cores of a virtual machine differ in speed, so a lone worker has a turn on each.
            0 => {
                let mut team = Team::new(flows, 1);
                Box::new(move || team.turn(&cores[..1]).midpoint(team.turn(&cores[1..])))
            }
            1 => {
                let mut team = Team::new(flows, 2);
                Box::new(move || team.turn(&cores))
            }
            // What the machine gives two threads that share nothing.
            _ => {
                let [mut one, mut other] = [(); 2].map(|()| Team::new(flows / 2, 1));
                Box::new(move || {
                    std::thread::scope(|scope| {
                        let other = scope.spawn(|| other.turn(&cores[1..]));
                        one.turn(&cores[..1]) + other.join().expect("a rate")
                    })
                })
            }
        }
    };
    let rates = interleave::<9>(std::array::from_fn(contender));
    let mut lines = vec![
        ["million packets a second", "one worker", "two", "two engines apart"]
            .map(str::to_owned)
            .to_vec(),
    ];
    let mut targets = Vec::new();
    for (flows, [one, two, apart]) in SIZES.into_iter().zip(rates.as_chunks().0) {
        lines.push(vec![format!("{flows} flows"), millions(one), millions(two), millions(apart)]);
        let name = format!("two workers/one, {flows} flows");
        targets.push(Target { name, ratios: ratios(two, one), least: 1.8 });
    }
    print_aligned(&lines);
    let name = format!("engine, {} flows/{}", SIZES[2], SIZES[0]);
    targets.push(Target { name, ratios: ratios(&rates[6], &rates[0]), least: 0.5 });
    Ok(targets)
}
