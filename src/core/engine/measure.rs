//! Each flow's age and rate.

use std::time::Duration;

use super::budget::Budget;
use super::shared::{Setup, Shared};
use super::tracker::{Entry, Index, Key, MAX_AGE_MILLIS, State, Why, since};
use crate::config::{FlowKey, LinkId};
use crate::sync::Ordering::Relaxed;
use crate::wire::Flow;

/// A stretch of a flow's life, of about a second, that ends with a packet. A flow's records add up to
/// the time from its first packet to its last.
#[derive(Clone, Copy, Debug)]
pub struct FlowRecord {
    /// The number of the flow's route.
    pub route: u16,
    pub link: LinkId,
    /// As far as its key shows it, if that has a destination.
    pub flow: Option<Flow>,
    /// Whether it has had no record before.
    pub is_first: bool,
    /// Whether it slows down on a full link. All of a host's traffic is taken to.
    pub is_elastic: bool,
    /// Whether its route's default link turned it away, if it was offered to that.
    pub overflowed: Option<bool>,
    pub length: Duration,
    /// The bytes sent and received in it.
    pub bytes: [u32; 2],
}

/// A flow in the table, which may have gone since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tracked {
    pub(super) index: Index,
    pub key: Key,
}

/// What a flow has sent and received since it was last measured, on a link that it could be recalled from.
#[derive(Clone, Copy)]
pub struct Spending {
    pub flow: Tracked,
    pub link: LinkId,
    pub bytes: [u32; 2],
    /// The key of its host, if that decides where its next connection goes.
    pub host: Option<Key>,
}

/// What one tick works with.
pub(super) struct Round<'a> {
    pub shared: &'a Shared,
    pub setup: &'a Setup,
    pub now: u64,
    pub budgets: &'a mut [Budget],
    /// Whoever is told of each measurement.
    pub observer: Option<&'a mut dyn FnMut(FlowRecord)>,
    pub spending: &'a mut Vec<Spending>,
}

impl Round<'_> {
    /// Whether a silent flow's link is to be forgotten by now.
    pub fn has_lapsed(&self, index: Index, state: State) -> bool {
        self.now >= self.setup.pinned_until(self.shared, index, state, self.now)
    }
}

pub(super) fn age(entry: &Entry, now: u64) -> u64 {
    let age = since(entry.began.load(Relaxed), now);
    if age > MAX_AGE_MILLIS {
        entry.began.store((now as u32).wrapping_sub(MAX_AGE_MILLIS), Relaxed);
    }
    age.into()
}

pub(super) fn is_due(round: &Round<'_>, index: Index, state: State) -> bool {
    let Round { shared, setup, now, .. } = *round;
    let awaits_sample = || {
        now < state.seen() + shared.report_delay()
            && shared.tracker.entry(index).bytes.iter().all(|count| count.load(Relaxed) == 0)
    };
    u64::from(since(shared.tracker.meter(index).measured(), now)) >= setup.times.settle.max(1)
        && !awaits_sample()
}

/// Measures a flow, and tells the observer.
pub(super) fn take(round: &mut Round<'_>, index: Index, state: State) {
    let entry = round.shared.tracker.entry(index);
    let meter = round.shared.tracker.meter(index);
    let is_first = meter.rates().is_none();
    let heard = meter.heard();
    // Samples keep their own time, so their bytes belong to the span between two of them.
    let elapsed = match round.shared.report_delay() {
        0 => since(meter.measured(), round.now),
        _ => since(heard, state.seen()).max(round.setup.times.settle as u32 / 2),
    };
    // Most flows have nothing in one direction, and a load is far cheaper than a swap.
    let bytes = entry.bytes.each_ref().map(|count| match count.load(Relaxed) {
        0 => 0,
        _ => count.swap(0, Relaxed),
    });
    let rates = bytes.map(|bytes| bytes as f32 * 1000.0 / elapsed.max(1) as f32);
    meter.record(round.now as u32, round.now.saturating_sub(state.seen()), rates);
    let (routes, link) = (&round.setup.routes, state.link());
    if round.setup.recalled_from.contains(link)
        && bytes != [0, 0]
        && !state.is_bound()
        && let key = entry.key()
        && let Some(route) = routes.route_back(&key, meter.rule())
        && routes.chain(route, key.family()).recalled_from.contains(link)
    {
        let host = (route.key != key.kind()).then(|| route.key_of(&key.flow()));
        round.spending.push(Spending { flow: Tracked { index, key }, link, bytes, host });
    }
    // A host's record has the bytes of those of its connections that are tracked apart.
    if let Some(observer) = &mut round.observer
        && (bytes != [0, 0] || is_first)
        && let Some(found) = routes.classifier.route_of(&entry.key(), meter.rule())
        && found.key == entry.key().kind()
    {
        let overflowed = match state.why().0 {
            Why::Default | Why::Policy => Some(state.forced()),
            Why::Overflow | Why::Slow | Why::Pace => Some(true),
            _ => None,
        };
        let length = Duration::from_millis(since(heard, state.seen()).into());
        let (route, key) = (found.route, entry.key());
        let flow = (key.kind() != FlowKey::Source).then(|| key.flow());
        let is_elastic = key.is_elastic();
        observer(FlowRecord { route, link, flow, is_first, is_elastic, overflowed, length, bytes });
    }
}
