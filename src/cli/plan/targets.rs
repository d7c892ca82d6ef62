//! `sapor plan targets`.

use std::fmt::Write as _;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::capture::Input;
use crate::cli::bill::{self, both_ways};
use crate::cli::measure::Reading;
use crate::cli::output::{Answers, Chart, Output};
use crate::cli::{bits, values};
use crate::config::{Config, LinkId};
use crate::plan::models::{Goals, SetBy};
use crate::plan::targets::{self, Plan, Point, Request, RoutePlan};
use crate::plan::traffic;
use crate::progress::Progress;
use crate::report::{Plot, Series, Table, Values, or_dash, percent};
use crate::sim;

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
    /// The most that any link may lose of what does not slow down as TCP does [default: 0.1%, without another goal]
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    loss: Option<f64>,
    /// The most of a route's flows that may find its default link full
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    overflow: Option<f64>,
    /// The speed that a download should get
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    throughput: Option<f64>,
    #[command(flatten)]
    reading: Reading,
    /// Show what the present targets give, and look for no others
    #[arg(long, conflicts_with = "write")]
    present: bool,
    /// Put the targets in the configuration file, if they meet the goals
    #[arg(long)]
    write: bool,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { loss, overflow, throughput, ref output, .. } = *arguments;
    let files = [&arguments.traffic[..], &arguments.more].concat();
    files.iter().chain([&arguments.config]).try_for_each(|input| output.spare(input))?;
    let config = Config::load(&arguments.config)?;
    let given =
        traffic::read(&config, Input::open_all(&files)?, arguments.reading.with_trace(true))?;
    let (judge, doubt) = sim::judge(&config, &given)?;
    let progress = Progress::start("trying targets", None);
    let goals = Goals { loss, overflow, throughput };
    let request =
        Request { goals, keeps_targets: arguments.present, with_curve: output.wants_sweep() };
    let mut plan = targets::plan(&config, &given.profile, &judge, request)?;
    drop(progress);
    let earlier = given.warnings.iter().cloned().chain(doubt.map(str::to_owned));
    plan.warnings.splice(..0, earlier.chain(sim::ignored_settings(&config, &[])));
    crate::cli::warn(&plan.warnings);

    let file = arguments.config.display();
    let mut text = describe(&config, &plan)?;
    // Before printing, so that a reader who stops early does not stop the writing.
    if arguments.write && plan.goals_met {
        let links = (0..)
            .map(LinkId::new)
            .zip(&plan.links)
            .filter(|(_, link)| link.model_target_percent.is_some());
        let planned: Vec<(LinkId, f64)> =
            links.map(|(id, link)| (id, link.target_percent)).collect();
        config.write_targets(&arguments.config, &planned)?;
        writeln!(text, "The targets are written to {file}.")?;
    }
    let mut answers = Answers::default();
    for point in &plan.curve {
        let figures = [
            ("monthly_cost", point.monthly_cost),
            ("monthly_alternate_bytes", Some(point.monthly_alternate_bytes)),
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
    ensure!(
        plan.goals_met || !arguments.write,
        "the goals are not met, so {file} is left as it was"
    );
    Ok(())
}

/// A line through the targets, each of which is a point with its name in the legend.
fn plot(plan: &Plan) -> Plot {
    let place = |point: &Point| {
        (
            point.monthly_cost.unwrap_or(point.monthly_alternate_bytes / 1e9),
            point.download_throughput_bps.unwrap_or(0.0),
        )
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
    let cost = if plan.monthly_cost.is_some() {
        "cost in 30 days"
    } else {
        "GB on the alternate links in 30 days"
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

fn describe(config: &Config, plan: &Plan) -> Result<String> {
    let mut table = Table::default();
    for link in &plan.links {
        let model = match link.model {
            SetBy::Bonald => "for loss (Bonald)",
            SetBy::Hayward => "for overflow (Hayward)",
            SetBy::Elastic => "for throughput (elastic)",
            SetBy::Default => "by default",
            SetBy::FixedTokens => "kept: fixed tokens",
            SetBy::NoTraffic => "kept: no traffic",
        };
        let has_target = link.model != SetBy::FixedTokens;
        table.record(&[
            ("link", &link.name),
            ("capacity", &bits(link.capacity_bps)),
            ("target", &or_dash(has_target.then_some(bits(link.target_bps)))),
            ("share", &or_dash(has_target.then(|| format!("{}%", link.target_percent)))),
            (
                "first guess",
                &link
                    .model_target_percent
                    .map_or(model.to_owned(), |guess| format!("{guess}% {model}")),
            ),
            ("a download gets", &or_dash(link.download_throughput_bps.map(bits))),
        ]);
    }
    let mut text = table.to_string();
    plan.routes.iter().try_for_each(|route| describe_route(plan, route, &mut text))?;
    text += &bill::describe(config.links(), plan.links.iter().map(|link| &link.bill));
    let goals = [
        plan.loss_goal.map(|goal| format!("loss at most {}", percent(goal))),
        plan.overflow_goal.map(|goal| format!("overflow at most {}", percent(goal))),
        plan.throughput_goal_bps.map(|goal| format!("throughput at least {}", bits(goal))),
    ];
    let goals: Vec<String> = goals.into_iter().flatten().collect();
    let verdict = if plan.goals_met { "met" } else { "NOT met" };
    writeln!(
        text,
        "\nGoals {verdict}: {}. Judged by the {}.",
        goals.join(", "),
        plan.judged_by.replace('_', " ")
    )?;
    Ok(text)
}

fn describe_route(plan: &Plan, route: &RoutePlan, text: &mut String) -> std::fmt::Result {
    let more = if route.to.len() > 2 { " ..." } else { "" };
    let offered = both_ways(route.offered_bps, route.download_offered_bps);
    let to = route.to[..route.to.len().min(2)].join(" ");
    let name = route.rule.map_or(format!("route {to}{more}"), |rule| format!("rule {rule}"));
    writeln!(text, "\n{name}, offered {offered}")?;
    let mut table = Table::default();
    for hop in &route.chain {
        table.record(&[
            ("link", &hop.link),
            ("flows", &percent(hop.share)),
            ("load", &both_ways(hop.load_bps, hop.download_load_bps)),
            ("overflow", &percent(hop.overflow)),
            ("loss", &hop.loss.map_or("overloaded".to_owned(), percent)),
            ("flow throughput", &or_dash(hop.flow_throughput_bps.map(bits))),
        ]);
    }
    write!(text, "{table}")?;
    let default = &route.chain[0].link;
    if let Some(model) = route.model_overflow {
        writeln!(
            text,
            "The models, which know of no bursts, expect {} to overflow from {default}.",
            percent(model)
        )?;
    }
    if plan.overflow_goal.is_some() && route.overflow_at_most > route.overflow {
        writeln!(
            text,
            "Allowing for chance, up to {} may overflow.",
            percent(route.overflow_at_most)
        )?;
    }
    if let Some(speed) =
        route.download_throughput_bps.filter(|_| plan.throughput_goal_bps.is_some())
    {
        writeln!(text, "Over all its links, a download gets {}.", bits(speed))?;
    }
    for (share, fate) in [(route.forced, "are carried anyway"), (route.dropped, "are dropped")] {
        if share > 1e-6 {
            writeln!(text, "{} of the flows find every link full, and {fate}.", percent(share))?;
        }
    }
    let is_fixed =
        plan.links.iter().any(|link| link.name == *default && link.model == SetBy::FixedTokens);
    match route.needed_capacity_bps {
        Some(capacity) => {
            let download = route
                .needed_download_bps
                .map(|download| format!(" and a download of {}", bits(download)));
            writeln!(
                text,
                "To meet the goals, {default} needs a capacity of {}{}.",
                bits(capacity),
                download.unwrap_or_default()
            )
        }
        None if route.goals_met || plan.keeps_targets => Ok(()),
        None if is_fixed => writeln!(
            text,
            "No capacity of {default} meets the goals: raise its `tokens`, or remove them."
        ),
        None => writeln!(text, "No capacity of {default} alone meets the goals."),
    }
}
