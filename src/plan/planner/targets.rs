//! A plan: each link's target, and what the traffic then meets. The models guess, and runs decide.

use anyhow::{Result, ensure};
use sapor_core::config::profile::Profile;
use sapor_core::config::{Config, LinkId};
use serde::Serialize;

use super::assessment::Assessment;
use super::models::{DEFAULT_LOSS, Goals, Models, STEPS, SetBy, percent};
use super::outlook::{Outlook, RoutePlan};
use super::search::{self, Judge};
use super::{demand, growth};
use crate::model::{self, within};

/// What to do.
#[derive(Clone, Copy)]
pub struct Request {
    pub goals: Goals,
    /// Whether to judge the targets that the configuration has, and not look for others.
    pub keeps_targets: bool,
    /// Whether to try the default links at each tenth of their capacities too.
    pub with_curve: bool,
}

/// `docs/reference/planner.md` describes each field of `sapor plan targets --json`.
#[derive(Debug, Serialize)]
pub struct Plan {
    pub loss_goal: Option<f64>,
    pub overflow_goal: Option<f64>,
    pub throughput_goal_bps: Option<f64>,
    pub cost_goal: Option<f64>,
    pub judged_by: &'static str,
    pub sample_seconds: Option<f64>,
    #[serde(flatten)]
    pub planned: Outlook,
    /// What the configuration's own targets give, unless those are the ones above.
    pub present: Option<Outlook>,
    pub curve: Vec<Point>,
    pub warnings: Vec<String>,
}

/// Cost and service with the default links at one target. Service is that of the worst route or link.
#[derive(Debug, Serialize)]
pub struct Point {
    pub target_percent: f64,
    pub monthly_cost: Option<f64>,
    pub monthly_alternate_bytes: Option<f64>,
    pub overflow: f64,
    pub loss: Option<f64>,
    pub download_throughput_bps: Option<f64>,
}

/// Plans every link.
pub fn plan(
    config: &Config,
    profile: &Profile,
    judge: &Judge<'_>,
    request: Request,
) -> Result<Plan> {
    let Goals { loss, overflow, throughput, cost } = request.goals;
    loss.map(|loss| within("the loss goal", loss, 1e-12, 0.5)).transpose()?;
    overflow.map(|overflow| within("the overflow goal", overflow, 1e-12, 1.0)).transpose()?;
    throughput.map(|bits| within("the throughput goal in bit/s", bits, 1.0, 1e15)).transpose()?;
    ensure!(
        cost.is_none() || config.links().iter().any(|link| link.price.is_some()),
        "--cost needs a link with a `price`"
    );
    ensure!(
        cost.is_none() || !judge.evidence.is_busiest,
        "--cost is for 30 days, and the traffic is only the busiest period; use all of it, without --busiest"
    );
    let loss = loss.or((overflow.is_none() && throughput.is_none()).then_some(DEFAULT_LOSS));
    let goals = Goals { loss, ..request.goals };
    let demands = demand::by_route(config, profile);
    for demand in demands.iter().flatten() {
        within("a route's traffic in erlangs", demand.holders, 0.0, model::Erlangs::MAX)?;
    }
    let models = Models::new(config, &demands)?;
    for route in models.busy_routes().map(|route| &config.routes()[route]) {
        ensure!(
            !route.has_shared_tier(),
            "no model says how links share a tier, so targets cannot be planned for the route by {}\n hint: try targets with `sapor simulate` or `sapor replay`, or plan the tier as one link",
            config.names_of_links(route, ", ")
        );
    }
    let guesses = models.guess(goals);
    let outlook = |targets: &[Option<u32>], run: &Assessment<'_>| {
        Outlook::new(run, targets, &guesses, profile)
    };
    let shared = models.with_min_rate(goals).filter(|_| !request.keeps_targets);
    let shared = shared.as_ref().map(|config| Models::new(config, &demands)).transpose()?;
    let search = || {
        let find = |models| search::targets(judge, models, goals, &guesses.0);
        // A `min_rate` is set unless the goals are met only without it.
        match shared.as_ref().map(find).transpose()? {
            Some(with) if with.1.goals_are_met() => Ok(with),
            Some(with) => find(&models).map(|own| if own.1.goals_are_met() { own } else { with }),
            None => find(&models),
        }
    };
    let kept = vec![None; config.links().len()];
    let (observed, found) = std::thread::scope(|scope| {
        let observed = scope.spawn(|| (judge.run)(config));
        let found = (!request.keeps_targets).then(search);
        (observed.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), found)
    });
    let run = judge.weigh(&models, goals, observed?);
    let present = outlook(&kept, &run);
    let (targets, run, planned, present) = match found.transpose()? {
        None => (kept, run, present, None),
        Some((targets, run)) => {
            let mut planned = outlook(&targets, &run);
            add_capacities(judge, &run, &mut planned)?;
            (targets, run, planned, Some(present))
        }
    };
    let tenths = (1..=10).filter(|_| request.with_curve);
    Ok(Plan {
        loss_goal: loss,
        overflow_goal: overflow,
        throughput_goal_bps: throughput,
        cost_goal: cost,
        judged_by: judge.name,
        sample_seconds: judge.evidence.seconds,
        curve: tenths
            .map(|tenth| point(judge, &run, &targets, tenth * STEPS / 10))
            .collect::<Result<_>>()?,
        warnings: warnings(&models, goals, &planned),
        planned,
        present,
    })
}

