//! `sapor plan targets`.

use std::fmt::Write as _;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use sapor_core::config::Config;
use sapor_plan::capture::Input;
use sapor_plan::planner::models::Goals;
use sapor_plan::planner::targets::{self, Plan, Point, Request};
use sapor_plan::planner::traffic;
use sapor_plan::progress::Progress;
use sapor_plan::report::{Plot, Series, Values};
use sapor_plan::sim;

use super::page;
use crate::cli::measure::Reading;
use crate::cli::output::{Answers, Chart, Output};
use crate::cli::save::save;
use crate::cli::{bits, values};

#[derive(clap::Args)]
#[command(
    after_help = "--csv and --svg give cost against service, as the default links' target goes from 10% to 100%."
)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// A traffic profile, a capture or flow records; - for standard input
    #[arg(long, value_name = "PROFILE_OR_CAPTURE", required = true)]
    traffic: Vec<PathBuf>,
    /// Further files of that capture, or of those records
    #[arg(value_name = "FILE")]
    more: Vec<PathBuf>,
    /// The most that any link may lose of what does not slow down as TCP does [default: 0.1%, without --overflow or --throughput]
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    loss: Option<f64>,
    /// The most of a route's flows that may find its default link full
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    overflow: Option<f64>,
    /// The speed that a download should get, which is also planned as the links' `min_rate`
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    throughput: Option<f64>,
    /// The most that the links may cost in 30 days, in the currency of their `price`
    #[arg(long, value_name = "AMOUNT", value_parser = values::number)]
    cost: Option<f64>,
    #[command(flatten)]
    reading: Reading,
    /// Show what the present targets give, and look for no others
    #[arg(long, conflicts_with = "write")]
    present: bool,
    /// Put the targets and any `min_rate` in the configuration file, if they meet the goals
    #[arg(long)]
    write: bool,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { loss, overflow, throughput, cost, ref output, .. } = *arguments;
    let files = [&arguments.traffic[..], &arguments.more].concat();
    files.iter().chain([&arguments.config]).try_for_each(|input| output.spare(input))?;
    let config = Config::load(&arguments.config)?;
    let given =
        traffic::read(&config, Input::open_all(&files)?, arguments.reading.with_trace(true))?;
    let (mut judge, doubt) = sim::judge(&config, &given)?;
    judge.evidence.is_busiest = given.is_busiest;
    let progress = Progress::start("trying targets", None);
    let goals = Goals { loss, overflow, throughput, cost };
    let request =
        Request { goals, keeps_targets: arguments.present, with_curve: output.wants_sweep() };
    let mut plan = targets::plan(&config, &given.profile, &judge, request)?;
    drop(progress);
    let earlier = given.warnings.iter().cloned().chain(doubt.map(str::to_owned));
    plan.warnings.splice(..0, earlier.chain(sim::ignored_settings(&config, &[])));
    crate::cli::warn(&plan.warnings);

    let file = arguments.config.display();
    let mut text = page::describe(&config, &plan)?;
    // Before printing, so that a reader who stops early does not stop the writing.
    if arguments.write && plan.planned.goals_met {
        let links = config.numbered_links().zip(&plan.planned.links);
        let planned = links.filter_map(|((id, _), link)| {
            link.model_target_percent?;
            Some((id, link.target_percent, link.min_rate_bps.map(bits)))
        });
        save(
            &arguments.config,
            &config.with_targets(&arguments.config, &Vec::from_iter(planned))?,
        )?;
        writeln!(text, "The targets are written to {file}.")?;
    }
    let mut answers = Answers::default();
    for point in &plan.curve {
        let figures = [
            ("monthly_cost", point.monthly_cost),
            ("monthly_alternate_bytes", point.monthly_alternate_bytes),
            ("overflow", Some(point.overflow)),
            ("loss", point.loss),
            ("download_throughput_bps", point.download_throughput_bps),
        ];
        answers.sheet.push(&[("target_percent", point.target_percent)], &figures);
    }
    answers.json.push(serde_json::to_value(&plan)?);
    answers.instead = Some(text);
    answers.plot = Some(plot(&plan));
    output.emit(answers, &Chart::default(), out)?;
    let why = match plan.planned.needed_sample_seconds {
        Some(_) => "the sample is too short to show that the goals are met",
        None => "the goals are not met",
    };
    ensure!(plan.planned.goals_met || !arguments.write, "{why}, so {file} is left as it was");
    Ok(())
}

/// A line through the targets, each of which is a point with its name in the legend.
fn plot(plan: &Plan) -> Plot {
    let place = |point: &Point| {
        let gigabytes = point.monthly_alternate_bytes.map(|bytes| bytes / 1e9);
        let cost = point.monthly_cost.or(gigabytes).unwrap_or(point.overflow);
        (cost, point.download_throughput_bps.unwrap_or(0.0))
    };
    let line = Series {
        label: "as the target varies".to_owned(),
        points: plan.curve.iter().map(place).collect(),
        ..Series::default()
    };
    let points = plan.curve.iter().skip(1).step_by(2).zip(1..).map(|(point, colour)| Series {
        label: format!("a target of {}%", point.target_percent),
        points: vec![place(point)],
        intervals: vec![0.0],
        colour,
        ..Series::default()
    });
    let cost = if plan.planned.monthly_cost.is_some() {
        "cost in 30 days"
    } else if plan.curve.iter().all(|point| point.monthly_alternate_bytes.is_some()) {
        "GB on the alternate links in 30 days"
    } else {
        "the share of flows that overflow"
    };
    Plot {
        heading: "Cost against service: upper left is better".to_owned(),
        axes: [
            (cost.to_owned(), Values::Numbers),
            ("a download's speed".to_owned(), Values::Rates),
        ],
        logarithmic: false,
        series: std::iter::once(line).chain(points).collect(),
    }
}
