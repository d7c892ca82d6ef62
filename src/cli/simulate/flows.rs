//! What `sapor simulate` reports of fluid flows.

use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use sapor_plan::report::{Table, number, or_dash, percent};
use sapor_plan::sim::{self, Estimate, Outcome, Scenario};

use super::Arguments;
use super::scenarios::{Point, scenarios};
use crate::cli::output::{Answers, Chart, with_interval, without};
use crate::cli::{bits, route_name};
use sapor_plan::sim::RouteName;

pub const FIGURES: [&str; 5] =
    ["flow_blocking", "traffic_blocking", "traffic_above_target", "time_above_target", "loss"];

pub fn simulate(arguments: &Arguments, threads: usize, out: &mut impl Write) -> Result<()> {
    let show = arguments.show.as_deref().unwrap_or(FIGURES[0]);
    anyhow::ensure!(FIGURES.contains(&show), "--show {show} is for --workload");
    let (points, scenarios): (Vec<Point>, Vec<Scenario>) =
        scenarios(arguments)?.into_iter().unzip();
    arguments.output.check_sweep(points.iter().map(Point::columns))?;
    let outcomes = sim::run(&scenarios, threads)?;
    let mut answers = Answers::default();
    for (point, outcome) in points.iter().zip(outcomes) {
        add(&mut answers, point, &outcome, show)?;
        answers.instead = Some(describe(&outcome));
        if scenarios.len() > 1 {
            answers.remark(format!(
                "± is a 95% interval. Loss and the figures above the target are those of the link {}.",
                outcome.links[0].name
            ));
        }
        if (1.0..50.0).contains(&(outcome.blocking.flow_blocking.mean * outcome.flows as f64)) {
            answers.remark("Under 50 flows were blocked in some run, too few for its interval to be trusted; raise --flows, or give a longer sample.");
        }
    }
    let beside: &[&str] = match show {
        "flow_blocking" => &["model", "kist"],
        "traffic_blocking" => &["model"],
        _ => &[],
    };
    let of_download = format!("download_{show}");
    let columns = [&[show, &of_download], beside].concat();
    let y_label = show.replace('_', " ");
    let chart = Chart { heading: "Simulated", y_label: &y_label, columns: &columns };
    arguments.output.emit(answers, &chart, out)
}

/// Adds a point's row and its JSON.
fn add(answers: &mut Answers, point: &Point, outcome: &Outcome, show: &str) -> Result<()> {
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
    let model = outcome.model.as_ref();
    let predicted = model.map(|model| match show {
        "traffic_blocking" => model.traffic_blocking,
        _ => model.flow_blocking,
    });
    let mut results = vec![("model".to_owned(), predicted)];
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
    let mut object = serde_json::to_value(outcome)?;
    let sheet = &mut answers.sheet;
    sheet.push_row(point.columns(), &results);
    sheet.detail("model_name", model.map_or("", |model| model.name).into());
    sheet.detail("model_flow_blocking", model.map(|model| model.flow_blocking).into());
    sheet.detail("model_traffic_blocking", model.map(|model| model.traffic_blocking).into());
    sheet.details("", &object);
    for (at, route) in outcome.routes.iter().enumerate() {
        sheet.details(&format!("route.{}.", route.route.number), &object["routes"][at]);
    }
    for (at, link) in outcome.links.iter().enumerate() {
        let figures = without(&object["links"][at], &["name", "direction"]);
        sheet.details(&format!("link.{}.{}.", link.name, link.direction), &figures);
    }
    for (name, value) in point.inputs.iter().copied().chain(point.kist.map(|kist| ("kist", kist))) {
        object[name] = value.into();
    }
    point.settings.name_in(&mut object);
    answers.json.push(object);
    Ok(())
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
        let RouteName { to, rule, name, .. } = &route.route;
        let label = format!("flow blocking {}", route_name(to, *rule, name.as_deref()));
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
