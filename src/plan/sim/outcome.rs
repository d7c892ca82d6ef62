//! What replications count, and the estimates made from them. The field names are those of
//! `sapor simulate --json`, which `docs/reference/simulation.md` describes.

use sapor_core::config::{Config, LinkId, Policy};
use sapor_core::engine::Verdict;
use serde::Serialize;

use super::estimate::Estimate;
use super::lane::Usage;
use super::route_name::RouteName;
use super::scenario::{Prediction, Scenario};
use crate::planner::observed::{Observed, Offered};

/// What became of a new flow, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    Default,
    Overflowed,
    Forced,
    Dropped,
}

impl Fate {
    /// What `replay --flows` calls it.
    pub fn name(self) -> &'static str {
        ["default", "alternate", "full", "dropped"][self as usize]
    }

    pub fn of(verdict: Verdict, default_links: &[LinkId]) -> Self {
        match verdict {
            Verdict::Link(link) if default_links.contains(&link) => Self::Default,
            Verdict::Link(_) => Self::Overflowed,
            Verdict::Forced(_) => Self::Forced,
            _ => Self::Dropped,
        }
    }
}

/// The counts of one replication, or of one batch of a sample.
pub(super) struct Tallies {
    /// For each route and [`Fate`]: flows, and their bits.
    routes: Vec<[[f64; 2]; 4]>,
    /// For each route, the same by link.
    pub placements: Vec<Offered>,
    /// For each link, the flows that it has carried.
    pub carried: Vec<f64>,
    /// For each link, sending and then receiving.
    pub usage: Vec<Usage>,
    /// For each link, the bytes that its transfers sent and received.
    pub transferred: Vec<[f64; 2]>,
    pub moved: f64,
    pub returned: f64,
}

impl Tallies {
    pub fn new(config: &Config) -> Self {
        Self {
            routes: vec![Default::default(); config.routes().len()],
            placements: Observed::new(config).routes,
            carried: vec![0.0; config.links().len()],
            usage: Vec::new(),
            transferred: Vec::new(),
            moved: 0.0,
            returned: 0.0,
        }
    }

    pub fn add(&mut self, route: usize, fate: Fate, flows: f64, bits: f64) {
        let [count, sum] = &mut self.routes[route][fate as usize];
        *count += flows;
        *sum += bits;
    }

    /// Adds those of another time, of which this is to be the mean with such a weight.
    pub fn join(&mut self, other: &Self, weight: f64) {
        let sums = self.routes.as_flattened_mut().as_flattened_mut();
        for (sum, more) in sums.iter_mut().zip(other.routes.as_flattened().as_flattened()) {
            *sum += weight * more;
        }
        self.usage.iter_mut().zip(&other.usage).for_each(|(sum, more)| sum.add(more));
        self.moved += weight * other.moved;
        self.returned += weight * other.returned;
    }

    /// The flows or the bits of some routes whose fate was `from` or worse.
    pub fn count(&self, routes: &std::ops::Range<usize>, from: Fate, measure: usize) -> f64 {
        self.routes[routes.clone()]
            .iter()
            .flat_map(|fates| &fates[from as usize..])
            .map(|sums| sums[measure])
            .sum()
    }
}

/// The ratio of two sums over the replications.
fn ratio(tallies: &[Tallies], parts: impl Fn(&Tallies) -> (f64, f64)) -> Estimate {
    Estimate::of_ratio(&tallies.iter().map(parts).collect::<Vec<_>>())
}

/// A whole run.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub policy: Option<&'static str>,
    pub seed: u64,
    pub flows: u64,
    pub moved_flows: u64,
    pub returned_flows: u64,
    pub simulated_seconds: f64,
    #[serde(flatten)]
    pub blocking: Blocking,
    pub model: Option<Prediction>,
    pub routes: Vec<RouteOutcome>,
    pub links: Vec<LinkOutcome>,
}

/// The shares of what was offered that the default link did not take, and that no link had room for.
#[derive(Clone, Debug, Serialize)]
pub struct Blocking {
    pub flow_blocking: Estimate,
    pub traffic_blocking: Estimate,
    pub all_full: Estimate,
}

/// A route that has traffic.
#[derive(Clone, Debug, Serialize)]
pub struct RouteOutcome {
    #[serde(flatten)]
    pub route: RouteName,
    #[serde(flatten)]
    pub blocking: Blocking,
}

/// A link in one direction.
#[derive(Clone, Debug, Serialize)]
pub struct LinkOutcome {
    pub name: String,
    pub direction: &'static str,
    pub target_bps: Option<f64>,
    pub load_bps: Estimate,
    pub time_above_target: Estimate,
    pub traffic_above_target: Estimate,
    pub loss: Estimate,
    pub flow_throughput_bps: Estimate,
}

impl Outcome {
    pub(super) fn new(scenario: &Scenario, tallies: &[Tallies]) -> Self {
        let config = scenario.config();
        let all = 0..config.routes().len();
        let blocking = |routes: std::ops::Range<usize>| {
            let share = |from: Fate, measure: usize| {
                ratio(tallies, |one| {
                    (one.count(&routes, from, measure), one.count(&routes, Fate::Default, measure))
                })
            };
            Blocking {
                flow_blocking: share(Fate::Overflowed, 0),
                traffic_blocking: share(Fate::Overflowed, 1),
                all_full: share(Fate::Forced, 0),
            }
        };
        let busy = all
            .clone()
            .filter(|&route| scenario.sources.iter().any(|source| source.route == route));
        let routes = busy.map(|route| RouteOutcome {
            route: RouteName::of(config, route),
            blocking: blocking(route..route + 1),
        });
        let in_use = (0..2 * config.links().len()).filter(|lane| {
            scenario.sources.iter().any(|source| usize::from(source.download) == lane % 2)
        });
        let links = in_use.map(|lane| {
            let link = &config.links()[lane / 2];
            let ratio =
                |parts: fn(&Usage) -> (f64, f64)| ratio(tallies, |one| parts(&one.usage[lane]));
            LinkOutcome {
                name: link.name.clone(),
                direction: ["upload", "download"][lane % 2],
                target_bps: [Some(link.target), link.download_target()][lane % 2]
                    .map(|rate| rate.bits_per_second()),
                load_bps: ratio(|usage| (usage.bits, usage.seconds)),
                time_above_target: ratio(|usage| (usage.seconds_above, usage.seconds)),
                traffic_above_target: ratio(|usage| (usage.bits_above, usage.bits)),
                loss: ratio(|usage| (usage.bits_lost, usage.bits)),
                flow_throughput_bps: ratio(|usage| {
                    (usage.bits - usage.bits_lost, usage.flow_seconds)
                }),
            }
        });
        Self {
            policy: config.policy().filter(|_| !scenario.known_rate).map(Policy::name),
            seed: scenario.settings.seed,
            flows: tallies.iter().map(|one| one.count(&all, Fate::Default, 0)).sum::<f64>().round()
                as u64,
            moved_flows: tallies.iter().map(|one| one.moved).sum::<f64>().round() as u64,
            returned_flows: tallies.iter().map(|one| one.returned).sum::<f64>().round() as u64,
            simulated_seconds: scenario.duration().as_secs_f64(),
            blocking: blocking(all.clone()),
            model: scenario.prediction.clone(),
            routes: routes.collect(),
            links: links.collect(),
        }
    }
}
