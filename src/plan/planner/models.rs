//! What the teletraffic models say of a configuration and its traffic: the first guess at each target, and
//! the service that a link gives at a load.
//!
//! A higher target means worse service and less overflow. Bonald's model gives the highest that meets a goal
//! for loss, Bonald and Virtamo's the highest for throughput, and that of the budget's rule the lowest for overflow.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::{Itertools, izip};
use sapor_core::config::profile::Profile;
use sapor_core::config::{Config, Link, LinkId, Policy, Route, Rule};
use sapor_core::units::Rate;
use serde::Serialize;

use super::capacity::{InUnits, in_units};
use super::demand::{self, Classes, Demand, busy};
use super::observed::{Observed, Placed};
use super::predict::{Split, hop_of, splits};
use crate::model::multirate::Elastic;
use crate::model::{share, sharing};

/// The loss goal of a link that has no other.
pub const DEFAULT_LOSS: f64 = 0.001;
/// Targets are whole thousandths of the capacity.
pub const STEPS: u32 = 1000;
/// The default target, which leaves room for bursts.
const USUAL: u32 = 800;
/// So small a part of a route's overflow may be forced onto full links without spoiling its model.
pub(super) const FEW_FORCED: f64 = 0.05;
/// With so small a share of a link's bytes, transfers seldom meet, and a limit on them changes nothing.
const FEW_TRANSFERS: f64 = 0.05;
/// Units of bandwidth to a link: enough for a target to a step.
const UNITS: u32 = 2000;

/// Each link's target, in steps. A link without one keeps its own.
pub(super) type Targets = Vec<Option<u32>>;

/// What is wanted. With only an overflow goal, default links get the lowest target that meets it.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Goals {
    /// The most that any link may lose, as a share of its traffic.
    #[serde(rename = "loss_goal")]
    pub loss: Option<f64>,
    /// The most of a route's flows that may find its default link full.
    #[serde(rename = "overflow_goal")]
    pub overflow: Option<f64>,
    /// The bits a second that a download should get.
    #[serde(rename = "throughput_goal_bps")]
    pub throughput: Option<f64>,
    /// The most that the links may cost together in 30 days.
    #[serde(rename = "cost_goal")]
    pub cost: Option<f64>,
}

impl Goals {
    pub fn is_overflow_alone(self) -> bool {
        self.loss.is_none() && self.throughput.is_none()
    }
}

/// What gave a first guess.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SetBy {
    /// The goal for loss, for overflow under either rule, or for throughput.
    Bonald,
    Hayward,
    Sustained,
    Elastic,
    /// Nothing: no goal bounds the target, as the traffic would slow down and not be lost.
    Default,
    /// Nothing: the link has a fixed budget.
    FixedTokens,
    /// Nothing: no traffic can reach the link.
    NoTraffic,
}

/// One direction of a link, with the mix of flows that it would carry.
struct System {
    capacity: f64,
    /// Every class, and after them a download that nothing but the link limits.
    all: InUnits,
    classes: Classes,
    /// The classes that do not slow down, if there are any, and their share of the traffic.
    inelastic: Option<(InUnits, f64)>,
    /// The flows that would be running for each bit a second, if none slowed down.
    flows_a_bit: f64,
}

impl System {
    /// For routes that each put a part of their demand on it, if they have any.
    fn new(capacity: f64, carried: &[(&Demand, f64)]) -> Result<Option<Self>> {
        let (mut classes, mut steady, mut flows) = (Classes::new(), Classes::new(), 0.0);
        for &(demand, part) in carried {
            let scaled = |&(rate, load): &(f64, f64)| (rate, load * part);
            classes.extend(demand.classes.iter().map(scaled));
            steady.extend(demand.inelastic.iter().map(scaled));
            flows += demand.flows * part;
        }
        let [classes, steady] = [classes, steady].map(demand::join);
        if classes.is_empty() {
            return Ok(None);
        }
        let total = |classes: &Classes| classes.iter().map(|(_, load)| load).sum::<f64>();
        let inelastic = (!steady.is_empty()).then(|| in_units(capacity, &steady, UNITS));
        let inelastic = inelastic.transpose()?.map(|own| (own, total(&steady) / total(&classes)));
        let all = in_units(capacity, &[&classes[..], &[(capacity, 0.0)]].concat(), UNITS)?;
        Ok(Some(Self { capacity, all, inelastic, flows_a_bit: flows / total(&classes), classes }))
    }

