//! Whether further samples of a run's traffic will meet the goals, and which way a target should move if not.

use sapor_core::config::{LinkId, WhenFull};
use sapor_core::units::Volume;

use super::figures::Figures;
use super::interval::BATCHES;
use super::models::Goals;

/// Without a goal for overflow, so small a share of a route's flows is not worth a higher target.
const LITTLE_OVERFLOW: f64 = 0.01;
/// No sample is asked for that is longer than this one doubled so often.
const DOUBLINGS: i32 = 10;

/// A run, and its goals. Each must hold at the worse end of its figure's interval.
pub(super) struct Assessment<'a> {
    pub figures: Figures<'a>,
    pub goals: Goals,
}

impl Assessment<'_> {
    /// Without a goal for loss, a link must still not be overloaded.
    fn loss_is_met(&self, link: LinkId) -> bool {
        let is_met = |goal: f64| self.figures.loss(link).is_some_and(|loss| loss.high <= goal);
        self.figures.copes(link, |load| load.high) && self.goals.loss.is_none_or(is_met)
    }

    fn overflow_is_met(&self, route: usize) -> bool {
        self.goals.overflow.is_none_or(|goal| self.figures.overflow(route).high <= goal)
    }

    /// How far the worst overflow of a link's own routes is above the goal. Its cube root is about linear in the target.
    pub fn excess_overflow(&self, link: LinkId) -> Option<f64> {
        let routes = self.figures.models.routes_from(link);
        let worst = routes.map(|route| self.figures.overflow(route).high).reduce(f64::max)?;
        Some(worst.cbrt() - self.goals.overflow?.cbrt())
    }

    fn drops_are_few(&self, route: usize) -> bool {
        self.goals.loss.is_none_or(|goal| self.figures.dropped(route).high <= goal)
    }

    fn quota_lasts(&self, link: LinkId) -> bool {
        let quota = self.figures.models.config.link(link).quota;
        let lasts = |quota: Volume| {
            self.figures.monthly_bytes(link).is_none_or(|bytes| bytes.high <= quota.0 as f64)
        };
        quota.is_none_or(lasts)
    }

    fn cost_is_met(&self) -> bool {
        let is_met = |goal: f64| self.figures.monthly_cost().is_none_or(|cost| cost.high <= goal);
        self.goals.cost.is_none_or(is_met)
    }

    fn price(&self, link: LinkId) -> f64 {
        self.figures.models.config.link(link).price.unwrap_or(0.0)
    }

    /// Whether a link's target is low enough. None helps one that is slower than a download should be, or one
    /// that has no link to pass its flows on to.
    pub fn serves_well(&self, link: LinkId) -> bool {
        let models = self.figures.models;
        let goal = self.goals.throughput.filter(|&goal| goal < models.best_throughput(link));
        let is_fast = |goal| self.figures.speed(link).is_none_or(|speed| speed.low >= goal);
        let is_thrifty = || {
            let is_dearest =
                models.links_after(link).all(|later| self.price(later) < self.price(link));
            self.quota_lasts(link) && (!is_dearest || self.cost_is_met())
        };
        self.loss_is_met(link)
            && goal.is_none_or(is_fast)
            && (models.links_after(link).next().is_none() || is_thrifty())
    }

    /// Whether it is high enough for the goals.
    pub fn takes_enough(&self, link: LinkId) -> bool {
        let models = self.figures.models;
        let is_spared = |later: LinkId| {
            self.quota_lasts(later) && (self.price(later) <= self.price(link) || self.cost_is_met())
        };
        let drops_few = |number: usize| {
            let route = self.figures.route(number);
            route.links.last() != Some(&link) || self.drops_are_few(number)
        };
        models.links_after(link).all(is_spared)
            && models.routes_from(link).all(|route| self.overflow_is_met(route))
            && models.busy_routes().all(drops_few)
    }

    /// Whether it turns few flows away, of those for which there is no goal.
    pub fn passes_few(&self, link: LinkId) -> bool {
        self.figures.models.busy_routes().all(|number| {
            let route = self.figures.route(number);
            match route.links.iter().position(|&own| own == link) {
                Some(0) if self.goals.overflow.is_some() => true,
                Some(hop) if hop + 1 == route.links.len() && route.when_full == WhenFull::Drop => {
                    true
                }
                Some(hop) if route.policy.uses_targets() => {
                    self.figures.observed.routes[number].past(route, hop + 1) <= LITTLE_OVERFLOW
                }
                _ => true,
            }
        })
    }

    pub fn route_is_served(&self, route: usize) -> bool {
        let is_fast =
            |goal: f64| self.figures.route_speed(route).is_none_or(|speed| speed.low >= goal);
        let is_affordable = |&link: &LinkId| {
            self.quota_lasts(link) && (self.price(link) == 0.0 || self.cost_is_met())
        };
        self.overflow_is_met(route)
            && self.drops_are_few(route)
            && self.figures.route(route).links.iter().all(is_affordable)
            && self.figures.carriers(route).all(|(link, _)| self.loss_is_met(link))
            && self.goals.throughput.is_none_or(is_fast)
    }

    pub fn goals_are_met(&self) -> bool {
        self.figures.models.busy_routes().all(|route| self.route_is_served(route))
    }

    /// Whether the sample shows what chance does. Batches that are shorter than its flows are too much alike.
    pub fn can_tell(&self) -> bool {
        let Figures { models, evidence, .. } = self.figures;
        let shortest = BATCHES as f64 * models.holding_time();
        evidence.seconds.is_none_or(|seconds| evidence.times * seconds >= shortest)
    }

    /// How many times as long a sample must be to show that the goals are met, if this one is too short for that.
    pub fn times_needed(&self) -> Option<f64> {
        self.figures.evidence.seconds?;
        let times = (0..=DOUBLINGS).map(|doublings| 2_f64.powi(doublings)).find(|&times| {
            let longer = Self { figures: self.figures.lengthened(times), goals: self.goals };
            longer.can_tell() && longer.goals_are_met()
        });
        times.filter(|&times| times > 1.0)
    }
}
