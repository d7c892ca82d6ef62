//! A column of numbers from a text file: CSV of any dialect, or columns set apart by spaces.
//!
//! The file's *shape* is the commonest pattern of numbers and text in its rows. Rows of another shape
//! are titles before the data and a footer after it, and an error within it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Input;
use super::cells::cells;
pub use super::numbers::Decimal;
use super::numbers::{self, is_number};
use super::series::{self, Series};
pub use super::series::{Gaps, Values};
use super::time::unix_nanos;

/// The rows that the layout is judged by.
const SAMPLE: usize = 2000;
const MAX_TITLE_ROWS: usize = 100;
/// With none of these, a line is one cell.
const SEPARATORS: [char; 5] = ['\t', ';', '|', ',', ' '];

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
}

/// The numbers of a trace. None is negative or NaN.
pub struct Trace {
    /// In the file's order.
    pub values: Vec<f64>,
    /// What was odd about the file.
    pub warnings: Vec<String>,
}

fn shape(cells: &[&str]) -> Vec<bool> {
    cells.iter().map(|cell| is_number(cell)).collect()
}

/// Whether a cell is how spreadsheets and scripts write a missing value.
fn is_missing(cell: &str) -> bool {
    let is_error = cell.starts_with('#') && cell.ends_with(['!', '?']) && !cell.contains(' ');
    is_error
        || ["", "-", "?", "na", "n/a", "#n/a", "null", "none"]
            .iter()
            .any(|mark| cell.eq_ignore_ascii_case(mark))
}

fn is_comment(line: &str) -> bool {
    let first = line.trim_start().split([',', ';', '\t']).next().unwrap_or_default();
    ["#", "%", "//"].iter().any(|mark| first.starts_with(mark)) && !is_missing(first.trim_end())
}

fn row(line: &str, separator: Option<char>) -> Vec<&str> {
    if is_comment(line) { Vec::new() } else { cells(line, separator) }
}

struct Table<'a> {
    separator: Option<char>,
    shape: Vec<bool>,
    heading: Vec<&'a str>,
    /// The first rows of data.
    sample: Vec<Vec<&'a str>>,
    /// The position of the first.
    start: usize,
}