    /// `load` is a share of the capacity. There is no answer at one or more.
    fn at(system: &InUnits, load: f64) -> Option<Elastic> {
        system.link.at_load(load.max(1e-30)).ok()?.elastic()
    }

    fn loss(&self, load: f64) -> Option<f64> {
        let of_inelastic =
            |(system, share): &(InUnits, f64)| Some(Self::at(system, load * share)?.loss * share);
        self.inelastic.as_ref().map_or(Some(0.0), of_inelastic).filter(|_| load < 1.0)
    }

    fn download_throughput(&self, load: f64) -> Option<f64> {
        Some(Self::at(&self.all, load)?.throughput.last()? * self.all.unit)
    }

    /// Little's law: the traffic over the mean number of flows, which slowing down adds to. Each class slows
    /// down as the whole units that stand in for it do.
    fn flow_throughput(&self, load: f64) -> Option<f64> {
        let whole: f64 = self.classes.iter().map(|(_, part)| part).sum();
        let more = |(&(rate, part), got): (&(f64, f64), f64)| {
            part / whole / rate * ((rate / self.all.unit).round().max(1.0) / got - 1.0)
        };
        let slowed: f64 =
            self.classes.iter().zip(Self::at(&self.all, load)?.throughput).map(more).sum();
        Some(1.0 / (self.flows_a_bit + slowed))
    }
}

/// The highest step, from 1 on, at which something holds that holds up to some step.
fn highest(holds: impl Fn(f64) -> bool) -> u32 {
    let steps: Vec<u32> = (1..=STEPS).collect();
    steps.partition_point(|&step| holds(f64::from(step) / f64::from(STEPS))).max(1) as u32
}

/// A target in steps, as a percentage.
pub(super) fn percent(steps: u32) -> f64 {
    f64::from(steps) / f64::from(STEPS / 100)
}

/// The highest target that a link gets just so that it turns few flows away.
pub(super) fn usual_highest(guess: u32) -> u32 {
    guess.max(USUAL)
}

pub(super) fn capacities(link: &Link) -> [Option<f64>; 2] {
    [Some(link.capacity), link.download].map(|rate| Some(rate?.bits_per_second()))
}

/// The most that a link with a `min_rate` takes, in each direction that has a capacity.
pub(super) fn transfers_at_once(link: &Link) -> [Option<f64>; 2] {
    let places = |capacity: Option<f64>| Some(capacity? / link.min_rate?.bits_per_second());
    capacities(link).map(|capacity| places(capacity).map(|places| (places + 1e-6).floor().max(1.0)))
}

/// Whether one of these routes overflows onto the default link of another.
pub fn overflow_comes_back<'a>(routes: impl Iterator<Item = &'a Route> + Clone) -> bool {
    let defaults: BTreeSet<LinkId> = routes.clone().map(|route| route.links[0]).collect();
    routes.flat_map(|route| &route.links[1..]).any(|link| defaults.contains(link))
}

