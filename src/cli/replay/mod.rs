//! `sapor replay`.

mod sweep;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use chrono::{DateTime, Local, TimeDelta, Timelike};
use ipnet::IpNet;
use sapor_core::config::{Config, Policy};
use sapor_core::wire::protocol;
use sapor_plan::capture::Input;
use sapor_plan::model::share;
use sapor_plan::report::{
    Plot, Series, Table, Values, clock_time, csv_text, number, or_dash, percent,
};
use sapor_plan::sim::RouteName;
use sapor_plan::sim::history::{FlowRow, Step};
use sapor_plan::sim::replay::{Carried, LinkReplay, Replay, Request, readings, replay};
use serde_json::{Value, json};

use super::failures::Failures;
use super::output::{self, Answers, Chart, Output};
use super::sets::{Sets, or_configured};
use super::{bill, bits, rate, values};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// A capture or flow records, in one file or several; - for standard input. Nothing is sent
    #[arg(required = true)]
    capture: Vec<PathBuf>,
    /// The addresses on your side of the links, which tell uploads from downloads
    #[arg(long, value_delimiter = ',', value_parser = values::prefix, value_name = "PREFIX")]
    inside: Vec<IpNet>,
    /// The interface that flows come by, for the rules [default: the first that is listed]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Give every route this policy, or compare several
    #[arg(long, value_delimiter = ',', value_parser = values::choice(&Policy::known()))]
    policy: Vec<Policy>,
    #[command(flatten)]
    sets: Sets,
    /// What to draw of each link in a sweep
    #[arg(long, default_value = sweep::FIGURES[0], value_parser = sweep::FIGURES, requires_all = ["svg", "set"])]
    show: String,
    /// The longest wait that each link's queue has room for [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    queue: Option<Duration>,
    /// Give each link's load and loss in steps of this length, with their clock times
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    step: Option<Duration>,
    /// Write a row of CSV for each flow to a file; - prints them alone
    #[arg(long, value_name = "FILE")]
    flows: Option<PathBuf>,
    #[command(flatten)]
    failures: Failures,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { ref policy, ref inside, step, ref output, .. } = *arguments;
    for input in arguments.capture.iter().chain([&arguments.config]) {
        output.spare(input)?;
    }
    let (mut points, mut configs) = (Vec::new(), Vec::new());
    for (choice, config) in
        arguments.sets.configs(&Config::source(&arguments.config)?, 1, policy)?
    {
        for policy in or_configured(policy) {
            let mut inputs = choice.inputs(&[]);
            inputs.extend(policy.map(|policy| ("policy".to_owned(), policy.name().into())));
            points.push((choice.clone(), inputs));
            configs.push_mut(config.clone()).set_policy(policy);
        }
    }
    let is_sweep = configs.len() > 1;
    let with_flows = arguments.flows.is_some();
    ensure!(
        !is_sweep || !(with_flows || step.is_some()),
        "--flows and --step are for one replay, and not for a sweep"
    );
    match is_sweep {
        true => output.check_sweep(points.iter().map(|(_, inputs)| inputs.clone()))?,
        false => output.check(true)?,
    }
    let times = readings(&configs).len();
    ensure!(
        times == 1 || !arguments.capture.iter().any(|path| output::is_stream(path)),
        "this sweep reads its capture {times} times, and a pipe can be read only once; save it to a file, or lower flows.max"
    );
    let failures = &arguments.failures.of(&link_names(&configs[0]))?;
    let queue = arguments.queue.unwrap_or(sapor_plan::queue::USUAL_QUEUE);
    let interface = arguments.interface.as_deref();
    let request = Request { inside, interface, failures, queue, step, with_flows };
    let replays = replay(&configs, || Input::open_all(&arguments.capture), &request)?;
    super::warn(&Vec::from_iter(replays.iter().flat_map(|replay| replay.warnings.clone())));

    let mut answers = Answers::default();
    for (((choice, inputs), config), replay) in points.iter().zip(&configs).zip(&replays) {
        let mut object = serde_json::to_value(replay)?;
        object["policy"] = json!(config.policy().map(Policy::name));
        choice.name_in(&mut object);
        if !is_sweep {
            return report(arguments, config, replay, object, out);
        }
        sweep::add(&mut answers, inputs, replay, object);
    }
    let y_label = arguments.show.trim_end_matches("_bps").replace('_', " ");
    output.emit(
        answers,
        &Chart { heading: "Replayed", y_label: &y_label, columns: &[&arguments.show] },
        out,
    )
}

