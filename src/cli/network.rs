//! Networks on the command line: `sapor plan network`, and `--network` or `--mesh` of `simulate` and `verify`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sapor_core::config::{Policy, Source};
use sapor_plan::capture::Input;
use sapor_plan::network::{Figures, Network, Plan};
use sapor_plan::report::{Row, Table, number, or_dash};
use sapor_plan::sim::network::Outcome;
use sapor_plan::sim::{self, Settings};
use serde_json::{Value, json};

use super::output::{Answers, Chart, Output, with_interval, with_progress, without};
use super::sets;
use super::sweep::{self, Sweep, combinations, sweep_of};
use super::values;

/// The most pairs or links in a table. JSON has all.
const MAX_ROWS: usize = 20;
const MAX_NETWORKS: usize = 1000;

/// The traffic of a mesh or of a file.
#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
pub struct Sizes {
    /// The erlangs that each router of a mesh offers to each other one *
    #[arg(long, value_name = "A", value_parser = sweep_of(values::number), requires = "mesh")]
    pub erlangs: Option<Sweep>,
    /// The tokens of each of its links, each way *
    #[arg(long, value_name = "N", value_parser = sweep::whole_sweep, requires = "mesh")]
    pub slots: Option<Sweep>,
    /// Multiply the network's traffic *
    #[arg(long, value_name = "FACTOR", value_parser = sweep_of(values::number), requires = "routers")]
    pub scale: Option<Sweep>,
}

/// The flags that name a network.
#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
pub struct Choice {
    /// A file that describes routers, their links and their traffic
    #[arg(long, value_name = "FILE", group = "routers", conflicts_with_all = ["erlangs", "slots"])]
    pub network: Option<PathBuf>,
    /// Or a full mesh of so many routers, with --erlangs and --slots
    #[arg(long, value_name = "ROUTERS", group = "routers", requires_all = ["erlangs", "slots"])]
    pub mesh: Option<usize>,
    /// The tokens that overflow must leave free on every link of it *
    #[arg(long, value_name = "R", value_parser = sweep::whole_sweep, requires = "routers")]
    pub reserve: Option<Sweep>,
}

/// A network, and what sets it apart from the others of a sweep.
pub struct Point {
    pub inputs: Vec<(&'static str, f64)>,
    settings: sets::Choice,
    pub network: Network,
}

impl Choice {
    pub fn is_given(&self) -> bool {
        self.network.is_some() || self.mesh.is_some()
    }

    /// Each network of the sweep: with each choice of the file's keys, and under each of the policies if there are any.
    pub fn points(
        &self,
        choices: &[sets::Choice],
        sizes: &Sizes,
        policies: &[Policy],
    ) -> Result<Vec<Point>> {
        let sweeps = [&self.reserve, &sizes.slots, &sizes.erlangs, &sizes.scale];
        let combinations = combinations(sweeps.map(Option::as_ref))?;
        let policies = sets::or_configured(policies);
        let count = choices.len() * combinations.len() * policies.len();
        ensure!(count <= MAX_NETWORKS, "the limit is {MAX_NETWORKS} networks");
        let source = self.network.as_deref().map(read).transpose()?;
        let mut points = Vec::new();
        for settings in choices {
            let from_file =
                source.as_ref().map(|source| Network::from_source(&source.with(&settings.0)));
            let from_file = from_file.transpose()?;
            for values @ &[reserve, slots, erlangs, scale] in &combinations {
                let mut network = match self.mesh.zip(erlangs.zip(slots)) {
                    Some((routers, (erlangs, slots))) => Network::mesh(routers, erlangs, slots)?,
                    None => from_file.clone().context("give a network's file, or --mesh")?,
                };
                network.scale(scale.unwrap_or(1.0))?;
                if let Some(reserve) = reserve {
                    network.set_reserve(reserve)?;
                }
                let named = ["reserve", "slots", "erlangs", "scale"].into_iter().zip(*values);
                let inputs: Vec<_> =
                    named.filter_map(|(name, value)| Some((name, value?))).collect();
                points.extend(policies.iter().map(|policy| Point {
                    inputs: inputs.clone(),
                    settings: settings.clone(),
                    network: Network {
                        policy: policy.unwrap_or(network.policy),
                        ..network.clone()
                    },
                }));
            }
        }
        Ok(points)
    }
}

impl Point {
    /// Its inputs and its policy, as columns.
    fn columns(&self) -> Row {
        let mut inputs = self.settings.inputs(&self.inputs);
        if inputs.iter().all(|(name, _)| name != "policy") {
            inputs.push(("policy".to_owned(), self.network.policy.name().into()));
        }
        inputs
    }

