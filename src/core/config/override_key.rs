//! A key and its value, as `--set` spells them.

use std::fmt::{self, Display};

/// One key with one value.
#[derive(Clone, Debug, PartialEq)]
pub struct Override {
    /// Like `budget.rule`, `link.fibre.target` or `link[fibre].target`. Of a list of tables it names one by its `name`,
    /// its first `to` or its number, or else all.
    pub key: String,
    /// A number, a boolean, a text with or without quotes, or a list of those in brackets.
    pub value: String,
}

impl Display for Override {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--set {}={}", self.key, self.value)
    }
}

/// The parts of a text between the separators that are outside quotes and brackets.
pub fn split_outside(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quote, mut depth) = (None, 0);
    let parts = text.split(move |letter| {
        match (quote, letter) {
            (Some(open), _) => quote = quote.filter(|_| open != letter),
            (None, '"' | '\'') => quote = Some(letter),
            (None, '[' | '{') => depth += 1,
            (None, ']' | '}') => depth -= 1,
            (None, _) => return letter == separator && depth == 0,
        }
        false
    });
    parts.map(str::trim)
}

/// A text without the quotes around it, if it has any.
pub fn unquoted(text: &str) -> &str {
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(text)
}

impl Override {
    /// The names that lead to its key.
    pub fn path(&self) -> Vec<&str> {
        let parts = split_outside(&self.key, '.').flat_map(|part| {
            let indexed = part.strip_suffix(']').and_then(|part| part.split_once('['));
            indexed.map_or(vec![part], |(list, item)| vec![list, item])
        });
        parts.map(unquoted).collect()
    }
}
