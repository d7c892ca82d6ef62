//! `sapor plan blocking`.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use sapor_plan::model::blocking::Model;
use sapor_plan::model::{Cv, Erlangs, Slots};
use sapor_plan::report::number;
use serde_json::json;

use crate::cli::bits;
use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{Sweep, combinations, sweep_of};
use crate::cli::values;

/// The models' names and what each answers, in the order of [`models`].
const MODELS: [&str; 6] =
    ["erlang_b", "kist", "gamma_flows", "gamma_traffic", "hayward", "sustained"];
const MEANINGS: [&str; 6] = [
    "a fixed budget of tokens, or flows of one rate",
    "the paper's model: a flow's rate is known on arrival",
    "the same system, exactly, for gamma-distributed rates",
    "the share of traffic that this system turns away",
    "the paper's rule: a flow's rate is not known on arrival",
    "the default rule, which also lets brief peaks pass",
];
const APPLIES: &str = "\
sustained applies to the forwarder, or hayward with `rule = \"paper\"`. For a link with
fixed `tokens`, use erlang_b, and add `idle` and half an `interval` to a flow's duration.";
/// That of the flows of `sapor simulate --erlangs`.
const USUAL_DURATION: Duration = Duration::from_secs(10);

fn models(duration: Duration) -> [Model; 6] {
    let [erlang_b, kist, gamma_flows, gamma_traffic, hayward] = Model::ALL;
    [erlang_b, kist, gamma_flows, gamma_traffic, hayward, Model::Sustained(duration)]
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The offered traffic: the mean number of flows if none were turned away *
    #[arg(long, value_name = "A", value_parser = sweep_of(values::number), conflicts_with = "arrival_rate")]
    erlangs: Option<Sweep>,
    /// Or new flows a second, with --duration *
    #[arg(long, value_name = "FLOWS", value_parser = sweep_of(values::number), requires = "duration")]
    arrival_rate: Option<Sweep>,
    /// A flow's mean duration [default with --erlangs: 10s] *
    #[arg(long, value_name = "TIME", value_parser = sweep_of(values::seconds))]
    duration: Option<Sweep>,
    /// The target, in mean flow rates *
    #[arg(long, value_name = "N", value_parser = sweep_of(values::number), conflicts_with = "bandwidth")]
    slots: Option<Sweep>,
    /// Or the target as a rate, with --rate *
    #[arg(long, value_name = "RATE", value_parser = sweep_of(values::rate), requires = "rate")]
    bandwidth: Option<Sweep>,
    /// A flow's mean rate, like 100kbit *
    #[arg(long, value_parser = sweep_of(values::rate))]
    rate: Option<Sweep>,
    /// The flow rate's standard deviation over its mean [default: 0] *
    #[arg(long, value_name = "X", value_parser = sweep_of(values::number), conflicts_with = "deviation")]
    cv: Option<Sweep>,
    /// Or that deviation as a rate, with --rate *
    #[arg(long, value_name = "RATE", value_parser = sweep_of(values::rate), requires = "rate")]
    deviation: Option<Sweep>,
    /// Find the target or the traffic, whichever is left out, that gives this blocking, like 1% *
    #[arg(long, value_name = "SHARE", value_parser = sweep_of(values::share))]
    blocking: Option<Sweep>,
    /// The model to solve by [default: sustained], or the models to draw [default: all]
    #[arg(long, value_delimiter = ',', value_parser = MODELS)]
    model: Vec<String>,
    #[command(flatten)]
    output: Output,
}

/// One point, with nothing left out.
struct Question {
    offered: Erlangs,
    slots: Slots,
    cv: Cv,
    duration: Duration,
    arrival_rate: Option<f64>,
    bandwidth: Option<f64>,
}

impl Arguments {
    /// Those that can be swept, each with the name of its column.
    fn flags(&self) -> [(&'static str, &Option<Sweep>); 9] {
        [
            ("blocking", &self.blocking),
            ("cv", &self.cv),
            ("deviation_bps", &self.deviation),
            ("rate_bps", &self.rate),
            ("duration", &self.duration),
            ("arrival_rate", &self.arrival_rate),
            ("erlangs", &self.erlangs),
            ("bandwidth_bps", &self.bandwidth),
            ("slots", &self.slots),
        ]
    }
}

impl Question {
    /// From the values of [`Arguments::flags`], and the position of the model to solve by.
    fn new(point: [Option<f64>; 9], solver: usize) -> Result<Self> {
        let [wanted, cv, deviation, rate, duration, arrival_rate, erlangs, bandwidth, slots] =
            point;
        ensure!(
            rate != Some(0.0) && duration != Some(0.0),
            "--rate and --duration must be above zero"
        );
        let lasts = duration.map_or(Ok(USUAL_DURATION), Duration::try_from_secs_f64)?;
        let solver = models(lasts)[solver];
        let in_rates = |amount: Option<f64>| Some(amount? / rate?);
        let cv = Cv::new(cv.or(in_rates(deviation)).unwrap_or(0.0))?;
        let offered =
            erlangs.or(arrival_rate.zip(duration).map(|(arrivals, seconds)| arrivals * seconds));
        let offered = offered.map(Erlangs::new).transpose()?;
        let slots = slots.or(in_rates(bandwidth)).map(Slots::new).transpose()?;
        let (offered, slots) = match (offered, slots, wanted) {
            (Some(offered), Some(slots), None) => (offered, slots),
            (Some(offered), None, Some(wanted)) => {
                (offered, solver.slots_for(offered, cv, wanted)?)
            }
            (None, Some(slots), Some(wanted)) => (solver.erlangs_for(slots, cv, wanted)?, slots),
            _ => bail!(
                "give two of these three: the traffic (--erlangs or --arrival-rate), \
                the target (--slots or --bandwidth), and --blocking"
            ),
        };
        let bandwidth = rate.map(|rate| rate * slots.get());
        let arrival_rate = duration.map(|seconds| offered.get() / seconds);
        Ok(Self { offered, slots, cv, duration: lasts, arrival_rate, bandwidth })
    }

