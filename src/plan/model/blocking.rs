//! Blocking of flows whose rates differ: Kist, Lloyd-Smith and Harris, "A Simple IP Flow Blocking
//! Model", and what lies beyond it.
//!
//! The paper's equation 12 is the exact blocking of a link that admits a flow if its own rate fits.
//! With `F(i)` the probability that `i` rates sum to at most the target, and `P(i)` Poisson:
//!
//! ```text
//! blocking = Σ P(i) (F(i) - F(i + 1)) / Σ P(i) F(i)
//! ```
//!
//! That is what its equations 6 to 9 mean; as printed they are garbled. A forwarder does not know a
//! new flow's rate, cannot favour small flows, and so turns more away: [`hayward`] fits it under
//! the paper's rule, and [`sustained`] under the default one.

use std::time::Duration;

use super::special::{Tails, gamma, ln_poisson, normal};
use super::sustained::Conditions;
use super::{Cv, Erlangs, Error, Slots, erlang, solve, within};

/// Below this, rates count as equal: the gamma shapes would outgrow a double's digits.
const LEAST_CV: f64 = 1e-6;

/// One link's blocking by each of [`Model::ALL`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Blocking {
    /// [`Model::ErlangB`].
    pub erlang_b: f64,
    /// [`kist`].
    pub kist: f64,
    /// [`gamma_flows`].
    pub gamma_flows: f64,
    /// [`gamma_traffic`].
    pub gamma_traffic: f64,
    /// [`hayward`].
    pub hayward: f64,
}

impl Blocking {
    /// Evaluates them all.
    pub fn new(offered: Erlangs, slots: Slots, cv: Cv) -> Self {
        let [erlang_b, kist, gamma_flows, gamma_traffic, hayward] =
            Model::ALL.map(|model| model.blocking(offered, slots, cv));
        Self { erlang_b, kist, gamma_flows, gamma_traffic, hayward }
    }
}

/// One of the models.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Model {
    /// Erlang B on the whole slots: exact for a fixed budget of tokens, and for equal rates.
    ErlangB,
    /// [`kist`].
    Kist,
    /// [`gamma_flows`].
    GammaFlows,
    /// [`gamma_traffic`].
    GammaTraffic,
    /// [`hayward`].
    Hayward,
    /// [`sustained`], for flows of this mean duration.
    Sustained(Duration),
}

impl Model {
    /// Those for which the flows' duration does not matter.
    pub const ALL: [Self; 5] =
        [Self::ErlangB, Self::Kist, Self::GammaFlows, Self::GammaTraffic, Self::Hayward];

    /// The share that this model turns away.
    pub fn blocking(self, offered: Erlangs, slots: Slots, cv: Cv) -> f64 {
        match self {
            Self::ErlangB => erlang::b(offered.0, slots.0.floor()),
            Self::Kist => kist(offered, slots, cv),
            Self::GammaFlows => gamma_flows(offered, slots, cv),
            Self::GammaTraffic => gamma_traffic(offered, slots, cv),
            Self::Hayward => hayward(offered, slots, cv),
            Self::Sustained(duration) => sustained(offered, slots, cv, duration),
        }
    }

    /// The fewest slots at which blocking is at most `wanted`.
    pub fn slots_for(self, offered: Erlangs, cv: Cv, wanted: f64) -> Result<Slots, Error> {
        let meets = self.meets(cv, wanted)?;
        if !meets(offered.0, Slots::MAX) {
            return Err(Error("that blocking needs more than the limit of 1e9 slots".into()));
        }
        let slots = solve::boundary(Slots::MAX, 1e-9, 1e-12, |slots| meets(offered.0, slots));
        let is_smooth = matches!(self, Self::Hayward | Self::Sustained(_));
        let steps = self == Self::ErlangB || (cv.0 < LEAST_CV && !is_smooth);
        Ok(Slots(if steps { slots.round() } else { slots }))
    }

    /// The most traffic at which blocking is at most `wanted`.
    pub fn erlangs_for(self, slots: Slots, cv: Cv, wanted: f64) -> Result<Erlangs, Error> {
        let meets = self.meets(cv, wanted)?;
        if !meets(1e-100, slots.0) {
            return Err(Error(
                "no traffic is light enough: even a lone flow is turned away more often".into(),
            ));
        } else if meets(Erlangs::MAX, slots.0) {
            return Err(Error("that blocking allows more than the limit of 1e9 erlangs".into()));
        }
        Ok(Erlangs(solve::boundary(1e-100, Erlangs::MAX, 1e-12, |offered| meets(offered, slots.0))))
    }

    fn meets(self, cv: Cv, wanted: f64) -> Result<impl Fn(f64, f64) -> bool, Error> {
        within("the wanted blocking", wanted, 1e-100, 0.999_999)?;
        Ok(move |offered: f64, slots: f64| {
            self.blocking(Erlangs(offered), Slots(slots), cv) <= wanted
        })
    }
}

