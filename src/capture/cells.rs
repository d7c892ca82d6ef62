//! The cells of a line of CSV, in any dialect.

/// A line's cells, without empty ones at the end. A separator between quotes separates nothing.
/// A space stands for any run of spaces and tabs.
pub(super) fn cells(line: &str, separator: Option<char>) -> Vec<&str> {
    let mut quoted = false;
    let splits = |c: char| {
        quoted ^= c == '"';
        !quoted && (Some(c) == separator || (c == '\t' && separator == Some(' ')))
    };
    let cells = line.split(splits).filter(|cell| separator != Some(' ') || !cell.is_empty());
    let mut cells: Vec<&str> = cells.map(|cell| cell.trim().trim_matches('"').trim()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}
