//! Condenses a capture into a profile's sample, in bounded memory.
//!
//! A small capture is kept whole. Of a large one, the largest flows are kept, as they make the load. Of the
//! others, one stands for each run of so many that began in a row, which keeps the bursts of arrivals. A flow's
//! life is kept in stretches, which are joined as far as the sample's size requires.

use std::ops::Range;

use ahash::HashMap;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::sample::{SLOT, Sample, SampledFlow, Stretch};
use sapor_core::engine::Key;

use super::grouping::Crossing;

/// Times are in milliseconds. A longer silence makes another flow. That is right for any `idle` and `pin` up to this.
const SILENCE: u32 = 60_000;
/// The most large flows, and as many small ones; and the most stretches beyond each flow's first.
const MAX_FLOWS: usize = 100_000;
const MAX_STRETCHES: usize = 600_000;

pub struct Sampler {
    /// Each with the time at which it ends so far.
    active: HashMap<(Key, bool), (SampledFlow, u32)>,
    finished: Vec<SampledFlow>,
    packets: u64,
    next_sweep: u32,
    /// The stretches that have been added since they were last joined.
    fresh: usize,
    /// The bytes that a stretch may be ahead of its flow, or behind.
    tolerance: f64,
    random: Pcg64,
}

fn size(flow: &SampledFlow) -> u64 {
    flow.stretches.iter().flat_map(|stretch| stretch.bytes).sum()
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            active: HashMap::default(),
            finished: Vec::new(),
            packets: 0,
            next_sweep: SILENCE,
            fresh: 0,
            tolerance: 0.0,
            random: Pcg64::seed_from_u64(0),
        }
    }
}

impl Sampler {
    pub fn add(&mut self, crossing: &Crossing) {
        let (now, length) = crossing.packet.millis();
        if now >= self.next_sweep {
            self.next_sweep = now.saturating_add(SILENCE / 4);
            self.finish_where(|end| now.saturating_sub(end) > SILENCE, 3 * MAX_FLOWS);
        }
        let is_elastic = crossing.outward.is_elastic();
        self.packets += 1;
        let new = || SampledFlow {
            number: self.packets,
            start: now,
            copies: 1,
            spread: 0,
            is_elastic,
            stretches: Vec::with_capacity(1),
        };
        let (flow, end) =
            self.active.entry((crossing.key, is_elastic)).or_insert_with(|| (new(), 0));
        *end = (now + length).max(*end);
        let is_alike = |last: &Stretch| {
            let own = if length == 0 { last.after + last.length } else { last.after };
            (flow.start + own) / SLOT == now / SLOT && (length == 0 || last.length == length)
        };
        if !flow.stretches.last().is_some_and(is_alike) {
            self.fresh += 1;
            let after = now - flow.start;
            flow.stretches.push(Stretch { after, length, parts: length + 1, bytes: [0; 2] });
        }
        if let Some(last) = flow.stretches.last_mut() {
            last.bytes[usize::from(crossing.is_download)] += u64::from(crossing.packet.bytes);
        }
        if self.fresh > 2 * MAX_STRETCHES {
            self.join_stretches();
        }
    }

    /// The sample, in which this period counts.
    pub fn finish(mut self, period: Range<u32>) -> Sample {
        self.finish_where(|_| true, 2 * MAX_FLOWS);
        self.join_stretches();
        Sample { period, flows: self.finished }
    }

    /// Ends some flows, and thins the ended ones if there are more than `most`.
    fn finish_where(&mut self, is_over: impl Fn(u32) -> bool, most: usize) {
        let over = self.active.extract_if(|_, (_, end)| is_over(*end));
        self.finished.extend(over.map(|(_, (flow, _))| flow));
        self.finished.sort_by_key(|flow| flow.number);
        if self.finished.len() > most {
            self.thin();
        }
    }

    fn thin(&mut self) {
        let own_size = |flow: &SampledFlow| if flow.copies == 1 { size(flow) } else { 0 };
        let mut sizes: Vec<u64> = self.finished.iter().map(own_size).collect();
        let threshold = *sizes.select_nth_unstable_by(MAX_FLOWS, |a, b| b.cmp(a)).1;
        let (mut kept, small): (Vec<_>, Vec<_>) =
            self.finished.drain(..).partition(|flow| own_size(flow) > threshold);
        let run = small.iter().map(|flow| flow.copies).sum::<u32>().div_ceil(MAX_FLOWS as u32);
        // The run that is being gathered, of each kind.
        let mut open: [Option<SampledFlow>; 2] = [None, None];
        for flow in small {
            let place = &mut open[usize::from(flow.is_elastic)];
            let joined = match place.take() {
                Some(earlier) => self.join_flows(earlier, flow),
                None => flow,
            };
            if joined.copies >= run { kept.push(joined) } else { *place = Some(joined) }
        }
        kept.extend(open.into_iter().flatten());
        kept.sort_by_key(|flow| flow.number);
        self.finished = kept;
    }

    /// One of the two, by lot, stands for both.
    fn join_flows(&mut self, earlier: SampledFlow, later: SampledFlow) -> SampledFlow {
        let SampledFlow { number, start, .. } = earlier;
        let copies = earlier.copies + later.copies;
        let spread = earlier.spread.max(later.start + later.spread - start);
        let chosen = if self.random.random_ratio(earlier.copies, copies) { earlier } else { later };
        SampledFlow { number, start, copies, spread, ..chosen }
    }

    fn join_stretches(&mut self) {
        self.fresh = 0;
        loop {
            let flows = self.active.values_mut().map(|(flow, _)| flow).chain(&mut self.finished);
            let extra: usize =
                flows.map(|flow| join(&mut flow.stretches, self.tolerance) - 1).sum();
            if extra <= MAX_STRETCHES {
                return;
            }
            self.tolerance = 1.5 * self.tolerance + 64.0;
        }
    }
}

/// Joins each stretch to the one before, while the flow stays within `tolerance` of that one's rate. Gives
/// the number that are left.
fn join(stretches: &mut Vec<Stretch>, tolerance: f64) -> usize {
    let mut ahead = [0.0; 2];
    stretches.dedup_by(|next, kept| {
        // Records may overlap.
        let end = (next.after + next.length).max(kept.after + kept.length);
        let added = f64::from(end / SLOT - (kept.after + kept.length) / SLOT).max(1.0);
        let gap = (added - f64::from(next.length / SLOT + 1)).max(0.0);
        let slots = f64::from(kept.length / SLOT + 1);
        let fits = (0..2).all(|way| {
            let rate = kept.bytes[way] as f64 / slots;
            ahead[way] += next.bytes[way] as f64 - rate * added;
            ahead[way].abs().max(rate * gap) <= tolerance
        });
        if fits {
            kept.length = end - kept.after;
            kept.parts = kept.parts.saturating_add(next.parts);
            kept.bytes = [0, 1].map(|way| kept.bytes[way] + next.bytes[way]);
        } else {
            ahead = [0.0; 2];
        }
        fits
    });
    stretches.shrink_to(2 * stretches.len());
    stretches.len()
}
