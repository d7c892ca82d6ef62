//! One run of a sample's flows, batch by batch.

use std::time::Duration;

use anyhow::Result;
use sapor_core::config::Config;

use super::failure::Failure;
use super::playback::{Piece, Playback, Watcher};
use crate::planner::interval::{BATCHES, batches};
use crate::planner::trace::{Step, Trace};
use crate::queue::USUAL_QUEUE;

/// The runs of a thinned sample.
const PHASES: u32 = 4;

/// Which large flows overflow hangs on the smallest details, and a thinned sample has not kept those. So it is
/// played at several offsets from the ticks.
pub(super) fn offsets(config: &Config, trace: &Trace) -> Vec<Duration> {
    let runs = if trace.is_thinned { PHASES } else { 1 };
    (0..runs).map(|run| config.budget().interval / PHASES * run).collect()
}

/// The watcher is given each piece's position among the trace's flows. At the end of the warm-up and of each batch,
/// `count` is given the playback, with the counts of that time alone, and the batch's number and length.
pub(super) fn play<W: Watcher<Tag = u32>>(
    config: &Config,
    trace: &Trace,
    failures: &[Failure],
    offset: Duration,
    watcher: W,
    mut count: impl FnMut(&mut Playback<W>, Option<usize>, Duration),
) -> Result<()> {
    let length = |millis: u32| Duration::from_millis(millis.into());
    // Entries come back into use a tick late, so a flow may need two.
    let config =
        config.for_one_worker(None, config.flows().max.min(2 * trace.flows.len() as u32 + 64));
    let mut playback = Playback::new(&config, failures, USUAL_QUEUE, watcher)?;
    for (number, (time, steps)) in batches(trace).enumerate() {
        for &Step { millis, length: own, flow, bytes } in steps {
            let mut link = None;
            for (is_reply, bytes) in [false, true].into_iter().zip(bytes).filter(|way| way.1 > 0) {
                let piece = Piece {
                    route: trace.routes[flow as usize],
                    outward: trace.flows[flow as usize],
                    is_reply,
                    bytes,
                    // It began somewhere within that millisecond.
                    start: offset + length(millis) + Duration::from_micros(500),
                    length: (own > 0).then(|| length(own)),
                    is_single: false,
                    tag: flow,
                };
                link = playback.play(&piece, link)?;
            }
        }
        match number {
            BATCHES => playback.finish(offset + length(time.end))?,
            _ => playback.advance(offset + length(time.end))?,
        }
        count(&mut playback, number.checked_sub(1), length(time.len() as u32));
        playback.clear();
    }
    Ok(())
}
