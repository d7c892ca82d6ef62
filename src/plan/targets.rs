//! Sets each link's target from goals for loss and overflow, and predicts what follows.
//!
//! A higher target means more loss and less overflow. Bonald's model gives the highest that meets
//! the loss goal, and Hayward's the lowest that meets the overflow goal.

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::Serialize;

use super::capacity::{InUnits, in_units};
use super::demand::{self, Classes, Demand};
use super::measure::{Rules, measure};
use super::predict::{Limit, Split, predict};
use crate::capture::Input;
use crate::config::profile::Profile;
use crate::config::{Config, Policy, WhenFull};
use crate::model::{self, solve::boundary, within};

/// The loss goal of a link that has no other.
pub const DEFAULT_LOSS: f64 = 0.001;
/// Targets are whole thousandths of the capacity.
const STEPS: f64 = 1000.0;
/// Units of bandwidth to a link: enough for a target to a step.
const UNITS: u32 = 2000;
/// No capacity is suggested that is more than this many times the present one.
const MAX_GROWTH: f64 = 1e6;

/// What is wanted. With only an overflow goal, default links get the lowest target that meets it.
#[derive(Clone, Copy, Debug)]
pub struct Goals {
    /// The most that any link may lose, as a share of its traffic.
    pub loss: Option<f64>,
    /// The most of a route's flows that may find its default link full.
    pub overflow: Option<f64>,
}

/// `docs/guides/planning.md` describes each field of `sapor plan targets --json`.
#[derive(Debug, Serialize)]
pub struct Plan {
    pub loss_goal: Option<f64>,
    pub overflow_goal: Option<f64>,
    pub goals_met: bool,
    pub links: Vec<LinkPlan>,
    pub routes: Vec<RoutePlan>,
    pub warnings: Vec<String>,
}

/// One link, with all the routes that use it.
#[derive(Debug, Serialize)]
pub struct LinkPlan {
    pub name: String,
    pub capacity_bps: f64,
    pub target_bps: f64,
    pub target_percent: f64,
    pub model: SetBy,
    pub load_bps: f64,
    pub download_load_bps: f64,
    pub loss: Option<f64>,
    pub flow_throughput_bps: Option<f64>,
}

/// What set a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SetBy {
    /// The loss goal.
    Bonald,
    /// The overflow goal.
    Hayward,
    /// Nothing: the link has a fixed budget.
    FixedTokens,
    /// Nothing: no traffic of the profile can reach the link.
    NoTraffic,
}

/// One route that has traffic.
#[derive(Debug, Serialize)]
pub struct RoutePlan {
    pub to: Vec<String>,
    pub offered_bps: f64,
    pub download_offered_bps: f64,
    pub overflow: f64,
    pub overflow_at_most: f64,
    pub forced: f64,
    pub dropped: f64,
    pub chain: Vec<Hop>,
    pub goals_met: bool,
    pub needed_capacity_bps: Option<f64>,
    pub needed_download_bps: Option<f64>,
}

/// One link of a route's chain.
#[derive(Debug, Serialize)]
pub struct Hop {
    pub link: String,
    pub share: f64,
    pub load_bps: f64,
    pub overflow: f64,
    pub loss: Option<f64>,
    pub flow_throughput_bps: Option<f64>,
}

/// Reads a profile, or measures a capture as this configuration would see it. Gives the warnings too.
pub fn traffic(
    config: &Config,
    input: Input,
    inside: &[IpNet],
    busiest: bool,
) -> Result<(Profile, Vec<String>)> {
    let name = input.name.clone();
    if input.is_capture {
        let measured = measure(input, &Rules::of(config, inside), busiest)?;
        ensure!(
            measured.flows > 0,
            "{name} has no IP packet that would take one of the configuration's routes"
        );
        return Ok((measured.profile, measured.warnings));
    }
    ensure!(
        inside.is_empty() && !busiest,
        "--inside and --busiest are for a capture, and {name} is a profile"
    );
    let is_routed = |to: IpNet| demand::route_for(config, Some(to)).is_some();
    let profile = Profile::read(&name, &input.read_all(4)?, is_routed)?;
    let doubts = demand::doubts(config, &profile);
    Ok((profile, doubts))
}

