//! The runs that the planner goes by: of the traffic itself if that is known, or else of flows drawn from its
//! profile.

use anyhow::Result;
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::config::{Config, Io, Policy};

use super::outcome::Tallies;
use super::playback::Watcher;
use super::sample::{self, offsets};
use super::threads::{cores, run_all};
use super::{Length, Scenario, Settings, replication};
use crate::model::within;
use crate::planner::interval::{BATCHES, Evidence};
use crate::planner::observed::Observed;
use crate::planner::search::Judge;
use crate::planner::trace::Trace;
use crate::planner::traffic::Given;
use crate::planner::{Destinations, models};

/// Work is counted in seconds of one core: those of a trace's step, of a drawn flow, and of a tick, which takes
/// as long again for each link.
const STEP_WORK: f64 = 1e-7;
const FLOW_WORK: f64 = 16.0 * STEP_WORK;
const TICK_WORK: f64 = 8.0 * STEP_WORK;
/// A gateway and its conntrack take about so many times as long.
const GATEWAY_SLOWNESS: f64 = 3.0;
/// The work that a run of drawn flows is given, and the most; and that of the models.
const USUAL_WORK: f64 = 0.15;
const MAX_DRAWN_WORK: f64 = 5.0;
const MODELS_WORK: f64 = 0.01;
const MAX_TICKS: f64 = 3e7;
/// The ticks that a record needs, about.
const RECORD_TICKS: f64 = 4.0;
/// A replication's warm-up and its shortest length: in mean durations, and at least in seconds, which the
/// sustained load needs.
const DURATIONS: f64 = 2.0;
const LEAST_SECONDS: f64 = 15.0;

/// The best judge that there is for the traffic, and what the user should know of it.
pub fn judge<'a>(config: &Config, given: &'a Given) -> Result<(Judge<'a>, Option<&'static str>)> {
    let ticks_a_second = 1.0 / config.budget().interval.as_secs_f64();
    let slowness = if config.forwarder().io == Io::Kernel { GATEWAY_SLOWNESS } else { 1.0 };
    let tick_work = TICK_WORK * (1 + config.links().len()) as f64;
    if let Some(trace) = &given.trace {
        let ticks = within(
            "the traffic's length in intervals",
            f64::from(trace.period.end) / 1e3 * ticks_a_second,
            0.0,
            MAX_TICKS,
        )?;
        let records = trace.steps.iter().filter(|step| step.length > 0);
        let ticks = match records.clone().count() {
            0 => ticks,
            count => ticks.min(RECORD_TICKS * count as f64),
        };
        let seconds: f64 = records.map(|step| f64::from(step.length) / 1e3).sum();
        let work = STEP_WORK * (trace.steps.len() as f64 + seconds)
            + FLOW_WORK / 4.0 * trace.flows.len() as f64
            + tick_work * ticks;
        let name = if given.is_capture { "capture" } else { "sample" };
        let judge = Judge {
            name,
            run: Box::new(move |config| play(config, trace)),
            seconds: slowness * work * offsets(config, trace).len() as f64,
            evidence: Evidence::of(trace),
        };
        return Ok((judge, None));
    }
    let profile = &given.profile;
    let by_models = Judge {
        name: "models",
        run: Box::new(|config| models::observe(config, profile)),
        seconds: MODELS_WORK,
        evidence: Evidence::INDEPENDENT,
    };
    if is_erlangs_system(config, profile) {
        return Ok((by_models, None));
    }
    let reports = 1.0 / config.flows().idle.as_secs_f64().max(1.0 / ticks_a_second);
    let of_flows = |traffic: &Traffic| {
        traffic.arrival_rate * (FLOW_WORK + STEP_WORK * traffic.duration * reports)
    };
    let work_a_second =
        BATCHES as f64 * (profile.0.iter().map(of_flows).sum::<f64>() + tick_work * ticks_a_second);
    let longest = profile
        .0
        .iter()
        .map(|traffic| traffic.duration)
        .fold(config.flows().idle.as_secs_f64(), f64::max);
    let warm_up = LEAST_SECONDS.max(DURATIONS * longest);
    let measured = (USUAL_WORK / work_a_second).max(warm_up);
    let work = work_a_second * (warm_up + measured);
    if work > MAX_DRAWN_WORK {
        return Ok((
            by_models,
            Some(
                "this profile has too many flows, or too long ones, to run; the figures are the models', which know only the ordered policy, no `reserve` on a default link, and little overflow past the last",
            ),
        ));
    }
    let has_both = profile.0.iter().any(|traffic| traffic.download != profile.0[0].download);
    let doubt = (has_both && config.links().iter().any(|link| link.tokens.is_some()))
        .then_some("the profile's uploads and downloads are drawn as separate flows, which each take one of a link's fixed `tokens`");
    let run = Box::new(move |config: &Config| draw(config, profile, warm_up, measured));
    Ok((
        Judge {
            name: "random_flows",
            run,
            seconds: slowness * work,
            evidence: Evidence::INDEPENDENT,
        },
        doubt,
    ))
}

