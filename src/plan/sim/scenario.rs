//! What to simulate, and which model should agree with it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::config::{Config, Io, LinkId, Policy, Rule};
use sapor_core::units::{Rate, Volume};
use serde::Serialize;

use super::conntrack;
use super::settings::{Arrivals, Length, Rates, Settings};
use super::traffic::Source;
use crate::model::blocking::Model;
use crate::model::{Cv, Erlangs, Slots, within};
use crate::planner::models;
use crate::planner::trace::Trace;

/// The engine remembers a connection for so long after a scan has last shown it.
const TRUSTED_FOR: Duration = Duration::from_secs(10);
/// The independent parts of a run, unless their warm-ups would be most of its work.
pub const REPLICATIONS: usize = 20;
/// The numbers that it may have then. Each divides the usual one, so that a longer replication still holds whole periods.
const FEWER: [usize; 3] = [10, 5, 4];
/// Warm-ups of so many flows in all take a second or two, and are not worth sparing.
const QUICK_WARM_UPS: f64 = 5e5;
/// The short form's flows.
const MEAN_DURATION: f64 = 10.0;
const MEAN_RATE: f64 = 100e3;
/// Bounds on one scenario's work and memory.
const MAX_FLOWS: f64 = 1e10;
const MAX_TICKS: f64 = 1e10;
const MAX_RUNNING: f64 = 5e6;

/// Who decides whether a link takes a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// The engine, with the paper's rule.
    Tokens,
    /// The engine, with the sustained rule.
    Sustained,
    /// The engine, with a fixed budget.
    Fixed,
    /// An oracle that knows the flow's rate, and takes it if it fits under the target.
    KnownRate,
}

/// What theory says. The field names are those of `sapor simulate --json`.
#[derive(Clone, Debug, Serialize)]
pub struct Prediction {
    pub name: &'static str,
    pub flow_blocking: f64,
    pub traffic_blocking: f64,
}

/// A router, and in a network the one that each of its links leads to, and that link's round trip.
#[derive(Clone)]
pub(super) struct Site {
    pub config: Config,
    pub beyond: Vec<usize>,
    pub round_trips: Vec<Duration>,
}

impl Site {
    fn alone(config: Config) -> Vec<Self> {
        vec![Self { config, beyond: Vec::new(), round_trips: Vec::new() }]
    }
}

/// One point to simulate.
#[derive(Clone)]
pub struct Scenario {
    pub(super) sites: Vec<Site>,
    pub(super) sources: Vec<Source>,
    pub(super) settings: Settings,
    pub(super) known_rate: bool,
    pub(super) replications: usize,
    /// The seconds of one replication: its warm-up, and what is measured.
    pub(super) warm_up: f64,
    pub(super) measured: f64,
    /// The model that fits, if one does.
    pub prediction: Option<Prediction>,
    /// Whether the flow table is the configuration's own, and not cut down to what the traffic needs.
    pub(super) whole_table: bool,
    /// The flows to play, and the factor on their number, if they are not drawn.
    pub(super) sample: Option<(Arc<Trace>, f64)>,
}