/// The share of each route's flows that find its default link full, with the targets as they are.
pub fn overflow(config: &Config, profile: &Profile) -> Vec<f64> {
    let demands = &demand::by_route(config, profile);
    let goals = Goals { loss: None, overflow: None };
    let planner = Planner { config, demands, goals, growth: vec![1.0; config.links().len()] };
    planner
        .predict(&planner.present_shares(), false)
        .iter()
        .map(|split| split.reaching[1])
        .collect()
}

/// Plans every link.
pub fn plan(config: &Config, profile: &Profile, goals: Goals) -> Result<Plan> {
    goals.loss.map(|loss| within("the loss goal", loss, 1e-12, 0.5)).transpose()?;
    goals.overflow.map(|overflow| within("the overflow goal", overflow, 1e-12, 1.0)).transpose()?;
    let goals =
        Goals { loss: goals.loss.or(goals.overflow.is_none().then_some(DEFAULT_LOSS)), ..goals };
    let demands = demand::by_route(config, profile);
    for demand in demands.iter().flatten() {
        within("a route's traffic in erlangs", demand.holders, 0.0, model::Erlangs::MAX)?;
    }
    let planner =
        Planner { config, demands: &demands, goals, growth: vec![1.0; config.links().len()] };
    let mut plan = planner.plan()?;
    let too_slow = plan
        .links
        .iter()
        .filter(|link| link.model == SetBy::Bonald && link.target_percent <= 100.0 / STEPS);
    plan.warnings.extend(too_slow.map(|link| {
        format!("{} is too slow for these flows: hardly any target meets the loss on it", link.name)
    }));
    if config.routes().iter().any(|route| route.policy != Policy::Ordered)
        || config.links().iter().any(|link| link.reserve > 0)
    {
        plan.warnings.push("the predictions are for the ordered policy without `reserve`; `sapor simulate` shows this file's own".to_owned());
    }
    for (route, report) in
        planner.busy_routes().zip(&mut plan.routes).filter(|(_, report)| !report.goals_met)
    {
        let place = planner.busy_routes().take_while(|&other| other != route).count();
        let default = config.routes()[route].links[0].index();
        let enough = |growth: f64| {
            let mut grown = planner.clone();
            grown.growth[default] = growth;
            grown.plan().is_ok_and(|plan| plan.routes[place].goals_met)
        };
        let Some(ample) = std::iter::successors(Some(2.0), |growth| Some(growth * 4.0))
            .take_while(|&growth| growth < MAX_GROWTH)
            .find(|&growth| enough(growth))
        else {
            continue;
        };
        let least = boundary(ample, (ample / 4.0).max(1.0), 1e-3, enough);
        // Three digits, as a person will type it, and enough as typed.
        let present = config.links()[default].capacity.bits_per_second();
        let digit = 10_f64.powf((present * least).log10().floor() - 2.0);
        let typed = (0..100)
            .map(|more| ((present * least / digit).ceil() + f64::from(more)) * digit)
            .find(|typed| enough(typed / present));
        report.needed_capacity_bps = typed;
        let download = config.links()[default].download.zip(typed);
        report.needed_download_bps =
            download.map(|(download, typed)| download.bits_per_second() * typed / present);
    }
    Ok(plan)
}

#[derive(Clone)]
struct Planner<'a> {
    config: &'a Config,
    demands: &'a [[Demand; 2]],
    goals: Goals,
    /// What each link's capacities are multiplied by.
    growth: Vec<f64>,
}

