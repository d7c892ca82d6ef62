//! `sapor simulate`.

mod flows;
mod scenarios;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use sapor_core::config::Policy;
use sapor_plan::sim::tradeoff::HARMS;
use sapor_plan::sim::{self, Admission, Arrivals, Durations, Length, Rates, Settings};
use sapor_plan::workload::Minutes;

use super::failures::Failures;
use super::measure::Reading;
use super::network::{self, Choice, Sizes};
use super::output::Output;
use super::sets::Sets;
use super::values::{self, choice};
use crate::cli::sweep::{Sweep, sweep_of};

/// All that can be drawn, of flows or of a workload.
fn figures() -> PossibleValuesParser {
    let of_workloads =
        HARMS.iter().map(|harm| harm.name).filter(|name| !flows::FIGURES.contains(name));
    PossibleValuesParser::new(flows::FIGURES.into_iter().chain(of_workloads))
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("failing").args(["fail", "slow"]).multiple(true).conflicts_with("routers"))]
#[command(group = clap::ArgGroup::new("scalable").args(["config", "workload", "network", "mesh"]).multiple(true))]
pub struct Arguments {
    /// The forwarder's configuration file; without one, give --workload, --network, or --erlangs and --slots
    #[arg(requires = "offered", conflicts_with_all = ["erlangs", "slots", "cv", "admission", "routers"])]
    config: Option<PathBuf>,
    /// Its traffic: a capture or its profile, whose own flows are played, or a profile to draw flows from
    #[arg(long, value_name = "PROFILE_OR_CAPTURE", requires = "config", group = "offered")]
    traffic: Option<PathBuf>,
    /// Or TCP and UDP over links with queues: quiet, evening, workday, office, light, busy, bulk, over, bursts, campus and so on, or a file
    #[arg(long, value_name = "NAME_OR_FILE", group = "offered")]
    #[arg(conflicts_with_all = ["erlangs", "slots", "cv", "admission", "inside", "busiest", "routers"])]
    #[arg(conflicts_with_all = ["flows", "time", "burst", "period", "durations", "rates", "elastic", "fail"])]
    workload: Option<PathBuf>,
    /// Play only these minutes of the workload, such as 20-23
    #[arg(long, value_name = "FROM-UNTIL", requires = "workload")]
    minutes: Option<Minutes>,
    /// How many seeds to play a workload with
    #[arg(long, default_value_t = 20, requires = "workload", value_parser = clap::value_parser!(u64).range(1..=1000))]
    runs: u64,
    #[command(flatten)]
    reading: Reading,
    /// Multiply the arrival rates of that traffic, of a workload or of a network *
    #[arg(long, value_name = "FACTOR", value_parser = sweep_of(values::number), requires = "scalable")]
    scale: Option<Sweep>,

    /// The offered traffic, in flows of 10 s and 100 kbit/s on average *
    #[arg(long, value_name = "A", value_parser = sweep_of(values::number), required_unless_present_any = ["config", "workload", "network"], help_heading = "Short form")]
    erlangs: Option<Sweep>,
    /// The default link's target, in mean flow rates *
    #[arg(long, value_name = "N", value_parser = sweep_of(values::number), required_unless_present_any = ["config", "workload", "network"], help_heading = "Short form")]
    slots: Option<Sweep>,
    /// The flow rate's standard deviation over its mean [default: 0] *
    #[arg(long, value_name = "X", conflicts_with = "routers", value_parser = sweep_of(values::number), help_heading = "Short form")]
    cv: Option<Sweep>,
    /// The paper's tokens (the default), the sustained rule's, a fixed budget, or an oracle that knows each flow's rate
    #[arg(long, conflicts_with = "routers", value_parser = choice(&[("tokens", Admission::Tokens), ("sustained", Admission::Sustained), ("fixed", Admission::Fixed), ("known-rate", Admission::KnownRate)]), help_heading = "Short form")]
    admission: Option<Admission>,

