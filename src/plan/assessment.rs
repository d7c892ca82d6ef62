//! Whether a run met the goals.

use super::models::{Goals, Models};
use super::observed::{Observed, share};
use crate::config::{LinkId, WhenFull};

/// Without a goal for overflow, so small a share of a route's flows is not worth a higher target.
const LITTLE_OVERFLOW: f64 = 0.01;

/// A run, and the service that each link gave in it.
pub(super) struct Assessment<'a> {
    pub models: &'a Models<'a>,
    pub goals: Goals,
    pub observed: Observed,
    pub links: Vec<Service>,
}

/// Rates are in bits a second.
pub(super) struct Service {
    /// Sending and receiving.
    pub loads: [f64; 2],
    /// Of the direction that loses more. An overloaded link has neither of these.
    pub loss: Option<f64>,
    pub download_throughput: Option<f64>,
}

impl<'a> Assessment<'a> {
    pub fn new(models: &'a Models<'a>, goals: Goals, observed: Observed) -> Self {
        let links = models.config.numbered_links().map(|(id, link)| {
            let usages = observed.links[id.index()];
            let loads = usages.map(|usage| observed.bits_per_second(usage.bytes));
            let capacities = [Some(link.capacity), link.download];
            let copes = (0..2).all(|way| {
                capacities[way].is_none_or(|capacity| loads[way] < capacity.bits_per_second())
            });
            let [sent, received] = usages.map(|usage| share(usage.lost, usage.bytes));
            let download_throughput =
                copes.then(|| models.download_throughput(id, loads)).flatten();
            Service { loads, loss: copes.then_some(sent.max(received)), download_throughput }
        });
        Self { models, goals, links: links.collect(), observed }
    }

    /// Without a goal for loss, a link must still not be overloaded.
    fn loss_is_met(&self, link: LinkId) -> bool {
        self.links[link.index()].loss.is_some_and(|loss| loss <= self.goals.loss.unwrap_or(1.0))
    }

    /// Whether a link's target is low enough. None helps one that is slower than a download should be.
    pub fn serves_well(&self, link: LinkId) -> bool {
        let goal = self.goals.throughput.filter(|&goal| goal < self.models.best_throughput(link));
        let speed = self.links[link.index()].download_throughput;
        self.loss_is_met(link) && goal.zip(speed).is_none_or(|(goal, speed)| speed >= goal)
    }

    /// Whether it is high enough.
    pub fn takes_enough(&self, link: LinkId) -> bool {
        self.models.busy_routes().all(|number| {
            let route = &self.models.config.routes()[number];
            let offered = &self.observed.routes[number];
            match route.links.iter().position(|&own| own == link) {
                Some(0) if self.goals.overflow.is_some() => self.overflow_is_met(number),
                Some(hop) if hop + 1 == route.links.len() && route.when_full == WhenFull::Drop => {
                    self.drops_are_few(number)
                }
                Some(hop) if route.policy.uses_targets() => {
                    offered.past(route, hop + 1) <= LITTLE_OVERFLOW
                }
                _ => true,
            }
        })
    }

    pub fn overflow(&self, route: usize) -> f64 {
        self.observed.routes[route].past(&self.models.config.routes()[route], 1)
    }

    pub fn overflow_at_most(&self, route: usize) -> f64 {
        (self.overflow(route) + self.observed.routes[route].doubt).min(1.0)
    }

    fn overflow_is_met(&self, route: usize) -> bool {
        self.goals.overflow.is_none_or(|goal| self.overflow_at_most(route) <= goal)
    }

    pub fn dropped(&self, route: usize) -> f64 {
        let offered = &self.observed.routes[route];
        share(offered.dropped, offered.flows())
    }

    fn drops_are_few(&self, route: usize) -> bool {
        self.dropped(route) <= self.goals.loss.unwrap_or(1.0)
    }

    /// The links that carried a route's flows, each with its share of them.
    fn carriers(&self, route: usize) -> impl Iterator<Item = (LinkId, f64)> + Clone {
        let links = self.models.config.routes()[route].links.iter();
        links
            .map(move |&link| (link, self.observed.routes[route].on(link)))
            .filter(|&(_, share)| share > 1e-12)
    }

    /// A download's size over its mean time, on whichever link a flow of the route gets.
    pub fn download_throughput(&self, route: usize) -> Option<f64> {
        let time = |(link, share): (LinkId, f64)| {
            Some(share / self.links[link.index()].download_throughput?)
        };
        let time: f64 = self.carriers(route).map(time).sum::<Option<f64>>()?;
        (time > 0.0).then(|| self.carriers(route).map(|(_, share)| share).sum::<f64>() / time)
    }

    pub fn route_is_served(&self, route: usize) -> bool {
        let is_fast = |goal: f64| self.download_throughput(route).is_none_or(|speed| speed >= goal);
        self.overflow_is_met(route)
            && self.drops_are_few(route)
            && self.carriers(route).all(|(link, _)| self.loss_is_met(link))
            && self.goals.throughput.is_none_or(is_fast)
    }

    pub fn goals_are_met(&self) -> bool {
        self.models.busy_routes().all(|route| self.route_is_served(route))
    }
}
