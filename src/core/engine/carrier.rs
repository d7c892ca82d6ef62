//! Flows whose packets someone else carries, once a worker has placed them. The engine asks that *carrier* for news of a
//! flow whenever it looks at the flow anyway, so a tick costs no more for them than for any other.

use super::classifier::Origin;
use super::ledger::{Class, Direction};
use super::link_state::LinkSet;
use super::worker::Worker;
use crate::config::{FlowKey, LinkId};
use crate::wire::Flow;

/// What a carrier has seen of one direction of a connection.
#[derive(Clone, Copy, Debug)]
pub struct News {
    /// The time of its last packet in milliseconds, rounded up.
    pub seen: u64,
    /// Since it was last asked.
    pub bytes: u32,
}

pub trait Carrier: Send {
    /// Gives its news of a flow, if it has carried any of it since it was last asked. From now on that flow's bytes are of a class, or with
    /// none its packets go to the workers again. The time is in milliseconds.
    fn collect(&mut self, flow: &Flow, class: Option<Class>, now: u64) -> Option<News>;
}

/// For each family, the links whose flows stay without a second look.
pub fn sound_links(Worker { shared, setup, .. }: &Worker) -> [LinkSet; 2] {
    setup.sound(&shared.ledger)
}

/// The class of a flow's bytes, if a carrier may have it: one that a worker has just sent by a link, or has received
/// by it. It may not if it shares a key or lacks a token, if its link is not sound, or if it may be a transfer that a `min_rate` counts.
pub fn class_when_carried(
    Worker { shared, setup, id, .. }: &Worker,
    (flow, origin): (&Flow, Origin),
    (link, direction): (LinkId, Direction),
) -> Option<Class> {
    let may_be_transfer = setup.links.get(link.index())?.min_rate.is_some() && flow.is_elastic();
    if may_be_transfer || !setup.sound(&shared.ledger)[flow.family as usize].contains(link) {
        return None;
    }
    let guard = shared.tracker.enter(*id);
    let classifier = &setup.routes.classifier;
    let key = match direction {
        Direction::Sent => classifier.key(flow, origin, || classifier.classify(flow, origin))?,
        Direction::Received if !setup.counts_replies(link) => return Some(Class::Untracked),
        Direction::Received => {
            let request = flow.reversed();
            let route = setup.route_of_known(shared, *id, &request, Origin::Unknown, Some(link));
            let Some(route) = route else { return Some(Class::Untracked) };
            route.key_of(&request)
        }
    };
    let state = shared.tracker.entry(shared.tracker.find(&guard, &key)).state();
    let is_placed = state.holds_token() && state.link() == link && !state.is_unchecked();
    (is_placed && key.kind() == FlowKey::Flow).then(|| Class::of(state))
}
