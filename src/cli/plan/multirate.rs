//! `sapor plan multirate`.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use sapor_plan::model::multirate::MAX_UNITS;
use sapor_plan::planner::capacity::{InUnits, in_units};
use sapor_plan::report::{Table, number, or_dash};
use serde_json::{Value, json};

use crate::cli::bits;
use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{self, Amount, Sweep, combinations, sweep_of};
use crate::cli::values;

/// Rates are exact up to ten times this many units to the link.
const UNITS: u32 = 1_000_000;
const OVERLOADED: &str =
    "at a load of 1 or more, elastic flows pile up without end, so they have no throughput or loss";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    link: Link,
    /// Scale the demands to this share of the capacity *
    #[arg(long, value_parser = sweep_of(|text| values::share(text).or_else(|_| values::number(text))))]
    load: Option<Sweep>,
    /// What to draw
    #[arg(long, default_value = "throughput", value_parser = ["throughput", "blocking", "loss"], requires = "svg")]
    show: String,
    #[command(flatten)]
    output: Output,
}

/// A link and its classes.
#[derive(clap::Args)]
pub struct Link {
    /// In bandwidth units, or as a rate like 10Gbit *
    #[arg(long, value_name = "C", value_parser = |text: &str| sweep::sweep(text, sweep::rate_or_number))]
    pub capacity: Sweep,
    /// A class: one flow's peak rate, and the traffic of all its flows, like 5:40 or 500kbit:2Gbit
    #[arg(long = "class", required = true, num_args = 1.., value_name = "RATE:DEMAND", value_parser = class)]
    pub classes: Vec<[Amount; 2]>,
}

fn class(text: &str) -> Result<[Amount; 2]> {
    let (rate, demand) =
        text.split_once(':').context("write a class as RATE:DEMAND, like 5:40 or 500kbit:2Gbit")?;
    ensure!(!demand.ends_with('%'), "write proportions as bare numbers, like 1Mbit:70");
    Ok([sweep::rate_or_number(rate)?, sweep::rate_or_number(demand)?])
}

impl Link {
    /// The link at one of its capacities, with the JSON fields that say how it was brought to units.
    /// Any rounding is remarked on. With `proportions`, the demands need no unit.
    pub fn at(
        &self,
        capacity: f64,
        proportions: bool,
        answers: &mut Answers,
    ) -> Result<(InUnits, Value)> {
        let real = self.capacity.has_unit;
        let demands = if proportions { self.classes[0][1].has_unit } else { real };
        let alike = |[rate, demand]: &[Amount; 2]| {
            rate.has_unit == real && (demand.has_unit == demands || demand.value == 0.0)
        };
        ensure!(
            self.classes.iter().all(alike),
            "give the capacity, rates and demands all as bare bandwidth units, or all as rates like 500kbit"
        );
        let largest =
            self.classes.iter().map(|[_, demand]| demand.value).fold(f64::MIN_POSITIVE, f64::max);
        let demand = |demand: f64| if proportions { demand / largest * capacity } else { demand };
        let classes: Vec<(f64, f64)> =
            self.classes.iter().map(|[rate, given]| (rate.value, demand(given.value))).collect();
        let slowest = classes.iter().map(|&(rate, _)| rate).fold(capacity, f64::min);
        let too_fine = slowest > 0.0 && capacity / slowest > f64::from(MAX_UNITS);
        ensure!(
            !too_fine,
            "the capacity is past the limit of 10 million times the slowest class's rate"
        );
        let system = in_units(capacity, &classes, UNITS)?;
        let mut rounding = Vec::<Value>::new();
        for &(given, used) in &system.rounded {
            rounding.push(json!({ "given": given, "used": used }));
            let error = number((used / given - 1.0) * 100.0);
            let [given, unit] = [given, system.unit].map(|amount| self.show(amount));
            answers.remark(format!(
                "{given} is rounded by {error}% to a whole number of units of {unit}."
            ));
        }
        let rates: Vec<f64> = classes.iter().map(|&(rate, _)| rate).collect();
        let fields = json!({ "capacity": capacity, "rates": rates, "in_bps": real, "unit": system.unit, "rounding": rounding });
        Ok((system, fields))
    }

    fn show(&self, amount: f64) -> String {
        if self.capacity.has_unit { bits(amount).to_string() } else { number(amount) }
    }

    /// The first name if amounts are bare, and the second if they are rates.
    pub fn column(&self, names: [&'static str; 2]) -> &'static str {
        names[usize::from(self.capacity.has_unit)]
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let link = &arguments.link;
    let [capacity_column, rate_column, throughput_column] =
        [["capacity", "capacity_bps"], ["rate", "rate_bps"], ["throughput", "throughput_bps"]]
            .map(|names| link.column(names));
    let mut answers = Answers::default();
    let points = combinations([Some(&link.capacity), arguments.load.as_ref()])?;
    for [capacity, load] in with_progress(points) {
        let capacity = capacity.unwrap_or_default();
        let (InUnits { link: system, unit, .. }, mut object) =
            link.at(capacity, load.is_some(), &mut answers)?;
        let system = load.map_or(Ok(system.clone()), |load| system.at_load(load))?;
        let blocking = system.blocking();
        let (units, loss) = system.elastic().map(|all| (all.throughput, all.loss)).unzip();
        let throughput: Option<Vec<f64>> =
            units.map(|units| units.iter().map(|units| units * unit).collect());

        let mut table = Table::new(&["class rate", "blocking", "throughput"]);
        let mut inputs = vec![(capacity_column, capacity)];
        inputs.extend(load.map(|load| ("load", load)));
        for (at, [rate, _]) in link.classes.iter().enumerate() {
            let own = throughput.as_ref().map(|all| all[at]);
            let shown = or_dash(own.map(|own| link.show(own)));
            table.row(&[&link.show(rate.value), &number(blocking[at]), &shown]);
            let results =
                [("blocking", Some(blocking[at])), (throughput_column, own), ("loss", loss)];
            answers.sheet.push_line(&inputs, (rate_column, rate.value), &results);
        }
        let shown_loss = or_dash(loss.map(number));
        answers.instead =
            Some(format!("{table}\nload  {}\nloss  {shown_loss}\n", number(system.load())));
        answers.remark("Blocking is for flows that need their whole rate; throughput and loss are for elastic flows.");
        let reason = answers.note(loss.is_none().then_some(OVERLOADED));
        object["load"] = json!(system.load());
        object["blocking"] = json!(blocking);
        object["throughput"] = json!(throughput);
        object["loss"] = json!(loss);
        object["reason"] = json!(reason);
        answers.json.push(object);
    }
    let (heading, column) = match arguments.show.as_str() {
        "blocking" => ("Blocking by class", "blocking"),
        "loss" => ("Loss of elastic traffic", "loss"),
        _ => ("Flow throughput by class", throughput_column),
    };
    let chart = Chart { heading, y_label: &arguments.show, columns: &[column] };
    arguments.output.emit(answers, &chart, out)
}