    /// Give every route this policy, or compare several on the same flows
    #[arg(long, value_delimiter = ',', value_parser = choice(&Policy::known()))]
    policy: Vec<Policy>,
    #[command(flatten)]
    sets: Sets,
    #[command(flatten)]
    shape: Shape,
    /// What to draw [default: flow_blocking, or of a workload the service that suffers]
    #[arg(long, value_parser = figures(), requires = "svg", conflicts_with = "routers")]
    show: Option<String>,
    /// The threads to use, which changes no result [default: every core]
    #[arg(long)]
    threads: Option<usize>,
    #[command(flatten)]
    routers: Choice,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Traffic")]
struct Shape {
    /// About how many flows to measure [default: 1e6]
    #[arg(long, value_name = "COUNT", value_parser = values::number)]
    flows: Option<f64>,
    /// Or how long, in simulated time, like 4h
    #[arg(long, value_parser = values::seconds, conflicts_with = "flows")]
    time: Option<f64>,
    /// The same seed gives the same result
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Flows arrive in bursts of so many on average, and not one by one
    #[arg(long, value_name = "FLOWS", value_parser = values::number)]
    burst: Option<f64>,
    /// The arrival rate swings about its mean with this period, like 10m
    #[arg(long, value_name = "TIME", value_parser = values::time, conflicts_with = "burst")]
    period: Option<Duration>,
    /// How far it swings
    #[arg(long, value_name = "SHARE", default_value = "50%", value_parser = values::share, requires = "period")]
    swing: f64,
    /// How durations vary; pareto is heavy-tailed [default: exponential]
    #[arg(long, value_parser = choice(&[("exponential", Durations::Exponential), ("fixed", Durations::Fixed), ("pareto", Durations::Pareto)]))]
    durations: Option<Durations>,
    /// How rates vary [default: classes if the profile has them, or else gamma]
    #[arg(long, value_parser = choice(&[("gamma", Rates::Gamma), ("fixed", Rates::Fixed), ("lognormal", Rates::Lognormal), ("classes", Rates::Classes)]))]
    rates: Option<Rates>,
    /// Flows slow down to share a full link, as TCP does, and so last longer
    #[arg(long, conflicts_with = "routers")]
    elastic: bool,
    #[command(flatten)]
    failures: Failures,
}

impl Shape {
    /// Whether it asks for flows that are drawn at random, and not those of a sample.
    fn is_given(&self) -> bool {
        let Self { burst, period, durations, rates, elastic, .. } = *self;
        burst.is_some() || period.is_some() || durations.is_some() || rates.is_some() || elastic
    }

    fn settings(&self, links: &[&str]) -> Result<Settings> {
        let varying = self
            .period
            .map(|period| Arrivals::Varying { period: period.as_secs_f64(), swing: self.swing });
        let length = self.time.map(Length::Seconds).or(self.flows.map(Length::Flows));
        Ok(Settings {
            arrivals: self.burst.map(Arrivals::Bursty).or(varying).unwrap_or(Arrivals::Poisson),
            durations: self.durations.unwrap_or(Durations::Exponential),
            rates: self.rates,
            elastic: self.elastic,
            failures: self.failures.of(links)?,
            length: length.unwrap_or(Settings::default().length),
            seed: self.seed,
        })
    }
}

impl Arguments {
    fn scales(&self) -> &[f64] {
        self.scale.as_ref().map_or(&[1.0], |sweep| &sweep.values)
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { config, routers, policy, sets, shape, output, .. } = arguments;
    let threads = arguments.threads.unwrap_or_else(sim::cores).min(1024);
    if let Some(workload) = &arguments.workload {
        let request = super::workload::Request {
            workload,
            minutes: arguments.minutes.as_ref(),
            config: config.as_deref(),
            sets,
            scales: arguments.scales(),
            policies: policy,
            show: arguments.show.as_deref(),
            seeds: shape.seed..shape.seed.saturating_add(arguments.runs),
            threads,
        };
        return super::workload::simulate(&request, output, out);
    }
    ensure!(
        !sets.is_given() || config.is_some() || routers.network.is_some(),
        "--set changes the keys of a file: give a configuration, --workload or --network"
    );
    if !routers.is_given() {
        return flows::simulate(arguments, threads, out);
    }
    routers.network.iter().try_for_each(|path| output.spare(path))?;
    sets.refuse_beside("policy", !policy.is_empty())?;
    sets.refuse_beside("reserve", routers.reserve.is_some())?;
    let [erlangs, slots, scale] =
        [&arguments.erlangs, &arguments.slots, &arguments.scale].map(Clone::clone);
    let points = routers.points(&sets.choices(1)?, &Sizes { erlangs, slots, scale }, policy)?;
    network::simulate(&points, &shape.settings(&[])?, threads, output, out)
}
