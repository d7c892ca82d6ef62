//! The account that a flow's bytes go to: that of its end which is inside, for the reason that an owner would give.
//!
//! A flow on a default link of its route is there by default, or by its rule, however it came there. On any other link it is
//! there for an outage or has overflowed, until it leaves.

use super::classifier::Origin;
use super::ledger::Direction;
use super::shared::{Setup, Shared};
use super::tracker::{Index, Key, Phase, Why};
use crate::accounts::{Account, Reason};
use crate::config::LinkId;
use crate::wire::Flow;

/// The account of a flow, as its inside end sends it.
#[inline]
pub fn account_for(flow: &Flow, link: LinkId, way: Direction, reason: Reason) -> Account {
    Account::new(link, way == Direction::Received, reason).of(flow.family, flow.source)
}

/// Why the bytes of a key are on a link. Its entry may be on another by now, or be none.
#[inline]
pub(super) fn reason(
    (shared, setup): (&Shared, &Setup),
    (key, origin): (&Key, Origin),
    index: Index,
    link: LinkId,
) -> Reason {
    if setup.roles.only_default.contains(link) {
        return Reason::Default;
    }
    let state = shared.tracker.entry(index).state();
    let is_there = state.link() == link && state.phase() != Phase::Gone;
    match state.why().0 {
        Why::Default if is_there && shared.tracker.meter(index).rule().is_some() => Reason::Rule,
        Why::Default if is_there => Reason::Default,
        Why::Overflow | Why::Slow if is_there && setup.roles.never_default.contains(link) => {
            Reason::Overflow
        }
        _ => by_route((shared, setup), (key, origin), index, link),
    }
}

#[inline(never)]
fn by_route(
    (Shared { tracker, ledger, .. }, setup): (&Shared, &Setup),
    (key, origin): (&Key, Origin),
    index: Index,
    link: LinkId,
) -> Reason {
    let (classifier, state) = (&setup.routes.classifier, tracker.entry(index).state());
    let is_known = state.phase() != Phase::Gone;
    let route = match is_known {
        true => classifier.route_of(key, tracker.meter(index).rule()),
        false => classifier.route_for(key, origin).filter(|_| *key != Key::default()),
    };
    let Some(route) = route else { return Reason::Default };
    let chain = setup.routes.chain(route, key.family());
    let is_ruled = route.is_rule && chain.members.contains(link);
    let chosen = if is_ruled { Reason::Rule } else { Reason::Default };
    let (why, is_there) = (state.why().0, is_known && state.link() == link);
    if chain.before(link).is_empty() || (is_there && matches!(why, Why::Default | Why::Policy)) {
        return chosen;
    }
    let choice = setup.choice(ledger, route, key);
    match why {
        _ if choice.home().contains(link) => chosen,
        // It has come back from here, or only part of the way to its default link.
        Why::Failback if is_known => Reason::Outage,
        Why::Recall | Why::Move if is_known => Reason::Overflow,
        _ if is_there && why.is_displaced() => Reason::Outage,
        // A pause keeps every other cause of being here.
        Why::Pin if is_there && (state.is_bound() || !chain.policy.uses_targets()) => chosen,
        _ if is_there => Reason::Overflow,
        // No one has placed it, so it has the link that stands in for the default ones, unless it came from outside.
        _ if chain.tiers.first(choice.offered()).contains(link) => Reason::Outage,
        _ => Reason::Default,
    }
}