/// The share of each route's flows that find its default link full, where the models know
/// it. Once overflow comes back to a default link, it matters how that is shared out: they know only the ordered
/// policy, without a `reserve`. Nor do they know that a flow which is forced onto a full link keeps others off it,
/// how links share a tier, or which flows a `min_rate` takes for transfers.
pub fn overflow(config: &Config, profile: &Profile) -> Vec<Option<f64>> {
    let demands = demand::by_route(config, profile);
    let busy = busy(config, &demands);
    let is_plain = |route: &Route| {
        route.policy == Policy::Ordered
            && route.links[1..].iter().all(|&link| config.link(link).reserve == 0)
    };
    let fits = !busy.clone().any(Route::has_shared_tier)
        && (!overflow_comes_back(busy.clone()) || busy.clone().all(is_plain));
    let is_elastic = profile.0.iter().any(|traffic| traffic.is_elastic);
    let each = config.routes().iter().zip(splits(config, &demands));
    let known = |(route, split): (&Route, Split)| {
        let default = config.link(*route.links.first()?);
        let has_transfers = is_elastic && default.min_rate.is_some();
        let forced = split.reaching[route.links.len()] - split.dropped;
        let tries_all = route.policy.uses_tokens()
            && (route.policy != Policy::Random || route.links.len() <= 2);
        let is_known =
            fits && tries_all && !has_transfers && forced <= FEW_FORCED * split.reaching[1];
        is_known.then_some(split.reaching[1])
    };
    each.map(known).collect()
}

pub(super) fn with_targets(config: &Config, targets: &[Option<u32>]) -> Config {
    config.with_links(|id, link| {
        if let Some(steps) = targets[id.index()] {
            link.set_target_percent(percent(steps));
        }
    })
}

/// What the models expect in a second, in the place of a run.
pub fn observe(config: &Config, profile: &Profile) -> Result<Observed> {
    let demands = demand::by_route(config, profile);
    let models = Models::new(config, &demands, Goals::default())?;
    let mut observed = Observed { seconds: 1.0, ..Observed::new(config) };
    for (number, split) in splits(config, &demands).into_iter().enumerate() {
        let offered = &mut observed.routes[number];
        offered.dropped = split.dropped;
        for (hop, link) in config.routes()[number].links.iter().enumerate() {
            let taken = split.reaching[hop] - split.reaching[hop + 1];
            let bytes =
                demands[number].each_ref().map(|demand| demand.load / 8.0 * split.carried[hop]);
            offered.links[link.index()] =
                Placed { taken, forced: split.carried[hop] - taken, bytes };
            (0..2).for_each(|way| observed.links[link.index()][way].bytes += bytes[way]);
        }
    }
    for link in models.links() {
        for (way, system) in models.ways(link) {
            let usage = &mut observed.links[link.index()][way];
            let loss = system.loss(8.0 * usage.bytes / system.capacity);
            usage.lost = usage.bytes * loss.unwrap_or(0.0);
        }
    }
    Ok(observed)
}

pub(super) struct Models<'a> {
    pub config: &'a Config,
    pub demands: &'a [[Demand; 2]],
    pub goals: Goals,
    /// For each link, each direction in which it has a capacity and may get traffic.
    systems: Vec<[Option<System>; 2]>,
}

impl<'a> Models<'a> {
    pub fn new(config: &'a Config, demands: &'a [[Demand; 2]], goals: Goals) -> Result<Self> {
        // On a link that routes share, the mix of flows depends on the targets. Going by the default ones
        // makes the outcome independent of those that the file has now.
        let splits =
            splits(&with_targets(config, &vec![Some(USUAL); config.links().len()]), demands);
        let mut systems = Vec::new();
        for (id, link) in config.numbered_links() {
            let [sent, received] = [0, 1].map(|way| {
                let Some(capacity) = capacities(link)[way] else { return Ok(None) };
                let routes = izip!(config.routes(), demands, &splits);
                let carried = routes.filter_map(|(route, demand, split)| {
                    Some((&demand[way], split.carried[hop_of(route, id)?].max(1e-9)))
                });
                System::new(capacity, &carried.collect_vec())
            });
            systems.push([sent?, received?]);
        }
        Ok(Self { config, demands, goals, systems })
    }

    /// The same traffic and goals under another configuration.
    pub fn under(&self, config: &'a Config) -> Result<Self> {
        Self::new(config, self.demands, self.goals)
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> + Clone {
        self.config.numbered_links().map(|(link, _)| link)
    }

    /// The numbers of the routes that have traffic.
    pub fn busy_routes(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.demands.len())
            .filter(|&route| self.demands[route].iter().any(|demand| demand.load > 0.0))
    }

