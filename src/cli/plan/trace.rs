//! The arguments that name a capture or a trace.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sapor_plan::capture::Input;
use sapor_plan::capture::trace::{Decimal, Gaps, Layout, Unit, Values, Wanted};
use sapor_plan::planner::arrivals::Source;

use crate::cli::values;

#[derive(clap::Args)]
pub struct Trace {
    /// A capture, or text with a row for each slot; - for standard input
    #[arg(value_name = "FILE")]
    pub path: PathBuf,
    /// The length of a slot, like 10ms [default: by the rows' times]
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    pub slot: Option<Duration>,
    /// The text has a row for each packet, with its time in seconds
    #[arg(long)]
    times: bool,
    /// The text's column to read, by name or number
    #[arg(long)]
    column: Option<String>,
    /// What the column's numbers count, like Mbit/s, B/s, bytes or packets [default: by its heading or its cells]
    #[arg(long, conflicts_with = "times")]
    unit: Option<Unit>,
    /// The text's decimal mark, if the numbers leave it in doubt
    #[arg(long, value_parser = values::choice(&[("point", Decimal::Point), ("comma", Decimal::Comma)]), value_name = "MARK")]
    decimal: Option<Decimal>,
    /// Whether the column has each slot's own amount, or a counter such as SNMP's [default: by its heading]
    #[arg(long, value_parser = values::choice(&[("amounts", Values::Amounts), ("counter", Values::Counter)]), conflicts_with = "times")]
    values: Option<Values>,
    /// Whether missing rows are slots in which nothing arrived, or time to leave out
    #[arg(long, value_parser = values::choice(&[("empty", Gaps::Empty), ("skip", Gaps::Skip)]), conflicts_with = "times")]
    gaps: Option<Gaps>,
}

impl Trace {
    pub fn open(&self, wanted: Wanted) -> Result<Source> {
        let Self { decimal, times, values, gaps, unit, slot, .. } = *self;
        let layout =
            Layout { column: self.column.clone(), decimal, times, values, gaps, unit, slot };
        Source::new(Input::open(&self.path)?, &layout, wanted)
    }
}
