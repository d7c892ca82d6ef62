//! The policies that a route can name.

use super::declare::choices;

choices! {
    /// How a new flow's link is chosen. `docs/reference/policies.md` compares them.
    pub enum Policy {
        /// The first link that has a token.
        Ordered = "ordered",
        /// The default link, and then the alternate with the least of its budget in use.
        LeastLoaded = "least-loaded",
        /// The default link, and then an alternate at random, in proportion to their targets.
        Weighted = "weighted",
        /// The default link, and then the alternate that took the last overflow, until it refuses.
        StickyRandom = "sticky-random",
        /// A baseline without tokens: any link at random, in proportion to their capacities.
        Hash = "hash",
        /// A baseline without tokens: the first link whose measured load is under its target.
        Threshold = "threshold",
        /// A baseline without tokens: the first link that is up.
        Single = "single",
    }
}

impl Policy {
    /// Whether the links' targets have any effect on it.
    pub fn uses_targets(self) -> bool {
        !matches!(self, Self::Hash | Self::Single)
    }

    /// Whether it fills the default link's budget first, which all but the baselines do.
    pub fn uses_tokens(self) -> bool {
        !matches!(self, Self::Hash | Self::Threshold | Self::Single)
    }
}