    /// Those whose default link this is.
    pub fn routes_from(&self, link: LinkId) -> impl Iterator<Item = usize> {
        self.busy_routes().filter(move |&route| self.config.routes()[route].links[0] == link)
    }

    pub fn is_default(&self, link: LinkId) -> bool {
        self.routes_from(link).next().is_some()
    }

    /// Whether a link gets traffic by a policy of some kind.
    pub fn is_used(&self, link: LinkId, by: fn(Policy) -> bool) -> bool {
        busy(self.config, self.demands).any(|route| by(route.policy) && route.links.contains(&link))
    }

    /// The links that a link passes flows on to.
    pub fn links_after(&self, link: LinkId) -> impl Iterator<Item = LinkId> {
        let routes = busy(self.config, self.demands)
            .filter(|route| route.policy.uses_targets() && !route.has_tolerances());
        let later = routes
            .flat_map(move |route| route.links.iter().skip_while(move |&&own| own != link).skip(1));
        later.copied().filter(|&later| !self.config.link(later).standby)
    }

    /// The mean seconds that a flow holds its token, for the traffic whose flows last longest.
    pub fn holding_time(&self) -> f64 {
        let each = self.demands.as_flattened().iter();
        each.map(|demand| share(demand.holders, demand.arrival_rate)).fold(0.0, f64::max)
    }

    /// A link's directions that are planned for.
    fn ways(&self, link: LinkId) -> impl Iterator<Item = (usize, &System)> {
        (0..2).filter_map(move |way| Some((way, self.systems[link.index()][way].as_ref()?)))
    }

    /// The direction that a download's speed is reckoned in: the arriving one, if that is planned for.
    fn for_downloads(&self, link: LinkId) -> Option<(usize, &System)> {
        self.ways(link).last()
    }

    /// The speed of a download on the idle link.
    pub fn best_throughput(&self, link: LinkId) -> f64 {
        self.for_downloads(link).map_or(f64::INFINITY, |(_, system)| system.capacity)
    }

    /// The following three take a link's loads in bits a second, and have no answer if it is overloaded.
    /// Such `shares` of them are those of transfers, whose number its `min_rate` limits.
    pub fn download_throughput(
        &self,
        link: LinkId,
        loads: [f64; 2],
        shares: [f64; 2],
    ) -> Option<f64> {
        let (way, system) = self.for_downloads(link)?;
        let unlimited = system.download_throughput(loads[way] / system.capacity)?;
        let places = transfers_at_once(self.config.link(link))[way];
        let Some(places) = places.filter(|_| shares[way] > FEW_TRANSFERS) else {
            return Some(unlimited);
        };
        let transfers = shares[way] * loads[way];
        let left = system.capacity - (loads[way] - transfers);
        Some(left * sharing::throughput(transfers / left, places))
    }

    /// Of the direction with more traffic.
    pub fn flow_throughput(&self, link: LinkId, loads: [f64; 2]) -> Option<f64> {
        let (way, system) = self.ways(link).max_by(|a, b| loads[a.0].total_cmp(&loads[b.0]))?;
        system.flow_throughput(share(loads[way], system.capacity))
    }

    /// Of the direction that loses more.
    pub fn loss(&self, link: LinkId, loads: [f64; 2]) -> Option<f64> {
        let mut both = self.ways(link).map(|(way, own)| own.loss(loads[way] / own.capacity));
        both.try_fold(0.0, |most, loss| Some(loss?.max(most)))
    }

