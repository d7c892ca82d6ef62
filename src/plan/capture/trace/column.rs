//! The cells of one column, with their units and their rows' times.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Unit;
use super::numbers::{self, Decimal, is_number};
use super::series::Index;
use super::table::{Grid, Kind, Row};
use crate::capture::rows::is_missing;
use crate::capture::time::{DOUBTFUL_DATES, SECOND, dated, unix_nanos};

/// A number from this on in a column of times counts from 1970. It is the year 2001.
const EARLIEST_SECONDS: f64 = 1e9;

/// The column to read, and the one that says which slot a row is.
pub(super) struct Column<'a> {
    pub text: &'a str,
    pub table: &'a Grid,
    pub at: usize,
    pub index: Option<usize>,
}

/// What a column's cells say.
pub(super) struct Cells {
    /// NaN for a time at which nothing was recorded.
    pub values: Vec<f64>,
    /// Up to the last that has its own.
    pub units: Vec<Option<Unit>>,
    pub index: Index,
    pub warnings: Vec<String>,
}

impl Column<'_> {
    fn quote(&self, line: usize) -> String {
        let text = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        format!("{:?}", text.chars().take(60).collect::<String>())
    }

    fn decimal(&self) -> Result<Decimal> {
        let cells = || self.table.data(self.text).map(|row| row.cell(self.at).to_owned());
        if self.table.has_commas()
            && !(self.text.contains('"') && cells().any(|cell| cell.contains(',')))
        {
            return Ok(Decimal::Point);
        }
        numbers::infer(cells().filter(|cell| is_number(cell))).map_err(|cell| {
            anyhow!("{cell:?} could have a decimal mark or grouped thousands: say which mark is decimal with --decimal point or --decimal comma")
        })
    }

    /// The text of a row's slot number or time, if it has one. A time of day may have a cell to itself.
    fn place(&self, row: &Row) -> Option<String> {
        let at = self.index.filter(|&at| Kind::of(row.cell(at)) == self.table.shape[at])?;
        let (first, second) = (row.cell(at), row.cell(at + 1));
        let joined = second.contains(':').then(|| format!("{first} {second}"));
        Some(joined.filter(|joined| Kind::of(joined) == Kind::Date).unwrap_or(first.to_owned()))
    }

    /// Whether the rows have dates, or times since 1970.
    fn is_timed(&self) -> bool {
        let Some(at) = self.index else { return false };
        let first = numbers::either(self.table.sample[0].cell(at));
        self.table.shape[at] == Kind::Date || first.is_some_and(|number| number >= EARLIEST_SECONDS)
    }

    /// Whether a row has the cells that the others have, and is no total.
    fn is_whole(&self, row: &Row) -> bool {
        let shape = &self.table.shape;
        let is_total = row.cells.iter().any(|cell| {
            ["total", "sum"].iter().any(|word| {
                cell.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
            })
        });
        let lacks_index =
            shape[0] != Kind::Text && self.at > 0 && Kind::of(row.cell(0)) != shape[0];
        !is_total
            && !lacks_index
            && shape.get(row.cells.len()..).is_some_and(|rest| !rest.contains(&Kind::Number))
    }

    /// Each number is at most `most`.
    pub fn read(&self, decimal: Option<Decimal>, most: f64) -> Result<Cells> {
        let decimal = decimal.map_or_else(|| self.decimal(), Ok)?;
        let is_timed = self.is_timed();
        let (mut values, mut units, mut places) = (Vec::new(), Vec::new(), Vec::new());
        let (mut stray, mut strays, mut last_line) = (None, 0, 0);
        for row in self.table.data(self.text) {
            let (cell, line) = (row.cell(self.at), row.line);
            let place = self.place(&row);
            let (number, unit) = numbers::split(cell);
            let value = numbers::read(number, decimal);
            let has_time = is_timed && place.is_some() && row.cells.len() <= self.table.shape.len();
            let value = match has_time {
                true => value.or(is_missing(cell).then_some(f64::NAN)),
                false => value.filter(|_| self.is_whole(&row)),
            };
            if value.is_none() {
                stray = stray.or(Some(line));
                strays += 1;
            }
            if let Some(line) = stray.filter(|_| value.is_some() || has_time) {
                let text = self.quote(line);
                bail!(
                    "line {line} ({text}) lacks a number that the other rows have; write 0 for an empty slot"
                );
            }
            let Some(value) = value else { continue };
            ensure!(
                (0.0..=most).contains(&value) || (has_time && value.is_nan()),
                "line {line} has {:?}, and a value must be from 0 to {most:e}",
                cell.chars().take(60).collect::<String>()
            );
            // A unit may have a cell to itself.
            if let Some(unit) = unit.or_else(|| Unit::named(row.cell(self.at + 1))) {
                units.resize(values.len(), None);
                units.push(Some(unit));
            }
            values.push(value);
            places.extend(place);
            last_line = line;
        }
        ensure!(
            values.iter().any(|value| !value.is_nan()),
            "no row has a number, or none with that decimal mark"
        );
        let has_index = places.len() == values.len();
        let index = if has_index { self.index_of(&places, is_timed)? } else { Index::None };

        let mut warnings = Vec::new();
        let titles: Vec<&Row> = self.table.titles.iter().filter(|row| !row.is_comment).collect();
        if let [_, .., last] = titles[..] {
            let (count, last) = (titles.len(), self.quote(last.line));
            warnings.push(format!("the {count} lines up to {last} are taken as titles"));
        }
        // In a single column, an empty line may be a slot whose value is missing.
        let between = last_line
            .saturating_sub(self.table.titles.last().map_or(0, |row| row.line) + values.len());
        if self.table.shape.len() == 1 && between > 0 {
            warnings.push(format!(
                "empty lines and comments within the data count as no slot: {between}"
            ));
        }
        if let Some(line) = stray {
            let text = self.quote(line);
            warnings.push(format!(
                "line {line} ({text}) is not data; it ends the trace (lines left out: {strays})"
            ));
        }
        Ok(Cells { values, units, index, warnings })
    }

    fn index_of(&self, places: &[String], is_timed: bool) -> Result<Index> {
        let all = |read: &dyn Fn(&str) -> Option<f64>| {
            places.iter().map(|place| read(place)).collect::<Option<Vec<f64>>>()
        };
        if !is_timed {
            let numbers =
                all(&numbers::either).filter(|all| all.iter().all(|number| number.is_finite()));
            let numbers = numbers.context("a slot's number or time is not finite")?;
            let is_numbered =
                self.index.is_some_and(|at| self.table.is_headed(at, &["slot", "index"]));
            return Ok(if is_numbered { Index::Numbers(numbers) } else { Index::Places(numbers) });
        }
        let seconds = |nanos: i64| nanos as f64 / SECOND as f64;
        let plain = |place: &str| {
            unix_nanos(place).or_else(|| unix_nanos(&numbers::either(place)?.to_string()))
        };
        // If days were taken for months, the rows would lie further apart.
        let length =
            |times: &Vec<f64>| times.array_windows().map(|[a, b]| (b - a).abs()).sum::<f64>();
        let in_order = |order: &str| all(&|place| dated(place, order).map(seconds));
        let readings = DOUBTFUL_DATES.into_iter().filter_map(in_order);
        let doubtful = || readings.min_by(|a, b| length(a).total_cmp(&length(b)));
        let times = all(&|place| plain(place).map(seconds)).or_else(doubtful);
        Ok(Index::Seconds(times.context("its times are not all written in one way, like 2026-03-01 10:00:00 or as seconds since 1970")?))
    }
}
