//! The transfers on a link that has a `min_rate`. A *transfer* is an elastic flow that sends without pause, as fast
//! as the link lets it. It gives way to a new flow, so it counts as `min_rate` and its bytes are no part of the
//! *other load*, which alone is held to the target.
//!
//! Only the flows that may be transfers are *watched*, at every tick: the young and the heavy.

use std::collections::BTreeMap;

use super::interval::{Weights, Window};
use crate::config::LinkId;
use crate::engine::shared::Shared;
use crate::engine::tracker::{Index, Key, Phase, since};
use crate::sync::Ordering::Relaxed;

/// The least time, in milliseconds, that a rate is taken over. A page's connections are over sooner.
const SAMPLE: u64 = 400;
/// A silence of so many milliseconds ends a transfer. It is about as long as one takes to be noticed, so the two
/// delays cancel in the time for which a link is full.
const PAUSE: u64 = 500;
/// A flow that has paused is no transfer until it has sent for so many milliseconds.
const FETCH: u64 = 5000;
/// After so many shorter fetches in a row it is a player, even if it then falls behind and pauses no more.
const FETCHES: u32 = 2;
/// A flow that stays under `min_rate` for so many milliseconds, on a link with room, keeps a pace of its own.
const PACED: u64 = 2000;
/// TCP shares a saturated link unevenly, so there a flow with this part of `min_rate` is a transfer too.
pub(super) const UNEVEN: f64 = 1.0 / 8.0;
/// A flow whose sustained load is under this part of `min_rate` is light. It is watched only for its first samples.
const LIGHT: f64 = 1.0 / 32.0;
/// The most flows that are watched, of which half are kept for the heavy. Any others are other load.
const MAX_WATCHED: usize = 8192;
/// The most milliseconds for which a transfer's bytes pass for other load, before it has been noticed.
const UNNOTICED: u64 = 1000;

/// What one direction's flows are judged by. Rates are in bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub min_rate: f64,
    pub is_saturated: bool,
    pub sustained_load: f64,
}

/// One direction's transfers. Loads are in bytes a second.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub count: u32,
    /// What they carry now, and what they and those that have ended add to the sustained load.
    pub load: f64,
    pub sustained_load: f64,
    /// The least other load in the last span of [`UNNOTICED`], and in this one.
    least_other: [f64; 2],
}

impl Share {
    /// The other load, without the first bytes of any transfer that has just begun.
    pub fn other_load(&self) -> f64 {
        self.least_other[0].min(self.least_other[1])
    }
}

#[derive(Default)]
pub(super) struct Transfers {
    watched: BTreeMap<Index, Watched>,
    pub shares: [Share; 2],
    span_ends: u64,
}

/// Times are in milliseconds, and pairs are for the two directions.
#[derive(Default)]
struct Watched {
    key: Key,
    since: u64,
    /// The flow's counts of bytes when they were last read, and when they had been cleared before that.
    counts: [u32; 2],
    cleared: u32,
    /// When the present sample began, its bytes so far, and the rates of the last one.
    sampled: u64,
    bytes: [f64; 2],
    rates: [f64; 2],
    /// Its sustained load, and the part of that which still counts as other load.
    load: f64,
    other_load: [f64; 2],
    is_paused: bool,
    fetches: u32,
    fetching_until: u64,
    paced_for: u64,
    /// The direction in which it is a transfer, while it is one.
    way: Option<usize>,
}

impl Transfers {
    /// Watches a flow that holds a token, if it is new or has at least a rate.
    pub fn watch(&mut self, shared: &Shared, index: Index, least_rate: f64, now: u64) {
        let (entry, meter) = (shared.tracker.entry(index), shared.tracker.meter(index));
        let is_heavy = |rates: [f32; 2]| f64::from(rates[0].max(rates[1])) >= least_rate;
        let has_place = match meter.rates() {
            None => self.watched.len() < MAX_WATCHED / 2,
            Some(rates) => is_heavy(rates) && self.watched.len() < MAX_WATCHED,
        };
        let key = entry.key();
        let is_new = || self.watched.get(&index).is_none_or(|own| own.key != key);
        if has_place && key.is_elastic() && is_new() {
            let sampled = now.saturating_sub(since(meter.measured(), now).into());
            self.watched.insert(index, Watched { key, since: now, sampled, ..Watched::default() });
        }
    }

