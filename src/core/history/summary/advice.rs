//! Whether another target on the default links would have been cheaper or better.
//!
//! A step shows bytes and not flows, so it cannot say where each flow would have gone. It does give bounds. A higher
//! target wins back only overflow, and no more of it than the default links had capacity to spare at the time. A lower
//! one helps only while a default link suffers from its load, and a later link has room.

use std::collections::BTreeMap;

use chrono::TimeZone;
use itertools::{Itertools, iproduct};
use serde::Serialize;

use super::Question;
use super::states::States;
use crate::history::{Reason, Recorded, Step, Terms};

/// A link suffers if its probes lose this share, or take so many seconds longer than at best.
const LOSS: f64 = 0.01;
const DELAY: f64 = 0.03;

#[derive(Debug, Default, Serialize)]
pub struct Advice {
    pub default_links: Vec<String>,
    /// What the metered links carried because earlier ones were full.
    pub overflow_bytes: u64,
    /// The most of that which any higher target could have saved.
    pub avoidable_bytes: u64,
    pub avoidable_cost: Option<f64>,
    /// The length of the steps in which a lower target might have helped. There is none without probes.
    pub congested_seconds: Option<u64>,
}

impl<Zone: TimeZone> Question<Zone> {
    /// There is none unless a metered link comes after default ones.
    pub(super) fn advice(&self, recorded: &Recorded, states: &States) -> Option<Advice> {
        let steps = self.steps(recorded);
        // A link that has been removed or renamed keeps its terms.
        let is_in_use = |terms: &&Terms| steps.iter().any(|step| step.link == terms.link);
        let (defaults, mut metered): (Vec<_>, Vec<_>) =
            recorded.links.iter().filter(is_in_use).partition(|terms| terms.is_default);
        metered.retain(|terms| self.tariff(terms).is_metered());
        // What comes back to a default link is paid for there.
        let prices = defaults.iter().map(|terms| self.tariff(terms).price.unwrap_or(0.0));
        let least_price = prices.reduce(f64::min).filter(|_| !metered.is_empty())?;
        let default_links: Vec<String> = defaults.iter().map(|terms| terms.link.clone()).collect();
        let congested_seconds = congested_seconds(recorded, steps, states, &default_links);
        let mut advice = Advice { default_links, congested_seconds, ..Advice::default() };
        for (terms, way) in iproduct!(metered, 0..2) {
            // By day, how much of its bytes the default links had room for.
            let mut room = BTreeMap::<_, f64>::new();
            for moment in steps.chunk_by(|one, other| one.at == other.at) {
                let own = moment.iter().find(|step| step.link == terms.link);
                let first = moment.iter().filter(|step| advice.default_links.contains(&step.link));
                let spare: f64 = first.map(|step| spare_bytes(step, way)).sum();
                let day = room.entry(self.time(moment[0].at).date_naive()).or_default();
                *day += own.map_or(0.0, |step| spare.min(step.bytes[way] as f64));
            }
            let (uses, mut saved) = (self.uses_of(recorded, terms), 0.0);
            for used in uses.iter().filter(|used| used.reason == Reason::Overflow) {
                let (left, bytes) = (room.entry(used.day).or_default(), used.bytes[way]);
                saved += left.min(bytes as f64);
                *left = (*left - bytes as f64).max(0.0);
                advice.overflow_bytes = advice.overflow_bytes.saturating_add(bytes);
            }
            advice.avoidable_bytes = advice.avoidable_bytes.saturating_add(saved as u64);
            if let Some(dearer) = self.tariff(terms).price.map(|price| price - least_price) {
                *advice.avoidable_cost.get_or_insert(0.0) += dearer.max(0.0) * saved / 1e9;
            }
        }
        Some(advice)
    }
}

/// What a link could still have carried in a step, which is anything if its capacity is not known.
fn spare_bytes(step: &Step, way: usize) -> f64 {
    let capacity = step.capacity_bps[way].map(|bits| bits / 8.0 * step.running_seconds);
    (capacity.unwrap_or(f64::INFINITY) - step.bytes[way] as f64).max(0.0)
}

fn congested_seconds(
    all: &Recorded,
    steps: &[Step],
    states: &States,
    defaults: &[String],
) -> Option<u64> {
    let probed = all.steps.iter().filter(|step| defaults.contains(&step.link));
    let delays = probed.filter_map(|step| Some((&step.link, step.latency_seconds?)));
    let best_delays = delays.into_grouping_map().reduce(|best, _, delay| delay.min(best));
    let suffers = |step: &Step| {
        let Some(best) = best_delays.get(&step.link) else { return false };
        let is_loaded =
            |way: usize| step.target_bps[way].is_some_and(|at| step.peak_bps[way] >= at);
        let is_poor = step.loss >= Some(LOSS) || step.latency_seconds >= Some(best + DELAY);
        is_poor && (is_loaded(0) || is_loaded(1))
    };
    let has_room =
        |step: &Step| !defaults.contains(&step.link) && step.full_seconds < step.running_seconds;
    let seconds = steps.chunk_by(|one, other| one.at == other.at).filter_map(|moment| {
        let working = || moment.iter().filter(|step| states.worked(step));
        Some(working().find(|step| suffers(step) && working().any(has_room))?.running_seconds)
    });
    (!best_delays.is_empty()).then(|| seconds.sum::<f64>() as u64)
}
