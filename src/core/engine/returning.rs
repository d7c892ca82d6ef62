//! The engine's part in a recall: it tells which flows are spending on a link that they could leave, and where they
//! could go, and it moves them. `crate::recall` decides whether and when.

use arrayvec::ArrayVec;

use super::Engine;
use super::choice::Choice;
use super::link_state::Quality;
use super::measure::Tracked;
use super::tracker::{Phase, State, Why};
use crate::config::{Link, LinkId, MAX_LINKS, Recall};

impl Engine {
    /// Whether any flow can be recalled by its rate alone, without a look at its packets.
    pub fn recalls_unwatched(&self) -> bool {
        self.setup.recalls_hosts || self.setup.recalls_all
    }

    pub(crate) fn state_of(&self, flow: Tracked) -> Option<State> {
        let entry = self.shared.tracker.entry(flow.index);
        // Only the ticking thread gives an entry to another flow.
        Some(entry.state()).filter(|state| state.phase() != Phase::Gone && entry.key() == flow.key)
    }

    /// The links of the route that a flow returns along.
    fn choice_of<'a>(&'a self, flow: &'a Tracked) -> Option<Choice<'a>> {
        let rule = self.shared.tracker.meter(flow.index).rule();
        let route = self.setup.routes.route_back(&flow.key, rule)?;
        Some(self.setup.choice(&self.shared.ledger, route, &flow.key))
    }

    /// How the present rules would recall a flow from a link, if it is on that.
    pub(crate) fn recall_of(&self, flow: Tracked, link: LinkId) -> Option<Recall> {
        self.state_of(flow).filter(|state| state.link() == link && !state.is_bound())?;
        let chain = self.choice_of(&flow)?.chain;
        chain.recalled_from.contains(link).then_some(chain.recall)
    }

    /// The links in full use that a flow would be offered to before its own, if it began now.
    pub(crate) fn homes(&self, flow: Tracked) -> ArrayVec<LinkId, MAX_LINKS> {
        let Some((state, choice)) = self.state_of(flow).zip(self.choice_of(&flow)) else {
            return ArrayVec::new();
        };
        let (chain, offered) = (choice.chain, choice.offered());
        let tried =
            if chain.policy.tries_in_order() { offered } else { chain.tiers.first(offered) };
        let homes = tried.and(chain.before(state.link()));
        chain.in_order(homes).filter(|&link| choice.is_up(link)).collect()
    }

    /// Whether a link with an adaptive budget would take a new flow of this one's route, and has not lately been poor.
    pub(crate) fn has_token(&self, link: LinkId, flow: Tracked) -> bool {
        let Some(Choice { ledger, links, chain, .. }) = self.choice_of(&flow) else { return false };
        let Link { reserve, tokens, .. } = links[link.index()];
        let reserve = if chain.before(link).is_empty() { 0 } else { reserve };
        ledger.free(link) > reserve
            && tokens.is_none()
            && !chain.no_better_than(Quality::Recovered).contains(link)
    }

    /// Puts a flow on another link, whatever its budget, and gives its new state.
    pub(crate) fn relocate(&mut self, flow: Tracked, link: LinkId, why: Why) -> Option<State> {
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
                return Some(to);
            }
        }
    }
}
