//! Erlang B and Kist's model at a million erlangs, beside the textbook recursion in the same run.

pub mod common;

use std::hint::black_box;
use std::time::Instant;

use sapor::model::{Cv, Erlangs, Error, Slots, blocking, erlang};

use common::median;

const ROUNDS: usize = 21;
const ERLANGS: f64 = 1e6;
/// Overloaded, critical and lightly loaded: the work differs between them.
const SLOTS: [u32; 3] = [990_000, 1_000_000, 1_005_000];

fn textbook(offered: f64, slots: u32) -> f64 {
    (1..=slots)
        .fold(1.0, |blocking, slot| offered * blocking / (f64::from(slot) + offered * blocking))
}

/// The seconds that one call takes, over enough calls to fill 10 ms.
fn time(call: &dyn Fn() -> f64) -> f64 {
    let start = Instant::now();
    let mut calls = 0;
    while start.elapsed().as_millis() < 10 {
        black_box(call());
        calls += 1;
    }
    start.elapsed().as_secs_f64() / f64::from(calls)
}

fn main() -> Result<(), Error> {
    println!("{ERLANGS} erlangs, cv 1; medians of {ROUNDS} interleaved rounds\n");
    println!("  slots  model        microseconds  times faster than the recursion");
    for count in SLOTS {
        let offered = Erlangs::new(ERLANGS)?;
        let slots = Slots::new(count.into())?;
        let cv = Cv::new(1.0)?;
        assert!((erlang::blocking(offered, slots) / textbook(ERLANGS, count) - 1.0).abs() < 1e-9);
        let models: [(&str, &dyn Fn() -> f64); 4] = [
            ("recursion", &|| textbook(black_box(ERLANGS), black_box(count))),
            ("erlang_b", &|| erlang::blocking(black_box(offered), black_box(slots))),
            ("kist", &|| blocking::kist(black_box(offered), black_box(slots), cv)),
            ("gamma_flows", &|| blocking::gamma_flows(black_box(offered), black_box(slots), cv)),
        ];
        let rounds: Vec<[f64; 4]> =
            (0..ROUNDS).map(|_| models.map(|(_, call)| time(call))).collect();
        for (at, (name, _)) in models.into_iter().enumerate() {
            let microseconds =
                median(&rounds.iter().map(|round| round[at] * 1e6).collect::<Vec<_>>());
            let ratio =
                median(&rounds.iter().map(|round| round[0] / round[at]).collect::<Vec<_>>());
            println!("{count:>7}  {name:<11}  {microseconds:>12.2}  {ratio:>8.1}");
        }
    }
    Ok(())
}
