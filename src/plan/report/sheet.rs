//! The numbers of a sweep: a row for each point, with its inputs and then its results.

use itertools::Itertools;
use sapor_core::units::Rate;

use super::{Plot, Series, Table, Values, clock_time, number};

/// Rows of numbers. A column whose name ends in `_bps` holds rates, and one that ends in `_ci95`
/// the intervals of the column before it. `time` holds seconds since 1970.
#[derive(Default)]
pub struct Sheet {
    columns: Vec<String>,
    /// So many of them are inputs.
    inputs: usize,
    rows: Vec<Vec<Option<f64>>>,
    /// Whether the last input names a line, such as a class or a link, and is never an axis.
    has_lines: bool,
    /// If the lines have names, that input is a position in this list.
    names: Vec<String>,
}

fn show(column: &str, value: Option<f64>) -> String {
    match value {
        None => "-".to_owned(),
        Some(bits) if column.ends_with("_bps") => Rate::from_bits_per_second(bits).to_string(),
        Some(seconds) if column == "time" => clock_time(seconds),
        Some(value) => number(value),
    }
}

fn title(column: &str) -> &str {
    column.trim_end_matches("_bps")
}

/// A name's position in a list, to which it is added if it is new.
fn place_of(name: &str, names: &mut Vec<String>) -> usize {
    let place = names.iter().take_while(|known| *known != name).count();
    names.extend((place == names.len()).then(|| name.to_owned()));
    place
}