fn link_names(config: &Config) -> Vec<&str> {
    config.links().iter().map(|link| link.name.as_str()).collect()
}

/// One replay, over time. `object` is its JSON.
fn report(
    arguments: &Arguments,
    config: &Config,
    replay: &Replay,
    mut object: Value,
    out: &mut impl Write,
) -> Result<()> {
    let Arguments { step, ref output, .. } = *arguments;
    let names = link_names(config);
    if let Some((path, rows)) = arguments.flows.as_ref().zip(replay.flows.as_ref()) {
        let rows: String = rows.all.iter().map(|row| flow_row(row, &names)).collect();
        let text = format!("{FLOW_COLUMNS}\n{rows}");
        if path.as_os_str() == "-" {
            return Ok(write!(out, "{text}")?);
        }
        output::spare_input(path, &arguments.config)?;
        output::replace(path, text.as_bytes())?;
    }

    let mut answers = Answers::default();
    let mut steps: Vec<Value> = Vec::new();
    let length = replay.steps.length;
    for (number, Step { unix_seconds, links }) in (0..).zip(&replay.steps.all) {
        let seconds = (length * number).as_secs_f64();
        for (name, both) in names.iter().zip(links) {
            let [sent, received] = both.map(|way| Some(way.offered * 8.0 / length.as_secs_f64()));
            let [lost, lost_down] = both.map(|way| Some(share(way.lost, way.offered)));
            let figures = [
                ("upload_bps", sent),
                ("download_bps", received),
                ("upload_loss", lost),
                ("download_loss", lost_down),
                ("time", Some(*unix_seconds)),
            ];
            let shown = if step.is_some() { &figures[..] } else { &figures[..2] };
            answers.sheet.push_named(&[("seconds", seconds)], ("link", name), shown);
            if step.is_some() {
                let mut one: Value = figures.into_iter().collect();
                one["time"] = json!(clock_time(*unix_seconds));
                one["seconds"] = json!(seconds);
                one["link"] = json!(name);
                steps.push(one);
            }
        }
    }
    let mut text = describe(replay)
        + &bill::describe(config.links(), replay.links.iter().map(|link| &link.bill));
    if step.is_some() {
        object["steps"] = steps.into();
        text = format!("{}\n{text}", answers.sheet.table());
    }
    answers.json.push(object);
    answers.instead = Some(text);
    answers.plot = Some(plot(replay));
    output.emit(answers, &Chart::default(), out)
}

const FLOW_COLUMNS: &str = "time,seconds,duration_seconds,protocol,source,source_port,destination,destination_port,link,why,upload_bytes,download_bytes";

fn flow_row(row: &FlowRow, names: &[&str]) -> String {
    let FlowRow { unix_seconds, start, end, flow, link, why, bytes: [sent, received] } = row;
    let [source, destination] =
        [flow.source(), flow.destination()].map(|end| format!("{},{}", end.ip(), end.port()));
    format!(
        "{},{:.6},{:.6},{},{source},{destination},{},{why},{sent},{received}\n",
        clock_time(*unix_seconds),
        start.as_secs_f64(),
        (*end - *start).as_secs_f64(),
        protocol::name(flow.protocol()),
        link.map(|link| csv_text(names[link.index()])).unwrap_or_default(),
    )
}

