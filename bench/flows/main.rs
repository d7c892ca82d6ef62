//! The flow tracker and the engine, in memory: beside other hash tables, and beside themselves with
//! more flows, more workers and after churn. Contenders take turns for many short rounds, so that a
//! noisy machine's slow spells fall on all alike.

#[path = "../common.rs"]
pub mod common;
mod dpdk;
mod engine;
mod expiry;
mod tables;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Parser, ValueEnum};
use sapor_core::engine::BATCH;

const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(100);

/// Measures the flow tracker and the engine.
#[derive(Parser)]
#[command(bin_name = "scripts/bench flows")]
struct Arguments {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Look-ups beside DPDK's rte_hash, papaya and dashmap
    Tables,
    /// Look-ups after churn
    Churn,
    /// The whole engine with more flows and more workers
    Engine,
    /// The delay of packets while a million flows expire
    Expiry,
}

/// Takes a turn, and gives its items a second.
type Contender<'a> = Box<dyn FnMut() -> f64 + 'a>;

/// The items a second of `batch`, which does [`BATCH`] of them, over one turn.
fn rate(mut batch: impl FnMut()) -> f64 {
    let start = Instant::now();
    let mut batches = 0;
    while start.elapsed() < TURN {
        (0..64).for_each(|_| batch());
        batches += 64;
    }
    (batches * BATCH) as f64 / start.elapsed().as_secs_f64()
}

/// Each contender's rates, round by round.
fn interleave<const N: usize>(mut contenders: [Contender<'_>; N]) -> [Vec<f64>; N] {
    let rounds: Vec<[f64; N]> =
        (0..ROUNDS).map(|_| contenders.each_mut().map(|turn| turn())).collect();
    std::array::from_fn(|at| rounds.iter().map(|round| round[at]).collect())
}

fn millions(rates: &[f64]) -> String {
    format!("{:.1}", common::median(rates) / 1e6)
}

fn main() -> Result<()> {
    let Arguments { parts, .. } = Arguments::parse();
    let mut targets = Vec::new();
    println!(
        "Medians of {ROUNDS} interleaved rounds. Tables are full, and flows are picked at random."
    );
    for part in
        Part::value_variants().iter().filter(|part| parts.is_empty() || parts.contains(part))
    {
        println!();
        match part {
            Part::Tables => targets.extend(tables::compare()?),
            Part::Churn => targets.push(tables::churn()),
            Part::Engine => targets.extend(engine::scale()?),
            Part::Expiry => expiry::delay(),
        }
    }
    common::print_targets(targets);
    Ok(())
}
