//! The numbers of a sweep: a row for each point, with its inputs and then its results.

use std::collections::BTreeSet;

use super::{Plot, Series, Table, number};
use crate::units::Rate;

/// Rows of numbers. A column whose name ends in `_bps` holds rates.
#[derive(Default)]
pub struct Sheet {
    inputs: Vec<&'static str>,
    results: Vec<&'static str>,
    rows: Vec<Vec<Option<f64>>>,
    /// Whether the last input names a line, such as a class or a link, and is never an axis.
    has_lines: bool,
}

fn show(column: &str, value: Option<f64>) -> String {
    match value {
        None => "-".to_owned(),
        Some(bits) if column.ends_with("_bps") => Rate::from_bits_per_second(bits).to_string(),
        Some(value) => number(value),
    }
}

fn title(column: &str) -> &str {
    column.trim_end_matches("_bps")
}

impl Sheet {
    /// Adds a row. Every row has the same columns.
    pub fn push(
        &mut self,
        inputs: &[(&'static str, f64)],
        results: &[(&'static str, Option<f64>)],
    ) {
        self.inputs = inputs.iter().map(|&(name, _)| name).collect();
        self.results = results.iter().map(|&(name, _)| name).collect();
        self.rows.push(
            inputs
                .iter()
                .map(|&(_, value)| Some(value))
                .chain(results.iter().map(|&(_, value)| value))
                .collect(),
        );
    }

    /// Adds a row for one of several things that a point has results for.
    pub fn push_line(
        &mut self,
        inputs: &[(&'static str, f64)],
        line: (&'static str, f64),
        results: &[(&'static str, Option<f64>)],
    ) {
        self.has_lines = true;
        self.push(&[inputs, &[line]].concat(), results);
    }

    fn columns(&self) -> Vec<&'static str> {
        [&self.inputs[..], &self.results].concat()
    }

    /// For a person.
    pub fn table(&self) -> Table {
        let columns = self.columns();
        let mut table = Table::new(&columns.iter().map(|column| title(column)).collect::<Vec<_>>());
        for row in &self.rows {
            table.push(
                columns.iter().zip(row).map(|(column, &value)| show(column, value)).collect(),
            );
        }
        table
    }

    /// With every digit. No cell holds anyone's text, so none needs quoting.
    pub fn csv(&self) -> String {
        let cell = |value: &Option<f64>| {
            value
                .map(|value| format!("{value:?}").trim_end_matches(".0").to_owned())
                .unwrap_or_default()
        };
        let rows = self.rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(","));
        std::iter::once(self.columns().join(",")).chain(rows).map(|line| line + "\n").collect()
    }

    /// Draws the results named `shown` against the input that takes the most values, with a line for
    /// each value of the other inputs. There is nothing to draw unless some input varies.
    pub fn plot(
        &self,
        heading: &str,
        y_label: &str,
        shown: &[&str],
        logarithmic: bool,
    ) -> Option<Plot> {
        let distinct = |&at: &usize| {
            self.rows.iter().map(|row| row[at].map(f64::to_bits)).collect::<BTreeSet<_>>().len()
        };
        let varying: Vec<usize> = (0..self.inputs.len()).filter(|at| distinct(at) > 1).collect();
        let axes =
            varying.iter().copied().filter(|&at| !self.has_lines || at + 1 < self.inputs.len());
        let x = axes.max_by_key(distinct)?;
        let mut series: Vec<Series> = Vec::new();
        for (at, name) in self
            .columns()
            .into_iter()
            .enumerate()
            .skip(self.inputs.len())
            .filter(|(_, name)| shown.contains(name))
        {
            // A result that the other inputs do not bear on, as cv does not on Erlang B, is drawn once.
            let is_common = self.rows.iter().all(|row| {
                self.rows
                    .iter()
                    .find(|first| first[x] == row[x])
                    .is_some_and(|first| first[at] == row[at])
            });
            for row in &self.rows {
                let others = varying.iter().filter(|&&other| other != x && !is_common);
                let others = others.map(|&other| {
                    format!(
                        "{} {}",
                        title(self.inputs[other]),
                        show(self.inputs[other], row[other])
                    )
                });
                let named = (shown.len() > 1 || is_common).then(|| title(name).to_owned());
                let label = named.into_iter().chain(others).collect::<Vec<_>>().join(", ");
                let place =
                    series.iter().position(|series| series.label == label).unwrap_or_else(|| {
                        series.push(Series { label, points: Vec::new() });
                        series.len() - 1
                    });
                series[place].points.extend(row[x].zip(row[at]));
            }
        }
        let (x_label, y_is_rate) = (
            title(self.inputs[x]).replace('_', " "),
            shown.iter().all(|name| name.ends_with("_bps")),
        );
        let axes = [(x_label, self.inputs[x].ends_with("_bps")), (y_label.to_owned(), y_is_rate)];
        let fixed = (0..self.inputs.len()).filter(|at| !varying.contains(at));
        let fixed = fixed.map(|at| {
            format!(
                ", {} {}",
                title(self.inputs[at]).replace('_', " "),
                show(self.inputs[at], self.rows[0][at])
            )
        });
        Some(Plot {
            heading: heading.to_owned() + &fixed.collect::<String>(),
            axes,
            logarithmic,
            series,
        })
    }
}
