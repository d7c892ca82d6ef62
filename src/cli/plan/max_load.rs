//! `sapor plan max-load`.

use std::io::Write;

use anyhow::Result;

use super::multirate::Link;
use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{Sweep, combinations, sweep_of};
use crate::cli::values;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    link: Link,
    /// The most that may be lost, like 0.001 or 0.1% *
    #[arg(long, value_name = "L", value_parser = sweep_of(values::share))]
    loss: Sweep,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let link = &arguments.link;
    let mut answers = Answers::default();
    for point in with_progress(combinations([Some(&arguments.loss), Some(&link.capacity)])?) {
        let [loss, capacity] = point.map(Option::unwrap_or_default);
        let (system, mut object) = link.at(capacity, true, &mut answers)?;
        let load = system.link.max_load(loss)?;
        if load == 0.0 {
            answers.remark("A load of 0 means that none will do: flows faster than the link lose more than that.");
        }
        let inputs = [("loss", loss), (link.column(["capacity", "capacity_bps"]), capacity)];
        let traffic = (link.column(["traffic", "traffic_bps"]), Some(load * capacity));
        answers.sheet.push(&inputs, &[("load", Some(load)), traffic]);
        object["loss"] = loss.into();
        object["load"] = load.into();
        object["traffic"] = (load * capacity).into();
        answers.json.push(object);
    }
    let heading = "The highest load that meets a loss target";
    arguments.output.emit(answers, &Chart { heading, y_label: "load", columns: &["load"] }, out)
}
