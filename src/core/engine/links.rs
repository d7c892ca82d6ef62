//! What the engine is told of the links, and what it tells of them.

use super::Engine;
use super::budget::{Budget, Limit, Speed};
use super::ledger::Direction;
use super::link_state::{LinkSet, LinkState, Quality, Reachability, Restraint};
use crate::config::LinkId;
use crate::units::Rate;
use crate::wire::Family;

/// A link as the engine sees it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Whether it takes flows.
    pub up: bool,
    /// The smoothed rate of IP bytes sent on it.
    pub load: Rate,
    /// The smoothed rate of IP bytes arriving on it.
    pub download_load: Rate,
    /// The sending rate that a token stands for.
    pub mean_flow_rate: Rate,
    /// The flows that hold one of its tokens.
    pub flows: u32,
    /// The tokens that are free.
    pub tokens: u32,
    /// The flows placed on it so far.
    pub admitted: u64,
    /// Of those, the ones placed without a token because every link was full.
    pub forced: u64,
    /// The flows that it turned away for want of a token and another link took.
    pub overflowed: u64,
}

/// The IP bytes that a link has carried so far, and the flows that it has lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub sent: u64,
    pub received: u64,
    /// The flows that had to leave it.
    pub lost: u64,
}

impl Engine {
    /// Says whether a link works. One that does not takes no flows, and each of its own flows is
    /// placed anew at its next packet. They move back only if their route has `failback`. Returns whether it worked before.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn set_link_up(&mut self, link: LinkId, up: bool) -> bool {
        assert!(link.index() < self.budgets.len(), "the configuration has no {link:?}");
        let before = self.shared.ledger.state_of(link);
        for family in Family::BOTH {
            self.set_link_state(link, family, if up { LinkState::Up } else { LinkState::Down });
        }
        before != LinkState::Down
    }

    fn set_link_state(&mut self, link: LinkId, family: Family, state: LinkState) {
        let states = &self.shared.ledger.link_states[family as usize];
        if state == LinkState::Up && states.read().of(link) != LinkState::Up {
            self.expiry.failback.opened(link, self.last_tick.as_millis() as u64);
        }
        states.set(link, state);
    }

    /// Every link's figures, in the configuration's order.
    pub fn links(&self) -> Vec<LinkStatus> {
        let ledger = &self.shared.ledger;
        let status = |(link, budget): (LinkId, &Budget)| {
            let flows = ledger.holders(link).all;
            let totals = ledger.totals(link);
            let up = ledger.state_of(link) != LinkState::Down;
            LinkStatus {
                up,
                load: budget.load(Direction::Sent),
                download_load: budget.load(Direction::Received),
                mean_flow_rate: budget.mean_flow_rate(),
                flows,
                tokens: if up { budget.tokens().0.saturating_sub(flows) } else { 0 },
                admitted: totals.admitted,
                forced: totals.forced,
                overflowed: totals.overflowed,
            }
        };
        ledger.links().zip(&self.budgets).map(status).collect()
    }

    /// Sets every link's state for a family, the best first, so that no flow meets a moment without any.
    pub fn set_link_states(&mut self, family: Family, states: &[LinkState]) {
        let mut each: Vec<(LinkId, LinkState)> =
            self.shared.ledger.links().zip(states.iter().copied()).collect();
        each.sort_by_key(|&(_, state)| state);
        each.into_iter().for_each(|(link, state)| self.set_link_state(link, family, state));
    }

    /// Says what each link can carry at the moment.
    pub(crate) fn set_reachability(&mut self, links: &[Reachability]) {
        self.shared.ledger.missing_families.set(links);
    }

    /// Says whether a link has a restraint.
    pub(crate) fn restrain(&mut self, link: LinkId, restraint: Restraint, holds: bool) {
        self.shared.ledger.restraints.set(link, restraint, holds);
    }

    /// Says how each link of each route that has tolerances meets them, by the route's position.
    pub(crate) fn set_qualities(&mut self, of: impl Fn(usize, LinkId, Family) -> Quality) {
        let mut left = LinkSet::default();
        for (route, family, chain) in self.setup.routes.chains() {
            let Some(qualities) = &chain.qualities else { continue };
            qualities.set(chain.members, |link| of(route, link, family));
            left = left.or(qualities.no_better_than(Quality::StaysPoor));
        }
        for link in self.shared.ledger.links() {
            self.restrain(link, Restraint::StaysPoor, left.contains(link));
        }
    }

    /// Says what has been learned of a link's speed. Its budget follows at the next tick.
    pub(crate) fn set_speed(&mut self, link: LinkId, speed: Speed) {
        self.budgets[link.index()].speed = speed;
        self.restrain(link, Restraint::Slow, speed.saturated.is_some());
    }

    /// A link's load over the last several seconds.
    pub fn sustained_load(&self, link: LinkId, direction: Direction) -> Rate {
        self.budgets[link.index()].sustained_load(direction)
    }

    /// What a link's transfers carry now, if it has a `min_rate`.
    pub fn transfer_load(&self, link: LinkId, direction: Direction) -> Rate {
        self.budgets[link.index()].transfer_load(direction)
    }

    /// The rate from which a flow's own bytes bear on a budget, if any link has a `min_rate`.
    pub fn least_transfer_rate(&self) -> Option<Rate> {
        let each = self.budgets.iter().filter_map(Budget::least_transfer_rate);
        each.reduce(|least, rate| if rate < least { rate } else { least })
    }

    pub fn target(&self, link: LinkId, direction: Direction) -> Option<Rate> {
        self.budgets[link.index()].target(direction)
    }

    /// Whether any flow holds a token.
    pub fn has_holders(&self) -> bool {
        let ledger = &self.shared.ledger;
        ledger.links().any(|link| ledger.holders(link).all > 0)
    }

    pub fn limit(&self, link: LinkId) -> Limit {
        self.budgets[link.index()].tokens().1
    }

    pub fn counts(&self, link: LinkId) -> Counts {
        let totals = self.shared.ledger.totals(link);
        let sum = |classes: [u64; 3]| classes.into_iter().fold(0, u64::wrapping_add);
        let [sent, received] = totals.bytes.map(sum);
        Counts { sent, received, lost: totals.lost }
    }
}
