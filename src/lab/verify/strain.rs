//! Measured evidence that the machine could not keep up, and how much of a disagreement that can explain.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::setup::{GAP, IDLE, MEAN_DURATION};
use crate::{Forwarder, Node, Task};

/// A pause of this length shifts tokens noticeably, and one of twice the length ends live flows.
const STALL: Duration = IDLE.saturating_sub(GAP).checked_div(2).unwrap();
/// The mean time for which a flow holds its token.
const HOLDING: Duration = MEAN_DURATION.saturating_add(IDLE);
/// The tolerances allow for a wait that can misplace this share of the flows.
const HARMLESS_SHARE: f64 = 0.01;

/// How a run was disturbed.
#[derive(Clone, Default, Serialize)]
#[serde(transparent)]
pub(super) struct Strain {
    /// The evidence, in words, which is all that JSON has of it.
    pub notes: Vec<String>,
    /// Whether packets may have been lost, moved or reordered for it.
    #[serde(skip)]
    pub has_stalled: bool,
    /// The largest share of the flows that it may have put on another link.
    #[serde(skip)]
    pub share: f64,
}

/// A forwarder's wait for a processor, in the thread that had the most.
#[derive(Default)]
struct Wait {
    total: Duration,
    /// The most between each reading and the next.
    steps: Vec<Duration>,
}

/// A forwarder whose wait is being measured.
pub(super) struct Watched {
    forwarder: Forwarder,
    wait: Task<Wait>,
}

fn wait_of(pid: u32, stopped: &dyn Fn() -> bool) -> Wait {
    let first = waits_so_far(pid);
    let mut last = first.clone();
    let mut wait = Wait::default();
    while !stopped() {
        // The kernel counts a wait when it ends, so a stall shows whole in one reading.
        std::thread::sleep(STALL / 2);
        let now = waits_so_far(pid);
        let most_since = |before: &HashMap<String, Duration>| {
            let growth = now.iter().filter_map(|(name, wait)| wait.checked_sub(*before.get(name)?));
            growth.max().unwrap_or_default()
        };
        wait.total = wait.total.max(most_since(&first));
        wait.steps.push(most_since(&last));
        last = now;
    }
    wait
}

/// How long each thread has been ready but not running, and how long a hypervisor has withheld each core.
fn waits_so_far(pid: u32) -> HashMap<String, Duration> {
    let field = |line: &str, nth: usize| line.split(' ').nth(nth)?.parse::<u64>().ok();
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let threads = threads.filter_map(|thread| {
        let nanoseconds = field(&fs::read_to_string(thread.path().join("schedstat")).ok()?, 1)?;
        Some((thread.file_name().into_string().ok()?, Duration::from_nanos(nanoseconds)))
    });
    let machine = fs::read_to_string("/proc/stat").unwrap_or_default();
    let cores = machine.lines().skip(1).take_while(|line| line.starts_with("cpu"));
    let cores = cores.filter_map(|line| {
        Some((line.split(' ').next()?.to_owned(), Duration::from_millis(10 * field(line, 8)?)))
    });
    threads.chain(cores).collect()
}

impl Watched {
    /// Starts to measure the wait of the forwarder on a node.
    pub fn new(node: &Node, forwarder: Forwarder) -> Self {
        let pid = forwarder.pid();
        Self { forwarder, wait: node.namespace.spawn(move |stopped| Ok(wait_of(pid, stopped))) }
    }

    /// Ends the forwarder, after a run of some `length` whose sender was so `late` and whose receiver `missed` packets.
    pub fn stop(self, length: Duration, late: Duration, missed: u64) -> Result<Strain> {
        let overrun = self.forwarder.stop()?.drops.get("receive_queue_full").copied().unwrap_or(0);
        let wait = self.wait.stop()?;
        // After any of these, the traffic that was seen is not the traffic that was planned.
        let breakdowns = [
            (late > STALL).then(|| format!("the sender fell {} ms behind", late.as_millis())),
            (missed > 0).then(|| format!("the receiver missed {missed} packets")),
            (overrun > 0).then(|| format!("the forwarder had no time for {overrun} packets")),
        ];
        let mut notes: Vec<String> = breakdowns.into_iter().flatten().collect();
        let mut share: f64 = if notes.is_empty() { 0.0 } else { f64::INFINITY };
        let stalls = wait.steps.iter().filter(|&&step| step > STALL).count() as u32;
        let has_stalled = !notes.is_empty() || stalls > 0;
        let seconds = wait.steps.iter().map(Duration::as_secs_f64);
        let squares = seconds.clone().map(|step| step * step).sum();
        // The length of the wait that a moment of waiting is part of, on average.
        let usual_seconds = sapor_plan::model::share(squares, seconds.sum());
        // Waits shift the shares by no more than their part of the run, or than a usual one's part of a holding time.
        // A stall can also end every flow that is under way.
        let disturbed =
            wait.total.div_duration_f64(length).min(usual_seconds / HOLDING.as_secs_f64())
                + (HOLDING * stalls).div_duration_f64(length);
        if disturbed > HARMLESS_SHARE || stalls > 0 {
            share = share.max(disturbed);
            let total = wait.total.as_millis();
            let longest = wait.steps.iter().max().map_or(0, Duration::as_millis);
            notes.push(format!(
                "the forwarder waited {total} ms for a processor, up to {longest} ms at a time"
            ));
        }
        Ok(Strain { notes, has_stalled, share })
    }
}

impl Strain {
    /// That of runs whose figures are averaged.
    pub fn of_all<'a>(mut runs: impl ExactSizeIterator<Item = &'a Self> + Clone) -> Self {
        Self {
            notes: runs.clone().flat_map(|run| run.notes.clone()).collect(),
            share: runs.clone().map(|run| run.share).sum::<f64>() / runs.len() as f64,
            has_stalled: runs.any(|run| run.has_stalled),
        }
    }
}
