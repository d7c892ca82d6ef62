//! The paper's rule: as many tokens as there are flows of the mean rate under the target.
//!
//! The design gives `mean = load / flows` and `free = floor((target - load) / mean)`. That makes
//! `flows + free = floor(target / mean)`, which is the form kept here: a token that comes back
//! between ticks can then be used at once.

use super::interval::{Interval, Weights, Window};
use crate::engine::ledger::Holders;

/// The mean may be this share of the usual rate and still be believed, so that the usual rate has no
/// say under steady load.
const NO_LULL: f64 = 0.9;

/// The whole flows of a rate that there is room for. The nudge keeps an exact fit from being lost to rounding.
pub(super) fn flows_in(room: f64, rate: f64) -> u32 {
    (room / rate + 1e-6) as u32
}

/// One direction's averages. Loads are in bytes a second.
#[derive(Default)]
pub(super) struct Paper {
    /// Its loads and its flows are smoothed alike, so that a ratio of two is right while flows come and go.
    mean: Interval,
    latest_load: f64,
    /// The flows' load and their number, over several seconds.
    usual_load: f64,
    usual_flows: f64,
}

impl Paper {
    pub fn measure(&mut self, interval: &Interval, weights: &Weights) {
        let Self { mean, latest_load, usual_load, usual_flows } = self;
        weights.smooth(Window::Smooth, &mut mean.young_load, interval.young_load);
        weights.smooth(Window::Smooth, &mut mean.settled_load, interval.settled_load);
        weights.smooth(Window::Smooth, &mut mean.untracked_load, interval.untracked_load);
        weights.smooth(Window::Smooth, &mut mean.flows, interval.flows);
        weights.smooth(Window::Smooth, &mut mean.settled_flows, interval.settled_flows);
        weights.smooth(Window::Latest, latest_load, interval.load());
        weights.smooth(Window::Sustained, usual_load, mean.young_load + mean.settled_load);
        weights.smooth(Window::Sustained, usual_flows, mean.flows);
    }

    pub fn load(&self) -> f64 {
        self.mean.load()
    }

    /// The rate that a token stands for, which is `assumed` on a link with no settled flow.
    ///
    /// A young flow has not reached its rate, and may be a lone SYN. So the young may raise the
    /// mean and never lower it: it is at least that of the settled flows.
    pub fn mean_rate(&self, holders: Holders, assumed: f64) -> f64 {
        if holders.all == 0 {
            return assumed;
        }
        let Interval { young_load, settled_load, flows, settled_flows, .. } = self.mean;
        let of_all = if flows > 0.0 { (young_load + settled_load) / flows } else { 0.0 };
        // The smoothed count lags: below this, the first settled flows have hardly been heard.
        let heard = holders.settled > 0 && settled_flows >= 0.25;
        of_all.max(if heard { settled_load / settled_flows } else { assumed })
    }

    /// The least that a free token may stand for, by the mean flow rate of the last few seconds.
    ///
    /// Flows that have ended hold their tokens for a while at no rate. In a lull they are all that the
    /// mean sees, and it would give the next burst any number of tokens.
    pub fn least_rate(&self) -> f64 {
        if self.usual_flows > 0.0 { NO_LULL * self.usual_load / self.usual_flows } else { 0.0 }
    }

    /// The number of flows that may hold a token.
    pub fn tokens(&self, target: f64, holders: Holders, mean_rate: f64, least_rate: f64) -> u32 {
        // Smoothing is slow to show a heavy flow, so no more are let in than fit above the latest load.
        let more = flows_in(target - self.latest_load, mean_rate.max(least_rate));
        flows_in(target - self.mean.untracked_load, mean_rate).min(holders.all.saturating_add(more))
    }
}