/// A column's name, and a row's value in it.
type Input = (&'static str, f64);
type Figure<Name> = (Name, Option<f64>);

impl Sheet {
    /// Adds a row. Every row has the same columns.
    pub fn push(&mut self, inputs: &[Input], results: &[Figure<impl ToString>]) {
        self.inputs = inputs.len();
        let inputs = inputs.iter().map(|&(name, value)| (name.to_owned(), Some(value)));
        let results = results.iter().map(|(name, value)| (name.to_string(), *value));
        let (columns, row) = inputs.chain(results).unzip();
        self.columns = columns;
        self.rows.push(row);
    }

    /// Adds a row for one of several things that a point has results for.
    pub fn push_line(&mut self, inputs: &[Input], line: Input, results: &[Figure<impl ToString>]) {
        self.has_lines = true;
        self.push(&[inputs, &[line]].concat(), results);
    }

    /// Adds a row for a line that has a name.
    pub fn push_named(
        &mut self,
        inputs: &[Input],
        line: (&'static str, &str),
        results: &[Figure<impl ToString>],
    ) {
        let (column, name) = line;
        let position = place_of(name, &mut self.names);
        self.push_line(inputs, (column, position as f64), results);
    }

    /// The name that a cell stands for, if it is in the column of names.
    fn name(&self, at: usize, row: &[Option<f64>]) -> Option<&str> {
        let name = self.names.get(row[at]? as usize)?;
        (at + 1 == self.inputs).then_some(name)
    }

    /// An input and its value, for a legend or a title.
    fn caption(&self, at: usize, row: &[Option<f64>]) -> String {
        let column = &self.columns[at];
        let numbered = || format!("{} {}", title(column).replace('_', " "), show(column, row[at]));
        self.name(at, row).map_or_else(numbered, str::to_owned)
    }

    /// For a person.
    pub fn table(&self) -> Table {
        let shown = self.columns.iter().positions(|name| !name.ends_with("_ci95")).collect_vec();
        let mut table = Table::new(&shown.iter().map(|&at| title(&self.columns[at])).collect_vec());
        for row in &self.rows {
            let cell = |&at: &usize| {
                let interval = self.interval(at, row).map(|half| {
                    format!(" ± {}", number(format!("{half:.1e}").parse().unwrap_or(half)))
                });
                let figure = show(&self.columns[at], row[at]) + &interval.unwrap_or_default();
                self.name(at, row).map_or(figure, str::to_owned)
            };
            table.push(shown.iter().map(cell).collect());
        }
        table
    }

    fn interval(&self, at: usize, row: &[Option<f64>]) -> Option<f64> {
        self.columns.get(at + 1).filter(|next| next.ends_with("_ci95")).and_then(|_| row[at + 1])
    }

    /// With every digit.
    pub fn csv(&self) -> String {
        let cell = |at: usize, row: &[Option<f64>]| {
            let figure = |value: f64| match &*self.columns[at] {
                "time" => clock_time(value),
                _ => format!("{value:?}").trim_end_matches(".0").to_owned(),
            };
            self.name(at, row).map(csv_text).or(row[at].map(figure)).unwrap_or_default()
        };
        let rows = self.rows.iter().map(|row| (0..row.len()).map(|at| cell(at, row)).join(","));
        std::iter::once(self.columns.join(",")).chain(rows).map(|line| line + "\n").collect()
    }

    /// Draws the results named `shown` against the input that takes the most values, with a line for
    /// each value of the other inputs. There is nothing to draw unless some input varies.
    ///
    /// Results with intervals are drawn as points. Beside those, the colour follows the inputs, so
    /// that a model's line has the colour of the points that it should pass through.
    pub fn plot(&self, heading: &str, y_label: &str, shown: &[&str]) -> Option<Plot> {
        let Self { columns, rows, .. } = self;
        let distinct = |&at: &usize| rows.iter().unique_by(|row| row[at].map(f64::to_bits)).count();
        let varying: Vec<usize> = (0..self.inputs).filter(|at| distinct(at) > 1).collect();
        let axes = self.inputs.saturating_sub(self.has_lines.into());
        let x = varying.iter().copied().filter(|&at| at < axes).max_by_key(distinct)?;
        let drawn: Vec<usize> =
            shown.iter().filter_map(|name| columns.iter().rposition(|own| own == name)).collect();
        let has_points = drawn.iter().any(|&at| self.interval(at, &self.rows[0]).is_some());
        let mut series = Vec::<Series>::new();
        let mut colours = Vec::<String>::new();
        for (nth, &at) in drawn.iter().enumerate() {
            // A result that the other inputs do not bear on, as cv does not on Erlang B, is drawn once.
            let agrees = |row: &Vec<Option<f64>>| {
                let first = self.rows.iter().find(|first| first[x] == row[x]);
                first.is_some_and(|first| first[at] == row[at])
            };
            let is_common = !has_points && self.names.is_empty() && self.rows.iter().all(agrees);
            for row in &self.rows {
                let Some(point) = row[x].zip(row[at]) else { continue };
                let others = varying.iter().filter(|&&other| other != x && !is_common);
                let others: Vec<String> = others.map(|&other| self.caption(other, row)).collect();
                let name = if has_points && nth == 0 { "simulated" } else { title(&columns[at]) };
                let name = (drawn.len() > 1 || others.is_empty()).then(|| name.to_owned());
                let label = [name.as_slice(), &others].concat().join(", ");
                let place = series.iter().take_while(|series| series.label != label).count();
                if place == series.len() {
                    let group = if has_points { &others.concat() } else { &label };
                    let (colour, dashed) = (place_of(group, &mut colours), has_points && nth > 1);
                    series.push(Series { label, colour, dashed, ..Series::default() });
                }
                series[place].points.push(point);
                series[place].intervals.extend(self.interval(at, row));
            }
        }
        let x_label = title(&columns[x]).replace('_', " ");
        let y_is_rate = shown.iter().all(|name| name.ends_with("_bps"));
        let axes = [(x_label, columns[x].ends_with("_bps")), (y_label.to_owned(), y_is_rate)]
            .map(|(label, is_rate)| (label, if is_rate { Values::Rates } else { Values::Numbers }));
        let fixed = (0..self.inputs)
            .filter(|at| !varying.contains(at))
            .map(|at| format!(", {}", self.caption(at, &self.rows[0])));
        let heading = heading.to_owned() + &fixed.collect::<String>();
        Some(Plot { heading, axes, logarithmic: false, series })
    }
}

/// Someone's text as a CSV cell that no spreadsheet takes for a formula.
pub fn csv_text(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', '"', ';']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}