impl Scenario {
    /// The short form: one link with a target of `slots` mean rates, which is 80% of its capacity,
    /// and an alternate with room for everything.
    pub fn short(
        offered: Erlangs,
        slots: Slots,
        cv: Cv,
        admission: Admission,
        policy: Policy,
        settings: Settings,
    ) -> Result<Self> {
        within("the traffic in erlangs", offered.get(), 1e-3, MAX_RUNNING)?;
        let target = within("the number of slots", slots.get(), 1e-3, Slots::MAX)? * MEAN_RATE;
        let tokens = if admission == Admission::Fixed {
            format!(", tokens = {}", slots.get().floor())
        } else {
            String::new()
        };
        let rule = if admission == Admission::Sustained { "sustained" } else { "paper" };
        let config: Config = format!(
            "flows.max = 50_000_000
            budget.rule = '{rule}'
            link = [
              {{ name = 'default', interface = 'a', via = '198.18.1.2', capacity = '{}bit', target = '{target}bit'{tokens} }},
              {{ name = 'alternate', interface = 'b', via = '198.18.2.2', capacity = '{}bit', tokens = 50_000_000 }},
            ]
            route = [{{ to = '198.19.0.0/16', links = ['default', 'alternate'] }}]",
            target / 0.8,
            (10.0 * offered.get() + 1000.0) * MEAN_RATE,
        )
        .parse()?;
        // Erlang's traffic is that of the tokens, which linger after their flows.
        let held = MEAN_DURATION
            + if admission == Admission::Fixed { config.lingering().as_secs_f64() } else { 0.0 };
        let [rate, deviation] =
            [1.0, cv.get()].map(|times| Rate::from_bits_per_second(times * MEAN_RATE));
        let traffic = Traffic {
            arrival_rate: offered.get() / held,
            duration: MEAN_DURATION,
            rate,
            deviation,
            ..Traffic::default()
        };
        let mut scenario = Self::new(&config, &Profile(vec![traffic]), Some(policy), settings)?;
        let (name, models) = match admission {
            Admission::Tokens => ("hayward", [Model::Hayward; 2]),
            Admission::Sustained => {
                ("sustained", [Model::Sustained(Duration::from_secs_f64(MEAN_DURATION)); 2])
            }
            Admission::Fixed => ("erlang_b", [Model::ErlangB; 2]),
            Admission::KnownRate => ("gamma_flows", [Model::GammaFlows, Model::GammaTraffic]),
        };
        scenario.known_rate = admission == Admission::KnownRate;
        ensure!(
            !scenario.known_rate || policy == Policy::Ordered,
            "known-rate admission has no tokens, and so no policy"
        );
        if policy.uses_tokens() {
            let cv = if scenario.settings.rates == Some(Rates::Fixed) { Cv::new(0.0)? } else { cv };
            let fits = !scenario.known_rate || scenario.settings.rates != Some(Rates::Lognormal);
            let [flow_blocking, traffic_blocking] =
                models.map(|model| model.blocking(offered, slots, cv));
            scenario.prediction = scenario.prediction.filter(|_| fits).map(|_| Prediction {
                name,
                flow_blocking,
                traffic_blocking,
            });
        }
        Ok(scenario)
    }

    /// A configuration and its traffic, with every route's policy replaced if one is given.
    pub fn new(
        config: &Config,
        profile: &Profile,
        policy: Option<Policy>,
        settings: Settings,
    ) -> Result<Self> {
        let scenario =
            Self::without_prediction(config, profile, policy, settings)?.with_fewer_warm_ups();
        let Self { sources, settings, warm_up, measured, .. } = &scenario;
        let config = scenario.config();
        // With twice the expected bytes, to allow for chance.
        let load: f64 = sources.iter().map(|source| source.as_traffic().load()).sum();
        let outlasts_a_replication =
            |quota: Volume| quota.0 as f64 > 2.0 * load / 8.0 * (warm_up + measured);
        let steady = matches!(settings.arrivals, Arrivals::Poisson)
            && !settings.elastic
            && settings.failures.is_empty()
            && config.links().iter().all(|link| {
                link.quota.is_none_or(outlasts_a_replication) && !link.standby && !link.pace
            });
        Ok(Self { prediction: steady.then(|| predict(config, sources)).flatten(), ..scenario })
    }

    /// A configuration and the very flows that a profile was measured from, or `scale` times as many.
    pub fn of_sample(
        config: &Config,
        profile: &Profile,
        (trace, scale): (Arc<Trace>, f64),
        policy: Option<Policy>,
        settings: Settings,
    ) -> Result<Self> {
        Ok(Self {
            sites: Site::alone(config.for_one_worker(policy, config.flows().max)),
            sources: Source::all(config, profile, &settings)?,
            settings,
            known_rate: false,
            replications: REPLICATIONS,
            warm_up: 0.0,
            measured: trace.period.len() as f64 / 1e3 / REPLICATIONS as f64,
            prediction: None,
            whole_table: true,
            sample: Some((trace, scale)),
        })
    }

    pub(super) fn without_prediction(
        config: &Config,
        profile: &Profile,
        policy: Option<Policy>,
        settings: Settings,
    ) -> Result<Self> {
        let sources = Source::all(config, profile, &settings)?;
        let config = config.for_one_worker(policy, config.flows().max);
        Self::drawn(Site::alone(config), sources, settings)
    }