    /// Takes in an interval that has just ended on `link`, before the engine measures its flows.
    pub fn measure(&mut self, tick: &Tick<'_>, conditions: [Conditions; 2]) {
        let Tick { shared, link, weights, now } = *tick;
        for share in &mut self.shares {
            (share.count, share.load) = (0, 0.0);
            weights.smooth(Window::Sustained, &mut share.sustained_load, 0.0);
        }
        let light = LIGHT * conditions[0].min_rate.min(conditions[1].min_rate);
        self.watched.retain(|&index, flow| {
            let entry = shared.tracker.entry(index);
            let state = entry.state();
            if entry.key() != flow.key || state.link() != link || state.phase() == Phase::Gone {
                return false;
            }
            let was = flow.way;
            flow.read(tick, index);
            flow.judge(tick, state.seen(), conditions);
            if let Some(way) = flow.way.or(was) {
                self.shares[way].sustained_load += std::mem::take(&mut flow.other_load[way]);
            }
            if let Some(way) = flow.way {
                self.shares[way].count += 1;
                self.shares[way].load += flow.rates[way];
            }
            flow.load >= light || now < flow.since + 2 * SAMPLE + shared.report_delay()
        });
        let is_new_span = now >= self.span_ends;
        if is_new_span {
            self.span_ends = now + UNNOTICED.max(shared.report_delay());
        }
        for (share, conditions) in self.shares.iter_mut().zip(conditions) {
            let other = conditions.sustained_load - share.sustained_load;
            let [last, this] = share.least_other;
            share.least_other = if is_new_span { [this, other] } else { [last, this.min(other)] };
        }
    }
}

/// What a link's flows are read with.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Tick<'a> {
    pub shared: &'a Shared,
    pub link: LinkId,
    pub weights: &'a Weights,
    pub now: u64,
}

impl Watched {
    /// Takes in the bytes since the last tick.
    fn read(&mut self, &Tick { shared, weights, .. }: &Tick<'_>, index: Index) {
        let entry = shared.tracker.entry(index);
        let mut bytes = [0.0; 2];
        if entry.state().holds_token() {
            let cleared = shared.tracker.meter(index).measured();
            let counts = entry.bytes.each_ref().map(|count| count.load(Relaxed));
            let before = if cleared == self.cleared { self.counts } else { [0; 2] };
            bytes = [0, 1].map(|way| counts[way].saturating_sub(before[way]).into());
            (self.counts, self.cleared) = (counts, cleared);
        }
        let loads = bytes.map(|bytes| bytes / weights.seconds());
        weights.smooth(Window::Sustained, &mut self.load, loads[0].max(loads[1]));
        for way in 0..2 {
            self.bytes[way] += bytes[way];
            weights.smooth(Window::Sustained, &mut self.other_load[way], loads[way]);
        }
    }

    /// Decides whether it is a transfer. Its last packet, or the last report of any, came at `seen`.
    fn judge(&mut self, &Tick { shared, now, .. }: &Tick<'_>, seen: u64, both: [Conditions; 2]) {
        let span = seen.saturating_sub(self.sampled);
        if span >= SAMPLE {
            self.rates = std::mem::take(&mut self.bytes).map(|bytes| bytes * 1000.0 / span as f64);
            self.sampled = seen;
        }
        // The lighter direction has the acknowledgements.
        let way = usize::from(self.rates[1] > self.rates[0]);
        let (rate, Conditions { min_rate, is_saturated, .. }) = (self.rates[way], both[way]);
        if rate >= min_rate {
            self.paced_for = 0;
        } else if span >= SAMPLE && !is_saturated {
            self.paced_for += span;
        }
        // Reports come twice within their delay, so by this time one has been missed.
        let is_silent = now >= seen + PAUSE.max(shared.report_delay() * 3 / 5);
        self.note_pause(is_silent && self.load >= LIGHT * min_rate, now);
        let is_held_back = is_saturated && self.paced_for < PACED && rate >= UNEVEN * min_rate;
        let is_busy = !is_silent && now >= self.fetching_until && self.fetches < FETCHES;
        self.way = (is_busy && (rate >= min_rate || is_held_back)).then_some(way);
    }

    fn note_pause(&mut self, is_paused: bool, now: u64) {
        let was_paused = std::mem::replace(&mut self.is_paused, is_paused);
        if is_paused && !was_paused && self.fetches < FETCHES {
            self.fetches = if now < self.fetching_until { self.fetches + 1 } else { 0 };
        }
        if is_paused {
            self.fetching_until = now + FETCH;
        }
    }
}
