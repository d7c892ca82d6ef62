//! Tables for a terminal.

use std::fmt;
use std::ops::Range;

use unicode_width::UnicodeWidthStr;

/// Rows under a heading. The first column is set to the left, and the others to the right.
#[derive(Default)]
pub struct Table(Vec<Vec<String>>);

/// The widths of columns, and which are set to the right.
pub struct Columns {
    widths: Vec<usize>,
    right: Range<usize>,
}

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

    pub(super) fn push(&mut self, cells: Vec<String>) {
        self.0.push(cells);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = Columns::fitting(&self.0).right_aligned(1..usize::MAX);
        self.0.iter().try_for_each(|row| writeln!(f, "{}", columns.set(row)))
    }
}

impl Columns {
    /// Columns just wide enough for these rows.
    pub fn fitting<C: AsRef<str>>(rows: impl IntoIterator<Item = impl AsRef<[C]>>) -> Self {
        let mut widths = Vec::new();
        for row in rows {
            widths.resize(widths.len().max(row.as_ref().len()), 0);
            for (width, cell) in widths.iter_mut().zip(row.as_ref()) {
                *width = cell.as_ref().width().max(*width);
            }
        }
        Self { widths, right: 0..0 }
    }

    pub fn right_aligned(self, right: Range<usize>) -> Self {
        Self { right, ..self }
    }

    /// A row's line.
    pub fn set(&self, cells: &[impl AsRef<str>]) -> String {
        let mut line = String::new();
        for (column, (cell, width)) in cells.iter().zip(&self.widths).enumerate() {
            let spare = width.saturating_sub(cell.as_ref().width());
            let before = if self.right.contains(&column) { spare } else { 0 };
            line.extend(std::iter::repeat_n(' ', before));
            line += cell.as_ref();
            line.extend(std::iter::repeat_n(' ', spare - before + 2));
        }
        line.truncate(line.trim_end().len());
        line
    }
}
