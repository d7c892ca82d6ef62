//! `sapor simulate --workload`, and the flag's value.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use sapor_core::config::{Config, Policy};
use sapor_core::units::Volume;
use sapor_plan::capture::Input;
use sapor_plan::progress::Progress;
use sapor_plan::report::{Table, percent};
use sapor_plan::sim::Estimate;
use sapor_plan::sim::study::{Outcome, Service, Study};
use sapor_plan::workload::{Minutes, NAMES, Workload};
use serde_json::json;

use super::bits;
use super::output::{Answers, Chart, Output, with_interval};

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
    pub policies: &'a [Policy],
    pub seeds: Range<u64>,
    pub threads: usize,
}

pub fn simulate(request: &Request<'_>, output: &Output, out: &mut impl Write) -> Result<()> {
    let Request { workload, minutes, config, policies, ref seeds, threads } = *request;
    config.into_iter().chain([workload]).try_for_each(|input| output.spare(input))?;
    let workload = open(workload)?.part(minutes)?;
    let config: Config = config.map_or_else(|| workload.config().parse(), Config::load)?;
    let warnings = Study::new(&config, &workload)?.warnings();
    super::warn(&warnings);

    let mut policies: Vec<Option<Policy>> = policies.iter().copied().map(Some).collect();
    policies.resize(policies.len().max(1), None);
    let runs = seeds.clone().count();
    let progress = Progress::start("simulating", Some((policies.len() * runs) as u64));
    let mut answers = Answers::default();
    let mut text = format!("Means of {}, with 95% intervals.\n", super::count(runs, "run"));
    for policy in policies {
        let mut config = config.clone();
        config.set_policy(policy);
        let name = config.policy().map(Policy::name);
        let outcome = Study::new(&config, &workload)?.run(seeds.clone(), threads, || {
            progress.advance(1);
            None
        })?;
        let label = name.unwrap_or("as configured");
        text += &describe(label, &outcome);
        for (is_download, way) in [(0.0, &outcome.upload), (1.0, &outcome.download)] {
            let results = FIGURES.map(|(column, _, figure)| with_interval(column, figure(way)));
            let inputs = [("download", is_download)];
            answers.sheet.push_named(&inputs, ("policy", label), results.as_flattened());
        }
        let Outcome { flow_blocking, upload, download, .. } = outcome;
        answers.json.push(json!({
            "policy": name, "seed": seeds.start, "runs": runs, "seconds": workload.length.as_secs_f64(),
            "flow_blocking": flow_blocking, "upload": upload, "download": download, "warnings": warnings,
        }));
    }
    drop(progress);
    answers.always = Some(text);
    output.emit(answers, &Chart::default(), out)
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
