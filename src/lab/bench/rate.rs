//! Packets a second round the loop.
//!
//! The caller pins everything to one core for each worker, or the kernel's share of the work would drift to another
//! and double the figure.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sapor_linux::io::xdp::coalesce::Pollers;

use super::circuit::{Injector, Loop};
use super::contender::Quirk;
use super::cores;
use super::generator::HEAD;
use super::rig::{PATIENCE, Rig};

const WARM_UP: Duration = Duration::from_millis(50);
const MEASURE: Duration = Duration::from_millis(200);
/// About so many packets are in the loop: enough to last between the injector's visits, so that the
/// forwarder never waits for it.
pub const CIRCLING: u64 = 500;
/// So many fit a veth's ring of 256, even when most are near their end.
const CIRCLING_IN_A_RING: u64 = 100;
pub const VISIT_EVERY: Duration = Duration::from_millis(10);
/// Flows are made known so many at a time, which that ring holds too.
const BATCH: usize = 200;
/// The TTL of a packet that makes its flow known. It crosses three times, as a flow's first packets are not offloaded.
const INTRODUCTION: u8 = 4;
/// Flows are sent round again while more of them get offloaded by it, up to so many times.
const PASSES: usize = 4;

/// One turn's packets a second, for frames that take turns among these sizes.
pub fn measure(rig: &mut Rig<Loop>, sizes: &[usize]) -> Result<f64> {
    let is_first = rig.rested_since.is_none();
    if !rig.job.remembers() && (is_first || rig.contender.has(Quirk::KeepsFlows)) {
        send_every_flow(rig, u8::MAX)?;
    } else if is_first && rig.contender.has(Quirk::KeepsFlows) {
        introduce(rig)?;
        saturate(rig, sizes)?;
    }
    let rate = saturate(rig, sizes)?;
    if rig.job.remembers() {
        count_offloaded(rig)?;
    }
    Ok(rate)
}

fn send_every_flow(rig: &mut Rig<Loop>, ttl: u8) -> Result<()> {
    let flows = rig.job.flows().count as usize;
    let injector = &mut rig.wiring.injectors[0];
    (0..flows).step_by(BATCH).try_for_each(|sent| {
        injector.inject_plain(BATCH.min(flows - sent), &[HEAD], ttl)?;
        injector.drain()
    })
}

/// Makes every flow known, and lets the contender offload all that it will.
fn introduce(rig: &mut Rig<Loop>) -> Result<()> {
    let flows = rig.job.flows().count;
    let mut offloaded = 0;
    for _ in 0..PASSES {
        send_every_flow(rig, INTRODUCTION)?;
        let before = std::mem::replace(&mut offloaded, count_offloaded(rig)?);
        if offloaded.saturating_sub(before).min(flows.saturating_sub(offloaded)) <= flows / 100 {
            break;
        }
    }
    Ok(())
}

/// Checks that a sapor knows all of the job's flows and no others, and gives how many of them it has offloaded.
fn count_offloaded(rig: &Rig<Loop>) -> Result<u32> {
    let flows = rig.job.flows().count;
    let start = Instant::now();
    // Its status is as of its last tick.
    while let Some(census) = rig.census()? {
        if census.flows == flows {
            return Ok(census.offloaded_flows);
        }
        ensure!(start.elapsed() < PATIENCE, "it knows {} flows of {flows}", census.flows);
        sleep(VISIT_EVERY);
    }
    Ok(0)
}

/// The rate of a full loop. The kernel may forward inside an injector's `send`, so each core has one.
fn saturate(rig: &mut Rig<Loop>, sizes: &[usize]) -> Result<f64> {
    let is_in_a_ring = rig.contender.has(Quirk::RedirectsAtXdp);
    if is_in_a_ring {
        await_polling_by_frame(rig)?;
    }
    let circling = if is_in_a_ring { CIRCLING_IN_A_RING } else { CIRCLING };
    let (injectors, cores) = (&mut rig.wiring.injectors, cores::allowed()?);
    let rates = std::thread::scope(|scope| {
        let threads = injectors.iter_mut().zip(cores).map(|(injector, core)| {
            scope.spawn(move || {
                cores::pin(&[core])?;
                observe(injector, |injector, arrived| top_up(injector, arrived, circling, sizes))
            })
        });
        let ends = threads.collect::<Vec<_>>().into_iter().map(|thread| thread.join());
        ends.map(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect::<Result<Vec<f64>>>()
    })?;
    injectors[0].drain()?;
    // Each has watched the same counter.
    Ok(rates.iter().sum::<f64>() / rates.len() as f64)
}

/// Fills the loop, and leaves the core to the forwarder if it has work.
fn top_up(injector: &mut Injector, arrived: u64, circling: u64, sizes: &[usize]) -> Result<()> {
    // The arrivals that they have still to make, being halfway on average.
    let outstanding = circling / 2 * u64::from(u8::MAX);
    let start = Instant::now();
    while injector.due() < arrived + outstanding && start.elapsed() < VISIT_EVERY {
        injector.inject_roaming(sizes)?;
    }
    // The kernel may do its forwarding inside `send`, and then leaves nothing outstanding.
    if injector.due() > injector.arrivals()? + outstanding / 2 {
        sleep(VISIT_EVERY);
    }
    Ok(())
}

/// The rate of arrivals after the warm-up, while `visit` is called again and again with their count.
pub fn observe(
    injector: &mut Injector,
    visit: impl Fn(&mut Injector, u64) -> Result<()>,
) -> Result<f64> {
    let start = Instant::now();
    let mut warm = None;
    loop {
        let arrived = injector.arrivals()?;
        let now = start.elapsed();
        if now >= WARM_UP {
            let (arrived_then, then) = *warm.get_or_insert((arrived, now));
            if now >= then + MEASURE {
                return Ok((arrived - arrived_then) as f64 / (now - then).as_secs_f64());
            }
        }
        visit(injector, arrived)?;
    }
}

/// A busy `xdp` leaves veth polled by a timer for a moment. That would flatter offloaded flows by half, and delay a
/// lone packet.
pub(super) fn await_polling_by_frame(rig: &Rig<Loop>) -> Result<()> {
    let node = &rig.forwarder;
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
