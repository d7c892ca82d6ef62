//! Brings displaced flows back to a link that is in use again: each at its own moment within the route's
//! `failback`, and only if that link has a token for it.

use super::classifier::Origin;
use super::link_state::{LinkState, Quality};
use super::measure::Round;
use super::quality;
use super::shared::Shared;
use super::tracker::{Index, State, Why};
use super::worker::Worker;
use crate::config::LinkId;
use crate::wire::Flow;

/// Differs from every salt that a policy draws links with.
const SALT: u64 = u64::MAX;

/// When each link was last opened.
pub(super) struct Failback([u64; 64]);

impl Default for Failback {
    fn default() -> Self {
        Self([0; 64])
    }
}

/// Whether a tick could move a flow to a better link, by failback or for quality.
pub fn awaits_move(worker: &Worker, flow: &Flow, origin: Origin) -> bool {
    let Shared { tracker, ledger, .. } = &*worker.shared;
    let routes = &worker.setup.routes;
    let Some(key) =
        routes.classifier.key(flow, origin, || routes.classifier.classify(flow, origin))
    else {
        return false;
    };
    let guard = tracker.enter(worker.id);
    let index = tracker.find(&guard, &key);
    let state = tracker.entry(index).state();
    if quality::better_link(&worker.shared, &worker.setup, index, state).is_some() {
        return true;
    }
    let chain = routes.chain_for_failback(&key, tracker.meter(index).rule());
    let Some(chain) = chain else { return false };
    let states = ledger.states(key.family());
    let mut better =
        chain.before(state.link()).but(chain.no_better_than(Quality::Recovered)).iter();
    state.why().0.is_displaced() && better.any(|link| states.of(link) == LinkState::Up)
}

impl Failback {
    pub fn opened(&mut self, link: LinkId, now: u64) {
        self.0[link.index()] = now;
    }

    /// Moves a flow that holds a token, if it is displaced and its time has come.
    pub fn consider(&self, &Round { shared, setup, now, .. }: &Round<'_>, index: Index) {
        let entry = shared.tracker.entry(index);
        let key = entry.key();
        let ledger = &shared.ledger;
        let Some(chain) = setup.routes.chain_for_failback(&key, shared.tracker.meter(index).rule())
        else {
            return;
        };
        let Some(span) = chain.failback else { return };
        let states = ledger.states(key.family());
        let wait = key.mixed_with(SALT) % span;
        let eligible = setup.eligible(ledger, &key);
        let open = eligible
            .but(chain.held_back(ledger, states))
            .but(chain.no_better_than(Quality::Recovered));
        // A turn fails only because a packet of the flow has just been recorded.
        loop {
            let from = entry.state();
            let better = chain.tiers.rank(ledger, chain.before(from.link()).and(open));
            let mut ready = better.filter(|&link| {
                states.of(link) == LinkState::Up && now >= self.0[link.index()] + wait
            });
            let taken = ready.find_map(|link| {
                // Short of its home, a flow is still displaced, and must leave the reserve free.
                let (why, reserve) = match chain.home(eligible).contains(link) {
                    true => ((Why::Failback, from.link()), 0),
                    false => (from.why(), setup.link_settings[link.index()].reserve),
                };
                let to = State::new(link, from.phase(), false, from.seen()).because(why);
                ledger.try_take(to, reserve).then_some(to)
            });
            if taken.is_none_or(|to| ledger.switch(entry, from, to)) {
                return;
            }
        }
    }
}
