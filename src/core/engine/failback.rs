//! Brings displaced flows back to a link that is in use again: each at its own moment within the route's
//! `failback`, and only if that link has a token for it.

use super::choice::Choice;
use super::classifier::Origin;
use super::link_state::Quality;
use super::measure::Round;
use super::quality;
use super::shared::Shared;
use super::tracker::{Index, State, Why};
use super::worker::Worker;
use crate::wire::Flow;

/// Differs from every salt that a policy draws links with.
const SALT: u64 = u64::MAX;

/// Whether a tick could move a flow to a better link, by failback or for quality.
pub fn awaits_move(worker: &Worker, flow: &Flow, origin: Origin) -> bool {
    let Shared { tracker, ledger, .. } = &*worker.shared;
    let routes = &worker.setup.routes;
    let classify = || routes.classifier.classify(flow, origin);
    let Some(key) = routes.classifier.key(flow, origin, classify) else { return false };
    let guard = tracker.enter(worker.id);
    let index = tracker.find(&guard, &key);
    let state = tracker.entry(index).state();
    if quality::better_link(&worker.shared, &worker.setup, index, state).is_some() {
        return true;
    }
    let Some(route) = routes.route_back(&key, tracker.meter(index).rule()) else { return false };
    let choice @ Choice { chain, .. } = worker.setup.choice(ledger, route, &key);
    let better = chain.before(state.link()).but(chain.no_better_than(Quality::Recovered));
    let may_return = chain.failback.is_some() && state.why().0.is_displaced();
    may_return && better.iter().any(|link| choice.is_up(link))
}

/// Moves a flow that holds a token, if it is displaced and its time has come. Each link was last `opened` at a time.
pub(super) fn consider(round: &Round<'_>, index: Index, opened: &[u64]) {
    let Round { shared, setup, now, .. } = *round;
    let Shared { tracker, ledger, .. } = shared;
    let entry = tracker.entry(index);
    let key = entry.key();
    let Some(route) = setup.routes.route_back(&key, tracker.meter(index).rule()) else { return };
    let Some(span) = setup.routes.chain(route, key.family()).failback else { return };
    let choice @ Choice { chain, eligible, .. } = setup.choice(ledger, route, &key);
    let wait = key.mixed_with(SALT) % span;
    let open = eligible.but(choice.held_back()).but(chain.no_better_than(Quality::Recovered));
    // A turn fails only because a packet of the flow has just been recorded.
    loop {
        let from = entry.state();
        let better = chain.tiers.rank(ledger, chain.before(from.link()).and(open));
        let mut ready =
            better.filter(|&link| choice.is_up(link) && now >= opened[link.index()] + wait);
        let taken = ready.find_map(|link| {
            // Short of its home, a flow is still displaced, and must leave the reserve free.
            let (why, reserve) = match choice.home().contains(link) {
                true => ((Why::Failback, from.link()), 0),
                false => (from.why(), setup.links[link.index()].reserve),
            };
            let to = State::new(link, from.phase(), false, from.seen()).because(why);
            ledger.try_take(to, reserve).then_some(to)
        });
        if taken.is_none_or(|to| ledger.switch(entry, from, to)) {
            return;
        }
    }
}
