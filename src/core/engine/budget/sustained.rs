//! The sustained rule: a link whose load has not stayed at its target has tokens for new flows,
//! however full it is at the moment and however many flows it has.
//!
//! Time scales are split as Grossglauser and Tse propose for measurement-based admission: the headroom
//! above the target absorbs what is fast, and admission follows what is slow. No constant is a rate, so
//! the rule is the same at every speed. `docs/reference/budgets.md` has what other values of the constants do.

use super::interval::{Interval, Weights, Window};

/// The seconds for which a link may be saturated before new flows leave it. A page takes fewer.
const LONG_BURST: f64 = 1.0;
/// The part of its capacity above which a link is in a burst, even if its target is higher.
pub const NEARLY_FULL: f64 = 0.9;
/// The multiple of its target at which a link counts as saturated, even if its capacity is higher.
const FAR_ABOVE: f64 = 1.25;
/// How many times over the room under the target is lent to young flows, most of which end young.
pub const OVERBOOKING: f64 = 3.0;
/// The connections of a web page, which a link with room takes at once whatever its speed.
const PAGE: f64 = 32.0;
/// The weight, in flows, of the configured `flow_rate` beside the flows that were measured.
const ASSUMED_FLOWS: f64 = 0.5;
/// The seconds by which rounding may shorten a sum of intervals.
const ROUNDING: f64 = 1e-6;

/// One direction's averages. Loads are in bytes a second.
#[derive(Default)]
pub(super) struct Sustained {
    /// The sustained load.
    load: f64,
    /// How long the present burst has lasted, in seconds of saturation.
    burst: f64,
    /// The young flows, now and at two earlier times. Those of `proven` have all settled or ended since,
    /// and those of `unproven` will have when `unproven_age` reaches their youth.
    young: YoungFlows,
    unproven: YoungFlows,
    proven: YoungFlows,
    unproven_age: f64,
}

/// The averages of the young flows' load and number, whose ratio is what a new flow is likely to send.
#[derive(Clone, Copy, Default)]
struct YoungFlows {
    load: f64,
    flows: f64,
}

/// One direction's settings. Rates are in bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub capacity: f64,
    pub target: f64,
}

impl Limits {
    pub fn is_nearly_full(self, load: f64) -> bool {
        load >= NEARLY_FULL * self.capacity
    }

    /// How fast a load lengthens a burst: from 1 on a saturated link, through 0 at the target, to -1 on an
    /// idle one.
    fn burst_pace(self, load: f64) -> f64 {
        let busy = self.target.min(NEARLY_FULL * self.capacity);
        let saturated = self.capacity.min(FAR_ABOVE * self.target);
        if load > busy { ((load - busy) / (saturated - busy)).min(1.0) } else { load / busy - 1.0 }
    }
}

impl Sustained {
    /// Takes in an interval. A flow is young for `youth` seconds.
    pub fn measure(&mut self, interval: &Interval, weights: &Weights, limits: Limits, youth: f64) {
        weights.smooth(Window::Sustained, &mut self.load, interval.load());
        let pace = limits.burst_pace((interval.load() - interval.transfer_load).max(0.0));
        self.burst = (self.burst + pace * weights.seconds()).clamp(0.0, LONG_BURST);

        weights.smooth(Window::Young, &mut self.young.load, interval.young_load);
        let young_flows = interval.flows - interval.settled_flows;
        weights.smooth(Window::Young, &mut self.young.flows, young_flows);
        self.unproven_age += weights.seconds();
        if self.unproven_age + ROUNDING >= youth {
            self.proven = std::mem::replace(&mut self.unproven, self.young);
            self.unproven_age = 0.0;
        }
    }

    pub fn load(&self) -> f64 {
        self.load
    }

    pub fn is_long_burst(&self) -> bool {
        self.burst + ROUNDING >= LONG_BURST
    }

    /// What a new flow is likely to send, by those that have had all their youth to show it. So a burst
    /// of SYNs, which have shown nothing yet, mints no tokens.
    pub fn young_rate(&self, assumed: f64) -> f64 {
        (self.proven.load + ASSUMED_FLOWS * assumed) / (self.proven.flows + ASSUMED_FLOWS)
    }

    /// The number of young flows of `rate` that there is room for beside `load`.
    pub fn young_tokens(&self, target: f64, load: f64, rate: f64) -> u32 {
        if self.is_long_burst() {
            return 0;
        }
        let lent = OVERBOOKING * (target - load);
        (lent / rate).max(PAGE * (lent / target).min(1.0)) as u32
    }
}
