//! How each route's traffic divides over its chain of links, for given budgets.
//!
//! A fixed budget is a loss system in flows. An adaptive one is Hayward's: a loss system in *grains*
//! of bandwidth, with the room that the budget's rule makes of the target. What one link turns away reaches
//! the next in bursts, which the equivalent random method allows for. Where routes share links, the links
//! are solved in turn until they agree.

use std::collections::BTreeSet;

use sapor_core::config::{Config, Link, LinkId, Route, Rule, WhenFull};

use super::demand::{Demand, busy};
use crate::model::erlang::Moments;
use crate::model::overflow::equivalent_random;
use crate::model::share;
use crate::model::sustained::Conditions;

const MAX_ROUNDS: usize = 500;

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

/// A route's traffic, the share of it that reaches a link, and how burstily.
type Stream<'a> = (&'a [Demand; 2], f64, f64);

/// A link's place among those of a route.
pub(super) fn hop_of(route: &Route, link: LinkId) -> Option<usize> {
    route.links.iter().position(|&own| own == link)
}

/// No link fails in the models, or is poor, so one that stands by behind another is offered nothing, and neither is an
/// alternate of a route with tolerances.
fn is_offered(config: &Config, route: &Route, hop: usize) -> bool {
    hop == 0 || !(config.link(route.links[hop]).standby || route.has_tolerances())
}

/// How each route's flows divide, with the targets that a configuration has.
pub(super) fn splits(config: &Config, demands: &[[Demand; 2]]) -> Vec<Split> {
    let defaults: BTreeSet<LinkId> = busy(config, demands).map(|route| route.links[0]).collect();
    let mut effects = vec![Effect::default(); config.links().len()];
    for _ in 0..MAX_ROUNDS {
        let mut change: f64 = 0.0;
        for (id, link) in config.numbered_links() {
            let streams = config.routes().iter().zip(demands).filter_map(|(route, demand)| {
                let hop = hop_of(route, id)?;
                let before = (0..hop).filter(|&hop| is_offered(config, route, hop));
                let mut before = before.map(|hop| effects[route.links[hop].index()]);
                let share: f64 = before.clone().map(|effect| effect.blocking).product();
                let burstiness = before.next_back().map_or(0.0, |effect| effect.burstiness);
                is_offered(config, route, hop).then_some((demand, share, burstiness))
            });
            let effect = effect(config, link, defaults.contains(&id), &streams.collect::<Vec<_>>());
            change = change.max((effect.blocking - effects[id.index()].blocking).abs());
            effects[id.index()] = effect;
        }
        if change < 1e-10 {
            break;
        }
    }
    config.routes().iter().map(|route| split(config, route, &effects)).collect()
}

fn split(config: &Config, route: &Route, effects: &[Effect]) -> Split {
    let (mut reaching, mut carried, mut capacities) = (vec![1.0], Vec::new(), Vec::new());
    for (hop, &link) in route.links.iter().enumerate() {
        let is_offered = is_offered(config, route, hop);
        let blocking = if is_offered { effects[link.index()].blocking } else { 1.0 };
        reaching.push(reaching[hop] * blocking);
        carried.push(reaching[hop] - reaching[hop + 1]);
        capacities.push(config.link(link).capacity.bits_per_second() * f64::from(is_offered));
    }
    let past = reaching[route.links.len()];
    match route.when_full {
        WhenFull::Default if !route.refuses() => carried[0] += past,
        WhenFull::Spread => {
            let all: f64 = capacities.iter().sum();
            carried.iter_mut().zip(capacities).for_each(|(share, own)| *share += past * own / all);
        }
        _ => {}
    }
    Split { reaching, carried, dropped: if route.when_full == WhenFull::Drop { past } else { 0.0 } }
}

/// The bits a second that a target is worth to the traffic of one direction.
fn room(config: &Config, link: &Link, target: f64, streams: &[Stream<'_>], way: usize) -> f64 {
    let total = |of: fn(&Demand) -> f64| {
        streams.iter().map(|&(demand, part, _)| part * of(&demand[way])).sum::<f64>()
    };
    let load = total(|own| own.load);
    let rate = share(load, total(|own| own.flows));
    if config.budget().rule == Rule::Paper || !rate.is_normal() {
        return target;
    }
    let conditions = Conditions::new(config, link, total(|own| own.load * own.duration) / load);
    let peakedness = (total(|own| own.load * own.grain) / load / rate).max(1.0);
    rate * conditions.effective_slots(load / rate, target / rate, peakedness)
}

fn effect(config: &Config, link: &Link, is_default: bool, streams: &[Stream<'_>]) -> Effect {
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
    if let Some(tokens) = link.tokens {
        // A link that gets only overflow never uses its reserve.
        let usable = tokens.saturating_sub(if is_default { 0 } else { link.reserve });
        // A download's flow holds the token of the request that it answers.
        return offer(usable.into(), &|[sent, received]| {
            (if sent.load > 0.0 { sent } else { received }.holders, 1.0)
        });
    }
    let targets = [Some(link.target), link.download_target()];
    let each = (0..2).filter_map(|way| {
        let room = room(config, link, targets[way]?.bits_per_second(), streams, way);
        Some(offer(room, &|both| (both[way].load, both[way].grain)))
    });
    each.max_by(|a, b| a.blocking.total_cmp(&b.blocking)).unwrap_or_default()
}
