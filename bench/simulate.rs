//! One point of the paper (500 erlangs for four hours) against the clock that it simulates.

use std::time::Instant;

use anyhow::Result;
use sapor::model::{Cv, Erlangs, Slots};
use sapor_core::config::Policy;
use sapor_plan::sim::{self, Scenario};
use sapor_plan::sim::{Admission, Length, Settings};

const ROUNDS: usize = 7;
const HOUR: f64 = 3600.0;

/// The seconds that a run of so many simulated hours takes.
fn run(hours: f64, threads: usize) -> Result<f64> {
    let settings = Settings { length: Length::Seconds(hours * HOUR), ..Settings::default() };
    let start = Instant::now();
    let point = Scenario::short(
        Erlangs::new(500.0)?,
        Slots::new(500.0)?,
        Cv::new(1.0)?,
        Admission::Tokens,
        Policy::Ordered,
        settings,
    )?;
    sim::run(&[point], threads)?;
    Ok(start.elapsed().as_secs_f64())
}

fn peak_memory() -> Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap_or("unknown")
        .trim()
        .to_owned())
}

fn main() -> Result<()> {
    println!("500 erlangs on adaptive tokens, four hours; medians of {ROUNDS} rounds\n");
    for threads in [1, sim::cores()] {
        let mut times = (0..ROUNDS).map(|_| run(4.0, threads)).collect::<Result<Vec<f64>>>()?;
        times.sort_by(f64::total_cmp);
        println!(
            "threads {threads}: {:.2} s, {:.0} times real time",
            times[ROUNDS / 2],
            4.0 * HOUR / times[ROUNDS / 2]
        );
    }
    println!("peak memory: {}", peak_memory()?);
    run(100.0, sim::cores())?;
    println!("after a run of 100 hours: {}", peak_memory()?);
    Ok(())
}
