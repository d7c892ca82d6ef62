//! `sapor plan mutual`.

use std::io::Write;

use anyhow::{Result, bail};
use sapor_plan::model::{Erlangs, mutual};
use serde_json::json;

use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{self, Sweep};
use crate::cli::values;

const COLUMNS: [&str; 3] = ["route_1", "route_2", "overall"];

#[derive(clap::Args)]
pub struct Arguments {
    /// Each route's offered traffic, like 12,6
    #[arg(long, required = true, value_delimiter = ',', value_parser = values::number, value_name = "A,A")]
    erlangs: Vec<f64>,
    /// The fixed budget of each route's own link, like 10,8
    #[arg(long, required = true, value_delimiter = ',', value_name = "N,N")]
    tokens: Vec<u32>,
    /// The tokens that overflow must leave free *
    #[arg(long, default_value = "0", value_name = "N", value_parser = sweep::whole_sweep)]
    reserve: Sweep,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let (&[first, second], Ok(tokens)) =
        (&arguments.erlangs[..], <[u32; 2]>::try_from(&arguments.tokens[..]))
    else {
        bail!("give --erlangs and --tokens two values each, one for each route");
    };
    let offered = [Erlangs::new(first)?, Erlangs::new(second)?];
    let mut answers = Answers::default();
    for reserve in with_progress(arguments.reserve.values.clone()) {
        let blocking = mutual::blocking(offered, tokens, reserve as u32)?;
        let overall =
            (first * blocking[0] + second * blocking[1]) / (first + second).max(f64::MIN_POSITIVE);
        let results: Vec<_> =
            COLUMNS.into_iter().zip([blocking[0], blocking[1], overall].map(Some)).collect();
        answers.sheet.push(&[("reserve", reserve)], &results);
        answers.json.push(json!({
            "erlangs": [first, second], "tokens": tokens, "reserve": reserve as u32,
            "blocking": blocking, "overall": overall,
        }));
        answers.remark("Each figure is the share of flows that neither link takes.");
    }
    let chart = Chart { heading: "Mutual overflow", y_label: "blocking", columns: &COLUMNS };
    arguments.output.emit(answers, &chart, out)
}
