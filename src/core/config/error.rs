//! What is wrong with a configuration: the file, the line, the cause and a hint.

use std::fmt;
use std::sync::Arc;

use itertools::Itertools;

use super::Override;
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
    pub(crate) cause: String,
    pub(crate) hint: String,
    pub(crate) remedy: Option<Remedy>,
}

/// What mends a fault of the host's, in a form that `init` can make a step of.
#[derive(Clone, Debug)]
pub enum Remedy {
    /// The kernel's, in order, each as `name=value`.
    Settings(Vec<String>),
    Package(&'static str),
    Command(String),
}

impl Problem {
    pub fn new(at: Option<Span>, cause: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { at, cause: cause.into(), hint: hint.into(), remedy: None }
    }

    pub fn with(self, remedy: Remedy) -> Self {
        Self { remedy: Some(remedy), ..self }
    }
}

/// A file's name and decoded text, kept so that later checks can point into it.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: Arc<str>,
    overrides: Vec<Override>,
}

impl Source {
    pub(super) fn new(name: &str, text: String) -> Self {
        Self { name: name.to_owned(), text: text.into(), overrides: Vec::new() }
    }

    /// The same text, to be read with these keys set.
    pub fn with(&self, overrides: &[Override]) -> Self {
        Self { overrides: overrides.to_vec(), ..self.clone() }
    }

    /// Each override with its place, which is past the end of the text.
    pub(super) fn overrides(&self) -> impl Iterator<Item = (Span, &Override)> {
        (self.text.len() + 1..).map(|at| at..at).zip(&self.overrides)
    }

    pub(super) fn override_at(&self, at: &Span) -> Option<&Override> {
        self.overrides.get(at.start.checked_sub(self.text.len() + 1)?)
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

    /// The number of the line that has a byte, and its parts before that byte and from it on.
    pub(super) fn line_at(&self, at: usize) -> (usize, &str, &str) {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(at));
        let start = before.rsplit('\n').next().unwrap_or_default();
        (before.matches('\n').count() + 1, start, after.split('\n').next().unwrap_or_default())
    }

    fn show(&self, Problem { at, cause, hint, .. }: &Problem) -> String {
        let flag = at.as_ref().and_then(|at| self.override_at(at));
        let name = flag.map_or(self.name.clone(), Override::to_string);
        let others = self.overrides.iter().filter(|&other| Some(other) != flag).join(" ");
        let cause = if others.is_empty() { cause } else { &format!("{cause} (with {others})") };
        let [name, cause, hint] = [&name, cause, hint].map(|text| printable(text));
        let Some(at) = at.as_ref().filter(|_| flag.is_none()) else {
            return format!("{name}: {cause}\n hint: {hint}");
        };
        let (line, before, after) = self.line_at(at.start);
        let column = before.chars().count();
        let marked = after[..after.floor_char_boundary(at.len())].chars().count();
        let shown = before.chars().skip(column.saturating_sub(CONTEXT));
        let shown = printable(&String::from_iter(shown.chain(after.chars().take(CONTEXT))));
        let marks = " ".repeat(column.min(CONTEXT)) + &"^".repeat(marked.clamp(1, CONTEXT));
        let place = format!("{name}:{line}:{}", column + 1);
        format!("{place}: {cause}\n{line:>5} | {shown}\n      | {marks}\n hint: {hint}")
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
        let shown = self.problems.iter().take(MAX_SHOWN).map(|problem| self.source.show(problem));
        // An override for every link is wrong in each of them.
        let shown = shown.dedup();
        let more = self.problems.len().saturating_sub(MAX_SHOWN);
        let rest = (more > 0).then(|| format!("and {more} more"));
        f.write_str(&shown.chain(rest).join("\n\n"))
    }
}

impl std::error::Error for Error {}
