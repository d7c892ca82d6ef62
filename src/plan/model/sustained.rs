//! The sustained rule, as the slots on which Hayward's loss system turns away as much. No constant is fitted.
//!
//! The rule refuses a flow only if both of its budgets do:
//!
//! - **The paper's** does once the load reaches a *floor* near the target.
//! - **The young tokens** do once the sustained load leaves less room than the young flows need.
//!
//! The sustained load lags, so it has room to spare when the load reaches the floor, and the load goes on past that.
//! Take the load for a Gauss-Markov process with a memory of `τ` seconds, and let `ρ = τ / (τ + 5)`. Its average over
//! 5 s then has the part `ρ` of its variance, and follows a peak by the part `ρ`. So the average passes a level as
//! often as the load passes one that is `1 / √ρ` times as far from the mean, and the slots `X` solve
//!
//! ```text
//! X = floor + E[max(spare room, 0) | load = X] / √ρ
//! ```
//!
//! with the mean, the variance and the memory of the loss system of `X` slots. Where blocking is rare, that gives the
//! higher of the two levels, as it must.
//!
//! A long burst takes the young tokens away. Under a target that leaves headroom, the sustained load mostly has done
//! so first. At a target of the whole capacity, the link is in a burst well before the floor, and has no lead. From
//! [`NEARLY_FULL`] to there, the lead is interpolated. The least number of young tokens is left out, as it matters only
//! to a link of few slots. `docs/reference/models.md` has the errors.

use std::f64::consts::TAU;

use sapor_core::config::{Config, Link};
use sapor_core::engine::{NEARLY_FULL, OVERBOOKING, SUSTAINED_SECONDS};

use super::special::normal;
use super::{erlang, share, solve};

/// Keeps `ρ` above zero, where rounding has eaten the load's variance.
const LEAST_FOLLOWED: f64 = 1e-9;

/// What the rule's blocking depends on, beside the traffic and the target. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// For which a flow sends on average, and for which its token outlasts it. Load is measured by the interval, so
    /// no flow counts as shorter.
    duration: f64,
    lingering: f64,
    interval: f64,
    youth: f64,
    /// The part of the lead that long bursts leave.
    headroom: f64,
}

impl Conditions {
    pub fn new(config: &Config, link: &Link, duration: f64) -> Self {
        let [lingering, interval, youth] =
            [config.lingering(), config.budget().interval, config.youth()]
                .map(|time| time.as_secs_f64());
        let free = 1.0 - link.target.bits_per_second() / link.capacity.bits_per_second();
        let headroom = (free / (1.0 - NEARLY_FULL)).clamp(0.0, 1.0);
        Self { duration: duration.max(interval), lingering, interval, youth, headroom }
    }

    /// With the default `target`, `idle` and `interval`.
    pub fn usual(duration: f64) -> Self {
        Self::with_idle(duration, 1.0)
    }

    /// The same with an `idle` of so many seconds, which still has ten intervals.
    pub fn with_idle(duration: f64, idle: f64) -> Self {
        let (interval, youth) = (idle / 10.0, idle.min(1.0) / 2.0);
        let lingering = idle + interval / 2.0;
        Self { duration: duration.max(interval), lingering, interval, youth, headroom: 1.0 }
    }

    /// The slots that a target of `slots` is worth, to traffic whose `peakedness` is `1 + cv²`.
    pub fn effective_slots(self, offered: f64, slots: f64, peakedness: f64) -> f64 {
        // The flows that end in an interval are replaced only out of room that the last tick saw, at a mean rate in
        // which lingering tokens count too.
        let refilled = slots / (1.0 + self.interval / (self.duration + self.lingering));
        // An empty link has a token. Hayward's system closes half a grain short of its slots, and the forwarder half
        // a mean rate short.
        let floor = refilled.max(1.0) + (peakedness - 1.0) / 2.0;
        let [offered, target, floor] = [offered, slots, floor].map(|own| own / peakedness);
        peakedness * solve::fixed_point(floor, |level| floor + self.lead(offered, target, level))
    }

    /// How far the young tokens take the load past the floor, if it is held to `level`. All are in Hayward's grains.
    fn lead(self, offered: f64, target: f64, level: f64) -> f64 {
        let blocking = erlang::b(offered, level);
        let mean = offered * (1.0 - blocking);
        let idle = level - mean;
        // A limit takes as much from the load's memory as from its variance, for flows come and go as fast.
        let narrowing = 1.0 - share(blocking * idle, 1.0 - blocking).min(1.0);
        let memory = self.duration * narrowing;
        let followed = (memory / (memory + SUSTAINED_SECONDS)).max(LEAST_FOLLOWED);
        // A flow settles at the tick after its youth. The young flows' load is a Poisson sum of its own.
        let young = mean * -(-(self.youth + self.interval / 2.0) / self.duration).exp_m1();
        let spare = target - (mean + followed * idle) - young / OVERBOOKING;
        let variance = mean * narrowing * followed * (1.0 - followed) + young / OVERBOOKING.powi(2);
        self.headroom * mean_above_zero(spare, variance.sqrt()) / followed.sqrt()
    }
}

/// `E[max(x, 0)]` for a normal `x`.
fn mean_above_zero(mean: f64, deviation: f64) -> f64 {
    let z = mean / deviation;
    if z.abs() < 8.0 {
        mean * normal(z).below.exp() + deviation * (-z * z / 2.0).exp() / TAU.sqrt()
    } else {
        mean.max(0.0)
    }
}
