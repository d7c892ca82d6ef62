//! `sapor plan overflow`.

use std::io::Write;

use anyhow::{Result, ensure};
use sapor_core::config::MAX_LINKS;
use sapor_plan::model::{Erlangs, overflow};
use serde_json::{Value, json};

use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{Sweep, sweep_of};
use crate::cli::values;

#[derive(clap::Args)]
pub struct Arguments {
    /// The offered traffic *
    #[arg(long, value_name = "A", value_parser = sweep_of(values::number))]
    erlangs: Sweep,
    /// Each link's fixed budget, in the order that they are tried, like 20,30,50
    #[arg(long, required = true, value_delimiter = ',', value_name = "N,N...")]
    tokens: Vec<u32>,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    ensure!(arguments.tokens.len() <= MAX_LINKS, "the limit is {MAX_LINKS} links");
    let mut answers = Answers::default();
    for erlangs in with_progress(arguments.erlangs.values.clone()) {
        let stages = overflow::hunt(Erlangs::new(erlangs)?, &arguments.tokens)?;
        let mut links = Vec::<Value>::new();
        for ((number, stage), &tokens) in (1..).zip(stages).zip(&arguments.tokens) {
            let results = [
                ("tokens", tokens.into()),
                ("offered", stage.offered),
                ("carried", stage.carried),
                ("blocking", stage.past),
                ("mean", stage.overflow.mean),
                ("variance", stage.overflow.variance),
                ("peakedness", stage.overflow.peakedness()),
            ];
            let figures = results.map(|(name, value)| (name, Some(value)));
            answers.sheet.push_line(&[("erlangs", erlangs)], ("link", number.into()), &figures);
            let mut link: Value = results.into_iter().collect();
            link["tokens"] = tokens.into();
            links.push(link);
        }
        answers.json.push(json!({ "erlangs": erlangs, "links": links }));
        answers.remark("blocking is the share of all flows that get past the link; mean and variance are of that overflow.");
    }
    let chart =
        Chart { heading: "Ordered hunting", y_label: "erlangs carried", columns: &["carried"] };
    arguments.output.emit(answers, &chart, out)
}
