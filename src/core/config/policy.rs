//! The policies that a route can name.

/// How a new flow's link is chosen. `docs/reference/policies.md` compares them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// The first link that has a token.
    Ordered,
    /// The default link, and then the alternate with the least of its budget in use.
    LeastLoaded,
    /// The default link, and then an alternate at random, in proportion to their targets.
    Weighted,
    /// The default link, and then the alternate that took the last overflow, until it refuses.
    StickyRandom,
    /// A baseline without tokens: any link at random, in proportion to their capacities.
    Hash,
    /// A baseline without tokens: the first link whose measured load is under its target.
    Threshold,
    /// A baseline without tokens: the first link that is up.
    Single,
}

impl Policy {
    pub const ALL: [(&str, Self); 7] = [
        ("ordered", Self::Ordered),
        ("least-loaded", Self::LeastLoaded),
        ("weighted", Self::Weighted),
        ("sticky-random", Self::StickyRandom),
        ("hash", Self::Hash),
        ("threshold", Self::Threshold),
        ("single", Self::Single),
    ];

    /// Its name in a configuration.
    pub fn name(self) -> &'static str {
        super::name_of(&Self::ALL, self)
    }

    /// Whether the links' targets have any effect on it.
    pub fn uses_targets(self) -> bool {
        !matches!(self, Self::Hash | Self::Single)
    }

    /// Whether it fills the default link's budget first, which all but the baselines do.
    pub fn uses_tokens(self) -> bool {
        !matches!(self, Self::Hash | Self::Threshold | Self::Single)
    }
}
