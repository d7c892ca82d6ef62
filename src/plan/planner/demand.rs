//! A profile's traffic, gathered by route and direction into what the models need.

use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::config::{Config, Route};

use super::destinations::Destinations;
use crate::model::special::{Tails, gamma};

/// Flow rates, each with its part of the traffic.
pub(super) type Classes = Vec<(f64, f64)>;

/// One route's traffic in one direction.
#[derive(Clone, Debug, Default)]
pub(super) struct Demand {
    /// The mean load, in bits a second, if nothing were turned away.
    pub load: f64,
    /// Its variance over its mean: the mean flow rate times `1 + cv²`.
    pub grain: f64,
    /// The flows' mean seconds, with each kind weighted by its load.
    pub duration: f64,
    /// New flows a second.
    pub arrival_rate: f64,
    /// The mean number of flows that would be running, and that would hold a token.
    pub flows: f64,
    pub holders: f64,
    /// Rates, each with its load: of all flows, and of those that do not slow down.
    pub classes: Classes,
    pub inelastic: Classes,
}

/// What in a profile is probably not meant.
pub(super) fn doubts(config: &Config, profile: &Profile) -> Vec<String> {
    let mut doubts = Vec::new();
    if config.routes().len() > 1
        && profile.0.iter().all(|traffic| traffic.to.is_none() && traffic.rule.is_none())
        && let Some(route) = Destinations::new(config).route(None, None)
    {
        let to = config.routes()[route].to[0];
        doubts.push(format!("the profile has no `to`, so it all takes the route to {to}; a capture given as --traffic is split by route"));
    }
    if !config.rules().is_empty() && profile.0.iter().all(|traffic| traffic.rule.is_none()) {
        doubts.push(
            "no entry of the profile has a `rule`, so none of its traffic matches one".to_owned(),
        );
    }
    let disagrees = |traffic: &Traffic| {
        let by_classes: f64 =
            traffic.classes.iter().map(|(rate, share)| rate.bits_per_second() * share).sum();
        !traffic.classes.is_empty() && !(0.5..2.0).contains(&(by_classes / grain(traffic)))
    };
    if profile.0.iter().any(disagrees) {
        doubts.push("the profile's `classes`, which set the loss, disagree with its `rate` and `deviation`, which set the overflow".to_owned());
    }
    doubts
}

/// The mean rate, weighted by traffic.
fn grain(traffic: &Traffic) -> f64 {
    let rate = traffic.rate.bits_per_second();
    rate + traffic.deviation.bits_per_second().powi(2) / rate
}

/// For each route, what it sends and what it receives.
pub(super) fn by_route(config: &Config, profile: &Profile) -> Vec<[Demand; 2]> {
    let lingering = config.lingering().as_secs_f64();
    let destinations = Destinations::new(config);
    let mut routes = vec![<[Demand; 2]>::default(); config.routes().len()];
    for traffic in &profile.0 {
        let Some(route) = destinations.route(traffic.to, traffic.rule) else { continue };
        let demand = &mut routes[route][usize::from(traffic.download)];
        let load = traffic.load();
        demand.load += load;
        demand.grain += (grain(traffic) - demand.grain) * load / demand.load;
        demand.duration += (traffic.duration - demand.duration) * load / demand.load;
        demand.arrival_rate += traffic.arrival_rate;
        demand.flows += traffic.arrival_rate * traffic.duration;
        demand.holders += traffic.arrival_rate * (traffic.duration + lingering);
        let classes = classes(traffic).into_iter().map(|(rate, share)| (rate, share * load));
        demand.inelastic.extend(classes.clone().filter(|_| !traffic.is_elastic));
        demand.classes.extend(classes);
    }
    routes
}

/// The routes that have traffic.
pub(super) fn busy<'a>(
    config: &'a Config,
    demands: &'a [[Demand; 2]],
) -> impl Iterator<Item = &'a Route> + Clone {
    let routes = config.routes().iter().zip(demands);
    routes.filter(|(_, both)| both.iter().any(|demand| demand.load > 0.0)).map(|(route, _)| route)
}

/// The traffic's own classes, or else those of gamma-distributed rates with its mean and deviation.
fn classes(traffic: &Traffic) -> Classes {
    let mean = traffic.rate.bits_per_second();
    let deviation = traffic.deviation.bits_per_second();
    if !traffic.classes.is_empty() {
        let classes = traffic.classes.iter();
        return classes.map(|&(rate, share)| (rate.bits_per_second(), share)).collect();
    } else if deviation < 0.01 * mean {
        return vec![(mean, 1.0)];
    }
    // Weighted by traffic, a gamma's shape is one more; weighted by traffic and rate, two more.
    let shape = (mean / deviation).powi(2);
    let scale = deviation * deviation / mean;
    let tails = |step: i32| match step {
        ..=-9 => [Tails::ALL_ABOVE; 2],
        7.. => [Tails::ALL_BELOW; 2],
        _ => [1.0, 2.0].map(|more| gamma(shape + more, (shape + 1.0) * 1.5_f64.powi(step))),
    };
    let class = |step: i32| {
        let [share, weighted] =
            [0, 1].map(|at| tails(step + 1)[at].ln_excess_over(tails(step)[at]).exp());
        (scale * (shape + 1.0) * weighted / share, share)
    };
    (-9..7).map(class).filter(|&(_, share)| share > 1e-9).collect()
}

/// Joins classes whose rates are within a quarter of each other, keeping the load and its variance.
pub(super) fn join(mut classes: Classes) -> Classes {
    classes.retain(|&(_, load)| load > 0.0);
    classes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let band = |rate: f64| rate.log(1.25).floor();
    let joined = classes.chunk_by(|a, b| band(a.0) == band(b.0)).map(|band| {
        let load: f64 = band.iter().map(|(_, load)| load).sum();
        (band.iter().map(|(rate, part)| rate * (part / load)).sum::<f64>().max(1.0), load)
    });
    joined.collect()
}
