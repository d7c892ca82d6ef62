//! Reading the flow table from any thread, without holding up workers or ticks.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::measure::Tracked;
use super::shared::{Setup, Shared};
use super::tracker::{Index, Key, Phase, State, since};
use crate::sync::Ordering::Relaxed;

/// A read-only view of the flow table. Using it holds up neither workers nor ticks.
#[derive(Clone)]
pub struct Survey {
    pub(super) shared: Arc<Shared>,
    pub(super) setup: Arc<Setup>,
}

/// A tracked flow, as it was at one moment.
#[derive(Clone, Copy, Debug)]
pub struct FlowInfo {
    pub key: Key,
    index: Index,
    /// The position of the rule that placed it, while that is in the configuration.
    pub rule: Option<u16>,
    /// Its link, its phase and its reason.
    pub state: State,
    /// The time since it last took a token.
    pub age: Duration,
    /// The time since its last packet.
    pub silence: Duration,
    /// The bytes a second that it sends and receives.
    pub rates: [f32; 2],
}

impl FlowInfo {
    pub fn tracked(&self) -> Tracked {
        Tracked { index: self.index, key: self.key }
    }
}

impl Survey {
    /// A listing of the flows, which any thread may read at its leisure.
    pub fn dump_flows(self, now: Duration) -> FlowDump {
        FlowDump { entries: self.shared.tracker.used(), survey: self, now }
    }

    /// The flow in an entry, if there is one that these rules know the links of.
    #[inline]
    pub(super) fn flow_at(&self, index: Index, now: u64) -> Option<FlowInfo> {
        let entry = self.shared.tracker.entry(index);
        let Setup { times, links, routes, .. } = &*self.setup;
        let first = entry.state();
        if first.phase() == Phase::Gone {
            return None;
        }
        let key = entry.key();
        let age = since(entry.began.load(Relaxed), now);
        // Until it is measured, a first packet alone must not look like a fast flow.
        let so_far = || {
            let millis = u64::from(age).max(times.interval) as f32;
            entry.bytes.each_ref().map(|bytes| bytes.load(Relaxed) as f32 * 1000.0 / millis)
        };
        let rates = self.shared.tracker.meter(index).rates().unwrap_or_else(so_far);
        let rule = self.shared.tracker.meter(index).rule();
        // The entry may have been given to another flow meanwhile.
        let state = entry.state();
        let is_live = state.holds_token()
            || (state.phase() == Phase::Pinned
                && now <= self.setup.pinned_until(&self.shared, index, state, now));
        let silence = now.saturating_sub(state.seen());
        let is_known = state.link().max(state.why().1).index() < links.len();
        (is_live && is_known && entry.key() == key).then(|| FlowInfo {
            key,
            index,
            rule: rule.and_then(|_| routes.classifier.route_of(&key, rule)?.rule()),
            state,
            // One that was adopted or restored is at least as old as its silence.
            age: Duration::from_millis(silence.max(age.into())),
            silence: Duration::from_millis(silence),
            rates: if state.holds_token() { rates } else { [0.0; 2] },
        })
    }
}

/// Every flow of the table, in no order. One that begins or ends meanwhile may be left out.
pub struct FlowDump {
    survey: Survey,
    entries: Range<Index>,
    /// The time, which a slow reader should keep current.
    pub now: Duration,
}

impl Iterator for FlowDump {
    type Item = FlowInfo;

    fn next(&mut self) -> Option<FlowInfo> {
        let now = self.now.as_millis() as u64;
        self.entries.find_map(|index| self.survey.flow_at(index, now))
    }
}