impl Planner<'_> {
    fn busy_routes(&self) -> impl Iterator<Item = usize> {
        (0..self.demands.len())
            .filter(|&route| self.demands[route].iter().any(|demand| demand.load > 0.0))
    }

    /// A link's capacity for sending and, if it has a budget for that, for receiving.
    fn capacities(&self, link: usize) -> [Option<f64>; 2] {
        let settings = &self.config.links()[link];
        [Some(settings.capacity), settings.download]
            .map(|rate| Some(rate?.bits_per_second() * self.growth[link]))
    }

    fn present_shares(&self) -> Vec<f64> {
        self.config
            .links()
            .iter()
            .map(|link| link.target.bits_per_second() / link.capacity.bits_per_second())
            .collect()
    }

    fn predict(&self, shares: &[f64], lagging: bool) -> Vec<Split> {
        let limit = |(link, share): (usize, &f64)| {
            let targets = self.capacities(link).map(|capacity| Some(capacity? * share));
            self.config.links()[link].tokens.map_or(Limit::Targets(targets), Limit::Tokens)
        };
        predict(
            self.config,
            self.demands,
            &shares.iter().enumerate().map(limit).collect::<Vec<_>>(),
            lagging,
        )
    }

    /// Each route's traffic one way, with the share of it that a link carries.
    fn carried<'b>(
        &'b self,
        link: usize,
        way: usize,
        splits: &'b [Split],
    ) -> impl Iterator<Item = (&'b Demand, f64)> {
        let routes = self.config.routes().iter().zip(self.demands).zip(splits);
        routes.filter_map(move |((route, demand), split)| {
            Some((
                &demand[way],
                split.carried[route.links.iter().position(|own| own.index() == link)?],
            ))
        })
    }

    /// The link as a multirate system, for each way in which it has a capacity and traffic. Each route's
    /// share is raised to at least `least`.
    fn systems(
        &self,
        link: usize,
        splits: &[Split],
        least: f64,
    ) -> Result<Vec<(usize, InUnits, Classes)>> {
        let system = |way: usize| {
            let scaled = |(demand, share): (&Demand, f64)| {
                demand
                    .classes
                    .iter()
                    .map(|&(rate, load)| (rate, load * share.max(least)))
                    .collect::<Classes>()
            };
            let classes = demand::join(self.carried(link, way, splits).flat_map(scaled).collect());
            let capacity = self.capacities(link)[way].filter(|_| !classes.is_empty())?;
            Some(in_units(capacity, &classes, UNITS).map(|system| (way, system, classes)))
        };
        Ok((0..2).filter_map(system).collect::<Result<_, _>>()?)
    }

    /// Each link's target as a share of its capacity, and what set it.
    fn shares(&self) -> Result<(Vec<f64>, Vec<SetBy>)> {
        let links = self.config.links();
        let mut shares = self.present_shares();
        let mut set_by: Vec<SetBy> = links
            .iter()
            .map(|link| link.tokens.map_or(SetBy::NoTraffic, |_| SetBy::FixedTokens))
            .collect();
        // On a link that routes share, the mix of classes depends on the targets. Starting from the
        // full capacity makes the outcome independent of the targets that the file has now.
        let mut splits = self.predict(&vec![1.0; links.len()], false);
        for _ in 0..if self.busy_routes().count() > 1 { 3 } else { 1 } {
            for link in (0..links.len()).filter(|&link| links[link].tokens.is_none()) {
                let loss = self.goals.loss.unwrap_or(DEFAULT_LOSS);
                let highest = self
                    .systems(link, &splits, 1e-9)?
                    .into_iter()
                    .map(|(_, system, _)| system.link.max_load(loss));
                if let Some(highest) =
                    highest.collect::<Result<Vec<f64>, _>>()?.into_iter().reduce(f64::min)
                {
                    shares[link] = (highest * STEPS).floor().max(1.0) / STEPS;
                    set_by[link] = SetBy::Bonald;
                }
            }
            for route in self.busy_routes().filter(|_| self.goals.loss.is_none()) {
                let default = self.config.routes()[route].links[0].index();
                if matches!(set_by[default], SetBy::Bonald | SetBy::Hayward) {
                    let mut meets = |steps: f64| {
                        shares[default] = steps.ceil() / STEPS;
                        self.overflow_is_met(&self.predict(&shares, true)[route])
                    };
                    let lowest =
                        if meets(STEPS) { boundary(STEPS, 0.5, 1e-4, &mut meets) } else { STEPS };
                    shares[default] = lowest.ceil() / STEPS;
                    set_by[default] = SetBy::Hayward;
                }
            }
            splits = self.predict(&shares, false);
        }
        Ok((shares, set_by))
    }

    fn overflow_is_met(&self, split: &Split) -> bool {
        self.goals.overflow.is_none_or(|goal| split.reaching[1] <= goal)
    }

    fn plan(&self) -> Result<Plan> {
        let (shares, set_by) = self.shares()?;
        let [splits, at_worst] = [false, true].map(|lagging| self.predict(&shares, lagging));
        let links =
            (0..shares.len()).map(|link| self.link(link, shares[link], set_by[link], &splits));
        let links: Vec<LinkPlan> = links.collect::<Result<_>>()?;
        let routes: Vec<RoutePlan> = self
            .busy_routes()
            .map(|route| self.route(route, &splits[route], &at_worst[route], &links))
            .collect();
        let unbudgeted = self.config.links().iter().zip(&links).filter(|(link, plan)| {
            link.download.is_none() && plan.download_load_bps > plan.load_bps
        });
        let warning = |(link, _): (&crate::config::Link, _)| {
            format!(
                "{} receives more than it sends, but has no `download`, so that is not planned for",
                link.name
            )
        };
        let goals_met = routes.iter().all(|route| route.goals_met);
        let warnings = unbudgeted.map(warning).collect();
        Ok(Plan {
            loss_goal: self.goals.loss,
            overflow_goal: self.goals.overflow,
            goals_met,
            links,
            routes,
            warnings,
        })
    }

    fn link(&self, link: usize, share: f64, model: SetBy, splits: &[Split]) -> Result<LinkPlan> {
        // Of the two ways: the greater loss, and the throughput of the one with more traffic.
        let mut loss = Some(0.0_f64);
        let mut throughput = None;
        let mut busier = 0.0;
        let total = |way: usize, of: fn(&Demand) -> f64| {
            self.carried(link, way, splits)
                .fold(0.0, |sum, (demand, share)| sum + of(demand) * share)
        };
        let loads = [0, 1].map(|way| total(way, |demand| demand.load));
        for (way, system, classes) in self.systems(link, splits, 0.0)? {
            let elastic = system.link.elastic();
            loss = loss.zip(elastic.as_ref()).map(|(loss, elastic)| loss.max(elastic.loss));
            if loads[way] > busier {
                // Little's law: the traffic over the mean number of flows, which slowing down adds to.
                // Each class slows down as the whole units that stand in for it do.
                let more = |(&(rate, load), got): (&(f64, f64), f64)| {
                    load / rate * ((rate / system.unit).round().max(1.0) / got - 1.0)
                };
                let flows = elastic.map(|elastic| {
                    total(way, |demand| demand.flows)
                        + classes.iter().zip(elastic.throughput).map(more).sum::<f64>()
                });
                throughput = flows.map(|flows| loads[way] / flows);
                busier = loads[way];
            }
        }
        let capacity_bps = self.capacities(link)[0].unwrap_or_default();
        let [load_bps, download_load_bps] = loads;
        Ok(LinkPlan {
            name: self.config.links()[link].name.clone(),
            capacity_bps,
            target_bps: (capacity_bps * share).round(),
            target_percent: (share * STEPS).round() / (STEPS / 100.0),
            model,
            load_bps,
            download_load_bps,
            loss,
            flow_throughput_bps: throughput,
        })
    }

    fn route(
        &self,
        route: usize,
        split: &Split,
        at_worst: &Split,
        links: &[LinkPlan],
    ) -> RoutePlan {
        let settings = &self.config.routes()[route];
        let [sent, received] = &self.demands[route];
        let chain = settings.links.iter().enumerate().map(|(at, link)| {
            let LinkPlan { ref name, loss, flow_throughput_bps, .. } = links[link.index()];
            let share = split.carried[at];
            Hop {
                link: name.clone(),
                share,
                load_bps: sent.load * share,
                overflow: split.reaching[at + 1],
                loss,
                flow_throughput_bps,
            }
        });
        let chain: Vec<Hop> = chain.collect();
        // Without a goal for loss, a link must still not be overloaded.
        let most_loss = self.goals.loss.unwrap_or(1.0);
        let loss_is_met =
            |hop: &Hop| hop.share < 1e-12 || hop.loss.is_some_and(|loss| loss <= most_loss);
        let past = split.reaching[chain.len()];
        let drops = settings.when_full == WhenFull::Drop;
        RoutePlan {
            to: settings.to.iter().map(ToString::to_string).collect(),
            offered_bps: sent.load,
            download_offered_bps: received.load,
            overflow: split.reaching[1],
            forced: if drops { 0.0 } else { past },
            dropped: if drops { past } else { 0.0 },
            overflow_at_most: at_worst.reaching[1],
            goals_met: self.overflow_is_met(at_worst)
                && chain.iter().all(loss_is_met)
                && (!drops || past <= most_loss),
            chain,
            needed_capacity_bps: None,
            needed_download_bps: None,
        }
    }
}
