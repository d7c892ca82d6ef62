//! The results of a sweep: a row for each point, with its inputs and then its results.

use std::collections::HashMap;

use itertools::Itertools;
use sapor_core::units::Rate;
use serde_json::Value;

use super::{Plot, Series, Table, Values, clock_time, number, or_dash};

/// A number, a text, or a number and how it was written. Programs get the number, and people the text.
#[derive(Clone, Default, PartialEq)]
pub struct Cell {
    pub number: Option<f64>,
    pub text: Option<String>,
}

impl From<Option<f64>> for Cell {
    fn from(number: Option<f64>) -> Self {
        Self { number, text: None }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self { number: None, text: Some(text.to_owned()) }
    }
}

/// Cells with the names of their columns.
pub type Row = Vec<(String, Cell)>;

/// A column whose name ends in `_bps` holds rates, and one that ends in `_ci95` the intervals of the column that has the
/// rest of its name. `time` holds seconds since 1970.
#[derive(Default)]
pub struct Sheet {
    columns: Vec<String>,
    places: HashMap<String, usize>,
    /// So many of them are inputs, and so many are inputs or results. The rest are details.
    inputs: usize,
    shown: usize,
    /// A row ends early if it lacks the later columns.
    rows: Vec<Vec<Cell>>,
    /// Whether the last input names a line, such as a class, and is never an axis.
    has_lines: bool,
}

fn show(column: &str, cell: &Cell) -> String {
    let figure = |value: f64| match column {
        "time" => clock_time(value),
        _ if column.ends_with("_bps") => Rate::from_bits_per_second(value).to_string(),
        _ => number(value),
    };
    or_dash(cell.text.clone().or(cell.number.map(figure)))
}

fn title(column: &str) -> &str {
    column.trim_end_matches("_bps")
}

/// A key keeps its spelling.
fn in_words(column: &str) -> String {
    if column.contains('.') { column.to_owned() } else { title(column).replace('_', " ") }
}

/// A name's position in a list, to which it is added if it is new.
pub fn place_of(name: &str, names: &mut Vec<String>) -> usize {
    let place = names.iter().take_while(|known| *known != name).count();
    names.extend((place == names.len()).then(|| name.to_owned()));
    place
}

