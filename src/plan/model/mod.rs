//! Teletraffic models: pure functions from traffic and capacity to blocking and loss.
//!
//! | Question | Model |
//! |---|---|
//! | How many flows overflow from a budget of tokens? | [`erlang::blocking`] |
//! | And if their rates differ? | [`blocking::Blocking`] |
//! | And under the forwarder's default rule? | [`blocking::sustained`] |
//! | What reaches each link of a chain? | [`overflow::hunt`], [`mutual::blocking`] |
//! | What do classes of flows get from one link? | [`multirate::Link`] |
//! | And transfers, if it takes only so many? | [`sharing::throughput`] |
//! | What does a buffer lose? | [`buffer::Queues`], [`rare::Patterns`] |
//!
//! Sums are done in logarithms or rescaled as they go, so nothing overflows within the limits that
//! the constructors check. A probability below about 1e-290 may come out as zero.

pub mod blocking;
pub mod buffer;
pub mod erlang;
pub mod multirate;
pub mod mutual;
pub mod network;
pub mod overflow;
pub mod rare;
pub mod sharing;
pub mod solve;
pub mod special;
pub mod sustained;

/// A value that a model cannot take. The message states the limit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// `value`, if it is a number from `least` to `most`.
pub fn within(what: &str, value: f64, least: f64, most: f64) -> Result<f64, Error> {
    let show = |number: f64| match number.abs() {
        0.0 | 1e-3..1e6 => format!("{number}"),
        _ => format!("{number:e}"),
    };
    if (least..=most).contains(&value) {
        return Ok(value);
    }
    let [least, most, value] = [least, most, value].map(show);
    Err(Error(format!("{what} must be from {least} to {most}, not {value}")))
}

macro_rules! quantity {
    ($(#[$about:meta])* $name:ident, $what:literal, $most:literal) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
        pub struct $name(f64);

        impl $name {
            /// The largest value.
            pub const MAX: f64 = $most;

            /// Checks that `value` is from zero to [`Self::MAX`].
            pub fn new(value: f64) -> Result<Self, Error> {
                within($what, value, 0.0, Self::MAX).map(Self)
            }

            /// The number.
            pub fn get(self) -> f64 {
                self.0
            }
        }
    };
}

quantity! {
    /// Offered traffic: the arrival rate times the mean duration, which is the mean number of flows
    /// that there would be if none were turned away.
    Erlangs, "the traffic in erlangs", 1e9
}
quantity! {
    /// A target in mean flow rates, or a number of tokens.
    Slots, "the number of slots", 1e9
}
quantity! {
    /// The flow rate's standard deviation over its mean.
    Cv, "the rate's deviation over its mean (cv)", 100.0
}

/// A part over its whole. Nothing is no share of anything.
pub fn share(part: f64, whole: f64) -> f64 {
    if part > 0.0 { part / whole } else { 0.0 }
}

/// The greatest common divisor.
pub fn common_divisor(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}
