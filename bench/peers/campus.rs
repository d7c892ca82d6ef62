//! The main job whole: the highest load of the campus workload that is carried without loss, while it overflows.
//!
//! Flows have the workload's arrivals, sizes and rates, and are sent as UDP from the client. A lower load is the same
//! trace with fewer of its flows, and the highest is found by bisection, as in RFC 2544. Nothing is pinned.

use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sapor_core::units::Rate;
use sapor_core::wire::ETHERNET;
use sapor_lab::bench::generator;
use sapor_lab::bench::rig::Rig;
use sapor_plan::workload::{Traffic, Workload};

use crate::common::scattered;
use crate::line::{Fork, Sink};

/// The bits a second between which the search is, and its steps, which leave it within 6%.
const LOADS: [f64; 2] = [375e6, 12e9];
const STEPS: usize = 6;
/// By then the flows that were under way at the workload's start have all resumed.
const SKIPPED: Duration = Duration::from_secs(10);
/// Flows join over this time, and a trial goes on for a second more.
const RAMP: Duration = Duration::from_millis(500);
const TRIAL: Duration = Duration::from_millis(1500);
/// A forwarder that works inside the generator's `send` loses nothing, and makes it late.
const LATEST: Duration = Duration::from_millis(30);
const BATCH: usize = 64;
const DRAIN: Duration = Duration::from_millis(100);

struct Packet {
    at: Duration,
    flow: u32,
    /// Its flow is part of the loads above this one.
    least_load: f32,
    bytes: u16,
}

/// At the highest load.
static TRACE: LazyLock<Vec<Packet>> = LazyLock::new(|| {
    let load = Rate::from_bits_per_second(LOADS[1]);
    let campus = Traffic::Campus { load, peak: Rate::from_bits_per_second(2e6) };
    let workload = Workload::new(Vec::new(), (SKIPPED + TRIAL).as_secs() + 1).with(campus);
    let mut draw = scattered(u32::MAX);
    let mut trace = Vec::new();
    for (flow, connection) in (0..).zip(workload.connections(1)) {
        let least_load = (LOADS[1] * f64::from(draw()) / f64::from(u32::MAX)) as f32;
        trace.extend(connection.datagrams().filter_map(|(after, bytes)| {
            let at = (connection.start + after).checked_sub(SKIPPED).filter(|&at| at < TRIAL)?;
            Some(Packet { at, flow, least_load, bytes: bytes as u16 })
        }));
    }
    trace.sort_by_key(|packet| packet.at);
    trace
});

/// One turn's highest bits a second, or zero if even the lowest was not carried.
pub fn measure(rig: &mut Rig<Fork>) -> Result<f64> {
    let [mut low, mut high] = LOADS;
    let mut highest = 0.0;
    for _ in 0..STEPS {
        let load = (low * high).sqrt();
        match trial(&mut rig.wiring, load)? {
            Some(carried) => (low, highest) = (load, carried),
            None => high = load,
        }
    }
    Ok(highest)
}

/// The bits a second that were sent after the ramp, if all came through in time.
fn trial(Fork { line, spare }: &mut Fork, load: f64) -> Result<Option<f64>> {
    let has_joined = |packet: &&Packet| {
        f64::from(packet.least_load) < load * packet.at.div_duration_f64(RAMP).min(1.0)
    };
    let packets: Vec<&Packet> = TRACE.iter().filter(has_joined).collect();
    let sinks = [Sink::new(&line.server)?, Sink::new(spare)?];
    // No flow of an earlier trial comes again.
    let first_flow = line.generator.sent % (1 << 30);
    let mut rest = &packets[..];
    let start = Instant::now();
    while let Some(next) = rest.first().filter(|_| start.elapsed() < TRIAL + LATEST) {
        sleep(next.at.saturating_sub(start.elapsed()));
        let now = start.elapsed();
        let due = rest.iter().take(BATCH).take_while(|packet| packet.at <= now).count();
        let frames = rest[..due].iter().map(|packet| {
            let flow = first_flow + u64::from(packet.flow);
            generator::Packet::new(flow, ETHERNET + usize::from(packet.bytes))
        });
        if line.generator.offer(&frames.collect::<Vec<_>>())? < due {
            break;
        }
        rest = &rest[due..];
    }
    sleep(DRAIN);
    let [on_default, overflowed] = [sinks[0].count()?, sinks[1].count()?];
    if !rest.is_empty() || on_default + overflowed != packets.len() as u64 {
        return Ok(None);
    }
    ensure!(on_default > 0 && overflowed > 0, "one link carried everything");
    let scored = packets.iter().filter(|packet| packet.at >= RAMP);
    let bytes: f64 = scored.map(|packet| f64::from(packet.bytes)).sum();
    Ok(Some(8.0 * bytes / (TRIAL - RAMP).as_secs_f64()))
}
