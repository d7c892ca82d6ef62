//! Traffic in memory, to be played many times: each flow's bytes in each of the budget's intervals, or in each
//! of its records. The engine makes the same of that as of the packets themselves.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::sample::{Sample, SampledFlow, Stretch};
use sapor_core::engine::Key;
use sapor_core::wire::{Family, Flow, protocol};

use super::grouping::Crossing;

/// A step takes 20 bytes and a flow 50, so these make 900 MB.
const MAX_STEPS: usize = 25_000_000;
const MAX_FLOWS: usize = 8_000_000;
/// Times are in milliseconds. So much is played before the period that counts, to fill the links.
const WARM_UP: u32 = 60_000;
/// A flow that is silent for so long is listed anew, which changes no result.
const FORGOTTEN_AFTER: u32 = 30_000;

/// What one flow carried in one interval, from its first packet there; or evenly over the `length` of a record.
#[derive(Clone, Copy)]
pub struct Step {
    pub millis: u32,
    pub length: u32,
    /// Its position in [`Trace::flows`].
    pub flow: u32,
    /// Sent and received.
    pub bytes: [u32; 2],
}

impl Step {
    pub fn end(self) -> u32 {
        self.millis.saturating_add(self.length)
    }

    /// Its part within a time.
    pub fn within(self, time: &Range<u32>) -> Option<Self> {
        if self.length == 0 {
            return time.contains(&self.millis).then_some(self);
        }
        let millis = self.millis.max(time.start);
        let length = self.end().min(time.end).checked_sub(millis).filter(|&length| length > 0)?;
        let part = |all: u32| (u64::from(all) * u64::from(length)).div_ceil(self.length.into());
        Some(Self { millis, length, bytes: self.bytes.map(|all| part(all) as u32), ..self })
    }

    /// Both ways together.
    pub fn size(self) -> f64 {
        self.bytes.into_iter().map(f64::from).sum()
    }
}

#[derive(Default)]
pub struct Trace {
    /// In order of time.
    pub steps: Vec<Step>,
    /// Each flow as it goes out, and the number of its route.
    pub flows: Vec<Flow>,
    pub routes: Vec<u16>,
    /// The time that counts.
    pub period: Range<u32>,
    /// Whether some of the flows only stand for the real ones.
    pub is_thinned: bool,
}

fn ensure_room(steps: u64, flows: u64) -> Result<()> {
    ensure!(
        steps <= MAX_STEPS as u64 && flows <= MAX_FLOWS as u64,
        "the traffic is past the limit of {MAX_FLOWS} flows, which may be active in {MAX_STEPS} intervals in all"
    );
    Ok(())
}

impl Trace {
    /// A sample's flows, on a route that holds `to`.
    pub fn of_sample(sample: &Sample, route: u16, to: IpAddr) -> Result<Self> {
        ensure_room(0, sample.flows.iter().map(|flow| u64::from(flow.copies)).sum())?;
        let mut trace = Self { is_thinned: sample.is_thinned(), ..Self::default() };
        let (family, destination) = Family::split(to);
        let to = Flow { family, destination, ports: [1, 1], ..Flow::default() };
        let mut random = Pcg64::seed_from_u64(0);
        // Identical flows that begin together would make a lump, so each copy is like one of the next that have copies.
        let small: Vec<&SampledFlow> = sample.flows.iter().filter(|flow| flow.copies > 1).collect();
        let mut place = 0;
        for sampled in &sample.flows {
            for copy in 0..sampled.copies as usize {
                let like =
                    if sampled.copies > 1 { small[(place + copy) % small.len()] } else { sampled };
                let protocol = if like.is_elastic { protocol::TCP } else { protocol::UDP };
                let flow = trace.flows.len() as u32;
                trace.flows.push(Flow { source: flow.into(), protocol, ..to });
                let delay = match copy {
                    0 => 0,
                    1 => sampled.spread,
                    _ => random.random_range(0..=sampled.spread),
                };
                let start = u64::from(sampled.start) + u64::from(delay);
                for stretch in &like.stretches {
                    let steps = steps(stretch, start, flow);
                    ensure_room((trace.steps.len() + steps.len()) as u64, 0)?;
                    trace.steps.extend(steps);
                }
            }
            place += usize::from(sampled.copies > 1);
        }
        trace.routes = vec![route; trace.flows.len()];
        trace.steps.sort_unstable_by_key(|step| (step.millis, step.flow));
        Ok(trace.within(sample.period.clone()))
    }

