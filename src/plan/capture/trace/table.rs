//! The layout of a text with columns: its separator, its heading, and where its data begin.
//!
//! A file's *shape* is the commonest pattern of numbers, dates and text in its rows. Rows of another shape
//! are titles before the data and a footer after it, and an error within it.

use std::collections::BTreeMap;
use std::io::Cursor;

use anyhow::{Context, Result, bail};
use itertools::Itertools;

use super::numbers::{self, Decimal, is_number};
use super::series::{self, Values};
use super::{Layout, Unit};
use crate::capture::rows::{self, SEPARATORS, is_missing};
use crate::capture::time::{readings, unix_nanos};

/// The rows that the layout is judged by, and the most bytes of them.
const SAMPLE: usize = 2000;
const SAMPLE_BYTES: usize = 2 << 20;
const MAX_TITLE_ROWS: usize = 100;
/// No text has this, so that a line is one cell.
const NO_SEPARATOR: u8 = 0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Text,
    Date,
    Number,
}

impl Kind {
    pub fn of(cell: &str) -> Self {
        let is_date = || {
            cell.starts_with(|c: char| c.is_ascii_digit())
                && (unix_nanos(cell).is_some() || readings(cell).next().is_some())
        };
        if is_number(cell) {
            Self::Number
        } else if is_date() {
            Self::Date
        } else {
            Self::Text
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Row {
    /// The number of its last line.
    pub line: usize,
    pub cells: Vec<String>,
    pub is_comment: bool,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    fn shape(&self) -> Vec<Kind> {
        self.cells.iter().filter(|_| !self.is_comment).map(|cell| Kind::of(cell)).collect()
    }
}

fn is_comment(line: &str) -> bool {
    let first = line.trim_start().split([',', ';', '\t']).next().unwrap_or_default();
    ["#", "%", "//"].iter().any(|mark| first.starts_with(mark)) && !is_missing(first.trim_end())
}

/// The rows of a text, but for the empty ones.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> + use<> {
    let mut lines = String::with_capacity(text.len() + 1);
    for line in text.lines() {
        // A quote in a comment opens no cell.
        let line = if is_comment(line) { &line.replace('"', "") } else { line };
        lines.extend([line, "\n"]);
    }
    if separator == b' ' {
        lines = lines.replace('\t', " ");
    }
    let mut reader = rows::reader(Cursor::new(lines), separator);
    let mut record = csv::ByteRecord::new();
    let next = move || {
        reader.read_byte_record(&mut record).ok().filter(|&is_read| is_read)?;
        let mut cells = rows::cells(&record, separator);
        let is_comment = cells.first().is_some_and(|first| is_comment(first));
        if is_comment {
            // It may be the heading.
            cells[0] = cells[0].trim_start_matches(['#', '%', '/', ' ']);
            cells.drain(..usize::from(cells[0].is_empty()));
        }
        let cells = cells.into_iter().map(str::to_owned).collect();
        Some(Row { line: reader.position().line() as usize - 1, cells, is_comment })
    };
    std::iter::from_fn(next).filter(|row| !row.cells.is_empty())
}

pub(super) struct Grid {
    separator: u8,
    pub shape: Vec<Kind>,
    /// The rows before the data, and of those the one that names the columns.
    pub titles: Vec<Row>,
    pub heading: Row,
    /// The first rows that have the shape.
    pub sample: Vec<Row>,
}

impl Grid {
    /// The text as it would be with this separator, if some row then has a number.
    fn with(text: &str, separator: u8) -> Option<Self> {
        let mut titles: Vec<Row> = rows(text, separator).collect();
        let shapes: Vec<Vec<Kind>> = titles.iter().map(Row::shape).collect();
        let mut ranks = BTreeMap::<&[Kind], (usize, usize)>::new();
        for (at, shape) in
            shapes.iter().enumerate().filter(|(_, shape)| shape.contains(&Kind::Number))
        {
            let (count, last) = ranks.entry(shape).or_default();
            (*count, *last) = (*count + 1, at);
        }
        // Titles such as `Step,300` may outnumber the rows that have a date.
        let (shape, _) = ranks
            .into_iter()
            .max_by_key(|&(shape, rank)| (rank.0 > 1 && shape[0] == Kind::Date, rank))?;
        let rest = titles.split_off(shapes.iter().position(|one| one == shape)?);
        let sample = rest.into_iter().zip(&shapes[titles.len()..]).filter(|(_, one)| *one == shape);
        let sample = sample.map(|(row, _)| row).collect();
        let mut table =
            Self { separator, shape: shape.to_vec(), titles, heading: Row::default(), sample };
        while table.titles.last().is_some_and(|row| table.is_faulty_data(row)) {
            table.titles.pop();
        }
        let heading = table.headings().next().cloned();
        Some(Self { heading: heading.unwrap_or_default(), ..table })
    }

    /// Whether a row just before the first whole one is data with a cell missing or wrong.
    fn is_faulty_data(&self, row: &Row) -> bool {
        let cells = || row.cells.iter();
        // A row of units may have nothing but dashes.
        if row.is_comment || cells().all(|cell| cell == "-") {
            return false;
        } else if let Some(column) = self.columns_of(Kind::Date).next() {
            return Kind::of(row.cell(column)) == Kind::Date;
        }
        cells().all(|cell| is_missing(cell))
            || (row.cells.len() <= self.shape.len() && cells().any(|cell| is_number(cell)))
    }

    /// The titles that have a word for each column, from the data upward.
    fn headings(&self) -> impl Iterator<Item = &Row> {
        self.titles.iter().rev().filter(|row| {
            row.cells.len() == self.shape.len()
                && !row.cells.iter().any(|cell| is_number(cell))
                && !row.cells.iter().all(|cell| is_missing(cell))
        })
    }

    /// The reading under which most rows agree. Of equals, one with a heading over several columns
    /// wins, then one with a column that counts up, and then the one that splits by the surest mark.
    pub fn find(text: &str, decimal: Option<Decimal>) -> Option<Self> {
        let length: usize = text.split_inclusive('\n').take(SAMPLE).map(str::len).sum();
        let text = &text[..text.floor_char_boundary(length.min(SAMPLE_BYTES))];
        let separators = SEPARATORS.into_iter().filter(|&separator| {
            separator != b',' || decimal != Some(Decimal::Comma) || text.contains('"')
        });
        let tables = [NO_SEPARATOR]
            .into_iter()
            .chain(separators)
            .filter_map(|separator| Self::with(text, separator));
        let tables: Vec<Self> =
            tables.filter(|table| table.shape.len() > 1 || table.separator != b' ').collect();
        let most = tables.iter().map(|table| table.sample.len()).max()?;
        // A heading or a column that counts up shows a separator even if some rows are faulty.
        let near_most = |table: &Self| {
            let is_shown = table.heading.cells.len() > 1 || table.is_ordered();
            table.sample.len() + most / if is_shown { 3 } else { 50 } >= most
        };
        let best = tables.into_iter().filter(near_most).rev().max_by_key(|table| {
            let several = table.shape.len() > 1;
            let has_heading = !table.heading.cells.is_empty();
            let numbers = table.columns_of(Kind::Number).count();
            let sure = several && !b", ".contains(&table.separator);
            let rows = table.sample.len();
            (sure, has_heading && several, table.is_ordered(), has_heading, numbers, rows)
        });
        best.filter(|table| {
            table.titles.iter().filter(|row| !row.is_comment).count() <= MAX_TITLE_ROWS
        })
    }

    /// The rows of the text from the data on, without comments and repeats of the heading.
    pub fn data(&self, text: &str) -> impl Iterator<Item = Row> {
        let rest = rows(text, self.separator).skip(self.titles.len());
        rest.filter(|row| !row.is_comment && row.cells != self.heading.cells)
    }

    /// Whether commas separate its cells, so that only a quoted number can have one.
    pub fn has_commas(&self) -> bool {
        self.separator == b',' && self.shape.len() > 1
    }

    fn columns_of(&self, kind: Kind) -> impl Iterator<Item = usize> {
        self.shape.iter().positions(move |&own| own == kind)
    }

    fn is_ordered(&self) -> bool {
        self.shape.len() > 1 && (self.shape[0] == Kind::Date || self.counts_up(0))
    }

    /// Whether a column rises as a slot's number or a time does.
    fn counts_up(&self, column: usize) -> bool {
        let rises = |decimal: Decimal| {
            let values: Option<Vec<f64>> =
                self.sample.iter().map(|row| numbers::read(row.cell(column), decimal)).collect();
            values.is_some_and(|values| values.len() > 2 && values.is_sorted_by(|a, b| a < b))
        };
        rises(Decimal::Point) || rises(Decimal::Comma)
    }

    /// What stands over a column: in the heading, and in a row just above that, as over a row of units.
    fn labels(&self, column: usize) -> impl Iterator<Item = &str> {
        let near = self.headings().take(2).filter(|row| row.line + 1 >= self.heading.line);
        near.map(move |row| row.cell(column))
    }

    pub fn is_headed(&self, column: usize, words: &[&str]) -> bool {
        let name = self.heading.cell(column).to_lowercase();
        words.iter().any(|word| name.starts_with(word))
    }

    /// The unit that stands over a column, or else a rate that is a title by itself, as Cacti's label is.
    pub fn unit(&self, column: usize) -> Option<Unit> {
        let cells = self.titles.iter().flat_map(|row| &row.cells);
        let cells = cells.filter(|cell| !self.heading.cells.contains(cell));
        let rates = cells.filter_map(|cell| Unit::named(cell)).filter(|unit| unit.is_rate);
        let own = self.labels(column).find_map(Unit::in_heading);
        own.filter(|own| own.is_rate).or(rates.exactly_one().ok()).or(own)
    }

    /// Whether a column of numbers says which slot a row is.
    fn is_index(&self, column: usize, layout: &Layout) -> bool {
        let may_be_counter = series::names_counter(self.heading.cell(column))
            || (column > 0 && layout.values == Some(Values::Counter));
        let has_unit = self.labels(column).any(|label| Unit::in_heading(label).is_some());
        self.is_headed(column, &["slot", "time", "index"])
            || (self.counts_up(column) && !may_be_counter && !has_unit)
    }

    /// The other column that says which slot a row is: by a date, or else by a number.
    pub fn index_beside(&self, column: usize, layout: &Layout) -> Option<usize> {
        let numbers = self.columns_of(Kind::Number).filter(|&at| self.is_index(at, layout));
        self.columns_of(Kind::Date).chain(numbers).find(|&at| at != column)
    }

    /// The column to read.
    pub fn column(&self, layout: &Layout) -> Result<usize> {
        let numeric: Vec<usize> = self.columns_of(Kind::Number).collect();
        let label = |&at: &usize| match self.heading.cell(at) {
            "" => format!("{}", at + 1),
            name => format!("{} ({name:?})", at + 1),
        };
        let choices = numeric.iter().take(20).map(label).join(", ");
        if let Some(wanted) = layout.column.as_deref().map(str::trim) {
            return self.named(&wanted.to_lowercase()).filter(|at| numeric.contains(at)).with_context(|| {
                format!("there is no column of numbers {wanted:?}, or more than one; the choices are {choices}")
            });
        }
        // Beside dates, a column that counts up is no index but by its heading.
        let is_index = |at: usize| match self.shape.contains(&Kind::Date) && at > 0 {
            true => self.is_headed(at, &["slot", "time", "index"]),
            false => self.is_index(at, layout),
        };
        let likely: Vec<usize> =
            numeric.iter().copied().filter(|&at| is_index(at) == layout.times).collect();
        if let ([only], _) | (_, [only]) = (&numeric[..], &likely[..]) {
            return Ok(*only);
        } else if self.separator == b',' && self.shape.len() == 2 && self.heading.cells.is_empty() {
            let row = self.sample[0].cells.join(",");
            bail!(
                "{row:?} could be two columns, or one number with a decimal comma: say which with --column 1, --column 2 or --decimal comma"
            );
        }
        bail!("several columns could be meant: choose with --column, from {choices}")
    }

    /// The column with this name, or else this number, or else the only one whose name has these words.
    fn named(&self, wanted: &str) -> Option<usize> {
        let only = |fits: &dyn Fn(&str) -> bool| {
            let is_found = |&at: &usize| self.labels(at).any(|name| fits(&name.to_lowercase()));
            (0..self.shape.len()).filter(is_found).exactly_one().ok()
        };
        only(&|name| name == wanted)
            .or_else(|| wanted.parse::<usize>().ok()?.checked_sub(1))
            .or_else(|| only(&|name| format!(" {name} ").contains(&format!(" {wanted} "))))
    }
}
