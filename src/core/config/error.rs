//! What is wrong with a configuration: the file, the line, the cause and a hint.

use std::fmt;
use std::sync::Arc;

use crate::text;

/// A range of bytes in a [`Source`].
pub type Span = std::ops::Range<usize>;

/// Past this many, problems are only counted: the first few usually cause the rest.
const MAX_SHOWN: usize = 10;
/// Characters of a long line that are shown on each side of the fault.
const CONTEXT: usize = 70;

/// One thing that is wrong.
#[derive(Clone, Debug)]
pub struct Problem {
    pub(super) at: Option<Span>,
    cause: String,
    hint: String,
}

impl Problem {
    pub fn new(at: Option<Span>, cause: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { at, cause: cause.into(), hint: hint.into() }
    }
}

/// A file's name and decoded text, kept so that later checks can point into it.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: Arc<str>,
}

impl Source {
    pub(super) fn new(name: &str, text: String) -> Self {
        Self { name: name.to_owned(), text: text.into() }
    }

    /// Decodes a file's bytes.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let readable = match text::decode(bytes) {
            Ok(text) => return Ok(Self::new(name, text)),
            Err(text::NotText { readable }) => readable,
        };
        let at = Some(readable.len()..readable.len());
        let cause = format!("this line has bytes that are not {}", text::ENCODINGS);
        Err(Self::new(name, readable).refuse(at, cause, "save the file as UTF-8"))
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn error(&self, mut problems: Vec<Problem>) -> Error {
        problems.sort_by_key(|problem| problem.at.as_ref().map_or(usize::MAX, |at| at.start));
        Error { source: self.clone(), problems }
    }

    /// What was read from it, unless there were problems.
    pub(super) fn accept<T>(&self, content: T, problems: Vec<Problem>) -> Result<T, Error> {
        if problems.is_empty() { Ok(content) } else { Err(self.error(problems)) }
    }

    /// An error of one problem.
    pub fn refuse(&self, at: Option<Span>, cause: impl Into<String>, hint: &str) -> Error {
        self.error(vec![Problem::new(at, cause, hint)])
    }

    fn show(&self, problem: &Problem, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = printable(&self.name);
        let cause = printable(&problem.cause);
        if let Some(at) = &problem.at {
            let (before, after) = self.text.split_at(self.text.floor_char_boundary(at.start));
            let line = before.matches('\n').count() + 1;
            let before = before.rsplit('\n').next().unwrap_or_default();
            let after = after.split('\n').next().unwrap_or_default();
            let column = before.chars().count();
            let marked = after[..after.floor_char_boundary(at.len())].chars().count();
            let shown = before.chars().skip(column.saturating_sub(CONTEXT));
            let shown: String = shown.chain(after.chars().take(CONTEXT)).collect();
            writeln!(f, "{name}:{line}:{}: {cause}", column + 1)?;
            writeln!(f, "{line:>5} | {}", printable(&shown))?;
            let indent = " ".repeat(column.min(CONTEXT));
            writeln!(f, "      | {indent}{}", "^".repeat(marked.clamp(1, CONTEXT)))?;
        } else {
            writeln!(f, "{name}: {cause}")?;
        }
        write!(f, " hint: {}", printable(&problem.hint))
    }
}

/// Keeps a file's control characters from reaching the terminal.
fn printable(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "\u{fffd}")
}

/// Everything that was found wrong with a configuration. It prints as a report for a person.
#[derive(Clone, Debug)]
pub struct Error {
    source: Source,
    problems: Vec<Problem>,
}

impl Error {
    /// Each thing that is wrong, to be reported with others.
    pub fn into_problems(self) -> Vec<Problem> {
        self.problems
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, problem) in self.problems.iter().take(MAX_SHOWN).enumerate() {
            if index > 0 {
                f.write_str("\n\n")?;
            }
            self.source.show(problem, f)?;
        }
        match self.problems.len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n\nand {more} more"),
        }
    }
}

impl std::error::Error for Error {}