    /// Only a period, and its warm-up.
    fn within(mut self, period: Range<u32>) -> Self {
        let skipped = period.start.saturating_sub(WARM_UP);
        let kept = self.steps.into_iter().filter_map(|step| step.within(&(skipped..period.end)));
        self.steps = kept.map(|step| Step { millis: step.millis - skipped, ..step }).collect();
        Self { period: period.start - skipped..period.end - skipped, ..self }
    }

    pub fn has_requests(&self) -> bool {
        self.steps.iter().any(|step| step.bytes[0] > 0)
    }

    /// The bits a second in its period, both ways together.
    pub fn load(&self) -> f64 {
        let counted = self.steps.iter().filter_map(|step| step.within(&self.period));
        counted.map(Step::size).sum::<f64>() * 8e3 / self.period.len() as f64
    }
}

/// A stretch of the flow with this number, which began at `start`.
fn steps(stretch: &Stretch, start: u64, flow: u32) -> impl ExactSizeIterator<Item = Step> {
    let &Stretch { after, length, parts, bytes } = stretch;
    let (parts, gaps, each) = if stretch.is_steady() {
        let parts = bytes[0].max(bytes[1]).div_ceil(1 << 30).max(1) as u32;
        (parts, parts, (length / parts).max(1))
    } else {
        (parts, parts.max(2) - 1, 0)
    };
    let before =
        move |whole: u64, part: u32| (u128::from(whole) * u128::from(part)).div_ceil(parts.into());
    (0..parts).map(move |part| {
        let time = start + u64::from(after) + u64::from(length) * u64::from(part) / u64::from(gaps);
        let bytes = bytes.map(|whole| {
            (before(whole, part + 1) - before(whole, part)).try_into().unwrap_or(u32::MAX)
        });
        Step { millis: time.try_into().unwrap_or(u32::MAX), length: each, flow, bytes }
    })
}

/// Makes a trace of a capture.
#[derive(Default)]
pub struct Recorder {
    trace: Trace,
    interval: u32,
    /// Each flow's latest step, and when its steps end. Under a wide key, what is elastic is a flow apart.
    latest: HashMap<(Key, bool), (u32, u32)>,
    next_sweep: u32,
}

impl Recorder {
    /// For a budget with this interval.
    pub fn new(interval: Duration) -> Self {
        Self { interval: interval.as_millis() as u32, ..Self::default() }
    }

    pub fn add(&mut self, crossing: &Crossing) -> Result<()> {
        let Trace { steps, flows, routes, .. } = &mut self.trace;
        let (now, length) = crossing.packet.millis();
        if now >= self.next_sweep {
            self.next_sweep = now.saturating_add(FORGOTTEN_AFTER);
            self.latest.retain(|_, (_, end)| now.saturating_sub(*end) < FORGOTTEN_AFTER);
        }
        let way = usize::from(crossing.is_download);
        let key = (crossing.key, crossing.outward.is_elastic());
        let (latest, end) = self.latest.entry(key).or_insert((u32::MAX, 0));
        *end = (now + length).max(*end);
        let known = steps.get_mut(*latest as usize);
        let flow = known.as_ref().map_or(flows.len() as u32, |step| step.flow);
        if let Some(step) = known.filter(|step| step.millis / self.interval == now / self.interval)
            && length == 0
            && let Some(sum) = step.bytes[way].checked_add(crossing.packet.bytes)
            // A flow is placed when it first sends, which may be after a reply has come.
            && (crossing.is_download || step.bytes[0] > 0)
        {
            step.bytes[way] = sum;
            return Ok(());
        }
        if flow as usize == flows.len() {
            flows.push(crossing.outward);
            routes.push(crossing.route);
        }
        let mut bytes = [0; 2];
        bytes[way] = crossing.packet.bytes;
        *latest = steps.len() as u32;
        steps.push(Step { millis: now, length, flow, bytes });
        ensure_room(steps.len() as u64, flows.len() as u64)
    }

    pub fn finish(self, period: Range<u32>) -> Trace {
        self.trace.within(period)
    }
}
