//! What `simulate` counts of a sample's own flows. Its batches take the place of replications.

use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::{Config, LinkId};
use sapor_core::wire::{Family, Flow};

use super::lane::Usage;
use super::outcome::{Fate, Tallies};
use super::playback::{Passage, Piece, Playback, Watcher};
use super::sample::{offsets, play};
use super::scenario::Scenario;
use crate::model::within;
use crate::planner::interval::{BATCHES, Evidence};
use crate::planner::trace::{Step, Trace};

/// The most steps of a scaled sample.
const MAX_STEPS: f64 = 5e7;
/// The most milliseconds from one copy of a sample to the next: enough to part their bursts, and not their busy hours.
const STAGGER: u32 = 300_000;

/// A flow, when it was last seen.
#[derive(Clone, Copy)]
struct Seen {
    fate: Fate,
    link: Option<LinkId>,
    /// Sending and receiving.
    times: [Option<Duration>; 2],
}

struct Counter<'a> {
    config: &'a Config,
    flows: Vec<Seen>,
    /// Of the batch in hand.
    tallies: Tallies,
}

impl Watcher for Counter<'_> {
    type Tag = u32;

    fn passed(&mut self, piece: &Piece<u32>, passage: Passage) -> Result<()> {
        let Passage { time, bytes, verdict, is_new } = passage;
        let Self { config, flows, tallies } = self;
        let (route, way) = (usize::from(piece.route), usize::from(piece.is_reply));
        let settings = &config.routes()[route];
        let flow = &mut flows[piece.tag as usize];
        if is_new {
            flow.fate = Fate::of(verdict, settings.default_links());
        }
        tallies.add(route, flow.fate, f64::from(is_new), 8.0 * bytes.len() as f64);
        let [old, last] = [std::mem::replace(&mut flow.link, verdict.link()), verdict.link()];
        let gaps = flow.times.map(|last| Some(time.saturating_sub(last?)));
        flow.times[way] = Some(time);
        let Some(link) = last else { return Ok(()) };
        let idle = config.flows().idle.max(piece.length.unwrap_or_default());
        let [sending, own] = [0, way].map(|way| gaps[way].filter(|&gap| gap <= idle));
        if let Some(old) = old.filter(|&old| old != link && sending.is_some()) {
            let is_back = settings.links_before(old).contains(&link);
            *(if is_back { &mut tallies.returned } else { &mut tallies.moved }) += 1.0;
        }
        let seconds = match piece.length {
            None => own.unwrap_or(config.budget().interval).as_secs_f64(),
            Some(whole) => whole.as_secs_f64() * bytes.len() as f64 / f64::from(piece.bytes),
        };
        tallies.usage[2 * link.index() + way].flow_seconds += seconds;
        Ok(())
    }
}

/// So many times the flows: staggered copies of the sample, and for a part of one, flows that are chosen by lot.
fn scaled(trace: &Trace, scale: f64, seed: u64) -> Result<Trace> {
    within("the scaled traffic's steps", scale * trace.steps.len() as f64, 0.0, MAX_STEPS)?;
    let mut random = Pcg64::seed_from_u64(seed);
    let (copies, end) = (scale.ceil() as u32, trace.period.end);
    let mut all =
        Trace { period: trace.period.clone(), is_thinned: trace.is_thinned, ..Trace::default() };
    for copy in 0..copies {
        let mut keep = |(&flow, &route): (&Flow, &u16)| {
            random.random_bool((scale - f64::from(copy)).min(1.0)).then(|| {
                let source = flow.family.join(flow.source ^ (u128::from(copy) * 0x9e37_79b9));
                all.flows.push(Flow { source: Family::split(source).1, ..flow });
                all.routes.push(route);
                all.flows.len() as u32 - 1
            })
        };
        let kept: Vec<Option<u32>> = trace.flows.iter().zip(&trace.routes).map(&mut keep).collect();
        let delay = copy * STAGGER.min(end / copies);
        for step in &trace.steps {
            let Some(flow) = kept[step.flow as usize] else { continue };
            let late = Step { millis: step.millis.saturating_add(delay), flow, ..*step };
            let wrapped = late.within(&(end..u32::MAX));
            all.steps.extend(late.within(&(0..end)));
            all.steps.extend(wrapped.map(|step| Step { millis: step.millis - end, ..step }));
        }
    }
    all.steps.sort_by_key(|step| step.millis);
    Ok(all)
}

pub(super) fn batches(scenario: &Scenario, trace: &Trace, scale: f64) -> Result<Vec<Tallies>> {
    let (config, settings) = (scenario.config(), &scenario.settings);
    let scaled = (scale != 1.0).then(|| scaled(trace, scale, settings.seed)).transpose()?;
    let trace = scaled.as_ref().unwrap_or(trace);
    let offsets = offsets(config, trace);
    let empty = || {
        let mut tallies = Tallies::new(config);
        tallies.usage = vec![Usage::default(); 2 * config.links().len()];
        tallies
    };
    // Batches are joined until they are independent.
    let independent = Evidence::of(trace).batches();
    let mut joined: Vec<Tallies> = std::iter::repeat_with(empty).take(independent).collect();
    for &offset in &offsets {
        let unseen = Seen { fate: Fate::Default, link: None, times: [None; 2] };
        let counter = Counter { config, flows: vec![unseen; trace.flows.len()], tallies: empty() };
        let count = |playback: &mut Playback<Counter<'_>>,
                     batch: Option<usize>,
                     length: Duration| {
            let mut tallies = std::mem::replace(&mut playback.watcher.tallies, empty());
            for (usage, lane) in tallies.usage.iter_mut().zip(playback.lanes.as_flattened()) {
                let (seconds, flow_seconds) = (length.as_secs_f64(), usage.flow_seconds);
                *usage = Usage { seconds, flow_seconds, ..lane.usage };
            }
            if let Some(batch) = batch {
                joined[batch * independent / BATCHES].join(&tallies, 1.0 / offsets.len() as f64);
            }
        };
        play(config, trace, &settings.failures, offset, counter, count)?;
    }
    Ok(joined)
}
