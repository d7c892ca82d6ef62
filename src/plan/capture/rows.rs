//! Rows of CSV in any dialect, and their cells.

use std::io::Read;

use csv::{ByteRecord, Reader, ReaderBuilder, Terminator};

/// The surest first.
pub(super) const SEPARATORS: [u8; 5] = *b"\t;|, ";

/// Its rows may have any number of cells.
pub(super) fn reader<R: Read>(input: R, separator: u8) -> Reader<R> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).terminator(Terminator::Any(b'\n'));
    builder.has_headers(false).flexible(true).from_reader(input)
}

/// A row's cells, without empty ones at the end. A run of spaces separates as one does.
pub(super) fn cells(row: &ByteRecord, separator: u8) -> Vec<&str> {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}' | '\u{1a}');
    let cells = row.iter().map(|cell| str::from_utf8(cell).unwrap_or("?").trim_matches(is_padding));
    let mut cells: Vec<&str> = cells.filter(|cell| separator != b' ' || !cell.is_empty()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// Whether a cell is how spreadsheets and scripts write a missing value.
pub(super) fn is_missing(cell: &str) -> bool {
    let is_error = cell.starts_with('#') && cell.ends_with(['!', '?']) && !cell.contains(' ');
    let marks = ["", "-", "?", "na", "n/a", "#n/a", "null", "none", "undefined", "u"];
    is_error || marks.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}
