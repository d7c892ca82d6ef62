//! A route's order of preference. The links of one *tier* share flows by their free room, and a flow is as much at
//! home on one of them as on another.

use super::ledger::Ledger;
use super::link_state::LinkSet;
use crate::config::{LinkId, Route};

/// A route's tiers, the best first, whichever families their links carry.
pub(super) struct Tiers(Vec<LinkSet>);

impl Tiers {
    pub fn new(route: &Route) -> Self {
        Self(route.tiers().map(|tier| tier.iter().copied().collect()).collect())
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = LinkSet> {
        self.0.iter().copied()
    }

    /// The default links.
    #[inline]
    pub fn defaults(&self) -> LinkSet {
        self.iter().next().unwrap_or_default()
    }

    /// A link's tier, which is empty if the route lacks it.
    #[inline]
    pub fn of(&self, link: LinkId) -> LinkSet {
        self.iter().find(|tier| tier.contains(link)).unwrap_or_default()
    }

    /// Those of some links that are in the best tier that has any.
    #[inline]
    pub fn first(&self, links: LinkSet) -> LinkSet {
        self.iter().map(|tier| tier.and(links)).find(|set| !set.is_empty()).unwrap_or_default()
    }

    /// Some links in the order that a flow should try them: by tier, and then by room.
    #[inline]
    pub fn rank(&self, ledger: &Ledger, links: LinkSet) -> impl Iterator<Item = LinkId> {
        self.iter().flat_map(move |tier| ledger.by_room(tier.and(links)))
    }
}
