//! What the traffic meets under one set of targets. `docs/reference/planner.md` describes each field.

use sapor_core::config::profile::Profile;
use sapor_core::config::{Link, LinkId};
use serde::Serialize;

use super::figures::Run;
use super::interval::Interval;
use super::models::{self, STEPS, SetBy, Targets, percent, with_targets};
use super::observed::Bill;

#[derive(Debug, Serialize)]
pub struct Outlook {
    pub goals_met: bool,
    /// If the sample is too short to show that they are.
    pub needed_sample_seconds: Option<f64>,
    pub monthly_cost: Option<f64>,
    pub monthly_cost_interval: Option<Interval>,
    pub links: Vec<LinkPlan>,
    pub routes: Vec<RoutePlan>,
}

/// One link, with all the routes that use it.
#[derive(Debug, Serialize)]
pub struct LinkPlan {
    pub name: String,
    pub capacity_bps: f64,
    pub target_bps: f64,
    pub target_percent: f64,
    pub min_rate_bps: Option<f64>,
    pub transfers_at_once: Option<u64>,
    pub model: SetBy,
    pub model_target_percent: Option<f64>,
    pub load_bps: f64,
    pub load_bps_interval: Interval,
    pub download_load_bps: f64,
    pub download_load_bps_interval: Interval,
    pub loss: Option<f64>,
    pub loss_interval: Option<Interval>,
    pub model_loss: Option<f64>,
    pub flow_throughput_bps: Option<f64>,
    pub download_throughput_bps: Option<f64>,
    pub download_throughput_bps_interval: Option<Interval>,
    #[serde(flatten)]
    pub bill: Bill,
    pub monthly_bytes_interval: Option<Interval>,
}

/// One route that has traffic.
#[derive(Debug, Serialize)]
pub struct RoutePlan {
    pub to: Vec<String>,
    pub rule: Option<u16>,
    /// Its name, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub offered_bps: f64,
    pub download_offered_bps: f64,
    pub overflow: f64,
    pub overflow_interval: Interval,
    pub overflow_at_most: f64,
    pub model_overflow: Option<f64>,
    pub forced: f64,
    pub dropped: f64,
    pub dropped_interval: Interval,
    pub download_throughput_bps: Option<f64>,
    pub download_throughput_bps_interval: Option<Interval>,
    pub chain: Vec<Hop>,
    pub goals_met: bool,
    pub needed_capacity_bps: Option<f64>,
    pub needed_download_bps: Option<f64>,
    /// If the sample is too short to show that any capacity meets the goals.
    pub needed_sample_seconds: Option<f64>,
}

/// One link of a route's chain.
#[derive(Debug, Serialize)]
pub struct Hop {
    pub link: String,
    pub share: f64,
    pub load_bps: f64,
    pub download_load_bps: f64,
    pub overflow: f64,
    pub loss: Option<f64>,
    pub flow_throughput_bps: Option<f64>,
}

/// The models' first guess at each link's target, and what gave it.
type Guesses = (Targets, Vec<SetBy>);

impl Outlook {
    pub(super) fn new(run: &Run<'_>, guesses: &Guesses, profile: &Profile) -> Self {
        let config = with_targets(run.models.config, &run.targets);
        let links: Vec<LinkPlan> =
            config.numbered_links().map(|(id, link)| link_plan(run, id, link, guesses)).collect();
        let by_models = models::overflow(&config, profile);
        let can_tell = run.can_tell();
        let routes = run.models.busy_routes().map(|route| {
            route_plan(run, route, &links, by_models[route], can_tell && run.route_is_served(route))
        });
        let routes: Vec<RoutePlan> = routes.collect();
        Self {
            goals_met: routes.iter().all(|route| route.goals_met),
            needed_sample_seconds: run.evidence.lengthened(run.times_needed()),
            monthly_cost: run.monthly_cost().map(|cost| cost.seen),
            monthly_cost_interval: run.monthly_cost(),
            links,
            routes,
        }
    }
}

fn link_plan(run: &Run<'_>, id: LinkId, link: &Link, (guess, set_by): &Guesses) -> LinkPlan {
    let [capacity_bps, target] = [link.capacity, link.target].map(|rate| rate.bits_per_second());
    let [sent, received] = run.loads(id);
    let loads = [sent.seen, received.seen];
    let loss = run.loss(id);
    let speed = run.speed(id);
    let [leaving, arriving] = models::transfers_at_once(link);
    LinkPlan {
        name: link.name.clone(),
        capacity_bps,
        target_bps: target.round(),
        target_percent: percent((target / capacity_bps * f64::from(STEPS)).round() as u32),
        min_rate_bps: link.min_rate.map(|rate| rate.bits_per_second()),
        transfers_at_once: arriving.or(leaving).map(|most| most as u64),
        model: set_by[id.index()],
        model_target_percent: guess[id.index()].map(percent),
        load_bps: sent.seen,
        load_bps_interval: sent,
        download_load_bps: received.seen,
        download_load_bps_interval: received,
        loss: loss.map(|loss| loss.seen),
        loss_interval: loss,
        model_loss: run.models.loss(id, loads),
        flow_throughput_bps: run.models.flow_throughput(id, loads),
        download_throughput_bps: speed.map(|speed| speed.seen),
        download_throughput_bps_interval: speed,
        bill: if run.evidence.is_busiest { Bill::default() } else { run.observed.bill(id, link) },
        monthly_bytes_interval: run.monthly_bytes(id),
    }
}

fn route_plan(
    run: &Run<'_>,
    number: usize,
    links: &[LinkPlan],
    model_overflow: Option<f64>,
    goals_met: bool,
) -> RoutePlan {
    let route = run.route(number);
    let offered = &run.observed.routes[number];
    let chain = route.links.iter().enumerate().map(|(hop, &link)| {
        let LinkPlan { ref name, loss, flow_throughput_bps, .. } = links[link.index()];
        let [load_bps, download_load_bps] =
            offered.links[link.index()].bytes.map(|bytes| run.observed.bits_per_second(bytes));
        Hop {
            link: name.clone(),
            share: offered.on(link),
            load_bps,
            download_load_bps,
            overflow: offered.past(route, hop + 1),
            loss,
            flow_throughput_bps,
        }
    });
    let [sent, received] = &run.models.demands[number];
    let (overflow, dropped) = (run.overflow(number), run.dropped(number));
    let speed = run.route_speed(number);
    RoutePlan {
        to: route.to.iter().map(ToString::to_string).collect(),
        rule: route.rule(),
        name: route.name.clone(),
        offered_bps: sent.load,
        download_offered_bps: received.load,
        overflow: offered.past(route, 1),
        overflow_interval: overflow,
        overflow_at_most: overflow.high,
        model_overflow,
        forced: offered.forced(),
        dropped: dropped.seen,
        dropped_interval: dropped,
        download_throughput_bps: speed.map(|speed| speed.seen),
        download_throughput_bps_interval: speed,
        chain: chain.collect(),
        goals_met,
        needed_capacity_bps: None,
        needed_download_bps: None,
        needed_sample_seconds: None,
    }
}