/// A column's name, and a row's value in it.
type Input = (&'static str, f64);
type Figure<Name> = (Name, Option<f64>);

fn numbers(inputs: &[Input]) -> Row {
    inputs.iter().map(|&(name, value)| (name.to_owned(), Some(value).into())).collect()
}

impl Sheet {
    /// A sheet of these inputs, without results.
    pub fn of_inputs(rows: impl IntoIterator<Item = Row>) -> Self {
        let mut sheet = Self::default();
        rows.into_iter().for_each(|inputs| sheet.push_row(inputs, &[] as &[Figure<&str>]));
        sheet
    }

    /// Adds a row. Every row has the same inputs and results.
    pub fn push_row(&mut self, inputs: Row, results: &[Figure<impl ToString>]) {
        (self.inputs, self.shown) = (inputs.len(), inputs.len() + results.len());
        let results = results.iter().map(|(name, value)| (name.to_string(), (*value).into()));
        let (columns, row): (Vec<String>, _) = inputs.into_iter().chain(results).unzip();
        if self.rows.is_empty() {
            self.places = columns.iter().cloned().zip(0..).collect();
            self.columns = columns;
        }
        self.rows.push(row);
    }

    /// Adds a row whose inputs are numbers.
    pub fn push(&mut self, inputs: &[Input], results: &[Figure<impl ToString>]) {
        self.push_row(numbers(inputs), results);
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
        (column, name): (&'static str, &str),
        results: &[Figure<impl ToString>],
    ) {
        self.push_row([numbers(inputs), vec![(column.to_owned(), name.into())]].concat(), results);
    }

    /// Gives the last row a detail, which only CSV has, unless that is among its inputs or results.
    pub fn detail(&mut self, column: &str, cell: Cell) {
        let at = *self.places.entry(column.to_owned()).or_insert(self.columns.len());
        self.columns.extend((at == self.columns.len()).then(|| column.to_owned()));
        if let Some(row) = self.rows.last_mut().filter(|_| at >= self.shown) {
            row.resize(row.len().max(at + 1), Cell::default());
            row[at] = cell;
        }
    }

    /// The same for each field of an object, after a prefix. Lists are left out.
    pub fn details(&mut self, prefix: &str, object: &Value) {
        for (field, value) in object.as_object().into_iter().flatten() {
            let column = format!("{prefix}{field}");
            match value {
                Value::Array(_) => {}
                Value::Object(parts) if parts.contains_key("ci95") => {
                    self.detail(&column, value["mean"].as_f64().into());
                    self.detail(&format!("{column}_ci95"), value["ci95"].as_f64().into());
                }
                Value::Object(_) => self.details(&format!("{column}_"), value),
                Value::String(text) => self.detail(&column, text.as_str().into()),
                Value::Bool(truth) => self.detail(&column, truth.to_string().as_str().into()),
                // A seed may have more digits than a float.
                Value::Number(whole) if whole.is_u64() => {
                    self.detail(&column, whole.to_string().as_str().into())
                }
                Value::Number(_) | Value::Null => self.detail(&column, value.as_f64().into()),
            }
        }
    }

    /// An input and its value, for a legend or a title. A policy's name or a link's speaks for itself.
    fn caption(&self, at: usize, row: &[Cell]) -> String {
        let (column, cell) = (&self.columns[at], &row[at]);
        match cell.number.is_some() || column.contains('.') {
            true => format!("{} {}", in_words(column), show(column, cell)),
            false => show(column, cell),
        }
    }

    /// For a person.
    pub fn table(&self) -> Table {
        let columns = self.columns[..self.shown].iter();
        let shown = columns.positions(|name| !name.ends_with("_ci95")).collect_vec();
        let mut table = Table::new(&shown.iter().map(|&at| title(&self.columns[at])).collect_vec());
        for row in &self.rows {
            let cell = |&at: &usize| {
                let interval = self.interval(at, row).map(|half| {
                    format!(" ± {}", number(format!("{half:.1e}").parse().unwrap_or(half)))
                });
                show(&self.columns[at], &row[at]) + &interval.unwrap_or_default()
            };
            table.push(shown.iter().map(cell).collect());
        }
        table
    }

    fn interval(&self, at: usize, row: &[Cell]) -> Option<f64> {
        row.get(*self.places.get(&format!("{}_ci95", self.columns[at]))?)?.number
    }

    /// Whether a column has a text that is no number, or shares beside rates, and so is given as it was written.
    fn is_text(&self, at: usize) -> bool {
        let cells = self.rows.iter().filter_map(|row| row.get(at));
        let kinds = cells
            .filter_map(|cell| Some((cell.number.is_some(), cell.text.as_ref()?.ends_with('%'))));
        let kinds = kinds.unique().collect_vec();
        !matches!(kinds[..], [] | [(true, _)])
    }

    /// With every digit.
    pub fn csv(&self) -> String {
        let is_text = (0..self.columns.len()).map(|at| self.is_text(at)).collect_vec();
        let cell = |at: usize, cell: &Cell| {
            let figure = |value: f64| match &*self.columns[at] {
                "time" => clock_time(value),
                _ => format!("{value:?}").trim_end_matches(".0").to_owned(),
            };
            cell.text.as_deref().filter(|_| is_text[at]).map(csv_text).or(cell.number.map(figure))
        };
        let rows = self.rows.iter().map(|row| {
            (0..self.columns.len())
                .map(|at| row.get(at).and_then(|own| cell(at, own)).unwrap_or_default())
                .join(",")
        });
        let heading = self.columns.iter().map(|column| csv_text(column)).join(",");
        std::iter::once(heading).chain(rows).map(|line| line + "\n").collect()
    }

    fn distinct(&self, at: usize) -> usize {
        self.rows.iter().unique_by(|row| (row[at].number.map(f64::to_bits), &row[at].text)).count()
    }

    fn varying(&self) -> Vec<usize> {
        (0..self.inputs).filter(|&at| self.distinct(at) > 1).collect()
    }

    /// Of the inputs that are numbers and vary, the one that takes the most values.
    fn axis(&self) -> Option<usize> {
        let axes = self.inputs.saturating_sub(self.has_lines.into());
        let numbers = self.varying().into_iter().filter(|&at| at < axes && !self.is_text(at));
        numbers.max_by_key(|&at| self.distinct(at))
    }

    /// Whether there is an input to draw results against.
    pub fn has_axis(&self) -> bool {
        self.axis().is_some()
    }

    /// That input with its first and last values, in words.
    pub fn range(&self) -> Option<String> {
        let x = self.axis()?;
        let [from, to] =
            [self.rows.first()?, self.rows.last()?].map(|row| show(&self.columns[x], &row[x]));
        Some(format!("{} from {from} to {to}", in_words(&self.columns[x])))
    }

    /// For each row, the other inputs that vary, which name its line.
    pub fn lines(&self) -> Vec<String> {
        let (x, mut others) = (self.axis(), self.varying());
        others.retain(|&at| Some(at) != x);
        self.rows
            .iter()
            .map(|row| others.iter().map(|&at| self.caption(at, row)).join(", "))
            .collect()
    }

    /// Draws the results named `shown` against the input that takes the most values, with a line for
    /// each value of the other inputs. There is nothing to draw unless some number varies.
    ///
    /// Results with intervals are drawn as points. Beside those, the colour follows the inputs, so
    /// that a model's line has the colour of the points that it should pass through.
    pub fn plot(&self, heading: &str, y_label: &str, shown: &[&str]) -> Option<Plot> {
        let Self { columns, rows, .. } = self;
        let (x, varying, lines) = (self.axis()?, self.varying(), self.lines());
        let drawn = shown.iter().filter_map(|name| self.places.get(*name).copied()).collect_vec();
        let has_points = drawn.iter().any(|&at| self.interval(at, &rows[0]).is_some());
        let has_names = (0..self.inputs).any(|at| self.is_text(at));
        let figure = |row: &[Cell], at: usize| row.get(at)?.number;
        let mut series = Vec::<Series>::new();
        let mut colours = Vec::<String>::new();
        for (nth, &at) in drawn.iter().enumerate() {
            // A result that the other inputs do not bear on, as cv does not on Erlang B, is drawn once.
            let agrees = |row: &Vec<Cell>| {
                let first = rows.iter().find(|first| first[x] == row[x]);
                first.is_some_and(|first| figure(first, at) == figure(row, at))
            };
            let is_common = !has_points && !has_names && rows.iter().all(agrees);
            for (row, line) in rows.iter().zip(&lines) {
                let Some(point) = figure(row, x).zip(figure(row, at)) else { continue };
                let line = Some(line.as_str()).filter(|line| !is_common && !line.is_empty());
                let name = if has_points && nth == 0 { "simulated" } else { title(&columns[at]) };
                let name = (drawn.len() > 1 || line.is_none()).then_some(name);
                let label = name.into_iter().chain(line).join(", ");
                let place = series.iter().take_while(|series| series.label != label).count();
                if place == series.len() {
                    let group = if has_points { line.unwrap_or_default() } else { &label };
                    let (colour, dashed) = (place_of(group, &mut colours), has_points && nth > 1);
                    series.push(Series { label, colour, dashed, ..Series::default() });
                }
                series[place].points.push(point);
                series[place].intervals.extend(self.interval(at, row));
            }
        }
        let is_rate = |row: &Vec<Cell>| show(&columns[x], &row[x]).parse::<Rate>().is_ok();
        let y_is_rate = shown.iter().all(|name| name.ends_with("_bps"));
        let axes =
            [(in_words(&columns[x]), rows.iter().any(is_rate)), (y_label.to_owned(), y_is_rate)]
                .map(|(label, is_rate)| {
                    (label, if is_rate { Values::Rates } else { Values::Numbers })
                });
        let fixed = (0..self.inputs)
            .filter(|at| !varying.contains(at))
            .map(|at| format!(", {}", self.caption(at, &rows[0])));
        let heading = heading.to_owned() + &fixed.collect::<String>();
        Some(Plot { heading, axes, logarithmic: false, series })
    }
}

/// Someone's text as a CSV cell that no spreadsheet takes for a formula.
pub fn csv_text(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', '"', ';', '\t', '\r', '\n']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}
