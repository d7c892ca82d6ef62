//! A run's figures, each with its interval.

use std::cell::OnceCell;

use sapor_core::config::{LinkId, Policy, Route, WhenFull};

use super::interval::{Evidence, Interval, Ratio};
use super::models::{FEW_FORCED, Models, Targets, capacities};
use super::observed::{Observed, SECONDS_A_MONTH, Usage};
use crate::model::share;

/// What became of the traffic under some targets. Rates are in bits a second.
pub(super) struct Run<'a> {
    pub models: &'a Models<'a>,
    pub targets: Targets,
    pub observed: Observed,
    pub evidence: Evidence,
    /// A link's figures take a pass over the routes, each of which asks for them. So they are reckoned once.
    links: Vec<LinkFigures>,
    monthly_cost: OnceCell<Option<Interval>>,
}

#[derive(Clone, Default)]
struct LinkFigures {
    loads: OnceCell<[Interval; 2]>,
    monthly_bytes: OnceCell<Interval>,
    loss: OnceCell<Option<Interval>>,
    download_time: OnceCell<Option<DownloadTime>>,
}

/// The seconds that a bit of a download takes on a link.
#[derive(Clone, Copy)]
struct DownloadTime {
    seconds: f64,
    /// How fast they grow with the load of each direction, and that load.
    slopes: [(f64, Ratio); 2],
}

impl<'a> Run<'a> {
    pub fn new(
        models: &'a Models,
        targets: Targets,
        observed: Observed,
        evidence: Evidence,
    ) -> Self {
        let links = vec![LinkFigures::default(); observed.links.len()];
        Self { models, targets, observed, evidence, links, monthly_cost: OnceCell::new() }
    }

    /// The same, with the intervals of a sample so many times as long.
    pub fn lengthened(&self, times: f64) -> Self {
        let evidence = Evidence { times, ..self.evidence };
        Self::new(self.models, self.targets.clone(), self.observed.clone(), evidence)
    }

