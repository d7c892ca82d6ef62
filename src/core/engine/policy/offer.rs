//! What a policy may see and do. The link that it tries stands for its tier, in which the flow goes by room.

use crate::config::{Link, LinkId};
use crate::engine::ledger::Ledger;
use crate::engine::link_state::LinkSet;
use crate::engine::tiers::Tiers;
use crate::engine::tracker::{Key, State};

/// A way to choose a new flow's link.
pub(in crate::engine) trait Policy: Send + Sync {
    /// Places a flow, or gives `None` to leave it to the route's `when_full`.
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken>;

    /// Whether a flow on a link was offered to every link before it.
    fn tries_in_order(&self) -> bool {
        false
    }
}

/// Proof that a link has been made to count a flow. A policy must return the one that it gets.
#[must_use]
pub(in crate::engine) struct Taken(pub(in crate::engine) State);

/// A new flow, offered to the links of its route that are up.
pub(in crate::engine) struct Offer<'a> {
    pub(in crate::engine) ledger: &'a Ledger,
    pub(in crate::engine) links: &'a [Link],
    pub(in crate::engine) chain: &'a [LinkId],
    pub(in crate::engine) tiers: &'a Tiers,
    pub(in crate::engine) up: LinkSet,
    pub(in crate::engine) key: &'a Key,
    /// The state that the flow would have on the default link.
    pub(in crate::engine) on_default: State,
    /// The links that have turned the flow away.
    pub(in crate::engine) refused: LinkSet,
}

impl<'a> Offer<'a> {
    /// The first link that is up.
    #[inline]
    pub fn default_link(&self) -> LinkId {
        self.on_default.link()
    }

    /// The links that have not turned the flow away, in the route's order.
    #[inline]
    pub fn untried(&self) -> impl Iterator<Item = LinkId> + Clone + use<'a> {
        let up = self.up;
        let refused = self.refused;
        self.chain.iter().copied().filter(move |&link| up.contains(link) && !refused.contains(link))
    }

    /// The untried links of a link's tier.
    #[inline]
    fn tier(&self, link: LinkId) -> LinkSet {
        self.tiers.of(link).and(self.up).but(self.refused)
    }

    /// The link of this one's tier that has the most room.
    #[inline]
    pub fn roomiest_beside(&self, link: LinkId) -> LinkId {
        self.ledger.roomiest(self.tier(link)).unwrap_or(link)
    }

    /// Offers the flow to each link of a tier, until one `takes` it in a state.
    #[inline]
    fn try_tier(
        &mut self,
        mut tier: LinkSet,
        takes: impl Fn(&Self, State) -> bool,
    ) -> Option<Taken> {
        loop {
            let link = self.ledger.roomiest(tier)?;
            let state = self.on_default.on(link);
            if takes(self, state) {
                return Some(Taken(state));
            }
            self.refused.insert(link);
            tier = tier.without(link);
        }
    }

    /// Takes a token of a link's tier, if it has one. Overflow must leave each link's `reserve` free.
    #[inline]
    pub fn try_token(&mut self, link: LinkId) -> Option<Taken> {
        let tier = self.tier(link);
        let is_default = tier.contains(self.default_link());
        self.try_tier(tier, |offer, state| {
            let reserve = if is_default { 0 } else { offer.links[state.link().index()].reserve };
            offer.ledger.try_take(state, reserve)
        })
    }

    /// Tries the default link, and then whichever untried link `next` picks, until one has a token.
    #[inline]
    pub fn overflow_by(&mut self, mut next: impl FnMut(&Self) -> Option<LinkId>) -> Option<Taken> {
        let mut link = self.default_link();
        loop {
            if let Some(taken) = self.try_token(link) {
                return Some(taken);
            }
            link = next(self).filter(|&link| !self.refused.contains(link))?;
        }
    }

    /// Puts the flow on this very link, whatever its budget.
    #[inline]
    pub fn force(&mut self, link: LinkId) -> Taken {
        let state = self.on_default.on(link);
        self.ledger.take(state);
        Taken(state)
    }

    /// Puts the flow on a link of this one's tier whose measured load is under its target, whatever its budget.
    pub fn try_under_target(&mut self, link: LinkId) -> Option<Taken> {
        let is_under = |offer: &Self, state: State| !offer.ledger.is_above_target(state.link());
        self.try_tier(self.tier(link), is_under).inspect(|taken| self.ledger.take(taken.0))
    }

    /// In bytes a second.
    #[inline]
    pub fn capacity(&self, link: LinkId) -> f64 {
        self.links[link.index()].capacity.bytes_per_second()
    }

    /// The share of a link's budget that is in use.
    pub fn fullness(&self, link: LinkId) -> f64 {
        f64::from(self.ledger.holders(link).all) / f64::from(self.ledger.budget(link).max(1))
    }

    /// One of the untried links, as if at random, in proportion to `weight`. The same flow draws the
    /// same link, and a link that drops out moves no draw between the others (rendezvous hashing).
    pub fn draw(&self, weight: impl Fn(LinkId) -> f64) -> Option<LinkId> {
        let wait = |link: LinkId| {
            let chance = ((self.key.mixed_with(link.index() as u64) >> 11) + 1) as f64
                / (1_u64 << 53) as f64;
            -chance.ln() / weight(link)
        };
        let waits = self.untried().map(|link| (wait(link), link));
        waits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, link)| link)
    }
}