impl<'a> Table<'a> {
    /// The lines as they would be with this separator, if some row then has a number.
    fn with(lines: &[&'a str], separator: Option<char>) -> Option<Self> {
        let rows: Vec<Vec<&str>> = lines.iter().map(|line| row(line, separator)).collect();
        let mut shapes = BTreeMap::<Vec<bool>, (usize, usize)>::new();
        for (at, shape) in
            rows.iter().map(|row| shape(row)).enumerate().filter(|(_, shape)| shape.contains(&true))
        {
            let (count, last) = shapes.entry(shape).or_default();
            *count += 1;
            *last = at;
        }
        let (common, _) = shapes.into_iter().max_by_key(|&(_, rank)| rank)?;
        let start = rows.iter().position(|row| shape(row) == common)?;
        let before = lines[..start]
            .iter()
            .map(|line| cells(line.trim_start_matches(['#', '%', '/']), separator));
        let heading = before.rev().find(|row| {
            row.len() == common.len()
                && !row.iter().any(|cell| is_number(cell))
                && !row.iter().all(|cell| is_missing(cell))
        });
        let sample = rows.into_iter().filter(|row| shape(row) == common).collect();
        Some(Self { separator, shape: common, heading: heading.unwrap_or_default(), sample, start })
    }

    /// The reading under which most rows agree. Of equals, one with a heading over several columns
    /// wins, then one with a column that counts up, and then the one that splits by the surest mark.
    fn find(lines: &[&'a str], decimal: Option<Decimal>) -> Option<Self> {
        let separators = SEPARATORS
            .into_iter()
            .filter(|&separator| separator != ',' || decimal != Some(Decimal::Comma));
        let splits = separators.filter_map(|separator| Self::with(lines, Some(separator)));
        let splits =
            splits.filter(|table| table.shape.len() > 1 || !matches!(table.separator, Some(' ')));
        let tables = Self::with(lines, None).into_iter().chain(splits).collect::<Vec<_>>();
        let most = tables.iter().map(|table| table.sample.len()).max()?;
        // A heading or a column that counts up shows a separator even if some rows are faulty.
        let near_most = |table: &Self| {
            let is_shown = table.heading.len() > 1 || (table.shape.len() > 1 && table.counts_up(0));
            table.sample.len() + most / if is_shown { 3 } else { 50 } >= most
        };
        tables.into_iter().filter(near_most).rev().max_by_key(|table| {
            let several = table.shape.len() > 1;
            let numbers = table.shape.iter().filter(|&&number| number).count();
            let sure = several && !matches!(table.separator, Some(',' | ' '));
            (
                sure,
                !table.heading.is_empty() && several,
                several && table.counts_up(0),
                !table.heading.is_empty(),
                numbers,
                table.sample.len(),
            )
        })
    }

    /// Whether a column rises as a slot's number or a time does.
    fn counts_up(&self, column: usize) -> bool {
        let rises = |decimal: Decimal| {
            let values: Option<Vec<f64>> =
                self.sample.iter().map(|row| numbers::read(row[column], decimal)).collect();
            values.is_some_and(|values| values.len() > 2 && values.is_sorted_by(|a, b| a < b))
        };
        rises(Decimal::Point) || rises(Decimal::Comma)
    }

    fn name(&self, column: usize) -> String {
        self.heading.get(column).map(|name| name.to_lowercase()).unwrap_or_default()
    }

    /// Whether a column of numbers says which slot a row is.
    fn is_index(&self, column: usize, layout: &Layout) -> bool {
        let name = self.name(column);
        let may_be_counter =
            series::names_counter(&name) || (column > 0 && layout.values == Some(Values::Counter));
        ["slot", "time", "index"].iter().any(|word| name.starts_with(word))
            || (self.counts_up(column) && !may_be_counter)
    }

    /// The first other column that says which slot a row is, by a number or a date.
    fn index_beside(&self, column: usize, layout: &Layout) -> Option<usize> {
        (0..self.shape.len()).filter(|&at| at != column).find(|&at| match self.shape[at] {
            true => self.is_index(at, layout),
            false => unix_nanos(self.sample[0][at]).is_some(),
        })
    }

    fn column(&self, layout: &Layout) -> Result<usize> {
        let numeric: Vec<usize> = (0..self.shape.len()).filter(|&at| self.shape[at]).collect();
        let label = |&at: &usize| {
            self.heading
                .get(at)
                .map_or(format!("{}", at + 1), |name| format!("{} ({name:?})", at + 1))
        };
        let choices = numeric.iter().take(20).map(label).collect::<Vec<_>>().join(", ");
        if let Some(wanted) = layout.column.as_deref().map(str::trim) {
            let named =
                self.heading.iter().position(|name| name.to_lowercase() == wanted.to_lowercase());
            let chosen = named
                .or_else(|| wanted.parse::<usize>().ok()?.checked_sub(1))
                .filter(|at| numeric.contains(at));
            return chosen.with_context(|| {
                format!("there is no column of numbers {wanted:?}; the choices are {choices}")
            });
        }
        let likely: Vec<usize> = numeric
            .iter()
            .copied()
            .filter(|&at| self.is_index(at, layout) == layout.times)
            .collect();
        match (&numeric[..], &likely[..]) {
            (&[only], _) | (_, &[only]) => Ok(only),
            _ if self.separator == Some(',') && numeric.len() == 2 && self.heading.is_empty() => {
                bail!(
                    "{:?} could be two columns, or one number with a decimal comma: say which with --column 1, --column 2 or --decimal comma",
                    self.sample[0].join(",")
                )
            }
            _ => bail!("several columns could be meant: choose with --column, from {choices}"),
        }
    }
}

/// Reads a trace whose numbers are at most `limit`.
pub fn read(input: Input, layout: &Layout, limit: f64) -> Result<Trace> {
    let name = input.name.clone();
    let text = input.read_text()?;
    let mut trace = parse(&text, layout, limit).with_context(|| name.clone())?;
    trace.warnings.iter_mut().for_each(|warning| *warning = format!("{name}: {warning}"));
    Ok(trace)
}

fn parse(text: &str, layout: &Layout, limit: f64) -> Result<Trace> {
    let first: Vec<&str> =
        text.lines().take(SAMPLE).map(|line| &line[..line.floor_char_boundary(1 << 16)]).collect();
    let table = Table::find(&first, layout.decimal).filter(|table| {
        table.start <= MAX_TITLE_ROWS || first[..table.start].iter().all(|line| is_comment(line))
    });
    let table = table.context(
        "this is neither a capture nor text with a column of numbers, one row for each slot",
    )?;
    let column = table.column(layout)?;
    // What lies between the titles and the first whole row is data with a cell missing or wrong.
    let is_data = |line: &&&str| match &row(line, table.separator)[..] {
        // A row of units may have nothing but dashes.
        cells if cells.iter().all(|&cell| cell == "-") => false,
        cells => {
            cells.iter().all(|cell| is_missing(cell))
                || (cells.len() <= table.shape.len() && cells.iter().any(|cell| is_number(cell)))
        }
    };
    let start = table.start - first[..table.start].iter().rev().take_while(is_data).count();
    let titles: Vec<&str> = first[..start]
        .iter()
        .copied()
        .filter(|line| !row(line, table.separator).is_empty())
        .collect();
    let mut warnings = Vec::new();
    if let [_, .., last] = titles[..] {
        warnings.push(format!(
            "the {} lines up to {} are taken as titles",
            titles.len(),
            excerpt(last)
        ));
    }
    let rows = || {
        (1..)
            .zip(text.lines())
            .skip(start)
            .map(|(number, line)| (number, line, row(line, table.separator)))
            .filter(|(.., row)| !row.is_empty())
    };

    let unquoted_commas =
        table.separator == Some(',') && table.shape.len() > 1 && !text.contains('"');
    let decimal = match layout.decimal.or(unquoted_commas.then_some(Decimal::Point)) {
        Some(decimal) => decimal,
        None => numbers::infer(rows().filter_map(|(.., row)| row.get(column).copied()).filter(|cell| is_number(cell))).map_err(|cell| {
            anyhow!("{cell:?} could have a decimal mark or grouped thousands: say which mark is decimal with --decimal point or --decimal comma")
        })?,
    };
    let named_counter = series::names_counter(&table.name(column)).then_some(Values::Counter);
    let kind = layout.values.or(named_counter).filter(|_| !layout.times);
    let most = if kind == Some(Values::Counter) { series::WRAP_64 } else { limit };
    let index_column = table.index_beside(column, layout);
    let mut index = Vec::new();
    let mut values = Vec::new();
    let mut stray = None;
    let mut strays = 0;
    let mut last_line = 0;
    for (number, line, row) in rows().filter(|(.., row)| *row != table.heading) {
        let is_total = row.iter().any(|cell| {
            ["total", "sum"].iter().any(|word| {
                cell.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
            })
        });
        let lacks_index = table.shape[0] && !is_number(row[0]);
        let whole = !is_total
            && !lacks_index
            && (row.len() == table.shape.len()
                || (row.len() < table.shape.len() && !table.shape[row.len()..].contains(&true)));
        let Some(value) =
            row.get(column).filter(|_| whole).and_then(|cell| numbers::read(cell, decimal))
        else {
            stray = stray.or(Some((number, line)));
            strays += 1;
            continue;
        };
        if let Some((number, line)) = stray {
            bail!(
                "line {number} ({}) lacks a number that the other rows have; write 0 for an empty slot",
                excerpt(line)
            );
        }
        ensure!(
            (0.0..=most).contains(&value),
            "line {number} has {}, and a value must be from 0 to {most:e}",
            excerpt(row[column])
        );
        values.push(value);
        index.extend(index_column.and_then(|at| {
            let cell = row.get(at)?;
            let number =
                numbers::read(cell, Decimal::Point).or_else(|| numbers::read(cell, Decimal::Comma));
            number.or_else(|| Some(unix_nanos(cell)? as f64))
        }));
        last_line = number;
    }
    ensure!(!values.is_empty(), "no row has a number with that decimal mark");
    let footer = stray.map(|(number, line)| {
        format!(
            "line {number} ({}) is not data; it ends the trace (lines left out: {strays})",
            excerpt(line)
        )
    });
    // In a single column, an empty line may be a slot whose value is missing.
    let after_titles =
        first[..start].iter().rposition(|line| !line.trim().is_empty()).map_or(0, |at| at + 1);
    let between = last_line - after_titles - values.len();
    if table.shape.len() == 1 && between > 0 {
        warnings
            .push(format!("empty lines and comments within the data count as no slot: {between}"));
    }
    warnings.extend(footer);
    if layout.times {
        return Ok(Trace { values, warnings });
    } else if kind.is_none() {
        doubt_amounts(&values, layout, &mut warnings)?;
    }
    let is_numbered = index_column
        .is_some_and(|at| ["slot", "index"].iter().any(|word| table.name(at).starts_with(word)));
    let series = Series { values, index, is_numbered };
    let values = match kind {
        Some(Values::Counter) => series.increases(&mut warnings)?,
        _ => series.amounts(layout.gaps, &mut warnings)?,
    };
    ensure!(
        values.iter().all(|&value| value <= limit),
        "the counter rises by more than {limit:e} in a slot"
    );
    Ok(Trace { values, warnings })
}

/// Refuses numbers that are unlikely to be each slot's own amount.
fn doubt_amounts(values: &[f64], layout: &Layout, warnings: &mut Vec<String>) -> Result<()> {
    let advice = "for a counter add --values counter, and if they are each slot's own amount, --values amounts";
    ensure!(
        !series::looks_like_counter(values),
        "the numbers rise and now and then fall back, as a counter does that wraps or is reset: {advice}"
    );
    if values.len() > 20 && values.is_sorted() && values[0] < values[values.len() / 2] {
        let doubt = format!(
            "the numbers only count up, as slots, times or counters do: for packets' times add --times, {advice}"
        );
        ensure!(layout.column.is_some(), doubt);
        warnings.push(doubt);
    }
    Ok(())
}

fn excerpt(line: &str) -> String {
    format!("{:?}", line.chars().take(60).collect::<String>())
}
