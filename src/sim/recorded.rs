//! What `simulate` counts of a sample's own flows. Its batches take the place of replications.

use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use super::failure::slowed_to;
use super::outcome::{Fate, Tallies};
use super::pipe::Usage;
use super::queue::{Queue, USUAL_QUEUE};
use super::sample::{Played, offsets, play};
use super::scenario::Scenario;
use crate::config::LinkId;
use crate::model::within;
use crate::plan::interval::{BATCHES, Evidence};
use crate::plan::trace::{Step, Trace};
use crate::wire::{Family, Flow};

/// The most steps of a scaled sample.
const MAX_STEPS: f64 = 5e7;
/// The most milliseconds from one copy of a sample to the next: enough to part their bursts, and not their busy hours.
const STAGGER: u64 = 300_000;

/// A flow, when it was last seen.
#[derive(Clone, Copy)]
struct Seen {
    fate: Fate,
    link: Option<LinkId>,
    /// Sending and receiving.
    millis: [Option<u32>; 2],
}

/// One direction of a link. Its load is taken over each second, as a replay takes it.
#[derive(Default)]
struct Lane {
    queue: Queue,
    target: f64,
    /// The second in hand and the interval, by their starts, each with its bits.
    second: (u32, f64),
    interval: (u32, f64),
}

impl Lane {
    fn carry(&mut self, millis: u32, interval: u32, bits: f64, usage: &mut Usage) {
        let [second, start] = [1000, interval].map(|length| millis - millis % length);
        let before = if self.second.0 == second { self.second.1 } else { 0.0 };
        let after = before + bits;
        self.second = (second, after);
        usage.bits += bits;
        usage.bits_above += (after - before.max(self.target)).max(0.0);
        usage.seconds_above += f64::from(before <= self.target && after > self.target);
        if self.interval.0 != start {
            let time = |millis: u32| Duration::from_millis(millis.into());
            let (last, bits) = std::mem::replace(&mut self.interval, (start, 0.0));
            usage.bits_lost += 8.0 * self.queue.pour(time(last + interval), bits / 8.0);
            self.queue.pour(time(start), 0.0);
        }
        self.interval.1 += bits;
    }
}

/// So many times the flows: staggered copies of the sample, and for a part of one, flows that are chosen by lot.
fn scaled(trace: &Trace, scale: f64, seed: u64) -> Result<Trace> {
    within("the scaled traffic's steps", scale * trace.steps.len() as f64, 0.0, MAX_STEPS)?;
    let mut random = Pcg64::seed_from_u64(seed);
    let (copies, end) = (scale.ceil() as u64, u64::from(trace.period.end));
    let mut all =
        Trace { period: trace.period.clone(), is_thinned: trace.is_thinned, ..Trace::default() };
    for copy in 0..copies {
        let mut keep = |(&flow, &route): (&Flow, &u16)| {
            random.random_bool((scale - copy as f64).min(1.0)).then(|| {
                let source = flow.family.join(flow.source ^ u128::from(copy * 0x9e37_79b9));
                all.flows.push(Flow { source: Family::split(source).1, ..flow });
                all.routes.push(route);
                all.flows.len() as u32 - 1
            })
        };
        let kept: Vec<Option<u32>> = trace.flows.iter().zip(&trace.routes).map(&mut keep).collect();
        let delay = copy * STAGGER.min(end / copies);
        all.steps.extend(trace.steps.iter().filter_map(|step| {
            let millis = ((u64::from(step.millis) + delay) % end) as u32;
            Some(Step { millis, flow: kept[step.flow as usize]?, ..*step })
        }));
    }
    all.steps.sort_by_key(|step| step.millis);
    Ok(all)
}

pub(super) fn batches(scenario: &Scenario, trace: &Trace, scale: f64) -> Result<Vec<Tallies>> {
    let Scenario { config, settings, .. } = scenario;
    let scaled = (scale != 1.0).then(|| scaled(trace, scale, settings.seed)).transpose()?;
    let trace = scaled.as_ref().unwrap_or(trace);
    let offsets = offsets(config, trace);
    let runs = offsets.len() as f64;
    let seconds = runs * trace.period.len() as f64 / 1e3 / BATCHES as f64;
    // Batches are joined until they are independent.
    let independent = Evidence::of(trace).batches();
    let joined = |batch: usize| batch * independent / BATCHES;
    let empty = |number: usize| {
        let parts = (0..BATCHES).filter(|&batch| joined(batch) == number).count();
        let usage = Usage { seconds: seconds * parts as f64, ..Usage::default() };
        let mut tallies = Tallies::new(config);
        tallies.usage = vec![usage; 2 * config.links().len()];
        tallies
    };
    let mut batches: Vec<Tallies> = (0..independent).map(empty).collect();
    let [idle, interval] =
        [config.flows().idle, config.budget().interval].map(|time| time.as_millis() as u32);
    for offset in offsets {
        let lanes = config.links().iter().flat_map(|link| {
            let targets = [Some(link.target), link.download_target()];
            Queue::pair(link, USUAL_QUEUE).into_iter().zip(targets).map(|(queue, target)| {
                let target = target.map_or(f64::INFINITY, |rate| rate.bits_per_second());
                Lane { queue, target, ..Lane::default() }
            })
        });
        let mut lanes: Vec<Lane> = lanes.collect();
        let unseen = Seen { fate: Fate::Default, link: None, millis: [None; 2] };
        let mut flows = vec![unseen; trace.flows.len()];
        play(
            config,
            trace,
            &settings.failures,
            offset,
            |Played { step, batch, verdict, link }| {
                let route = usize::from(trace.routes[step.flow as usize]);
                let chain = &config.routes()[route].links;
                let flow = &mut flows[step.flow as usize];
                let before = *flow;
                flow.fate = verdict.map_or(flow.fate, |verdict| Fate::of(verdict, chain[0]));
                flow.link = link;
                flow.millis = [0, 1]
                    .map(|way| (step.bytes[way] > 0).then_some(step.millis).or(before.millis[way]));
                let Some(tallies) = batch.map(|batch| &mut batches[joined(batch)]) else { return };
                let bits = step.bytes.map(|bytes| 8.0 * f64::from(bytes));
                let placed = f64::from(verdict.is_some());
                tallies.add(route, flow.fate, placed / runs, (bits[0] + bits[1]) / runs);
                let Some(link) = link else { return };
                let gaps =
                    before.millis.map(|last| Some(step.millis - last?).filter(|&gap| gap <= idle));
                if let Some(old) = before.link.filter(|&old| old != link && gaps[0].is_some()) {
                    let is_back = chain.iter().find(|own| [old, link].contains(own)) == Some(&link);
                    let count = if is_back { &mut tallies.returned } else { &mut tallies.moved };
                    *count += u64::from(offset.is_zero());
                }
                for way in (0..2).filter(|&way| step.bytes[way] > 0) {
                    let at = 2 * link.index() + way;
                    let now = Duration::from_millis(step.millis.into());
                    lanes[at].queue.slow_to(slowed_to(&settings.failures, link, now));
                    lanes[at].carry(step.millis, interval, bits[way], &mut tallies.usage[at]);
                    tallies.usage[at].flow_seconds +=
                        f64::from(gaps[way].unwrap_or(interval)) / 1e3;
                }
            },
        )?;
    }
    Ok(batches)
}