    pub fn route(&self, number: usize) -> &'a Route {
        &self.models.config.routes()[number]
    }

    fn ratio(&self, sums: impl Fn(&Observed) -> [f64; 2]) -> Ratio {
        Ratio::new(sums(&self.observed), self.observed.so_far.iter().map(&sums))
    }

    /// The share of a route's flows that one of them is, where chance has a part.
    fn one_flow(&self, route: usize) -> f64 {
        self.observed.so_far.last().map_or(0.0, |all| 1.0 / all.routes[route].flows().max(1.0))
    }

    /// Whether chance can bring a route's flow to a link that is not its default.
    fn overflows_to(&self, route: usize, link: LinkId) -> bool {
        let route = self.route(route);
        route.policy != Policy::Single
            && !route.has_tolerances()
            && route.links[1..].contains(&link)
            && !self.models.config.link(link).standby
    }

    /// The share of a route's flows that find its default link full.
    pub fn overflow(&self, number: usize) -> Interval {
        let route = self.route(number);
        let ratio = self.ratio(|run| {
            let offered = &run.routes[number];
            [offered.past(route, 1) * offered.flows(), offered.flows()]
        });
        let event = if route.policy == Policy::Single { 0.0 } else { self.one_flow(number) };
        ratio.interval(event, self.evidence).map(|share| share.min(1.0))
    }

    pub fn dropped(&self, route: usize) -> Interval {
        let ratio = self.ratio(|run| [run.routes[route].dropped, run.routes[route].flows()]);
        let can_drop = self.route(route).when_full == WhenFull::Drop;
        ratio.interval(if can_drop { self.one_flow(route) } else { 0.0 }, self.evidence)
    }

    /// The sum of what links carry a second, with a weight for a byte on each link in each direction.
    fn carried(&self, weight: impl Fn(LinkId, usize) -> f64) -> Interval {
        let links = self.models.links();
        let weighed =
            |link: LinkId, bytes: [f64; 2]| weight(link, 0) * bytes[0] + weight(link, 1) * bytes[1];
        let ratio = self.ratio(|run| {
            let on = |link: LinkId| weighed(link, run.links[link.index()].map(|usage| usage.bytes));
            [links.clone().map(on).sum(), run.seconds]
        });
        let of_one_flow = self.models.busy_routes().flat_map(|route| {
            let bytes = self.models.demands[route]
                .each_ref()
                .map(|demand| demand.load / 8.0 * self.one_flow(route));
            let alternates = links.clone().filter(move |&link| self.overflows_to(route, link));
            alternates.map(move |link| weighed(link, bytes))
        });
        ratio.interval(of_one_flow.fold(0.0, f64::max), self.evidence)
    }

    /// Sending and receiving.
    pub fn loads(&self, link: LinkId) -> [Interval; 2] {
        let load = |way| self.carried(|one, its| 8.0 * f64::from((one, its) == (link, way)));
        *self.links[link.index()].loads.get_or_init(|| [0, 1].map(load))
    }

    /// The busiest period has none.
    pub fn monthly_bytes(&self, link: LinkId) -> Option<Interval> {
        let bytes = || self.carried(|one, _| SECONDS_A_MONTH * f64::from(one == link));
        let known = &self.links[link.index()].monthly_bytes;
        (!self.evidence.is_busiest).then(|| *known.get_or_init(|| bytes().map(f64::round)))
    }

    pub fn price(&self, link: LinkId) -> f64 {
        self.models.config.link(link).price.unwrap_or(0.0)
    }

    /// Of all the links, if any has a price. The busiest period has none.
    pub fn monthly_cost(&self) -> Option<Interval> {
        let config = self.models.config;
        let price = |link, _| self.price(link) / 1e9 * SECONDS_A_MONTH;
        let has_price = config.links().iter().any(|link| link.price.is_some());
        let cost = || (has_price && !self.evidence.is_busiest).then(|| self.carried(price));
        *self.monthly_cost.get_or_init(cost)
    }

    /// Whether a link is not overloaded at one of the bounds of its loads.
    pub fn copes(&self, link: LinkId, bound: fn(Interval) -> f64) -> bool {
        let mut ways = capacities(self.models.config.link(link)).into_iter().zip(self.loads(link));
        ways.all(|(capacity, load)| capacity.is_none_or(|capacity| bound(load) < capacity))
    }

    /// Of the direction that loses more. An overloaded link has none.
    pub fn loss(&self, link: LinkId) -> Option<Interval> {
        *self.links[link.index()].loss.get_or_init(|| self.reckon_loss(link))
    }

    fn reckon_loss(&self, link: LinkId) -> Option<Interval> {
        if !self.copes(link, |load| load.seen) {
            return None;
        }
        let lost = |usage: Usage| [usage.lost, usage.bytes];
        let ratios = [0, 1].map(|way| self.ratio(|run| lost(run.links[link.index()][way])));
        let with = |event: f64| {
            let [sent, received] = ratios.map(|ratio| ratio.interval(event, self.evidence));
            sent.max(received)
        };
        let flows = self.observed.so_far.last().map(|all| {
            let placed = all.routes.iter().map(|route| route.links[link.index()]);
            placed.map(|placed| placed.taken + placed.forced).sum::<f64>()
        });
        // One more flow may be lost whole, unless Bonald's model, which errs high, expects less.
        let most = self.models.loss(link, self.loads(link).map(|load| load.high)).unwrap_or(1.0);
        let unseen = with(flows.map_or(0.0, |flows| 1.0 / flows.max(1.0))).high.min(most);
        let seen = with(0.0);
        Some(Interval { high: seen.high.max(unseen), ..seen }.map(|share| share.min(1.0)))
    }

    /// At these loads. A link's `min_rate` does not limit the flows that are forced onto it.
    fn download_throughput(&self, link: LinkId, loads: [f64; 2]) -> Option<f64> {
        let placed = self.observed.routes.iter().map(|route| route.links[link.index()]);
        let excess: f64 = placed.map(|placed| placed.forced - FEW_FORCED * placed.taken).sum();
        let shares = if excess > 0.0 { [0.0; 2] } else { self.observed.transfer_shares(link) };
        self.models.download_throughput(link, loads, shares)
    }

    /// A download's speed, which falls as the load rises. There is none on an overloaded link.
    pub fn speed(&self, link: LinkId) -> Option<Interval> {
        let loads = self.loads(link);
        let at = |bound: fn(Interval) -> f64| {
            self.download_throughput(link, loads.map(bound)).filter(|_| self.copes(link, bound))
        };
        let low = at(|load| load.high).unwrap_or(0.0);
        Some(Interval { low, seen: at(|load| load.seen)?, high: at(|load| load.low)? })
    }

    /// The links that carried a route's flows, each with its share of them.
    pub fn carriers(&self, route: usize) -> impl Iterator<Item = (LinkId, f64)> + Clone {
        let links = self.route(route).links.iter();
        links
            .map(move |&link| (link, self.observed.routes[route].on(link)))
            .filter(|&(_, share)| share > 1e-12)
    }

    /// There is none on an overloaded link.
    fn download_time(&self, link: LinkId) -> Option<DownloadTime> {
        let loads = self.loads(link);
        let seen = loads.map(|load| load.seen);
        let time_at = |loads| Some(1.0 / self.download_throughput(link, loads)?);
        let seconds = time_at(seen).filter(|_| self.copes(link, |load| load.seen))?;
        let slopes = [0, 1].map(|way| {
            let mut more = seen;
            more[way] = loads[way].high;
            let slope =
                time_at(more).map_or(0.0, |high| share(high - seconds, more[way] - seen[way]));
            (slope, self.ratio(|run| [8.0 * run.links[link.index()][way].bytes, run.seconds]))
        });
        Some(DownloadTime { seconds, slopes })
    }

    /// A download's size over its mean time, on whichever link a flow of the route gets.
    pub fn route_speed(&self, route: usize) -> Option<Interval> {
        let all: f64 = self.carriers(route).map(|(_, own)| own).sum();
        let (mut time, mut best, mut slopes) = (0.0, 0.0_f64, Vec::new());
        for (link, own) in self.carriers(route) {
            let known = &self.links[link.index()].download_time;
            let on_link = (*known.get_or_init(|| self.download_time(link)))?;
            time += own / all * on_link.seconds;
            best = best.max(self.models.best_throughput(link));
            let flows = self.ratio(|run| {
                let offered = &run.routes[route];
                [offered.on(link) * offered.flows(), offered.flows() - offered.dropped]
            });
            slopes.push((on_link.seconds, flows));
            slopes.extend(on_link.slopes.map(|(slope, load)| (own / all * slope, load)));
        }
        let times =
            (time > 0.0).then(|| Ratio::following(time, &slopes).interval(0.0, self.evidence))?;
        let speed = times.map(|time| best.min(1.0 / time));
        let copes = self.carriers(route).all(|(link, _)| self.copes(link, |load| load.high));
        Some(if copes { speed } else { Interval { low: 0.0, ..speed } })
    }
}
