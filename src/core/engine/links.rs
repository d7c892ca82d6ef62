//! What the engine is told of the links, and what it tells of them.

use std::time::Duration;

use super::Engine;
use super::budget::{Budget, Speed};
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
            self.expiry.opened[link.index()] = self.last_tick.as_millis() as u64;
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
        let mut each = Vec::from_iter(self.shared.ledger.links().zip(states));
        each.sort_by_key(|&(_, state)| state);
        each.into_iter().for_each(|(link, &state)| self.set_link_state(link, family, state));
    }

    /// Says what each link can carry at the moment. One that reaches nothing is down, and counts as lacking nothing, so
    /// that flows say they failed over.
    pub(crate) fn set_reachability(&mut self, links: &[Reachability]) {
        let set = |restraint: Restraint, has: fn(&Reachability) -> bool| {
            let lacks = links.iter().map(|link| link.families != [false; 2] && !has(link));
            self.shared.ledger.restraint(restraint).store(LinkSet::those(lacks));
        };
        set(Restraint::NoIpv4, |link| link.families[0]);
        set(Restraint::NoIpv6, |link| link.families[1]);
        set(Restraint::NoTranslation, |link| link.translates);
    }

    /// Says whether a link has a restraint.
    pub(crate) fn restrain(&mut self, link: LinkId, restraint: Restraint, holds: bool) {
        self.shared.ledger.restraint(restraint).set(link, holds);
    }

    /// Says how each link of each route that has tolerances meets them, by the route's position.
    pub(crate) fn set_qualities(&mut self, of: impl Fn(usize, LinkId, Family) -> Quality) {
        let mut left = LinkSet::default();
        for (route, family, chain) in self.setup.routes.chains() {
            chain.set_qualities(|link| of(route, link, family));
            left = left.or(chain.no_better_than(Quality::StaysPoor));
        }
        self.shared.ledger.restraint(Restraint::StaysPoor).store(left);
    }

    /// Says what has been learned of a link's speed. Its budget follows at the next tick.
    pub(crate) fn set_speed(&mut self, link: LinkId, speed: Speed) {
        self.budgets[link.index()].speed = speed;
        self.restrain(link, Restraint::Slow, speed.saturated.is_some());
    }

    /// Says what policies are to be shown of a link's round trip and loss.
    pub fn set_path(&self, link: LinkId, latency: Option<Duration>, loss: Option<f64>) {
        self.shared.ledger.gauges(link).set_path(latency, loss);
    }

    /// A link's loads and targets, and the tokens that follow from them.
    pub fn budget(&self, link: LinkId) -> &Budget {
        &self.budgets[link.index()]
    }

    /// The rate from which a flow's own bytes bear on a budget, if any link has a `min_rate`.
    pub fn least_transfer_rate(&self) -> Option<Rate> {
        let each = self.budgets.iter().filter_map(Budget::least_transfer_rate);
        each.reduce(|least, rate| if rate < least { rate } else { least })
    }

    /// Whether any flow holds a token.
    pub fn has_holders(&self) -> bool {
        let ledger = &self.shared.ledger;
        ledger.links().any(|link| ledger.holders(link).all > 0)
    }

    /// The IP bytes that a link has sent and received so far.
    pub fn carried(&self, link: LinkId) -> [u64; 2] {
        let sum = |classes: [u64; 3]| classes.into_iter().fold(0, u64::wrapping_add);
        self.shared.ledger.totals(link).bytes.map(sum)
    }

    /// The flows that have had to leave a link.
    pub fn lost(&self, link: LinkId) -> u64 {
        self.shared.ledger.totals(link).lost
    }
}
