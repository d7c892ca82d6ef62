//! What arrived in each slot, from a column of a text file: CSV of any dialect, columns set apart by spaces, or
//! a monitoring tool's export.

mod column;
mod exports;
mod numbers;
mod series;
mod table;
mod unit;

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Input;
use column::{Cells, Column};
pub use numbers::Decimal;
pub use series::{Gaps, Values};
use series::{Index, Series};
use table::{Grid, Kind};
pub use unit::Unit;

const GIVE_UNIT: &str = "say what they count with --unit, such as bit/s, Mbit/s or B/s for rates, or bytes for each slot's amount";

/// What the user has said about a file.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// The column's name, or its number from one.
    pub column: Option<String>,
    /// The decimal mark.
    pub decimal: Option<Decimal>,
    /// Whether the column holds times of arrival, not amounts.
    pub times: bool,
    pub values: Option<Values>,
    pub gaps: Option<Gaps>,
    pub unit: Option<Unit>,
    pub slot: Option<Duration>,
}

/// What a trace's amounts are wanted in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    Bytes,
    Packets,
    /// Whatever its numbers count.
    Own,
}

/// The numbers of a trace. None is negative or NaN.
pub struct Trace {
    /// In order of time.
    pub values: Vec<f64>,
    /// The length of a slot, if the user or the rows' times give it.
    pub slot: Option<Duration>,
    /// What was odd about the file.
    pub warnings: Vec<String>,
}

/// Reads a trace whose amounts are at most `limit`.
pub fn read(input: Input, layout: &Layout, wanted: Wanted, limit: f64) -> Result<Trace> {
    let name = input.name.clone();
    let text = input.read_text()?;
    let mut trace = parse(&text, layout, wanted, limit).with_context(|| name.clone())?;
    trace.warnings.iter_mut().for_each(|warning| *warning = format!("{name}: {warning}"));
    Ok(trace)
}

fn parse(text: &str, layout: &Layout, wanted: Wanted, limit: f64) -> Result<Trace> {
    ensure!(
        !text.trim_start().starts_with('<'),
        "XML is not read; export CSV, or use `rrdtool fetch`"
    );
    let fetched = exports::rrdtool(text);
    let listed = text.trim_start().starts_with('{').then(|| exports::vnstat(text)).transpose()?;
    let text =
        fetched.as_ref().or(listed.as_ref().map(|(text, _)| text)).map_or(text, String::as_str);
    let table = Grid::find(text, layout.decimal).context(
        "this is neither a capture nor text with a column of numbers, one row for each slot; a number may have a unit like MiB or Mbit/s",
    )?;
    let at = table.column(layout)?;
    let (name, headed) = match (&fetched, &listed) {
        // rrdtool keeps the rate of a counter under that counter's name.
        (Some(_), _) => ("", None),
        (_, Some((_, unit))) => ("", Some(*unit)),
        _ => (table.heading.cell(at), table.unit(at)),
    };
    let named_counter = series::names_counter(name).then_some(Values::Counter);
    let may_be_counter = layout.values.or(named_counter) == Some(Values::Counter) && !layout.times;
    let most = if may_be_counter { series::WRAP_64 } else { limit };
    let column = Column { text, table: &table, at, index: table.index_beside(at, layout) };
    let Cells { values, units, index, mut warnings } = column.read(layout.decimal, most)?;
    if layout.times {
        ensure!(
            units.is_empty() && !values.iter().any(|value| value.is_nan()),
            "the column does not hold times in seconds"
        );
        return Ok(Trace { values, slot: layout.slot, warnings });
    }

    // Bytes are whole, so fractions under that heading are likely a monitor's averages of a second.
    let is_timed = matches!(index, Index::Seconds(_));
    let is_averaged =
        is_timed && wanted == Wanted::Bytes && values.iter().any(|value| value.fract() > 0.0);
    let headed = headed.filter(|&unit| unit != Unit::BYTES || !is_averaged);
    let is_bare = !is_timed && table.heading.cells.is_empty() && !table.shape.contains(&Kind::Text);
    let (values, unit) = in_one_unit(values, &units, layout.unit.or(headed), wanted)?;
    ensure!(
        unit.is_some() || is_bare || wanted != Wanted::Bytes,
        "the file does not say what the numbers of column {} are: {GIVE_UNIT}",
        at + 1
    );
    let is_rate = unit.is_some_and(|unit| unit.is_rate);
    let kind = layout.values.or(named_counter.filter(|_| !is_rate));
    ensure!(
        !is_rate || kind != Some(Values::Counter),
        "a rate is no counter; leave out --values, or correct --unit"
    );

    let series = Series::new(values, index, layout.slot)?;
    if kind.is_none() && !is_rate {
        series.doubt_amounts(layout.column.is_some(), &mut warnings)?;
    }
    let slot = series.slot;
    let mut values = match kind {
        Some(Values::Counter) => series.increases(&mut warnings)?,
        _ => series.amounts(layout.gaps, &mut warnings)?,
    };
    if is_rate {
        let hint = "its numbers are rates, and its rows have no dates: give the length of a --slot";
        let seconds = slot.context(hint)?.as_secs_f64();
        let whole = |amount: f64| if wanted == Wanted::Packets { amount.round() } else { amount };
        values.iter_mut().for_each(|value| *value = whole(*value * seconds));
    }
    ensure!(
        values.iter().all(|&value| value <= limit),
        "more than the limit of {limit:e} arrives in a slot"
    );
    Ok(Trace { values, slot, warnings })
}

/// The numbers in what is wanted, or in so much a second; and their unit, if it is known. `units` are the
/// cells' own, and `usual` is for a cell without one.
fn in_one_unit(
    mut values: Vec<f64>,
    units: &[Option<Unit>],
    usual: Option<Unit>,
    wanted: Wanted,
) -> Result<(Vec<f64>, Option<Unit>)> {
    let Some(first) = units.iter().flatten().next().copied().or(usual) else {
        return Ok((values, None));
    };
    match wanted {
        Wanted::Bytes => ensure!(
            !first.is_packets,
            "the column counts packets, which have no sizes; give --service in packets a slot"
        ),
        Wanted::Packets => ensure!(
            first.is_packets,
            "the column counts bytes or bits, and this needs packets; choose another --column, or correct it with --unit"
        ),
        Wanted::Own if first.is_packets => {}
        Wanted::Own => {
            ensure!(
                !first.is_rate && units.iter().flatten().all(|&unit| unit == first),
                "the column has rates, or several units, so a bare --service has no meaning; give it as a rate, like 10Mbit"
            );
            return Ok((values, Some(first)));
        }
    }
    for (row, value) in values.iter_mut().enumerate().filter(|(_, value)| **value > 0.0) {
        let unit = units.get(row).copied().flatten().or(usual);
        let unit = unit.with_context(|| {
            format!("some numbers have a unit, and others, such as {value}, have none: {GIVE_UNIT}")
        })?;
        ensure!(
            (unit.is_packets, unit.is_rate) == (first.is_packets, first.is_rate),
            "row {} of the data has a unit of another kind than the first",
            row + 1
        );
        *value *= unit.scale;
    }
    Ok((values, Some(first)))
}
