//! From a file's lines to the fields of its records: rows under a heading, or JSON objects.

use std::io::{BufRead, ErrorKind, Read};

use anyhow::{Result, anyhow, bail, ensure};
use serde_json::{Map, Value};

use super::fields::{Field, Row};
use crate::capture::rows::{self, SEPARATORS, is_missing};

/// No record comes near. JSON may be all on one line, so it is read in pieces.
const MAX_RECORD_BYTES: u64 = 1 << 20;
/// What nfdump writes after its rows.
const FOOTERS: [&str; 3] = ["Summary", "No matching flows", "No matched flows"];

/// Takes the number of a record's last line, and its fields or why it has none.
type Each<'a> = dyn FnMut(u64, Result<Row<'_>>) -> Result<()> + 'a;

/// How records are written.
#[derive(Clone, Copy)]
pub(in crate::capture) enum Form {
    /// With this separator.
    Rows(u8),
    Objects,
}

impl Form {
    /// That of a file which begins so, if it holds flow records.
    pub fn of(start: &str) -> Option<Self> {
        if start.trim_start_matches(|c: char| c.is_whitespace() || c == '[').starts_with('{') {
            let names_address =
                start.split('"').any(|word| Field::named(word) == Some(Field::Source));
            return names_address.then_some(Self::Objects);
        }
        let has_heading = |&separator: &u8| {
            let mut rows = rows::reader(start.as_bytes(), separator).into_byte_records().flatten();
            rows.any(|row| heading(&rows::cells(&row, separator)).is_some())
        };
        SEPARATORS.into_iter().find(has_heading).map(Self::Rows)
    }

    /// Gives every record to `each`. If the file ends within one, it gives that line's number.
    pub(super) fn read(self, input: impl BufRead, each: &mut Each<'_>) -> Result<Option<u64>> {
        match self {
            Self::Rows(separator) => read_rows(input, separator, each),
            Self::Objects => read_objects(input, each),
        }
    }
}

/// What each column holds, if these cells are a heading.
fn heading(cells: &[&str]) -> Option<Vec<Option<Field>>> {
    let names = cells.strip_prefix(&["#fields"]).unwrap_or(cells);
    let fields: Vec<Option<Field>> = names.iter().map(|name| Field::named(name)).collect();
    let needed = [Field::Start, Field::Source, Field::Destination];
    needed.iter().all(|&field| fields.contains(&Some(field))).then_some(fields)
}

fn read_rows(input: impl Read, separator: u8, each: &mut Each<'_>) -> Result<Option<u64>> {
    let mut reader = rows::reader(input.take(0), separator);
    let mut row = csv::ByteRecord::new();
    // There are none among titles, or in nfdump's summary.
    let mut columns = None;
    loop {
        let line = reader.position().line();
        reader.get_mut().set_limit(MAX_RECORD_BYTES);
        match reader.read_byte_record(&mut row).map_err(csv::Error::into_kind) {
            Ok(_) if reader.get_ref().limit() == 0 => {
                bail!("the row in line {line} is longer than the limit of 1 MiB")
            }
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(csv::ErrorKind::Io(error)) if error.kind() == ErrorKind::UnexpectedEof => {
                return Ok(Some(line));
            }
            Err(csv::ErrorKind::Io(error)) => return Err(error.into()),
            Err(other) => bail!("line {line}: {other:?}"),
        }
        let is_whole = reader.position().line() > line;
        let line = reader.position().line() - u64::from(is_whole);
        let cells = rows::cells(&row, separator);
        let Some(first) = cells.first() else { continue };
        // A record begins with its time, so few rows need a closer look.
        if !first.starts_with(|c: char| c.is_ascii_digit()) {
            if let Some(fields) = heading(&cells) {
                columns = Some(fields);
                continue;
            } else if cells.iter().any(|cell| FOOTERS.contains(cell)) {
                columns = None;
            }
        }
        let is_comment = first.starts_with('#') && !is_missing(first);
        let Some(columns) = columns.as_ref().filter(|_| !is_comment) else { continue };
        // A cell that is not there may have been empty, but a line has at least its separators.
        let width = if separator == b' ' { cells.len() } else { row.len() };
        if columns.iter().skip(width).all(Option::is_none) {
            let fields =
                columns.iter().zip(cells).filter_map(|(&field, cell)| Some((field?, cell)));
            each(line, Ok(fields.collect()))?;
        } else if is_whole {
            each(line, Err(anyhow!("it has fewer fields than its heading")))?;
        } else {
            return Ok(Some(line));
        }
    }
}

fn read_objects(mut input: impl BufRead, each: &mut Each<'_>) -> Result<Option<u64>> {
    let mut objects = Objects::default();
    let mut piece = Vec::new();
    let mut line = 1;
    loop {
        let begins_line = piece.ends_with(b"\n");
        piece.clear();
        match input.by_ref().take(MAX_RECORD_BYTES).read_until(b'\n', &mut piece) {
            Ok(0) => return Ok((objects.depth > 0).then_some(line)),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Some(line)),
            Err(error) => return Err(error.into()),
        }
        // A writer that was stopped within one record goes on with the next.
        if begins_line && piece[0] == b'{' && std::mem::take(&mut objects).depth > 0 {
            each(line - 1, Err(anyhow!("the object has no end")))?;
        }
        objects.take(&piece, line, each)?;
        line += u64::from(piece.ends_with(b"\n"));
    }
}

/// Finds the outermost objects of a text, whether they are in an array or one on each line.
#[derive(Default)]
struct Objects {
    text: Vec<u8>,
    depth: u32,
    in_string: bool,
    is_escaped: bool,
}

impl Objects {
    fn take(&mut self, piece: &[u8], line: u64, each: &mut Each<'_>) -> Result<()> {
        for &byte in piece {
            if self.depth == 0 && byte != b'{' {
                continue;
            }
            self.text.push(byte);
            match byte {
                _ if std::mem::take(&mut self.is_escaped) => {}
                b'\\' => self.is_escaped = true,
                b'"' => self.in_string = !self.in_string,
                b'{' if !self.in_string => self.depth += 1,
                b'}' if !self.in_string => self.depth -= 1,
                _ => {}
            }
            if self.depth == 0 {
                give(&self.text, line, each)?;
                self.text.clear();
            }
        }
        ensure!(
            self.text.len() as u64 <= MAX_RECORD_BYTES,
            "the record in line {line} is longer than the limit of 1 MiB"
        );
        Ok(())
    }
}

fn give(object: &[u8], line: u64, each: &mut Each<'_>) -> Result<()> {
    let Ok(object) = serde_json::from_slice::<Map<String, Value>>(object) else {
        return each(line, Err(anyhow!("the object that ends here is not JSON")));
    };
    let mut fields: Vec<(Field, String)> = Vec::new();
    for (name, value) in object {
        let Some(field) = Field::named(&name) else { continue };
        let text = match value {
            Value::String(text) if name.starts_with("t_") => with_three_decimals(text),
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        };
        fields.push((field, text));
    }
    each(line, Ok(fields.iter().map(|(field, text)| (*field, text.trim())).collect()))
}

/// nfdump's `t_event`, and before 1.7 all its times, have their milliseconds without leading zeros: `.5` is 5 ms.
fn with_three_decimals(time: String) -> String {
    match time.rsplit_once('.') {
        Some((whole, millis)) if whole.contains(':') => format!("{whole}.{millis:0>3}"),
        _ => time,
    }
}
