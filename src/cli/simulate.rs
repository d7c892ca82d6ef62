//! `sapor simulate`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use sapor_core::config::{Config, Policy};
use sapor_plan::capture::Input;
use sapor_plan::model::{Cv, Erlangs, Slots, blocking, within};
use sapor_plan::planner::traffic::{self, Given};
use sapor_plan::report::{Table, number, or_dash, percent};
use sapor_plan::sim::{self, Arrivals, Durations, Estimate, Outcome, Rates, Scenario};
use sapor_plan::sim::{Admission, Length, Settings};
use sapor_plan::workload::Minutes;

use super::bits;
use super::failures::Failures;
use super::measure::Reading;
use super::network::{self, Choice, Sizes};
use super::output::{Answers, Chart, Output, with_interval};
use super::values::{self, Sweep, choice, combinations, sweep_of};

const MAX_SCENARIOS: usize = 1000;
const FIGURES: [&str; 5] =
    ["flow_blocking", "traffic_blocking", "traffic_above_target", "time_above_target", "loss"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("failing").args(["fail", "slow"]).multiple(true).conflicts_with("routers"))]
#[command(group = clap::ArgGroup::new("scalable").args(["config", "network", "mesh"]))]
pub struct Arguments {
    /// The forwarder's configuration file; without one, give --workload, --network, or --erlangs and --slots
    #[arg(requires = "offered", conflicts_with_all = ["erlangs", "slots", "cv", "admission", "routers"])]
    config: Option<PathBuf>,
    /// Its traffic: a capture or its profile, whose own flows are played, or a profile to draw flows from
    #[arg(long, value_name = "PROFILE_OR_CAPTURE", requires = "config", group = "offered")]
    traffic: Option<PathBuf>,
    /// Or TCP and UDP over links with queues: quiet, evening, workday, office, light, busy, bulk, over, bursts, campus and so on, or a file
    #[arg(long, value_name = "NAME_OR_FILE", group = "offered")]
    #[arg(conflicts_with_all = ["erlangs", "slots", "cv", "admission", "scale", "inside", "busiest", "svg", "routers"])]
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
    /// Multiply the arrival rates of that traffic, or of a network *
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
    shape: Shape,
    /// What to draw
    #[arg(long, default_value = FIGURES[0], value_parser = FIGURES, requires = "svg", conflicts_with = "routers")]
    show: String,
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

/// What sets a scenario apart from the others of a sweep, and the paper's figure for it.
struct Point {
    inputs: Vec<(&'static str, f64)>,
    kist: Option<f64>,
}

fn scenarios(arguments: &Arguments) -> Result<Vec<(Point, Scenario)>> {
    let mut policies: Vec<Option<Policy>> = arguments.policy.iter().copied().map(Some).collect();
    policies.resize(policies.len().max(1), None);
    let points = combinations(
        [&arguments.cv, &arguments.erlangs, &arguments.slots, &arguments.scale].map(Option::as_ref),
    )?;
    ensure!(
        points.len() * policies.len() <= MAX_SCENARIOS,
        "the limit is {MAX_SCENARIOS} simulations"
    );
    let each =
        points.into_iter().flat_map(|point| policies.iter().map(move |&policy| (point, policy)));
    if let Some((path, traffic)) = arguments.config.as_ref().zip(arguments.traffic.as_ref()) {
        [path, traffic].into_iter().try_for_each(|input| arguments.output.spare(input))?;
        let config = Config::load(path)?;
        let reading = arguments.reading.with_trace(!arguments.shape.is_given());
        let Given { profile, trace, warnings, .. } =
            traffic::read(&config, Input::open(traffic)?, reading)?;
        let trace = trace.map(Arc::new);
        super::warn(&warnings);
        if trace.is_some() && arguments.shape.flows.or(arguments.shape.time).is_some() {
            super::warn(&["the traffic's own flows are played, all of them; --flows and --time are for flows that are drawn, as with --durations".to_owned()]);
        }
        let names: Vec<&str> = config.links().iter().map(|link| link.name.as_str()).collect();
        let settings = arguments.shape.settings(&names)?;
        super::warn(&sim::ignored_settings(&config, &settings.failures));
        if trace.is_none() && config.flows().pin > config.flows().idle {
            super::warn(&["`pin` moves no flow here, as simulated flows never pause; `replay` shows its effect".to_owned()]);
        }
        let scaled = |([.., scale], policy): ([Option<f64>; 4], _)| {
            let scale = within("--scale", scale.unwrap_or(1.0), 1e-6, 1e6)?;
            let mut profile = profile.clone();
            profile.0.iter_mut().for_each(|traffic| traffic.arrival_rate *= scale);
            let settings = settings.clone();
            let scenario = match trace.clone() {
                Some(trace) => {
                    Scenario::of_sample(&config, &profile, (trace, scale), policy, settings)
                }
                None => Scenario::new(&config, &profile, policy, settings),
            }?;
            Ok((Point { inputs: vec![("scale", scale)], kist: None }, scenario))
        };
        return each.map(scaled).collect();
    }
    let settings = arguments.shape.settings(&["default", "alternate"])?;
    let admission = arguments.admission.unwrap_or(Admission::Tokens);
    let short = |(point, policy): ([Option<f64>; 4], Option<Policy>)| {
        let [cv, erlangs, slots, _] = point.map(Option::unwrap_or_default);
        let inputs = vec![("cv", cv), ("erlangs", erlangs), ("slots", slots)];
        let offered = Erlangs::new(erlangs)?;
        let slots = Slots::new(slots)?;
        let cv = Cv::new(cv)?;
        let policy = policy.unwrap_or(Policy::Ordered);
        let scenario = Scenario::short(offered, slots, cv, admission, policy, settings.clone())?;
        let kist = (admission == Admission::KnownRate).then(|| blocking::kist(offered, slots, cv));
        Ok((Point { inputs, kist }, scenario))
    };
    each.map(short).collect()
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let threads = arguments.threads.unwrap_or_else(sim::cores).min(1024);
    if let Some(workload) = &arguments.workload {
        let Arguments { config, policy, output, shape, runs, .. } = arguments;
        let seeds = shape.seed..shape.seed.saturating_add(*runs);
        let request = super::workload::Request {
            workload,
            minutes: arguments.minutes.as_ref(),
            config: config.as_deref(),
            policies: policy,
            seeds,
            threads,
        };
        return super::workload::simulate(&request, output, out);
    }
    if arguments.routers.is_given() {
        let Arguments { routers, erlangs, slots, scale, policy, shape, output, .. } = arguments;
        routers.network.iter().try_for_each(|path| output.spare(path))?;
        let [erlangs, slots, scale] = [erlangs, slots, scale].map(Clone::clone);
        let points = routers.points(&Sizes { erlangs, slots, scale }, policy)?;
        return network::simulate(&points, (&shape.settings(&[])?, threads), output, out);
    }
    let (points, scenarios): (Vec<Point>, Vec<Scenario>) =
        scenarios(arguments)?.into_iter().unzip();
    let outcomes = sim::run(&scenarios, threads)?;
    let of_traffic = arguments.show == "traffic_blocking";
    let mut answers = Answers::default();
    for (point, outcome) in points.into_iter().zip(outcomes) {
        let all = &outcome.blocking;
        // The first link's directions that have traffic. With both, the upload comes first.
        let first = &outcome.links[0];
        let download = outcome.links.get(1).filter(|next| next.name == first.name);
        let figures = [
            all.flow_blocking,
            all.traffic_blocking,
            first.traffic_above_target,
            first.time_above_target,
            first.loss,
        ];
        let model = outcome
            .model
            .as_ref()
            .map(|model| if of_traffic { model.traffic_blocking } else { model.flow_blocking });
        let mut results = vec![("model".to_owned(), model)];
        results.extend(point.kist.map(|kist| ("kist".to_owned(), Some(kist))));
        for (name, figure) in FIGURES.into_iter().zip(figures) {
            results.extend(with_interval(name, Some(figure)));
        }
        if let Some(link) = download {
            let figures = [link.traffic_above_target, link.time_above_target, link.loss];
            for (name, figure) in FIGURES[2..].iter().zip(figures) {
                results.extend(with_interval(&format!("download_{name}"), Some(figure)));
            }
        }
        match outcome.policy.filter(|_| !arguments.policy.is_empty()) {
            Some(policy) => answers.sheet.push_named(&point.inputs, ("policy", policy), &results),
            None => answers.sheet.push(&point.inputs, &results),
        }
        let mut object = serde_json::to_value(&outcome)?;
        for (name, value) in point.inputs.into_iter().chain(point.kist.map(|kist| ("kist", kist))) {
            object[name] = value.into();
        }
        answers.json.push(object);
        answers.instead = Some(describe(&outcome));
        if scenarios.len() > 1 {
            answers.remark(format!(
                "± is a 95% interval. Loss and the figures above the target are those of the link {}.",
                first.name
            ));
        }
        if (1.0..50.0).contains(&(all.flow_blocking.mean * outcome.flows as f64)) {
            answers.remark("Under 50 flows were blocked in some run, too few for its interval to be trusted; raise --flows, or give a longer sample.");
        }
    }
    let beside: &[&str] = match arguments.show.as_str() {
        "flow_blocking" => &["model", "kist"],
        "traffic_blocking" => &["model"],
        _ => &[],
    };
    let of_download = format!("download_{}", arguments.show);
    let columns = [&[arguments.show.as_str(), &of_download], beside].concat();
    let y_label = arguments.show.replace('_', " ");
    let chart = Chart { heading: "Simulated", y_label: &y_label, columns: &columns };
    arguments.output.emit(answers, &chart, out)
}

fn describe(outcome: &Outcome) -> String {
    let share =
        |estimate: Estimate| format!("{} ± {}", number(estimate.mean), number(estimate.ci95));
    let (model, [flows, traffic]) = match &outcome.model {
        Some(model) => (model.name, [model.flow_blocking, model.traffic_blocking].map(number)),
        None => ("no model fits", Default::default()),
    };
    let mut blocking = Table::new(&["", "simulated, with 95% interval", model]);
    blocking.row(&[&"flow blocking", &share(outcome.blocking.flow_blocking), &flows]);
    blocking.row(&[&"traffic blocking", &share(outcome.blocking.traffic_blocking), &traffic]);
    blocking.row(&[&"every link full", &share(outcome.blocking.all_full)]);
    for route in outcome.routes.iter().filter(|_| outcome.routes.len() > 1) {
        let label = format!("flow blocking {}", super::route_name(&route.to, route.rule));
        blocking.row(&[&label, &share(route.blocking.flow_blocking)]);
    }
    let mut links = Table::default();
    for link in &outcome.links {
        let direction = if link.direction == "upload" { "" } else { " (download)" };
        links.record(&[
            ("link", &format!("{}{direction}", link.name)),
            ("target", &or_dash(link.target_bps.map(bits))),
            ("load", &bits(link.load_bps.mean)),
            ("time above", &percent(link.time_above_target.mean)),
            ("traffic above", &percent(link.traffic_above_target.mean)),
            ("loss", &percent(link.loss.mean)),
            ("flow throughput", &bits(link.flow_throughput_bps.mean)),
        ]);
    }
    let time = humantime::format_duration(Duration::from_secs(outcome.simulated_seconds as u64));
    let moved = match (outcome.moved_flows, outcome.returned_flows) {
        (0, 0) => String::new(),
        (moved, 0) => format!(", of which {moved} moved off a failed link"),
        (moved, returned) => {
            format!(", of which {moved} moved off a failed link and {returned} failed back")
        }
    };
    format!("{} flows in {time}{moved}\n\n{blocking}\n{links}", outcome.flows)
}
