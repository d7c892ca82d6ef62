//! Policies: the choice of a link for a new flow. Each is one file; `docs/internals/architecture.md` shows how to
//! add one.
//!
//! A policy runs on the packet path of any worker, so it may not lock, allocate or read a clock.

mod external;
mod hash;
mod least_loaded;
mod offer;
mod ordered;
mod single;
mod sticky_random;
mod threshold;
mod weighted;

pub(super) use external::External;
pub use external::{Chooser, Tokens};
pub(super) use offer::{Offer, Policy, Taken};

use crate::config;

/// A policy with its own state, for one route.
pub(super) fn new(policy: config::Policy) -> Box<dyn Policy> {
    match policy {
        config::Policy::Ordered => Box::new(ordered::Ordered),
        config::Policy::LeastLoaded => Box::new(least_loaded::LeastLoaded),
        config::Policy::Weighted => Box::new(weighted::Weighted),
        config::Policy::StickyRandom => Box::new(sticky_random::StickyRandom::default()),
        config::Policy::Hash => Box::new(hash::Hash),
        config::Policy::Threshold => Box::new(threshold::Threshold),
        config::Policy::Single => Box::new(single::Single),
        // `tests/races.rs` compiles this file outside the crate, where the enum may have more.
        #[cfg(test)]
        #[allow(unreachable_patterns)]
        _ => unreachable!(),
    }
}