    /// The highest target that meets the goals for service, if the link is filled to it.
    pub fn guess_for_service(&self, link: LinkId) -> (Option<u32>, SetBy) {
        if self.config.link(link).tokens.is_some() {
            return (None, SetBy::FixedTokens);
        }
        let Goals { loss, throughput, .. } = self.goals;
        let most_loss = loss.or(throughput.is_none().then_some(DEFAULT_LOSS));
        let mut bounds: Vec<(u32, SetBy)> = Vec::new();
        let speed = throughput.filter(|&goal| goal < self.best_throughput(link));
        if let Some((goal, (_, system))) = speed.zip(self.for_downloads(link)) {
            let steps = highest(|load| system.download_throughput(load) >= Some(goal));
            bounds.push((steps, SetBy::Elastic));
        }
        for (_, system) in self.ways(link) {
            if let Some(goal) = most_loss {
                let steps = highest(|load| system.loss(load).is_some_and(|loss| loss <= goal));
                bounds.push((steps, SetBy::Bonald));
            }
            // A goal for loss would let elastic traffic fill the link to the brim.
            let is_mostly_elastic = system.inelastic.as_ref().is_none_or(|(_, share)| *share < 0.5);
            if speed.is_none() && (is_mostly_elastic || most_loss.is_none()) {
                bounds.push((USUAL, SetBy::Default));
            }
        }
        let lowest = bounds.into_iter().min_by_key(|&(steps, _)| steps);
        lowest.map_or((None, SetBy::NoTraffic), |(steps, set_by)| (Some(steps), set_by))
    }

    /// Only a goal for overflow or for cost, or a later link's quota, takes a target above the usual highest.
    pub fn highest_target(&self, link: LinkId, guess: u32) -> u32 {
        let is_limited = |later: LinkId| {
            let later = self.config.link(later);
            later.quota.is_some() || later.price.and(self.goals.cost).is_some()
        };
        let has_goal = self.goals.overflow.is_some() && self.is_default(link);
        if has_goal || self.links_after(link).any(is_limited) {
            STEPS
        } else {
            usual_highest(guess)
        }
    }

    /// The configuration with the goal for throughput as the `min_rate` of each link that can have it and has a
    /// link to pass flows on to, unless that changes nothing.
    pub fn with_min_rate(&self) -> Option<Config> {
        let goal = self.goals.throughput.filter(|_| self.config.budget().rule != Rule::Paper)?;
        let min_rate = Some(Rate::from_bits_per_second(goal));
        let mut has_changed = false;
        let config = self.config.with_links(|id, link| {
            let has_budget = link.tokens.is_none() && self.is_used(id, Policy::uses_tokens);
            let is_fast = self.for_downloads(id).is_some_and(|(_, own)| goal < own.capacity);
            if has_budget && is_fast && self.links_after(id).next().is_some() {
                has_changed |= std::mem::replace(&mut link.min_rate, min_rate) != min_rate;
            }
        });
        has_changed.then_some(config)
    }

    /// Each link's first guess, unless it has no target to set.
    pub fn guess(&self) -> (Targets, Vec<SetBy>) {
        let (mut targets, mut set_by): (Targets, Vec<SetBy>) =
            self.links().map(|link| self.guess_for_service(link)).unzip();
        let Some(goal) = self.goals.overflow.filter(|_| self.goals.is_overflow_alone()) else {
            return (targets, set_by);
        };
        // Every default link is halved towards its lowest at once, between a step that fails and one that may not.
        let defaults =
            self.links().filter(|&link| targets[link.index()].is_some() && self.is_default(link));
        let mut spans: Vec<(LinkId, [u32; 2])> = defaults.map(|link| (link, [0, STEPS])).collect();
        for _ in 0..=STEPS.ilog2() {
            let middle = |[low, high]: [u32; 2]| (low + high).div_ceil(2);
            spans.iter().for_each(|&(link, span)| targets[link.index()] = Some(middle(span)));
            let splits = splits(&with_targets(self.config, &targets), self.demands);
            for (link, span) in &mut spans {
                let is_met = self.routes_from(*link).all(|route| splits[route].reaching[1] <= goal);
                span[usize::from(is_met)] = middle(*span);
            }
        }
        let is_paper = self.config.budget().rule == Rule::Paper;
        for (link, [_, lowest]) in spans {
            targets[link.index()] = Some(lowest);
            set_by[link.index()] = if is_paper { SetBy::Hayward } else { SetBy::Sustained };
        }
        (targets, set_by)
    }
}
