//! From a file's lines to the fields of its records: rows under a heading, or JSON objects.

use std::io::{BufRead, ErrorKind, Read};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use super::fields::{Field, Row};
use crate::capture::cells::cells;

/// No record comes near. JSON may be all on one line, so it is read in pieces.
const MAX_RECORD_BYTES: usize = 1 << 20;

type Each<'a> = dyn FnMut(&Row<'_>) -> Result<()> + 'a;

/// A heading's separator, and what each of its columns holds.
struct Heading(char, Vec<Option<Field>>);

impl Heading {
    fn of(line: &str) -> Option<Self> {
        let line = line.trim_start_matches('\u{feff}');
        let line =
            line.strip_prefix("#fields").map_or(line, |names| names.get(1..).unwrap_or_default());
        ['\t', ',', ';', '|', ' '].into_iter().find_map(|separator| {
            let fields: Vec<Option<Field>> =
                cells(line, Some(separator)).into_iter().map(Field::named).collect();
            let has = |field: Field| fields.contains(&Some(field));
            (has(Field::Start) && has(Field::Source) && has(Field::Destination))
                .then_some(Self(separator, fields))
        })
    }
}

fn is_json(text: &str) -> bool {
    text.trim_start_matches(|c: char| c.is_whitespace() || "\u{feff}[".contains(c)).starts_with('{')
}

/// Whether a file that begins so holds flow records.
pub(in crate::capture) fn looks_like(start: &str) -> bool {
    let names_address = || start.split('"').any(|word| Field::named(word) == Some(Field::Source));
    (is_json(start) && names_address()) || start.lines().any(|line| Heading::of(line).is_some())
}

/// Gives every record to `each`. If the file ends within one, it gives that line's number.
pub(super) fn read(mut input: impl BufRead, each: &mut Each<'_>) -> Result<Option<u64>> {
    let mut rows = Rows::default();
    let mut objects: Option<Objects> = None;
    let mut is_known = false;
    let mut piece = Vec::new();
    let mut line = 1;
    loop {
        piece.clear();
        match input.by_ref().take(MAX_RECORD_BYTES as u64).read_until(b'\n', &mut piece) {
            Ok(0) => return Ok(objects.is_some_and(|objects| objects.depth > 0).then_some(line)),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Some(line)),
            Err(error) => return Err(error.into()),
        }
        let text = String::from_utf8_lossy(&piece);
        if !is_known
            && !text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}[".contains(c)).is_empty()
        {
            is_known = true;
            objects = is_json(&text).then(Objects::default);
        }
        let is_whole = piece.ends_with(b"\n");
        let outcome = match &mut objects {
            Some(objects) => objects.take(&piece, each),
            None if piece.len() == MAX_RECORD_BYTES => {
                bail!("line {line} is longer than the limit of 1 MiB")
            }
            None => match rows.take(text.trim_end_matches(['\r', '\n', '\u{1a}']), each) {
                Ok(false) if !is_whole => return Ok(Some(line)),
                Ok(false) => bail!("line {line} has fewer fields than its heading"),
                outcome => outcome.map(drop),
            },
        };
        outcome.with_context(|| format!("line {line}"))?;
        line += u64::from(is_whole);
    }
}

/// The heading that rows now follow. There is none among titles, or in nfdump's summary.
#[derive(Default)]
struct Rows(Option<Heading>);

impl Rows {
    /// Says whether the line was whole.
    fn take(&mut self, line: &str, each: &mut Each<'_>) -> Result<bool> {
        // A record begins with its time, so few lines need a closer look.
        let is_plain = line.starts_with(|c: char| c.is_ascii_digit());
        if let Some(heading) = (!is_plain).then(|| Heading::of(line)).flatten() {
            self.0 = Some(heading);
            return Ok(true);
        }
        let Some(Heading(separator, fields)) = &self.0 else { return Ok(true) };
        let cells = cells(line, Some(*separator));
        match cells.first() {
            _ if cells.iter().any(|cell| ["Summary", "No matching flows"].contains(cell)) => {
                self.0 = None
            }
            Some(first) if !first.starts_with('#') => {
                if fields.iter().skip(cells.len()).any(Option::is_some) {
                    return Ok(false);
                }
                each(
                    &fields
                        .iter()
                        .zip(cells)
                        .filter_map(|(&field, cell)| Some((field?, cell)))
                        .collect(),
                )?;
            }
            _ => {}
        }
        Ok(true)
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
    fn take(&mut self, piece: &[u8], each: &mut Each<'_>) -> Result<()> {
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
                give(&String::from_utf8_lossy(&self.text), each)?;
                self.text.clear();
            }
        }
        ensure!(self.text.len() <= MAX_RECORD_BYTES, "a record is longer than the limit of 1 MiB");
        Ok(())
    }
}

fn give(object: &str, each: &mut Each<'_>) -> Result<()> {
    let object: Map<String, Value> =
        serde_json::from_str(object).context("the object that ends here is not JSON")?;
    let fields = object.into_iter().filter_map(|(name, value)| {
        let text = match value {
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        };
        Some((Field::named(&name)?, text))
    });
    let fields: Vec<(Field, String)> = fields.collect();
    each(&fields.iter().map(|(field, text)| (*field, text.trim())).collect())
}
