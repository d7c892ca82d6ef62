//! The engine's part in a recall: it tells which flows are spending on a link that they could leave, and where they
//! could go, and it moves them. `crate::recall` decides whether and when.

use arrayvec::ArrayVec;

use super::Engine;
use super::budget::Limit;
use super::link_state::{LinkState, Quality};
use super::measure::{Spending, Tracked};
use super::routes::Chain;
use super::tracker::{Phase, State, Why};
use crate::config::{LinkId, MAX_LINKS, Recall};

impl Engine {
    /// What the last tick has measured.
    pub(crate) fn take_spending(&mut self) -> impl Iterator<Item = Spending> {
        self.spending.drain(..)
    }

    /// Whether any flow can be recalled by its rate alone, without a look at its packets.
    pub fn recalls_unwatched(&self) -> bool {
        self.setup.recalls_hosts || self.setup.recalls_all
    }

    pub(crate) fn state_of(&self, flow: Tracked) -> Option<State> {
        let entry = self.shared.tracker.entry(flow.index);
        // Only the ticking thread gives an entry to another flow.
        Some(entry.state()).filter(|state| state.phase() != Phase::Gone && entry.key() == flow.key)
    }

    fn chain_of(&self, flow: Tracked) -> Option<&Chain> {
        let (routes, rule) = (&self.setup.routes, self.shared.tracker.meter(flow.index).rule());
        Some(routes.chain(routes.route_back(&flow.key, rule)?, flow.key.family()))
    }

    /// How the present rules would recall a flow from a link, if it is on that.
    pub(crate) fn recall_of(&self, flow: Tracked, link: LinkId) -> Option<Recall> {
        self.state_of(flow).filter(|state| state.link() == link && !state.is_bound())?;
        let chain = self.chain_of(flow)?;
        chain.recalled_from.contains(link).then_some(chain.recall)
    }

    /// The links in full use that a flow would be offered to before its own, if it began now.
    pub(crate) fn homes(&self, flow: Tracked) -> ArrayVec<LinkId, MAX_LINKS> {
        let Some((state, chain)) = self.state_of(flow).zip(self.chain_of(flow)) else {
            return ArrayVec::new();
        };
        let ledger = &self.shared.ledger;
        let states = ledger.states(flow.key.family());
        let offered = chain.offered(ledger, states, self.setup.eligible(ledger, &flow.key));
        let tried = if chain.tries_in_order() { offered } else { chain.tiers.first(offered) };
        let homes = tried.and(chain.before(state.link()));
        let is_home = |&link: &LinkId| homes.contains(link) && states.of(link) == LinkState::Up;
        chain.links.iter().copied().filter(is_home).collect()
    }

    /// Whether a link with an adaptive budget would take a new flow of this one's route, and has not lately been poor.
    pub(crate) fn has_token(&self, link: LinkId, flow: Tracked) -> bool {
        let ledger = &self.shared.ledger;
        let is_default = self.chain_of(flow).is_some_and(|chain| chain.before(link).is_empty());
        let reserve = if is_default { 0 } else { self.setup.link_settings[link.index()].reserve };
        ledger.budget(link).saturating_sub(ledger.holders(link).all) > reserve
            && self.limit(link) != Limit::Fixed
            && self
                .chain_of(flow)
                .is_some_and(|own| !own.no_better_than(Quality::Recovered).contains(link))
    }

    /// Puts a flow on another link, whatever its budget, and gives the link that it was on.
    pub(crate) fn relocate(&mut self, flow: Tracked, link: LinkId, why: Why) -> Option<LinkId> {
        let (ledger, entry) = (&self.shared.ledger, self.shared.tracker.entry(flow.index));
        // A turn fails only because a packet of the flow has just been recorded.
        loop {
            let from = self.state_of(flow).filter(|state| !state.is_bound())?;
            let to = State::new(link, from.phase(), false, from.seen()).because((why, from.link()));
            // A reload may have come since the move that this one undoes.
            let to = to.unchecked(true);
            ledger.take(to);
            if ledger.switch(entry, from, to) {
                let now = self.last_tick.as_millis() as u64;
                self.expiry.hear((&self.shared, &self.setup), flow.index, None, now);
                return Some(from.link());
            }
        }
    }
}
