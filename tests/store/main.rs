//! The history's files, and the lease files that name its devices.
#![cfg(target_os = "linux")]

#[path = "../common/mod.rs"]
pub mod common;
mod keeping;
mod leases;
mod writing;

use chrono::{DateTime, NaiveDate};
use sapor_core::history::{Device, Event, Reason, Recorded, Step, Use};
use sapor_linux::history::History;
use tempfile::TempDir;

const DAY: i64 = 86_400;
/// The start of 2025 in UTC.
const START: i64 = 1_735_689_600;

fn empty() -> (TempDir, History) {
    let directory = tempfile::tempdir().unwrap();
    let history = History::at(directory.path().join("history"));
    (directory, history)
}

fn all(history: &History) -> Recorded {
    history.read(i64::MIN, i64::MAX).unwrap()
}

fn date(at: i64) -> NaiveDate {
    DateTime::from_timestamp(at, 0).unwrap().date_naive()
}

fn event(at: i64, state: &str) -> Event {
    Event {
        at,
        link: "fibre".into(),
        state: state.into(),
        cause: (state == "down").then(|| "loss".into()),
    }
}

fn step(at: i64, link: &str, bytes: u64) -> Step {
    Step {
        at,
        link: link.into(),
        seconds: 300,
        running_seconds: 299.9,
        full_seconds: 12.3,
        bytes: [bytes / 10, bytes],
        peak_bps: [9_876_543.0, 87_654_321.0],
        target_bps: [Some(18e6), Some(9e7)],
        capacity_bps: [Some(2e7), Some(1e8)],
        loss: Some(0.01),
        latency_seconds: Some(0.023),
    }
}

fn device(number: u32) -> Device {
    let [_, high, middle, low] = number.to_be_bytes();
    let id = format!("02:00:00:{high:02x}:{middle:02x}:{low:02x}");
    Device {
        id,
        address: [198, 18, middle, low].into(),
        name: Some(format!("device-number-{number}")),
    }
}

fn use_of(at: i64, number: u32, bytes: u64) -> Use {
    Use {
        day: date(at),
        link: "fibre".into(),
        device: Some(device(number).id),
        reason: Reason::Default,
        bytes: [bytes / 10, bytes],
    }
}

/// One step and one device's use.
fn little(at: i64, bytes: u64) -> Recorded {
    Recorded {
        steps: vec![step(at, "fibre", bytes)],
        devices: vec![device(1)],
        uses: vec![use_of(at, 1, bytes)],
        ..Recorded::default()
    }
}

/// The bytes received, by the steps and by the uses.
fn totals(recorded: &Recorded) -> [u64; 2] {
    [
        recorded.steps.iter().map(|own| own.bytes[1]).sum(),
        recorded.uses.iter().map(|own| own.bytes[1]).sum(),
    ]
}
