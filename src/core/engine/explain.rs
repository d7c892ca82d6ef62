//! What would become of a new flow, without its coming.

use std::time::Duration;

use super::choice::Verdict;
use super::classifier::{Match, Origin};
use super::pin::Stage;
use super::shared::millis_up;
use super::tracker::{Phase, State, Why};
use super::worker::Worker;
use crate::config::FlowKey;
use crate::wire::Flow;

/// A flow's route, and the state that it would have or the reason that it would have no link. Nothing changes, but
/// that a token is held for a moment.
pub fn explain(
    Worker { shared, setup, id, policies, .. }: &Worker,
    flow: &Flow,
    origin: Origin,
    now: Duration,
) -> Option<(Match, Result<State, Verdict>)> {
    let route = setup.routes.classifier.classify(flow, origin)?;
    let key = route.key_of(flow);
    let choice = setup.choice(&shared.ledger, route, &key);
    let now = millis_up(now);
    let guard = shared.tracker.enter(*id);
    let index = shared.tracker.find(&guard, &key);
    let known = shared.tracker.entry(index).state();
    let is_remembered = known.holds_token()
        || (known.phase() == Phase::Pinned
            && setup.holds_pin(shared, index, known, Stage::Opening, now));
    if route.key != FlowKey::Flow && is_remembered && choice.may_stay_on().contains(known.link()) {
        return Some((route, Ok(known.in_phase(Phase::Young).because((Why::Pin, known.link())))));
    }
    let like = State::new(known.link(), Phase::Young, false, now);
    let state = choice.place(like, &mut policies.borrow_mut()).map(|placed| placed.state);
    Some((route, state.inspect(|&state| shared.ledger.give_back(state))))
}
