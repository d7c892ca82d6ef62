//! Tables for a terminal.

use std::fmt;
use std::ops::Range;

use unicode_width::UnicodeWidthStr;

/// Rows under a heading. The first column is set to the left, and the others to the right.
#[derive(Default)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(heading: &[&str]) -> Self {
        Self(vec![heading.iter().map(|&title| title.to_owned()).collect()])
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.push(cells.iter().map(ToString::to_string).collect());
    }

    /// Adds a row whose cells come with their titles. The first such row gives the heading.
    pub fn record(&mut self, cells: &[(&str, &dyn fmt::Display)]) {
        if self.0.is_empty() {
            self.push(cells.iter().map(|&(title, _)| title.to_owned()).collect());
        }
        self.push(cells.iter().map(|(_, cell)| cell.to_string()).collect());
    }

    pub fn push(&mut self, cells: Vec<String>) {
        self.0.push(cells);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        aligned(self.0.iter(), 1..usize::MAX).try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// The rows as lines, in columns that are just wide enough. Those in `right` are set to the right.
/// It goes through the rows twice and keeps none, as there may be a million.
pub fn aligned(
    rows: impl Iterator<Item = impl AsRef<[String]>> + Clone,
    right: Range<usize>,
) -> impl Iterator<Item = String> {
    let mut widths = Vec::new();
    for row in rows.clone() {
        widths.resize(widths.len().max(row.as_ref().len()), 0);
        for (width, cell) in widths.iter_mut().zip(row.as_ref()) {
            *width = cell.width().max(*width);
        }
    }
    rows.map(move |row| {
        let mut line = String::new();
        for (column, (cell, width)) in row.as_ref().iter().zip(&widths).enumerate() {
            let spare = " ".repeat(width - cell.width());
            let is_right = right.contains(&column);
            line.extend(if is_right { [&*spare, cell, "  "] } else { [&**cell, &spare, "  "] });
        }
        line.trim_end().to_owned()
    })
}
