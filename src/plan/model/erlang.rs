//! Erlang's loss formula, and Riordan's moments of the traffic that it turns away.

use super::special::{gamma_tail_ratio, ln_poisson};
use super::{Erlangs, Slots};

/// Erlang B: the share of Poisson arrivals that find every slot taken, whatever their durations.
/// For a fraction of a slot it is the continuous extension.
///
/// It takes a bounded time at any size, from `B = A^N e^-A / Γ(N + 1, A)`.
pub fn blocking(offered: Erlangs, slots: Slots) -> f64 {
    b(offered.0, slots.0)
}

pub(super) fn b(offered: f64, slots: f64) -> f64 {
    if slots == 0.0 {
        return 1.0;
    } else if offered == 0.0 {
        return 0.0;
    }
    match gamma_tail_ratio(slots, offered) {
        (above, true) => 1.0 / (1.0 + above),
        (below, false) => {
            let term = ln_poisson(slots, offered).exp();
            (term / (1.0 - term * (below - 1.0))).min(1.0)
        }
    }
}

/// The number of flows that overflow traffic would keep up on a link without limit.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Moments {
    /// Its mean, in erlangs.
    pub mean: f64,
    /// Its variance.
    pub variance: f64,
}

impl Moments {
    /// The variance over the mean: one for Poisson traffic, and more for overflow.
    pub fn peakedness(&self) -> f64 {
        if self.mean > 0.0 { self.variance / self.mean } else { 1.0 }
    }
}

/// Riordan's moments of what overflows from `slots`, for exponential durations.
pub fn overflow(offered: Erlangs, slots: Slots) -> Moments {
    riordan(offered.0, slots.0)
}

pub(super) fn riordan(offered: f64, slots: f64) -> Moments {
    // The mean of idle slots is `N - A + AB`, which under overload is a tiny difference of large
    // numbers. Erlang's recursion has no difference in it, and damps the error of its start.
    let steps = if offered > slots { slots.min(10.0 * slots.sqrt() + 50.0).floor() } else { 0.0 };
    let mut at = slots - steps;
    let mut mean = offered * b(offered, at);
    let mut idle = (at - offered + mean).max(0.0);
    for _ in 0..steps as u32 {
        at += 1.0;
        idle = at * (1.0 + idle) / (at + mean);
        mean = offered * mean / (at + mean);
    }
    Moments { mean, variance: mean * (1.0 - mean + offered / (1.0 + idle)).max(1.0) }
}