    /// An answer's JSON, with the inputs.
    fn json(&self, answer: &impl serde::Serialize) -> Result<Value> {
        let mut object = serde_json::to_value(answer)?;
        object["routers"] = json!(self.network.routers.len());
        self.inputs.iter().for_each(|&(name, value)| object[name] = json!(value));
        self.settings.name_in(&mut object);
        Ok(object)
    }
}

fn read(path: &Path) -> Result<Source> {
    let input = Input::open(path)?;
    Ok(Source::decode(&input.name.clone(), &input.read_all(4)?)?)
}

#[derive(clap::Args)]
pub struct PlanArguments {
    /// The same as --network
    #[arg(group = "routers", conflicts_with_all = ["erlangs", "slots"])]
    file: Option<PathBuf>,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    output: Output,
}

pub fn plan(arguments: &PlanArguments, out: &mut impl Write) -> Result<()> {
    let PlanArguments { file, choice, sizes, output } = arguments;
    let network = file.clone().or(choice.network.clone());
    network.iter().try_for_each(|path| output.spare(path))?;
    let choice = Choice { network, mesh: choice.mesh, reserve: choice.reserve.clone() };
    let mut answers = Answers::default();
    let points = choice.points(&[sets::Choice::default()], sizes, &[])?;
    let is_alone = points.len() == 1;
    for point in with_progress(points) {
        let Point { inputs, network, .. } = &point;
        let plan = network.plan()?;
        let fair = network.with_fair_reserves();
        let suggested = fair.plan()?;
        let suggested = suggested.congested.unwrap_or(suggested.figures);
        let most = fair.links.iter().map(|link| link.reserve).max().unwrap_or_default();
        let results = [
            ("lost", Some(plan.figures.lost)),
            ("lost_if_congested", plan.congested.as_ref().map(|figures| figures.lost)),
            ("overflowed", Some(plan.figures.overflowed)),
            ("suggested_reserve", Some(most.into())),
            ("lost_as_suggested", Some(suggested.lost)),
        ];
        answers.sheet.push(inputs, &results);
        answers.instead = is_alone.then(|| describe_plan(network, &plan, &suggested));
        let mut object = point.json(&plan)?;
        object["suggested"] = serde_json::to_value(&suggested)?;
        answers.json.push(object);
        if plan.congested.is_some() {
            answers.remark("There are two stable states: an empty network comes to the first, and an overload leaves it in the congested one.");
        }
        if !network.fits_the_model() {
            answers.remark("The model is of the policy `random`, and not of the file's.");
        }
    }
    let columns = &["lost", "lost_if_congested"];
    output.emit(answers, &Chart { heading: "The fixed point", y_label: "lost", columns }, out)
}

/// A pair or a link in a table.
struct Line<'a> {
    ends: [&'a str; 2],
    /// The share of its flows that it loses or refuses.
    loss: f64,
    cells: [String; 3],
}

/// A table of the lines that lose most. Where all are alike, as in a mesh, one stands for all.
fn worst(heading: [&str; 4], mut lines: Vec<Line<'_>>) -> String {
    let count = lines.len();
    let are_alike = count > 1 && lines.iter().all(|line| line.cells == lines[0].cells);
    let mut note = String::new();
    if !are_alike && count > MAX_ROWS {
        lines.sort_by(|a, b| b.loss.total_cmp(&a.loss));
        note = format!("These are the worst {MAX_ROWS} of {count}; --json has all.\n");
    }
    let mut table = Table::new(&heading);
    for Line { ends: [from, to], cells, .. } in
        lines.into_iter().take(if are_alike { 1 } else { MAX_ROWS })
    {
        let name = if are_alike { format!("each of {count}") } else { format!("{from} to {to}") };
        table.push([name].into_iter().chain(cells).collect());
    }
    format!("\n{table}{note}")
}

/// A column of the summary, from its heading down.
fn column<T: Copy>(heading: &str, figures: &Figures<T>, show: fn(T) -> String) -> Vec<String> {
    let cells = [figures.lost, figures.overflowed, figures.mean_links, figures.mean_delay_seconds];
    [heading.to_owned()].into_iter().chain(cells.map(show)).collect()
}

/// One for each of a plan's stable states.
fn columns_of(heading: &str, plan: &Plan) -> Vec<Vec<String>> {
    let congested = plan.congested.iter().map(|figures| column("congested", figures, number));
    [column(heading, &plan.figures, number)].into_iter().chain(congested).collect()
}

fn summary(network: &Network, columns: &[Vec<String>]) -> Table {
    let has_delays = network.links.iter().any(|link| !link.delay.is_zero());
    let labels = ["", "lost", "overflowed", "links of a path"].into_iter();
    let mut table = Table::default();
    for (row, label) in labels.chain(has_delays.then_some("delay of a path, s")).enumerate() {
        let cells = columns.iter().map(|column| column[row].clone());
        table.push([label.to_owned()].into_iter().chain(cells).collect());
    }
    table
}

fn describe_plan(network: &Network, plan: &Plan, suggested: &Figures<f64>) -> String {
    let mut columns = columns_of("as it is", plan);
    columns.push(column("with the suggested reserves", suggested, number));
    let pairs = plan.figures.pairs.iter().map(|pair| Line {
        ends: [&pair.from, &pair.to],
        loss: pair.lost,
        cells: [pair.erlangs, pair.lost, pair.overflowed].map(number),
    });
    let links = plan.figures.links.iter().zip(&suggested.links).map(|(link, fair)| Line {
        ends: [&link.from, &link.to],
        loss: link.blocking,
        cells: [number(link.blocking), link.reserve.to_string(), fair.reserve.to_string()],
    });
    summary(network, &columns).to_string()
        + &worst(["pair", "erlangs", "lost", "overflowed"], pairs.collect())
        + &worst(["link", "blocking", "reserve", "suggested"], links.collect())
}

pub fn simulate(
    points: &[Point],
    settings: &Settings,
    threads: usize,
    output: &Output,
    out: &mut impl Write,
) -> Result<()> {
    output.check_sweep(points.iter().map(Point::columns))?;
    let networks: Vec<Network> = points.iter().map(|point| point.network.clone()).collect();
    let outcomes = sim::network::run(&networks, settings, threads)?;
    let mut answers = Answers::default();
    for (point, outcome) in points.iter().zip(outcomes) {
        let network = &point.network;
        let fits = network.fits_the_model() && settings.arrivals == sim::Arrivals::Poisson;
        let cv = if settings.rates == Some(sim::Rates::Fixed) { 0.0 } else { network.cv };
        let model = fits.then(|| Network { cv, ..network.clone() }.plan()).transpose()?;
        let congested = model.as_ref().and_then(|plan| plan.congested.as_ref());
        let mut results = vec![
            ("model".to_owned(), model.as_ref().map(|plan| plan.figures.lost)),
            ("model_if_congested".to_owned(), congested.map(|figures| figures.lost)),
        ];
        results.extend(with_interval("lost", Some(outcome.figures.lost)));
        results.extend(with_interval("overflowed", Some(outcome.figures.overflowed)));
        answers.sheet.push_row(point.columns(), &results);
        answers.instead =
            (points.len() == 1).then(|| describe_outcome(network, &outcome, model.as_ref()));
        let mut object = point.json(&outcome)?;
        answers.sheet.detail("model_name", if fits { "fixed_point" } else { "" }.into());
        answers.sheet.details("", &without(&object, &["settings"]));
        for (list, kind) in [("pairs", "pair"), ("links", "link")] {
            for one in object[list].as_array().into_iter().flatten() {
                let [from, to] = ["from", "to"].map(|end| one[end].as_str().unwrap_or_default());
                answers
                    .sheet
                    .details(&format!("{kind}.{from}.{to}."), &without(one, &["from", "to"]));
            }
        }
        object["model"] = serde_json::to_value(&model)?;
        answers.json.push(object);
    }
    let columns = &["lost", "model", "model_if_congested"];
    output.emit(answers, &Chart { heading: "Simulated", y_label: "lost", columns }, out)
}

fn describe_outcome(network: &Network, outcome: &Outcome, model: Option<&Plan>) -> String {
    let figures = &outcome.figures;
    let mut columns = vec![column("simulated, with 95% interval", figures, |own| own.to_string())];
    columns.extend(model.into_iter().flat_map(|plan| columns_of("fixed point", plan)));
    let pairs = figures.pairs.iter().enumerate().map(|(at, pair)| {
        let model = or_dash(model.map(|plan| number(plan.figures.pairs[at].lost)));
        let cells = [number(pair.erlangs), pair.lost.to_string(), model];
        Line { ends: [&pair.from, &pair.to], loss: pair.lost.mean, cells }
    });
    let links = figures.links.iter().enumerate().map(|(at, link)| {
        let model = or_dash(model.map(|plan| number(plan.figures.links[at].blocking)));
        let cells = [link.reserve.to_string(), link.blocking.to_string(), model];
        Line { ends: [&link.from, &link.to], loss: link.blocking.mean, cells }
    });
    format!(
        "{} flows in {}\n\n{}{}{}",
        outcome.flows,
        super::age(outcome.simulated_seconds),
        summary(network, &columns),
        worst(["pair", "erlangs", "lost", "fixed point"], pairs.collect()),
        worst(["link", "reserve", "blocking", "fixed point"], links.collect()),
    )
}
