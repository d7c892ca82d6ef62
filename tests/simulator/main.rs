//! `sapor simulate` and `sapor replay`, against values obtained without them.
//!
//! A simulated figure agrees with an exact one if it is within two of its own 95% intervals, which
//! chance exceeds once in two thousand. Each interval must also be narrow enough to mean something.

#[path = "../common/mod.rs"]
pub mod common;
mod control;
mod gateway;
mod hours;
mod min_rate;
mod networks;
#[path = "../common/pcap.rs"]
pub mod pcap;
mod replay;
#[path = "../common/commands.rs"]
pub mod run;
mod study;
mod sweeps;
mod theory;
mod usage;
mod workloads;

use run::*;
use serde_json::Value;

fn rows(table: &str) -> Vec<Value> {
    serde_json::from_str::<Value>(include_str!("../models/reference.json")).unwrap()[table]
        .as_array()
        .unwrap()
        .clone()
}

fn mean(estimate: &Value) -> f64 {
    estimate["mean"].as_f64().unwrap()
}

#[track_caller]
fn assert_agrees(estimate: &Value, exact: f64, precision: f64) {
    let ci95 = estimate["ci95"].as_f64().unwrap();
    assert!(
        (mean(estimate) - exact).abs() <= 2.0 * ci95 && ci95 <= precision * exact,
        "{estimate} against {exact}"
    );
}

fn erlang_b(offered: f64, slots: u32) -> f64 {
    (1..=slots)
        .fold(1.0, |blocking, slot| offered * blocking / (f64::from(slot) + offered * blocking))
}

fn short(flags: &str) -> Value {
    Workdir::new().json(&format!("simulate {flags}"))
}

/// A profile's entry: flows of 10 s and 1 Mbit/s, whose tokens make so many erlangs at the default `idle`.
fn entry(erlangs: f64, more: &str) -> String {
    format!(
        "[[traffic]]\narrival_rate = {}\nduration = '10s'\nrate = '1Mbit'\ndeviation = 0\n{more}\n",
        erlangs / 11.05
    )
}

fn simulate(config: &str, profile: &str, flags: &str) -> Value {
    let workdir = Workdir::new();
    workdir
        .write("sapor.toml", config)
        .write("profile.toml", profile)
        .json(&format!("simulate sapor.toml --traffic profile.toml {flags}"))
}
