//! Moves UDP flows off a link that stays poor by their route's `max_loss` or `max_delay`.

use super::choice::Choice;
use super::classifier::Match;
use super::link_state::{Quality, Restraint};
use super::shared::{Setup, Shared};
use super::tracker::{Index, Key, State, Why};
use crate::config::{FlowKey, LinkId};
use crate::wire::protocol;

/// Whether a flow is moved for quality: it is UDP, and need not follow its host.
pub(super) fn is_movable(route: Match, key: &Key) -> bool {
    route.key == FlowKey::Flow && key.flow().protocol == protocol::UDP
}

/// The link that a flow in this state should leave its own for, if any.
pub(super) fn better_link(
    shared: &Shared,
    setup: &Setup,
    index: Index,
    state: State,
) -> Option<LinkId> {
    let Shared { tracker, ledger, .. } = shared;
    if !ledger.restraint(Restraint::StaysPoor).contains(state.link()) || state.is_bound() {
        return None;
    }
    let key = tracker.entry(index).key();
    let route = setup.routes.classifier.route_of(&key, tracker.meter(index).rule());
    let route = route.filter(|&route| is_movable(route, &key))?;
    let choice @ Choice { chain, .. } = setup.choice(ledger, route, &key);
    let unfit = if state.why().0.is_displaced() { Quality::Recovered } else { Quality::Doubtful };
    let best = chain.tiers.rank(ledger, choice.in_use().but(chain.no_better_than(unfit))).next();
    best.filter(|_| chain.no_better_than(Quality::StaysPoor).contains(state.link()))
}

/// Moves a flow that holds a token to a better link, whatever the budget, if it should go.
pub(super) fn consider(shared: &Shared, setup: &Setup, index: Index) {
    let entry = shared.tracker.entry(index);
    // A turn fails only because a packet of the flow has just been recorded.
    while let from = entry.state()
        && let Some(link) = better_link(shared, setup, index, from)
    {
        let to = State::new(link, from.phase(), false, from.seen());
        shared.ledger.take(to);
        if shared.ledger.switch(entry, from, to.because((Why::Quality, from.link()))) {
            return;
        }
    }
}
