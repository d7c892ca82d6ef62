//! A plan: each link's target, and what the traffic then meets. The models guess, and runs decide.

use anyhow::{Result, ensure};
use itertools::Itertools;
use sapor_core::config::profile::Profile;
use sapor_core::config::{Config, LinkId};
use serde::Serialize;

use super::figures::Run;
use super::models::{DEFAULT_LOSS, Goals, Models, STEPS, SetBy, percent};
use super::outlook::Outlook;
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
    #[serde(flatten)]
    pub goals: Goals,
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
    let models = Models::new(config, &demands, goals)?;
    for route in models.busy_routes().map(|route| &config.routes()[route]) {
        ensure!(
            !route.has_shared_tier(),
            "no model says how links share a tier, so targets cannot be planned for the route by {}\n hint: try targets with `sapor simulate` or `sapor replay`, or plan the tier as one link",
            config.names_of_links(route, ", ")
        );
    }
    let guesses = models.guess();
    let shared = models.with_min_rate().filter(|_| !request.keeps_targets);
    let shared = shared.as_ref().map(|config| models.under(config)).transpose()?;
    let search = || {
        let find = |models| search::targets(judge, models, &guesses.0);
        // A `min_rate` is set unless the goals are met only without it.
        match shared.as_ref().map(find).transpose()? {
            Some(with) if with.goals_are_met() => Ok(with),
            Some(with) => find(&models).map(|own| if own.goals_are_met() { own } else { with }),
            None => find(&models),
        }
    };
    let (present, found) = std::thread::scope(|scope| {
        let present = scope.spawn(|| judge.assess(&models, vec![None; config.links().len()]));
        let found = (!request.keeps_targets).then(search);
        (present.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), found)
    });
    let (present, found) = (present?, found.transpose()?);
    let run = found.as_ref().unwrap_or(&present);
    let mut planned = Outlook::new(run, &guesses, profile);
    if found.is_some() {
        growth::add_capacities(judge, run, &mut planned)?;
    }
    let tenths = (1..=10).filter(|_| request.with_curve);
    Ok(Plan {
        goals,
        judged_by: judge.name,
        sample_seconds: judge.evidence.seconds,
        curve: tenths.map(|tenth| point(judge, run, tenth * STEPS / 10)).try_collect()?,
        warnings: warnings(&models, &planned),
        planned,
        present: found.is_some().then(|| Outlook::new(&present, &guesses, profile)),
    })
}

fn point(judge: &Judge<'_>, planned: &Run<'_>, steps: u32) -> Result<Point> {
    let models = planned.models;
    let (defaults, alternates): (Vec<LinkId>, Vec<LinkId>) =
        models.links().partition(|&link| models.is_default(link));
    let mut targets = planned.targets.clone();
    defaults.iter().for_each(|link| targets[link.index()] = Some(steps));
    let run = judge.assess(models, targets)?;
    let bytes = alternates.iter().filter_map(|&link| Some(run.monthly_bytes(link)?.seen));
    let mut speeds = models.busy_routes().map(|route| run.route_speed(route));
    Ok(Point {
        target_percent: percent(steps),
        monthly_cost: run.monthly_cost().map(|cost| cost.seen),
        monthly_alternate_bytes: (!run.evidence.is_busiest)
            .then(|| bytes.fold(0.0, |sum, own| sum + own)),
        overflow: models.busy_routes().map(|route| run.overflow(route).seen).fold(0.0, f64::max),
        loss: models.links().try_fold(0.0, |most, link| Some(run.loss(link)?.seen.max(most))),
        download_throughput_bps: speeds
            .try_fold(f64::INFINITY, |least, speed| Some(speed?.seen.min(least))),
    })
}

fn warnings(models: &Models<'_>, planned: &Outlook) -> Vec<String> {
    let mut warnings = Vec::new();
    for ((id, link), plan) in models.config.numbered_links().zip(&planned.links) {
        let mut warn = |doubt: &str| warnings.push(format!("{} {doubt}", link.name));
        if link.download.is_none() && plan.download_load_bps > plan.load_bps {
            warn("receives more than it sends, but has no `download`, so that is not planned for");
        }
        if plan.model == SetBy::Bonald && plan.model_target_percent == Some(percent(1)) {
            warn(
                "is too slow for these flows: by the model, hardly any target meets the loss on it",
            );
        }
        if models.goals.throughput >= Some(models.best_throughput(id)) {
            warn(
                "is no faster than --throughput even when it is idle, so each flow on it lowers the mean",
            );
        }
        match plan.bill.quota_lasts {
            None if link.quota.is_some() => warn(
                "has a `quota`, which is not judged: the busiest period says nothing of a month, so check it with all the traffic, without --busiest",
            ),
            Some(false) => warn("would spend its `quota` within the month"),
            _ => {}
        }
    }
    let holders: f64 =
        models.demands.iter().map(|[sent, received]| sent.holders.max(received.holders)).sum();
    if holders > models.config.flows().max.into() {
        warnings.push(format!(
            "about {holders:.0} flows would be tracked at once, which is more than `max` in [flows]"
        ));
    }
    warnings
}