/// Gives each route whose goals are not met the capacity that its default link needs.
fn add_capacities(judge: &Judge<'_>, run: &Assessment<'_>, planned: &mut Outlook) -> Result<()> {
    let models = run.figures.models;
    let config = models.config;
    let failing = models
        .busy_routes()
        .zip(&mut planned.routes)
        .filter(|&(route, _)| !run.route_is_served(route));
    let failing: Vec<(LinkId, &mut RoutePlan)> =
        failing.map(|(route, plan)| (config.routes()[route].links[0], plan)).collect();
    let mut links: Vec<LinkId> = failing.iter().map(|&(link, _)| link).collect();
    links.sort();
    links.dedup();
    let times = growth::times_needed(judge, models, run.goals, &links)?;
    if times.is_some() && planned.needed_sample_seconds.is_some() {
        return Ok(());
    }
    let mut evidence = judge.evidence;
    evidence.times = times.unwrap_or(1.0);
    let longer = Judge { run: Box::new(&judge.run), evidence, ..*judge };
    let capacities = growth::capacities(&longer, models, run.goals, &links)?;
    for (id, route) in failing {
        let link = config.link(id);
        route.needed_sample_seconds = judge.evidence.lengthened(times);
        route.needed_capacity_bps = links.binary_search(&id).ok().and_then(|at| capacities[at]);
        route.needed_download_bps =
            link.download.zip(route.needed_capacity_bps).map(|(download, needed)| {
                download.bits_per_second() * needed / link.capacity.bits_per_second()
            });
    }
    Ok(())
}

fn point(
    judge: &Judge<'_>,
    planned: &Assessment<'_>,
    targets: &[Option<u32>],
    steps: u32,
) -> Result<Point> {
    let models = planned.figures.models;
    let is_default = |link: LinkId| models.routes_from(link).next().is_some();
    let links = models.config.numbered_links();
    let targets: Vec<Option<u32>> = links
        .clone()
        .map(|(link, _)| if is_default(link) { Some(steps) } else { targets[link.index()] })
        .collect();
    let run = judge.assess(models, planned.goals, &targets)?.figures;
    let links = links.map(|(link, _)| link);
    let alternates = links.clone().filter(|&link| !is_default(link));
    let mut speeds = models.busy_routes().map(|route| run.route_speed(route));
    Ok(Point {
        target_percent: percent(steps),
        monthly_cost: run.monthly_cost().map(|cost| cost.seen),
        monthly_alternate_bytes: (!run.evidence.is_busiest).then(|| {
            alternates.filter_map(|link| run.monthly_bytes(link)).map(|bytes| bytes.seen).sum()
        }),
        overflow: models.busy_routes().map(|route| run.overflow(route).seen).fold(0.0, f64::max),
        loss: links.clone().try_fold(0.0, |most, link| Some(run.loss(link)?.seen.max(most))),
        download_throughput_bps: speeds
            .try_fold(f64::INFINITY, |least, speed| Some(speed?.seen.min(least))),
    })
}

fn warnings(models: &Models<'_>, goals: Goals, planned: &Outlook) -> Vec<String> {
    let each = models.config.numbered_links().zip(&planned.links).flat_map(|((id, link), plan)| {
        let doubts = [
            (
                link.download.is_none() && plan.download_load_bps > plan.load_bps,
                "receives more than it sends, but has no `download`, so that is not planned for",
            ),
            (
                plan.model == SetBy::Bonald && plan.model_target_percent == Some(percent(1)),
                "is too slow for these flows: by the model, hardly any target meets the loss on it",
            ),
            (
                goals.throughput >= Some(models.best_throughput(id)),
                "is no faster than --throughput even when it is idle, so each flow on it lowers the mean",
            ),
            (
                link.quota.is_some() && plan.bill.quota_lasts.is_none(),
                "has a `quota`, which is not judged: the busiest period says nothing of a month, so check it with all the traffic, without --busiest",
            ),
            (plan.bill.quota_lasts == Some(false), "would spend its `quota` within the month"),
        ];
        doubts.into_iter().filter(|(holds, _)| *holds).map(|(_, doubt)| format!("{} {doubt}", link.name))
    });
    let holders: f64 =
        models.demands.iter().map(|[sent, received]| sent.holders.max(received.holders)).sum();
    let crowded = (holders > models.config.flows().max.into()).then(|| {
        format!(
            "about {holders:.0} flows would be tracked at once, which is more than `max` in [flows]"
        )
    });
    each.chain(crowded).collect()
}