fn directions(link: &LinkReplay) -> [(&'static str, &Carried); 2] {
    [("upload", &link.sent), ("download", &link.download)]
}

/// A replay of so many seconds is drawn against clock time.
const BY_CLOCK: f64 = 3600.0;

/// Each link's loads, and its targets as dashed lines.
fn plot(replay: &Replay) -> Plot {
    let length = replay.steps.length.as_secs_f64();
    let steps = &replay.steps.all;
    let time = |step: &Step| DateTime::from_timestamp(step.unix_seconds as i64, 0);
    let start = steps.first().and_then(time).unwrap_or_default().with_timezone(&Local);
    // A long one is drawn by the clock, unless that was set back meanwhile.
    let by_clock =
        replay.duration_seconds >= BY_CLOCK && steps.is_sorted_by_key(|step| step.unix_seconds);
    let midnight = start - TimeDelta::seconds(start.num_seconds_from_midnight().into());
    let x_of = |number: usize| match by_clock {
        true => (steps[number].unix_seconds - midnight.timestamp() as f64) / 3600.0,
        false => number as f64 * length,
    };
    let ends = match by_clock {
        true => [0, steps.len() - 1].map(x_of),
        false => [0.0, replay.duration_seconds.max(length)],
    };
    let peaks = replay.links.iter().flat_map(directions).map(|(_, carried)| carried.peak_bps);
    let peak = peaks.max().unwrap_or(0);
    let mut loads: Vec<Series> = Vec::new();
    let mut targets: Vec<Series> = Vec::new();
    for (at, link) in replay.links.iter().enumerate() {
        let used = directions(link).into_iter().enumerate().filter(|(_, one)| one.1.bytes > 0);
        for (way, (direction, carried)) in used {
            let load = |step: &Step| step.links[at][way].offered * 8.0 / length;
            let colour = loads.len();
            let label = format!("{}, {direction}", link.name);
            // An alternate's target that is far above every load would flatten them all.
            let target =
                carried.target_bps.filter(|&target| at == 0 || target <= 4.0 * peak as f64);
            targets.extend(target.map(|target| Series {
                label: format!("{label} target"),
                points: ends.map(|x| (x, target)).into(),
                colour,
                dashed: true,
                ..Series::default()
            }));
            let points = (0..steps.len()).map(x_of).zip(steps.iter().map(load)).collect();
            loads.push(Series { label, points, colour, ..Series::default() });
        }
    }
    targets.truncate(Plot::MAX_SERIES.saturating_sub(loads.len()));
    let from = clock_time(start.timestamp() as f64);
    let x_axis = match by_clock {
        true => (format!("time, from {from}"), Values::Hours(midnight)),
        false => (format!("seconds from {from}"), Values::Numbers),
    };
    Plot {
        heading: "What each link would have carried".to_owned(),
        axes: [x_axis, ("load".to_owned(), Values::Rates)],
        logarithmic: false,
        series: loads.into_iter().chain(targets).collect(),
    }
}

fn describe(replay: &Replay) -> String {
    let mut table = Table::default();
    let total = |way: usize| replay.links.iter().map(|link| directions(link)[way].1.bytes).sum();
    let totals: [u64; 2] = [0, 1].map(total);
    for link in &replay.links {
        let rows = [
            (&*link.name, link.flows.to_string(), &link.sent),
            ("  download", String::new(), &link.download),
        ];
        let shown = if totals[1] > 0 { 2 } else { 1 };
        for ((name, flows, carried), total) in rows.into_iter().zip(totals).take(shown) {
            table.record(&[
                ("link", &name),
                ("flows", &flows),
                ("packets", &carried.packets),
                ("bytes", &carried.bytes),
                ("share", &percent(share(carried.bytes as f64, total as f64))),
                ("target", &or_dash(carried.target_bps.map(bits))),
                ("busiest second", &rate(carried.peak_bps)),
                ("seconds above", &carried.seconds_above_target),
                ("longest wait", &format!("{:.0} ms", carried.max_queue_seconds * 1e3)),
                ("loss", &percent(carried.loss)),
            ]);
        }
    }
    let routes = replay.routes.iter().map(|route| {
        let RouteName { to, rule, name, .. } = &route.route;
        let name = super::route_name(to, *rule, name.as_deref());
        format!("{} of the {} flows {name} would overflow.\n", percent(route.overflow), route.flows)
    });
    let Replay { ip_packets, unrouted_packets, dropped_packets, untracked_packets, .. } = replay;
    format!(
        "{table}\n{}{ip_packets} IP packets over {} s: {unrouted_packets} would cross no link, {dropped_packets} would be dropped, \
         and {untracked_packets} would go untracked.\n",
        routes.collect::<String>(),
        number(replay.duration_seconds)
    )
}
