//! One run of a sample's flows. A plan and `simulate` both go by this, which is why they agree.

use std::time::Duration;

use anyhow::Result;

use super::failure::Failure;
use super::playback::Playback;
use super::queue::USUAL_QUEUE;
use crate::config::{Config, LinkId};
use crate::engine::live::Origin;
use crate::engine::{Packet, Verdict};
use crate::plan::interval::{BATCHES, batches};
use crate::plan::observed::Observed;
use crate::plan::trace::{Step, Trace};

/// The runs of a thinned sample.
const PHASES: u32 = 4;

/// What became of a step.
pub(super) struct Played {
    pub step: Step,
    /// The one that it counts in, unless it only fills the links.
    pub batch: Option<usize>,
    /// If it placed its flow.
    pub verdict: Option<Verdict>,
    pub link: Option<LinkId>,
}

/// Which large flows overflow hangs on the smallest details, and a thinned sample has not kept those. So it is
/// played at several offsets from the ticks.
pub(super) fn offsets(config: &Config, trace: &Trace) -> Vec<Duration> {
    let runs = if trace.is_thinned { PHASES } else { 1 };
    (0..runs).map(|run| config.budget().interval / PHASES * run).collect()
}

pub(super) fn play(
    config: &Config,
    trace: &Trace,
    failures: &[Failure],
    offset: Duration,
    mut watch: impl FnMut(Played),
) -> Result<Observed> {
    let time = |millis: u32| offset + Duration::from_millis(millis.into());
    // Entries come back into use a tick late, so a flow may need two.
    let config =
        config.for_one_worker(None, config.flows().max.min(2 * trace.flows.len() as u32 + 64));
    let mut playback = Playback::new(&config, failures, USUAL_QUEUE, time(trace.period.start))?;
    playback.schedule.extend(trace.ticks.iter().rev());
    let mut so_far: Vec<Observed> = Vec::new();
    for (batch, (end, steps)) in batches(trace).enumerate() {
        for &step in steps {
            // Its first packet came somewhere within that millisecond.
            playback.advance(time(step.millis) + Duration::from_micros(500));
            let flow = trace.flows[step.flow as usize];
            let route = trace.routes[step.flow as usize];
            let origin = Origin::Route(route);
            let [sent, received] = step.bytes;
            let sent =
                (sent > 0).then(|| playback.send(route, Packet::new(flow, sent).from(origin)));
            let mut link = sent.and_then(|(verdict, _)| verdict.link());
            let reply = Packet::new(flow.reversed(), received).from(origin);
            match link {
                _ if received == 0 => {}
                Some(link) => playback.receive_by(route, link, reply),
                None => link = playback.receive(route, reply),
            }
            let verdict = sent.and_then(|(verdict, is_new)| is_new.then_some(verdict));
            let batch = (step.millis >= trace.period.start).then_some(batch);
            watch(Played { step, batch, verdict, link });
        }
        let seconds = f64::from(end - trace.period.start) / 1e3;
        so_far.push(Observed { seconds, ..playback.observed.clone() });
    }
    let observed = playback.finish(time(trace.period.end));
    so_far[BATCHES - 1] = observed.clone();
    Ok(Observed { so_far, ..observed })
}
