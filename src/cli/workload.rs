//! `sapor simulate --workload`, and the flag's value.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sapor_core::config::{Config, Policy, Source};
use sapor_core::units::Volume;
use sapor_plan::capture::Input;
use sapor_plan::progress::Progress;
use sapor_plan::report::{Row, Sheet, Table, percent};
use sapor_plan::sim::Estimate;
use sapor_plan::sim::study::{Outcome, Service, Study};
use sapor_plan::sim::tradeoff::{self, HARMS, Harm};
use sapor_plan::workload::{Minutes, NAMES, Workload};
use serde_json::{Value, json};

use super::bits;
use super::output::{Answers, Chart, Output, with_interval};
use super::sets::{Choice, Sets, or_configured};

type Figure = fn(&Service) -> Option<Estimate>;

/// Each figure's column and its label.
const FIGURES: [(&str, &str, Figure); 10] = [
    ("costly_share", "share on the costly link", |way| Some(way.costly_share)),
    ("loss", "share lost in the queues", |way| Some(way.loss)),
    ("median_page_seconds", "median page, s", |way| way.median_page_seconds),
    ("mean_transfer_seconds", "mean transfer, s", |way| way.mean_transfer_seconds),
    ("transfer_throughput_bps", "transfer throughput", |way| way.transfer_throughput_bps),
    ("late_video", "share of video that is late", |way| way.late_video),
    ("unfinished_fetches", "unfinished fetches", |way| Some(way.unfinished_fetches)),
    ("needless_share", "needless share", |way| Some(way.needless_share)),
    ("needless_movable_share", "needless share that may move", |way| {
        Some(way.needless_movable_share)
    }),
    ("broken_connections", "broken connections", |way| Some(way.broken_connections)),
];

/// The workload of a name, or else of a file.
pub fn open(name: &Path) -> Result<Workload> {
    if let Some(workload) = name.to_str().and_then(Workload::named) {
        return Ok(workload);
    }
    ensure!(
        name.exists() || name == Path::new("-"),
        "{} is neither a file nor the name of a workload; the names are: {}",
        name.display(),
        NAMES.join(", ")
    );
    let input = Input::open(name)?;
    Ok(Workload::read(&input.name.clone(), &input.read_all(4)?)?)
}

pub struct Request<'a> {
    pub workload: &'a Path,
    pub minutes: Option<&'a Minutes>,
    /// Without one, the links are the workload's own.
    pub config: Option<&'a Path>,
    pub sets: &'a Sets,
    pub scales: &'a [f64],
    pub policies: &'a [Policy],
    /// The service to draw.
    pub show: Option<&'a str>,
    pub seeds: Range<u64>,
    pub threads: usize,
}

/// One study of a sweep.
struct Point {
    settings: Choice,
    scale: f64,
    policy: Option<&'static str>,
    study: Study,
}

impl Point {
    fn policy(&self) -> &str {
        self.policy.unwrap_or("as configured")
    }

    /// Its inputs, with some more before its policy.
    fn columns(&self, more: &[(&str, f64)]) -> Row {
        let mut inputs = self.settings.inputs(&[&[("scale", self.scale)], more].concat());
        inputs.push(("policy".to_owned(), self.policy().into()));
        inputs
    }
}

fn points(request: &Request<'_>, whole: &Workload) -> Result<Vec<Point>> {
    let Request { minutes, config, sets, scales, policies, .. } = *request;
    let own = || Source::decode("the workload's configuration", whole.config().as_bytes());
    let source = config.map_or_else(own, Config::source)?;
    let mut points = Vec::new();
    for (settings, mut config) in sets.configs(&source, scales.len(), policies)? {
        for &scale in scales {
            let workload = whole.clone().scaled(scale)?.part(minutes)?;
            for policy in or_configured(policies) {
                config.set_policy(policy);
                let (policy, study) =
                    (config.policy().map(Policy::name), Study::new(&config, &workload)?);
                points.push(Point { settings: settings.clone(), scale, policy, study });
            }
        }
    }
    Ok(points)
}

