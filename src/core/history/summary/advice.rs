//! Whether another target on the default links would have been cheaper or better.
//!
//! A step shows bytes and not flows, so it cannot say where each flow would have gone. It does give bounds. A higher
//! target wins back only overflow, and no more of it than the default links had capacity to spare at the time. A lower
//! one helps only while a default link suffers from its load, and a later link has room.

use std::collections::BTreeMap;

use chrono::TimeZone;
use serde::Serialize;

use super::states::States;
use super::{Question, total};
use crate::history::{Reason, Recorded, Step};

/// A link suffers if its probes lose this share, or take so many seconds longer than at best.
const LOSS: f64 = 0.01;
const DELAY: f64 = 0.03;

#[derive(Clone, Debug, Default, Serialize)]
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

impl Advice {
    /// `steps` are those of the days that were asked for.
    pub(super) fn new(
        recorded: &Recorded,
        question: &Question<impl TimeZone>,
        steps: &[&Step],
    ) -> Option<Self> {
        // A link that has been removed or renamed keeps its terms.
        let in_use =
            recorded.links.iter().filter(|own| steps.iter().any(|step| step.link == own.link));
        let (defaults, later): (Vec<_>, Vec<_>) = in_use.partition(|own| own.is_default);
        let default_links: Vec<String> = defaults.iter().map(|own| own.link.clone()).collect();
        let is_default = |step: &&&Step| default_links.contains(&step.link);
        let metered: Vec<_> =
            later.into_iter().filter(|own| question.tariff(own).is_metered()).collect();
        if metered.is_empty() || !steps.iter().any(|step| is_default(&step)) {
            return None;
        }
        let moments = || steps.chunk_by(|one, other| one.at == other.at);
        // What comes back to a default link is paid for there.
        let prices = defaults.iter().map(|own| question.tariff(own).price.unwrap_or(0.0));
        let least_price = prices.fold(f64::INFINITY, f64::min);
        let mut advice = Self::default();
        for terms in metered {
            // For each day and direction: the overflow, and what the default links had room for.
            let mut days = BTreeMap::<_, [u64; 2]>::new();
            let uses = recorded
                .uses
                .iter()
                .filter(|own| own.link == terms.link && question.has_day(own.day));
            for own in uses.filter(|own| own.reason == Reason::Overflow) {
                for way in [0, 1] {
                    let [overflow, _] = days.entry((own.day, way)).or_default();
                    *overflow = overflow.saturating_add(own.bytes[way]);
                }
            }
            for moment in moments() {
                let Some(own) = moment.iter().find(|step| step.link == terms.link) else {
                    continue;
                };
                let day = question.time(own.at).date_naive();
                for way in [0, 1] {
                    let spare =
                        total(moment.iter().filter(is_default).map(|step| spare(step, way)));
                    let [_, room] = days.entry((day, way)).or_default();
                    *room = room.saturating_add(spare.min(own.bytes[way]));
                }
            }
            let avoidable = total(days.values().map(|&[overflow, room]| overflow.min(room)));
            advice.overflow_bytes =
                total(days.values().map(|day| day[0]).chain([advice.overflow_bytes]));
            advice.avoidable_bytes = advice.avoidable_bytes.saturating_add(avoidable);
            if let Some(price) = question.tariff(terms).price {
                *advice.avoidable_cost.get_or_insert(0.0) +=
                    (price - least_price).max(0.0) * avoidable as f64 / 1e9;
            }
        }
        let probed = default_links.iter().filter_map(|link| {
            let delays = recorded.steps.iter().filter(|step| step.link == *link);
            let best = delays.filter_map(|step| step.latency_seconds).reduce(f64::min)?;
            Some((link, (best, States::of(recorded, link))))
        });
        let probed: BTreeMap<_, _> = probed.collect();
        let suffers = |step: &&&Step| {
            let Some((best, states)) = probed.get(&step.link) else { return false };
            let is_loaded = |way: usize| {
                step.target_bps[way].is_some_and(|target| step.peak_bps[way] >= target)
            };
            let is_poor = step.loss >= Some(LOSS) || step.latency_seconds >= Some(best + DELAY);
            is_poor && (is_loaded(0) || is_loaded(1)) && states.worked(step)
        };
        let has_room =
            |step: &&Step| !is_default(&step) && step.full_seconds < step.running_seconds;
        let congested = moments().filter(|moment| moment.iter().any(has_room));
        let seconds = congested
            .filter_map(|moment| moment.iter().find(suffers))
            .map(|step| step.running_seconds);
        advice.congested_seconds = (!probed.is_empty()).then(|| seconds.sum::<f64>() as u64);
        Some(Self { default_links, ..advice })
    }
}

/// The bytes that a link could still have carried in a step, which are any if its capacity is not known.
fn spare(step: &Step, way: usize) -> u64 {
    let capacity = step.capacity_bps[way].map(|bits| (bits / 8.0 * step.running_seconds) as u64);
    capacity.map_or(u64::MAX, |bytes| bytes.saturating_sub(step.bytes[way]))
}
