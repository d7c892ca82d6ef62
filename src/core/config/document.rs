//! From a text to its top table, for a configuration, a profile or a workload.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::reader::{FILE, Keys, Reader, Table, Value};
use super::{Error, Problem, Source, overrides};

/// Gives what `read` makes of a file, with the problems that it met. It fails only if the file is not TOML.
pub(super) fn read<T>(
    source: &Source,
    keys: &[Keys],
    read: impl FnOnce(&Table<'_>) -> T,
) -> Result<(T, Vec<Problem>), Error> {
    let document = DeTable::parse(source.text());
    let document = document.map_err(|error| source.error(vec![syntax(&error, source)]))?;
    let mut document = Spanned::new(document.span(), DeValue::Table(document.into_inner()));
    overrides::apply(source, keys, &mut document).map_err(|problem| source.error(vec![problem]))?;
    let reader = Reader { keys, problems: Default::default() };
    let content = read(&reader.root(&document));
    Ok((content, reader.problems.take()))
}

/// Reads a file of another kind than a configuration, which has a `version` unless that is the first.
pub fn read_versioned<T>(
    source: &Source,
    keys: &[Keys],
    newest: u32,
    read_root: impl FnOnce(&Table<'_>) -> T,
) -> Result<T, Error> {
    let keys = [&[Keys { heading: FILE, names: &["version"] }], keys].concat();
    let is_newer = |version: &Value<'_>| version.integer(1..=u32::MAX) > Some(newest);
    let (content, problems) = read(source, &keys, |root| {
        if let Some(version) = root.get("version").filter(is_newer) {
            let cause = "this file is in a newer format";
            return Err(source.refuse(Some(version.at()), cause, "upgrade sapor to read it"));
        }
        Ok(read_root(root))
    })?;
    source.accept(content?, problems)
}

fn syntax(error: &toml::de::Error, source: &Source) -> Problem {
    let (_, before, after) = source.line_at(error.span().map_or(0, |at| at.start));
    let line = [before, after].concat();
    let hint = if line.contains(['“', '”', '‘', '’', '„']) {
        "use straight quotes (\"), not a word processor's curly ones"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "this line has a no-break or other special space; type a plain one"
    } else if error.message().contains("duplicate") && line.trim_start().starts_with("[link.") {
        "the [[link]] above has this key already; give it one way or the other"
    } else if error.message().contains("duplicate") {
        "give each key once; start each link with [[link]] and each route with [[route]]"
    } else {
        "the file is TOML: key = \"value\", with text, rates, times and addresses in quotes"
    };
    Problem::new(error.span(), error.message().trim().replace('\n', "; "), hint)
}