/// The paper's model, which takes a sum of rates to be normal. It is close at low blocking, and too
/// low under overload when `cv` is large.
pub fn kist(offered: Erlangs, slots: Slots, cv: Cv) -> f64 {
    let fit = |flows: f64| match flows {
        0.0 => Tails::ALL_BELOW,
        _ => normal((slots.0 - flows) / (cv.0 * flows.sqrt())),
    };
    known_rate(offered, slots, cv, fit, |flows| fit(flows + 1.0))
}

/// The share of flows turned away when rates are gamma-distributed and known on arrival. It needs the
/// same two moments as [`kist`], and is exact.
pub fn gamma_flows(offered: Erlangs, slots: Slots, cv: Cv) -> f64 {
    with_gamma_rates(offered, slots, cv, 0.0)
}

/// The share of traffic turned away in the system of [`gamma_flows`], where large flows fare worse.
pub fn gamma_traffic(offered: Erlangs, slots: Slots, cv: Cv) -> f64 {
    // Weighting a gamma rate by itself adds one to its shape.
    with_gamma_rates(offered, slots, cv, 1.0)
}

/// Hayward's approximation: Erlang B of `A / z` on `N / z`, with `z = 1 + cv²`. It is the model for
/// the paper's rule for tokens, and gives the share of flows and of traffic alike.
pub fn hayward(offered: Erlangs, slots: Slots, cv: Cv) -> f64 {
    let z = 1.0 + cv.0 * cv.0;
    erlang::b(offered.0 / z, slots.0 / z)
}

/// The share of flows, and of traffic, that the default rule turns away, under the default settings. The
/// rule lets a brief peak pass and learns late that flows have ended, so their mean `duration` matters.
///
/// It is [`hayward`] on the slots that the target is worth under that rule.
pub fn sustained(offered: Erlangs, slots: Slots, cv: Cv, duration: Duration) -> f64 {
    let conditions = Conditions::usual(duration.as_secs_f64());
    hayward(offered, Slots(conditions.effective_slots(offered.0, slots.0, 1.0 + cv.0 * cv.0)), cv)
}

fn with_gamma_rates(offered: Erlangs, slots: Slots, cv: Cv, weighting: f64) -> f64 {
    let shape = cv.0.powi(-2);
    let fit = |flows: f64, more: f64| gamma(flows * shape + more, slots.0 * shape);
    known_rate(offered, slots, cv, |flows| fit(flows, 0.0), |flows| fit(flows + 1.0, weighting))
}

/// Equation 12, given for each number of flows how likely they are to fit, alone and with a newcomer.
fn known_rate(
    offered: Erlangs,
    slots: Slots,
    cv: Cv,
    fit: impl Fn(f64) -> Tails,
    fit_another: impl Fn(f64) -> Tails,
) -> f64 {
    if cv.0 < LEAST_CV {
        return erlang::b(offered.0, slots.0.floor());
    }
    let refused = |flows: f64| fit(flows).ln_excess_over(fit_another(flows));
    if offered.0 == 0.0 {
        return refused(0.0).exp();
    }
    // Both sums peak below this: past the traffic and the target, each factor only falls.
    let beyond = 2.0 * offered.0.max(slots.0) + 100.0 + 100.0 * cv.0 * cv.0;
    let all = ln_sum(beyond, |flows| ln_poisson(flows, offered.0) + fit(flows).below);
    let blocked = ln_sum(beyond, |flows| ln_poisson(flows, offered.0) + refused(flows));
    (blocked - all).exp().min(1.0)
}

/// The logarithm of the sum over 0, 1, 2... of terms, given as logarithms, that rise to one peak
/// below `beyond`. Only those near the peak are evaluated.
fn ln_sum(beyond: f64, term: impl Fn(f64) -> f64) -> f64 {
    // By thirds, not by slope: far from the peak, neighbours differ by less than their rounding.
    let mut low = 0.0;
    let mut high = beyond.ceil();
    while high - low > 2.0 {
        let third = ((high - low) / 3.0).floor();
        if term(low + third) < term(high - third) { low += third } else { high -= third }
    }
    let peak = [low, low + 1.0, high]
        .into_iter()
        .max_by(|&a, &b| term(a).total_cmp(&term(b)))
        .unwrap_or(low);
    let top = term(peak);
    if top == f64::NEG_INFINITY {
        return top;
    }
    let sum_by = |stride: f64| {
        let side = |step: f64| {
            let places =
                (1..).map(|k| peak + step * f64::from(k)).take_while(|&flows| flows >= 0.0);
            places
                .map(|flows| (term(flows) - top).exp())
                .take_while(|&share| share > 1e-17)
                .sum::<f64>()
        };
        stride * (1.0 + side(-stride) + side(stride))
    };
    // Every few terms of a wide, smooth bell sum to the same as all of them. The stride is halved
    // until that shows, or until it is one.
    let mut stride = (peak.sqrt() / 2.0).log2().floor().exp2().max(1.0);
    let mut sum = sum_by(stride);
    while stride > 1.0 {
        stride /= 2.0;
        let coarser = std::mem::replace(&mut sum, sum_by(stride));
        if (coarser / sum - 1.0).abs() < 1e-11 {
            break;
        }
    }
    top + sum.ln()
}
