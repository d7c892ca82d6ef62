//! The policies that a route can name.

use parking_lot::RwLock;

use super::setting::Show;
use crate::policy::Maker;

const MAX_NAME: usize = 32;

/// Those that the program has added to the built-in ones.
static REGISTERED: RwLock<Vec<(&str, Maker)>> = RwLock::new(Vec::new());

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
    /// The default link, and then just one alternate, at random.
    Random,
    /// A baseline without tokens: any link at random, in proportion to their capacities.
    Hash,
    /// A baseline without tokens: the first link whose measured load is under its target.
    Threshold,
    /// A baseline without tokens: the first link that is up.
    Single,
    /// One of the program's own, by its name.
    #[non_exhaustive]
    Own(&'static str),
}

/// Why a policy cannot be registered under a name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// Another policy has it.
    #[error("a policy is already named {0:?}")]
    Taken(&'static str),
    /// A file or a flag could not give it as it is.
    #[error(
        "{0:?} cannot name a policy; use up to {MAX_NAME} small letters, digits, - and _, and begin with a letter"
    )]
    Unfit(&'static str),
}

impl Policy {
    /// The built-in ones, with their names.
    pub const ALL: [(&str, Self); 8] = [
        ("ordered", Self::Ordered),
        ("least-loaded", Self::LeastLoaded),
        ("weighted", Self::Weighted),
        ("sticky-random", Self::StickyRandom),
        ("random", Self::Random),
        ("hash", Self::Hash),
        ("threshold", Self::Threshold),
        ("single", Self::Single),
    ];

    /// Those and the ones that are registered, with their names.
    pub fn known() -> Vec<(&'static str, Self)> {
        let own = REGISTERED.read();
        Self::ALL.into_iter().chain(own.iter().map(|&(name, _)| (name, Self::Own(name)))).collect()
    }

    /// Its name in a configuration.
    pub fn name(self) -> &'static str {
        match self {
            Self::Own(name) => name,
            _ => Self::ALL.into_iter().find(|one| one.1 == self).map_or("", |one| one.0),
        }
    }

    /// Whether the links' targets have any effect on it.
    pub fn uses_targets(self) -> bool {
        !matches!(self, Self::Hash | Self::Single)
    }

    /// Whether it is known to fill the default link's budget first, as the built-in ones do but for the baselines.
    pub fn uses_tokens(self) -> bool {
        !matches!(self, Self::Hash | Self::Threshold | Self::Single | Self::Own(_))
    }

    /// Whether a flow on a link was turned away by every link before it.
    pub fn tries_in_order(self) -> bool {
        matches!(self, Self::Ordered | Self::Threshold)
    }

    /// Whether it is not built in.
    pub fn is_own(self) -> bool {
        matches!(self, Self::Own(_))
    }
}

/// Lets files and flags name a policy from now on.
pub fn register_policy(name: &'static str, maker: Maker) -> Result<Policy, NameError> {
    let fits = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_".contains(c);
    let begins_well = name.starts_with(|c: char| c.is_ascii_lowercase());
    if !begins_well || name.len() > MAX_NAME || !name.chars().all(fits) {
        return Err(NameError::Unfit(name));
    }
    let mut own = REGISTERED.write();
    if Policy::ALL.iter().any(|one| one.0 == name) || own.iter().any(|one| one.0 == name) {
        return Err(NameError::Taken(name));
    }
    own.push((name, maker));
    Ok(Policy::Own(name))
}

/// What makes a policy, unless it is built in.
pub(super) fn registered(policy: Policy) -> Option<Maker> {
    let own = REGISTERED.read();
    own.iter().find(|one| Policy::Own(one.0) == policy).map(|(_, maker)| maker.clone())
}

impl Show for Policy {
    fn show(&self) -> Option<String> {
        Some(self.name().to_owned())
    }
}
