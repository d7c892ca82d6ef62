//! How each route's traffic divides over its chain of links, for given budgets.
//!
//! A fixed budget is a loss system in flows. An adaptive one is Hayward's: a loss system in *grains*
//! of bandwidth. What one link turns away reaches the next in bursts, which the equivalent random
//! method allows for. Where routes share links, the links are solved in turn until they agree.

use sapor_core::config::{Config, Route, WhenFull};

use super::demand::Demand;
use crate::model::erlang::Moments;
use crate::model::overflow::equivalent_random;

const MAX_ROUNDS: usize = 500;

/// What limits a link's flows.
#[derive(Clone, Copy, Debug)]
pub(super) enum Limit {
    Tokens(u32),
    /// Targets in bits a second, for sending and perhaps for receiving.
    Targets([Option<f64>; 2]),
}

/// What becomes of one route's flows, as shares of them.
#[derive(Clone, Debug, Default)]
pub(super) struct Split {
    /// What reaches each link of the chain, and last what gets past them all.
    pub reaching: Vec<f64>,
    /// What each link carries, forced flows included.
    pub carried: Vec<f64>,
    pub dropped: f64,
}

/// What a link does to the traffic offered to it.
#[derive(Clone, Copy, Debug, Default)]
struct Effect {
    blocking: f64,
    /// The overflow's variance beyond Poisson's, over its squared mean. That ratio is the same in
    /// flows as in bandwidth, and for each route's part of the overflow.
    burstiness: f64,
}

/// No link fails in the models, or is poor, so one that stands by behind another is offered nothing, and neither is an
/// alternate of a route with tolerances.
fn is_offered(config: &Config, route: &Route, hop: usize) -> bool {
    hop == 0 || !(config.link(route.links[hop]).standby || route.has_tolerances())
}

/// For each route, how it divides.
pub(super) fn predict(config: &Config, demands: &[[Demand; 2]], limits: &[Limit]) -> Vec<Split> {
    let mut effects = vec![Effect::default(); limits.len()];
    for _ in 0..MAX_ROUNDS {
        let mut change: f64 = 0.0;
        for (link, &limit) in limits.iter().enumerate() {
            // For each route that uses the link: the share that reaches it, and how burstily.
            let streams = config.routes().iter().zip(demands).filter_map(|(route, demand)| {
                let hop = route.links.iter().position(|own| own.index() == link)?;
                let before = (0..hop).filter(|&hop| is_offered(config, route, hop));
                let mut before = before.map(|hop| effects[route.links[hop].index()]);
                let share: f64 = before.clone().map(|effect| effect.blocking).product();
                let burstiness = before.next_back().map_or(0.0, |effect| effect.burstiness);
                is_offered(config, route, hop).then_some((demand, share, burstiness))
            });
            let effect = effect(limit, &streams.collect::<Vec<_>>());
            change = change.max((effect.blocking - effects[link].blocking).abs());
            effects[link] = effect;
        }
        if change < 1e-10 {
            break;
        }
    }
    let split = |route: &Route| {
        let mut reaching = vec![1.0];
        for (hop, link) in route.links.iter().enumerate() {
            let blocking =
                if is_offered(config, route, hop) { effects[link.index()].blocking } else { 1.0 };
            reaching.push(reaching[hop] * blocking);
        }
        let mut carried: Vec<f64> =
            reaching.array_windows().map(|[offered, past]| offered - past).collect();
        let past = reaching[route.links.len()];
        match route.when_full {
            WhenFull::Default => carried[0] += past,
            WhenFull::Spread => {
                let capacities = route.links.iter().enumerate().map(|(hop, &link)| {
                    config.link(link).capacity.bits_per_second()
                        * f64::from(is_offered(config, route, hop))
                });
                let all: f64 = capacities.clone().sum();
                carried
                    .iter_mut()
                    .zip(capacities)
                    .for_each(|(share, own)| *share += past * own / all);
            }
            _ => {}
        }
        Split {
            reaching,
            carried,
            dropped: if route.when_full == WhenFull::Drop { past } else { 0.0 },
        }
    };
    config.routes().iter().map(split).collect()
}

fn effect(limit: Limit, streams: &[(&[Demand; 2], f64, f64)]) -> Effect {
    // `size` gives a route's mean and its grain, in the measure of `room`.
    let offer = |room: f64, size: &dyn Fn(&[Demand; 2]) -> (f64, f64)| {
        let mut mean = 0.0;
        let mut poisson = 0.0;
        let mut extra = 0.0;
        for &(demand, share, burstiness) in streams {
            let own = size(demand).0 * share;
            let grain = size(demand).1;
            mean += own;
            poisson += own * grain;
            extra += burstiness * own * own;
        }
        let grain = poisson / mean;
        let offered = Moments { mean: mean / grain, variance: (poisson + extra) / (grain * grain) };
        if mean <= 0.0 || offered.mean < 1e-100 {
            return Effect { blocking: f64::from(room == 0.0), burstiness: 0.0 };
        }
        let past = equivalent_random(offered, room / grain);
        let burstiness =
            if past.mean > 1e-100 { (past.peakedness() - 1.0) / past.mean } else { 0.0 };
        Effect { blocking: (past.mean / offered.mean).min(1.0), burstiness }
    };
    match limit {
        // A download's flow holds the token of the request that it answers.
        Limit::Tokens(tokens) => offer(tokens.into(), &|[sent, received]| {
            (if sent.load > 0.0 { sent } else { received }.holders, 1.0)
        }),
        Limit::Targets(targets) => {
            let each = (0..2).filter_map(|way| {
                Some(offer(targets[way]?, &|demand| (demand[way].load, demand[way].grain)))
            });
            each.max_by(|a, b| a.blocking.total_cmp(&b.blocking)).unwrap_or_default()
        }
    }
}
