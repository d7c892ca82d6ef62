//! Ordered hunting: a flow tries links in turn, and takes the first that has a token.

use super::erlang::{self, Moments};
use super::{Erlangs, Error, Slots, solve};

/// One link of a chain.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stage {
    /// The erlangs that reach it.
    pub offered: f64,
    /// The erlangs that it carries.
    pub carried: f64,
    /// The share of *all* flows that get past it.
    pub past: f64,
    /// The traffic that gets past it.
    pub overflow: Moments,
}

/// Offers Poisson traffic to links with these budgets, in order. The first `k` of them together act
/// as one, so what gets past them is exactly Erlang B of their summed tokens.
pub fn hunt(offered: Erlangs, tokens: &[u32]) -> Result<Vec<Stage>, Error> {
    let mut total = 0.0;
    let mut reaching = offered.0;
    let stage = |&tokens: &u32| {
        total += f64::from(tokens);
        let slots = Slots::new(total)?;
        let overflow = erlang::overflow(offered, slots);
        let reached = std::mem::replace(&mut reaching, overflow.mean);
        let past = erlang::blocking(offered, slots);
        Ok(Stage { offered: reached, carried: reached - overflow.mean, past, overflow })
    };
    tokens.iter().map(stage).collect()
}

/// What overflows when traffic that may itself be overflow is offered to `slots`: Wilkinson's
/// equivalent random method. It finds the Poisson traffic and the slots whose overflow has the same
/// two moments, and adds `slots` to those. Along one chain it is exact.
pub fn equivalent_random(traffic: Moments, slots: f64) -> Moments {
    let mean = traffic.mean;
    let z = traffic.peakedness();
    if mean < 1e-30 || z < 1.0 + 1e-9 {
        return erlang::riordan(mean, slots);
    }
    // Riordan's formula, solved for the slots.
    let ratio = (mean + z) / (mean + z - 1.0);
    let slots_before = |offered: f64| (offered * ratio - mean - 1.0).max(0.0);
    let too_little = |offered: f64| offered * erlang::b(offered, slots_before(offered)) >= mean;
    let least = (mean + 1.0) / ratio;
    let offered =
        solve::boundary(least, 100.0 * (least + z * z + mean * z + 100.0), 1e-13, too_little);
    erlang::riordan(offered, slots_before(offered) + slots)
}