/// Whether Poisson flows hunt in order over fixed budgets, for which the models are exact unless flows are forced
/// onto full links, or tokens come back in the batches of a gateway's scans.
fn is_erlangs_system(config: &Config, profile: &Profile) -> bool {
    let destinations = Destinations::new(config);
    let mut routes = profile.0.iter().filter_map(|one| destinations.route(one.to, one.rule));
    let Some(first) = routes.next().filter(|&first| routes.all(|route| route == first)) else {
        return false;
    };
    let route = &config.routes()[first];
    let is_plain = |&link| {
        let link = config.link(link);
        link.tokens.is_some() && !link.pace && route.to.iter().all(|to| link.carries(to.addr()))
    };
    route.policy == Policy::Ordered
        && config.forwarder().io != Io::Kernel
        && route.links.iter().all(is_plain)
        && models::observe(config, profile).is_ok_and(|seen| seen.routes[first].forced() < 1e-5)
}

struct Unwatched;

impl Watcher for Unwatched {
    type Tag = u32;
}

fn play(config: &Config, trace: &Trace) -> Result<Observed> {
    let offsets = offsets(config, trace);
    let play = |run: usize| {
        let mut batches: Vec<Observed> = Vec::new();
        sample::play(config, trace, &[], offsets[run], Unwatched, |playback, batch, length| {
            batches.extend(batch.map(|_| playback.observed(length)));
        })?;
        Ok(Observed::of_batches(config, batches))
    };
    let mut runs = run_all(offsets.len(), cores(), play)?;
    let mut observed = runs.remove(0);
    runs.iter().for_each(|run| observed.add(run));
    Ok(observed)
}

/// A replication of so many seconds for each batch, with the same flows under every configuration.
fn draw(config: &Config, profile: &Profile, warm_up: f64, measured: f64) -> Result<Observed> {
    let settings = Settings {
        length: Length::Seconds(measured * super::REPLICATIONS as f64),
        ..Settings::default()
    };
    let scenario = Scenario {
        warm_up,
        ..Scenario::without_prediction(
            &config.for_one_worker(None, u32::MAX),
            profile,
            None,
            settings,
        )?
    };
    let runs = run_all(BATCHES, cores(), |number| replication::run(&scenario, number as u64))?;
    let batches =
        runs.into_iter().flatten().map(|Tallies { placements, usage, transferred, .. }| {
            let mut batch =
                Observed { seconds: measured, routes: placements, ..Observed::new(config) };
            for (counted, usage) in batch.links.as_flattened_mut().iter_mut().zip(usage) {
                counted.bytes = usage.bits / 8.0;
                counted.lost = usage.inelastic_bits_lost / 8.0;
            }
            batch.set_transferred(&transferred);
            batch
        });
    Ok(Observed::of_batches(config, batches))
}