pub fn simulate(request: &Request<'_>, output: &Output, out: &mut impl Write) -> Result<()> {
    let Request { workload: name, config, ref seeds, threads, .. } = *request;
    config.into_iter().chain([name]).try_for_each(|input| output.spare(input))?;
    let harm = request.show.map(|show| {
        let names = HARMS.map(|harm| harm.name).join(", ");
        HARMS
            .iter()
            .find(|harm| harm.name == show)
            .with_context(|| format!("of a workload, --show draws one of: {names}"))
    });
    let mut harm = harm.transpose()?;
    let workload = open(name)?;
    let points = points(request, &workload)?;
    let seconds = workload.clone().part(request.minutes)?.length.as_secs_f64();
    // The policy names a line only if --policy gives it, as otherwise a key of --set does.
    let inputs = Sheet::of_inputs(points.iter().map(|point| match request.policies {
        [] => point.settings.inputs(&[("scale", point.scale)]),
        _ => point.columns(&[]),
    }));
    output.check(true)?;
    output.check_lines(&inputs)?;
    super::warn(&Vec::from_iter(points.iter().flat_map(|point| point.study.warnings())));

    let runs = seeds.clone().count();
    let progress = Progress::start("simulating", Some((points.len() * runs) as u64));
    let mut answers = Answers::default();
    let mut text = format!("Means of {}, with 95% intervals.\n", super::count(runs, "run"));
    let mut services = Vec::new();
    for point in &points {
        let outcome = point.study.run(seeds.clone(), threads, || {
            progress.advance(1);
            None
        })?;
        text += &describe(point.policy(), &outcome);
        let mut object = json!({
            "policy": point.policy, "scale": point.scale, "seed": seeds.start, "runs": runs, "seconds": seconds,
            "flow_blocking": outcome.flow_blocking, "routes": outcome.routes,
        });
        add_rows(&mut answers.sheet, point, &outcome, &object);
        let ways = [outcome.upload, outcome.download];
        (object["upload"], object["download"]) = (json!(ways[0]), json!(ways[1]));
        object["warnings"] = json!(point.study.warnings());
        point.settings.name_in(&mut object);
        answers.json.push(object);
        services.push(ways[workload.direction as usize].clone());
    }
    drop(progress);
    let is_sweep = points.len() > request.policies.len().max(1);
    answers.always =
        Some(if is_sweep { summary(&points, &services, &workload, runs) } else { text });
    if output.wants_plot() {
        let named = |(line, point): (String, &Point)| {
            if line.is_empty() { point.policy().to_owned() } else { line }
        };
        let labels = inputs.lines().into_iter().zip(&points).map(named);
        let is_missing = |harm: &&Harm| services.iter().all(|service| (harm.of)(service).is_none());
        if let Some(Harm { name, .. }) = harm.take_if(|harm| is_missing(harm)) {
            super::warn(&[format!("this workload has no {name}, so another service is drawn")]);
        }
        let file = name.file_name().unwrap_or_default().to_string_lossy();
        let range = inputs.range().map(|range| format!(": {range}")).unwrap_or_default();
        let heading = format!("{file}, {}{range}", directions(&workload));
        // Foresight is one point only where the traffic and the links' rates stay the same.
        let mut bounds = points.iter().map(|point| point.study.foresight(seeds.clone()).mean);
        let foresight = bounds.next().filter(|&first| bounds.all(|other| other == first));
        answers.plot =
            Some(tradeoff::plot(&heading, &Vec::from_iter(labels.zip(services)), harm, foresight));
    }
    output.emit(answers, &Chart::default(), out)
}

/// `uploads` or `downloads`, whichever a workload is scored by.
pub fn directions(workload: &Workload) -> &'static str {
    ["uploads", "downloads"][workload.direction as usize]
}

/// A row for each direction. `shared` has the figures that hold for both.
fn add_rows(sheet: &mut Sheet, point: &Point, outcome: &Outcome, shared: &Value) {
    for (is_download, way) in [(0.0, &outcome.upload), (1.0, &outcome.download)] {
        let results = FIGURES.map(|(column, _, figure)| with_interval(column, figure(way)));
        sheet.push_row(point.columns(&[("download", is_download)]), results.as_flattened());
        sheet.details("", shared);
        for route in &outcome.routes {
            sheet.details(&format!("route.{}.", route.route.number), &json!(route));
        }
        for link in &way.links {
            sheet.details(
                &format!("link.{}.", link.name),
                &json!({ "bytes": link.bytes, "loss": link.loss }),
            );
        }
    }
}

/// A line for each point, with its cost and the services that the workload has.
fn summary(points: &[Point], services: &[Service], workload: &Workload, runs: usize) -> String {
    let harms = HARMS.iter().filter(|harm| services.iter().any(|way| (harm.of)(way).is_some()));
    let mut sheet = Sheet::default();
    for (point, way) in points.iter().zip(services) {
        let mut results = Vec::from(with_interval("costly_share", Some(way.costly_share)));
        results.extend(harms.clone().flat_map(|harm| with_interval(harm.name, (harm.of)(way))));
        sheet.push_row(point.columns(&[]), &results);
    }
    let (runs, directions) = (super::count(runs, "run"), directions(workload));
    format!(
        "Means of {runs} for the {directions}, with 95% intervals. --csv and --json have every figure.\n\n{}",
        sheet.table()
    )
}

fn describe(policy: &str, outcome: &Outcome) -> String {
    let ways = [&outcome.upload, &outcome.download];
    let mut table = Table::new(&[policy, "upload", "download"]);
    for link in 0..outcome.upload.links.len() {
        let [upload, download] = ways.map(|way| {
            let carried = &way.links[link];
            format!("{}, {} lost", Volume(carried.bytes.mean as u64), percent(carried.loss.mean))
        });
        table.row(&[&ways[0].links[link].name, &upload, &download]);
    }
    for (column, label, figure) in FIGURES {
        let cell = |all: Estimate| match column.ends_with("_bps") {
            true => format!("{} ± {}", bits(all.mean), bits(all.ci95)),
            false => all.to_string(),
        };
        if ways.into_iter().any(|way| figure(way).is_some()) {
            let [upload, download] = ways.map(|way| figure(way).map_or("-".to_owned(), cell));
            table.row(&[&label, &upload, &download]);
        }
    }
    table.row(&[&"share of flows that overflow", &outcome.flow_blocking]);
    format!("\n{table}")
}