    /// The target or the traffic, in natural units if there are any.
    fn column(&self, is_target: bool) -> (&'static str, Option<f64>) {
        match (is_target, self.bandwidth, self.arrival_rate) {
            (true, None, _) => ("slots", Some(self.slots.get())),
            (true, bandwidth, _) => ("bandwidth_bps", bandwidth),
            (false, _, None) => ("erlangs", Some(self.offered.get())),
            (false, _, arrival_rate) => ("arrival_rate", arrival_rate),
        }
    }

    fn describe(&self, figures: [f64; 6]) -> String {
        let arrivals =
            self.arrival_rate.map(|rate| format!(", or {} new flows a second", number(rate)));
        let bandwidth = self.bandwidth.map(|rate| format!(", or {}", bits(rate)));
        let [arrivals, bandwidth] = [arrivals, bandwidth].map(Option::unwrap_or_default);
        let [offered, slots, cv, seconds] =
            [self.offered.get(), self.slots.get(), self.cv.get(), self.duration.as_secs_f64()]
                .map(number);
        let mut text = format!(
            "traffic  {offered} erlangs{arrivals}\ntarget   {slots} slots{bandwidth}\ncv       {cv}\nduration {seconds} s\n\n"
        );
        for ((name, meaning), figure) in MODELS.into_iter().zip(MEANINGS).zip(figures) {
            text += &format!("{name:<13}  {:<10}  {meaning}\n", number(figure));
        }
        text
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { slots, bandwidth, blocking, .. } = arguments;
    let flags = arguments.flags();
    let chosen: Vec<&str> = arguments.model.iter().map(String::as_str).collect();
    ensure!(blocking.is_none() || chosen.len() < 2, "--blocking solves by one --model");
    let solver =
        MODELS.iter().position(|name| chosen.first() == Some(name)).unwrap_or(MODELS.len() - 1);
    let seeks_target = slots.is_none() && bandwidth.is_none();
    let mut found = None;

    let mut answers = Answers::default();
    for point in with_progress(combinations(flags.map(|(_, sweep)| sweep.as_ref()))?) {
        let question = Question::new(point, solver)?;
        let Question { offered, slots, cv, duration, arrival_rate, bandwidth } = question;
        let figures = models(duration).map(|model| model.blocking(offered, slots, cv));
        found = blocking.as_ref().map(|_| question.column(seeks_target));
        let inputs: Vec<(&str, f64)> =
            flags.iter().zip(point).filter_map(|(flag, value)| Some((flag.0, value?))).collect();
        let results = found.into_iter().chain(MODELS.into_iter().zip(figures.map(Some)));
        answers.sheet.push(&inputs, &Vec::from_iter(results));
        let mut object = json!({
            "erlangs": offered.get(), "slots": slots.get(), "cv": cv.get(), "arrival_rate": arrival_rate,
            "bandwidth_bps": bandwidth, "solved_by": found.map(|_| MODELS[solver]), "applies": "sustained",
            "duration_seconds": duration.as_secs_f64(),
        });
        MODELS.into_iter().zip(figures).for_each(|(name, figure)| object[name] = figure.into());
        answers.json.push(object);
        answers.instead = Some(question.describe(figures));
        if found.is_some() {
            let sought = if seeks_target { "target" } else { "traffic" };
            answers.remark(format!("The {sought} is found by {}.", MODELS[solver]));
        }
        answers.remark(APPLIES);
    }
    let chart = match found {
        Some((found, _)) => Chart {
            heading: "What gives the wanted blocking",
            y_label: found.trim_end_matches("_bps"),
            columns: &[found],
        },
        None => Chart {
            heading: "Flow blocking",
            y_label: "blocking",
            columns: if chosen.is_empty() { &MODELS } else { &chosen },
        },
    };
    arguments.output.emit(answers, &chart, out)
}