    /// Random flows through routers whose `[flows]` and `[budget]` are alike.
    pub(super) fn drawn(
        mut sites: Vec<Site>,
        sources: Vec<Source>,
        settings: Settings,
    ) -> Result<Self> {
        let config = &sites[0].config;
        let total = |each: &dyn Fn(&Source) -> f64| sources.iter().map(each).sum::<f64>();
        let arrival_rate = total(&|source| source.arrival_rate);
        let interval = config.budget().interval.as_secs_f64();
        let seconds = match settings.length {
            Length::Flows(flows) => {
                within("the number of flows", flows, 100.0, MAX_FLOWS)? / arrival_rate
            }
            Length::Seconds(seconds) => within("the simulated seconds", seconds, 1.0, 1e10)?,
        };
        // A replication holds whole periods of whatever repeats most slowly.
        let period = settings
            .failures
            .iter()
            .map(|failure| failure.every)
            .chain(settings.arrivals.period())
            .reduce(f64::max);
        let whole =
            |seconds: f64| period.map_or(seconds, |period| (seconds / period).ceil() * period);
        let measured = whole(seconds / REPLICATIONS as f64);
        let memory = sources
            .iter()
            .map(|source| source.duration)
            .fold(config.flows().idle.as_secs_f64(), f64::max);
        let warm_up = (10.0 * memory).max(measured / 10.0);
        let in_all = (warm_up + measured) * REPLICATIONS as f64;
        within(
            "the flows to simulate, warm-up included,",
            in_all * arrival_rate,
            0.0,
            2.0 * MAX_FLOWS,
        )?;
        within("the intervals to simulate", in_all / interval, 0.0, MAX_TICKS)?;
        let running = within(
            "the flows running at once",
            total(&|source| source.arrival_rate * source.duration),
            0.0,
            MAX_RUNNING,
        )?;

        // Filling a table for a million flows would take longer than many a replication.
        let pin = match config.forwarder().io {
            Io::Kernel => conntrack::shown_for(config) + TRUSTED_FOR,
            _ => config.flows().pin,
        };
        let tracked = running + arrival_rate * (1.25 * pin.as_secs_f64() + 2.0 * interval);
        let room = (4.0 * tracked
            + 100.0 * settings.arrivals.burst()
            + if settings.elastic { 20_000.0 } else { 1000.0 }) as u32;
        let whole_table = room >= config.flows().max;
        for Site { config, .. } in &mut sites {
            let max = room.min(config.flows().max);
            *config = config.for_one_worker(None, max).without_default_pins();
        }
        Ok(Self {
            sites,
            sources,
            settings,
            known_rate: false,
            replications: REPLICATIONS,
            warm_up,
            measured,
            prediction: None,
            whole_table,
            sample: None,
        })
    }

    /// Measures the same time in fewer, longer replications, if most of the work would go to warm-ups. Those stay as
    /// long, so the figures gain no bias, and Student's interval widens as it must.
    pub(super) fn with_fewer_warm_ups(mut self) -> Self {
        let arrival_rate: f64 = self.sources.iter().map(|source| source.arrival_rate).sum();
        let in_all = self.measured * self.replications as f64;
        let affordable = in_all.max(QUICK_WARM_UPS / arrival_rate);
        for fewer in FEWER {
            if self.warm_up * self.replications as f64 > affordable {
                self.replications = fewer;
                self.measured = in_all / fewer as f64;
            }
        }
        self
    }

    /// That of its first router.
    pub(super) fn config(&self) -> &Config {
        &self.sites[0].config
    }

    /// The time that a run measures.
    pub fn duration(&self) -> Duration {
        Duration::from_secs_f64(self.measured * self.replications as f64)
    }
}

/// The planner's model, where it applies.
fn predict(config: &Config, sources: &[Source]) -> Option<Prediction> {
    let busy = || sources.iter().map(|source| &config.routes()[source.route]);
    let profile = Profile(sources.iter().map(Source::as_traffic).collect());
    let by_tokens =
        busy().all(|route| route.policy.uses_tokens()).then(|| models::overflow(config, &profile));
    let share = |source: &Source| {
        let route = &config.routes()[source.route];
        let capacity = |link: &LinkId| config.links()[link.index()].capacity.bits_per_second();
        match route.policy {
            Policy::Hash if route.has_tolerances() => Some(0.0),
            Policy::Hash => Some(
                1.0 - route.default_links().iter().map(capacity).sum::<f64>()
                    / route.links.iter().map(capacity).sum::<f64>(),
            ),
            Policy::Single => Some(0.0),
            _ => by_tokens.as_ref()?[source.route],
        }
    };
    let mean = |weight: &dyn Fn(&Source) -> f64| {
        let weighted = sources.iter().map(|source| Some(share(source)? * weight(source)));
        Some(weighted.sum::<Option<f64>>()? / sources.iter().map(weight).sum::<f64>())
    };
    let is_fixed = busy().all(|route| config.links()[route.links[0].index()].tokens.is_some());
    let name = match (&by_tokens, is_fixed, models::overflow_comes_back(busy())) {
        (None, ..) => "shares",
        (_, _, true) => "equivalent_random",
        (_, true, _) => "erlang_b",
        _ if config.budget().rule == Rule::Paper => "hayward",
        _ => "sustained",
    };
    Some(Prediction {
        name,
        flow_blocking: mean(&|source| source.arrival_rate)?,
        traffic_blocking: mean(&|source| source.as_traffic().load())?,
    })
}
