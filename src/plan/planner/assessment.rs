//! Whether further samples of a run's traffic will meet the goals, and which way a target should move if not.

use sapor_core::config::{LinkId, WhenFull};
use sapor_core::units::Volume;

use super::figures::Run;
use super::interval::BATCHES;
use super::predict::hop_of;

/// Without a goal for overflow, so small a share of a route's flows is not worth a higher target.
const LITTLE_OVERFLOW: f64 = 0.01;
/// No sample is asked for that is longer than this one doubled so often.
const DOUBLINGS: i32 = 10;

/// Each goal must hold at the worse end of its figure's interval.
impl Run<'_> {
    /// Without a goal for loss, a link must still not be overloaded.
    fn loss_is_met(&self, link: LinkId) -> bool {
        let is_met = |goal: f64| self.loss(link).is_some_and(|loss| loss.high <= goal);
        self.copes(link, |load| load.high) && self.models.goals.loss.is_none_or(is_met)
    }

    fn overflow_is_met(&self, route: usize) -> bool {
        self.models.goals.overflow.is_none_or(|goal| self.overflow(route).high <= goal)
    }

    /// How far the worst overflow of a link's own routes is above the goal. Its cube root is about linear in the target.
    pub fn excess_overflow(&self, link: LinkId) -> Option<f64> {
        let routes = self.models.routes_from(link);
        let worst = routes.map(|route| self.overflow(route).high).reduce(f64::max)?;
        Some(worst.cbrt() - self.models.goals.overflow?.cbrt())
    }

    fn drops_are_few(&self, route: usize) -> bool {
        self.models.goals.loss.is_none_or(|goal| self.dropped(route).high <= goal)
    }

    fn quota_lasts(&self, link: LinkId) -> bool {
        let Some(Volume(quota)) = self.models.config.link(link).quota else { return true };
        self.monthly_bytes(link).is_none_or(|bytes| bytes.high <= quota as f64)
    }

    fn cost_is_met(&self) -> bool {
        let is_met = |goal: f64| self.monthly_cost().is_none_or(|cost| cost.high <= goal);
        self.models.goals.cost.is_none_or(is_met)
    }

    /// Whether a link's target is low enough. None helps one that is slower than a download should be, or one
    /// that has no link to pass its flows on to.
    pub fn serves_well(&self, link: LinkId) -> bool {
        let models = self.models;
        let goal = models.goals.throughput.filter(|&goal| goal < models.best_throughput(link));
        let is_fast = |goal| self.speed(link).is_none_or(|speed| speed.low >= goal);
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
        let models = self.models;
        let is_spared = |later: LinkId| {
            self.quota_lasts(later) && (self.price(later) <= self.price(link) || self.cost_is_met())
        };
        let drops_few = |route: usize| {
            self.route(route).links.last() != Some(&link) || self.drops_are_few(route)
        };
        models.links_after(link).all(is_spared)
            && models.routes_from(link).all(|route| self.overflow_is_met(route))
            && models.busy_routes().all(drops_few)
    }

    /// Whether it turns few flows away, of those for which there is no goal.
    pub fn passes_few(&self, link: LinkId) -> bool {
        self.models.busy_routes().all(|number| {
            let route = self.route(number);
            let Some(hop) = hop_of(route, link) else { return true };
            let has_goal = (hop == 0 && self.models.goals.overflow.is_some())
                || (hop + 1 == route.links.len() && route.when_full == WhenFull::Drop);
            let past = self.observed.routes[number].past(route, hop + 1);
            has_goal || !route.policy.uses_targets() || past <= LITTLE_OVERFLOW
        })
    }

    pub fn route_is_served(&self, route: usize) -> bool {
        let is_fast = |goal: f64| self.route_speed(route).is_none_or(|speed| speed.low >= goal);
        let is_affordable = |&link: &LinkId| {
            self.quota_lasts(link) && (self.price(link) == 0.0 || self.cost_is_met())
        };
        self.overflow_is_met(route)
            && self.drops_are_few(route)
            && self.route(route).links.iter().all(is_affordable)
            && self.carriers(route).all(|(link, _)| self.loss_is_met(link))
            && self.models.goals.throughput.is_none_or(is_fast)
    }

    pub fn goals_are_met(&self) -> bool {
        self.models.busy_routes().all(|route| self.route_is_served(route))
    }

    /// Whether the sample shows what chance does. Batches that are shorter than its flows are too much alike.
    pub fn can_tell(&self) -> bool {
        let Self { models, evidence, .. } = self;
        let shortest = BATCHES as f64 * models.holding_time();
        evidence.seconds.is_none_or(|seconds| evidence.times * seconds >= shortest)
    }

    /// How many times as long a sample must be to show that the goals are met, if this one is too short for that.
    pub fn times_needed(&self) -> Option<f64> {
        self.evidence.seconds?;
        let times = (0..=DOUBLINGS).map(|doublings| 2_f64.powi(doublings)).find(|&times| {
            let longer = self.lengthened(times);
            longer.can_tell() && longer.goals_are_met()
        });
        times.filter(|&times| times > 1.0)
    }
}
