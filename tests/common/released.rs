//! The lists in `tests/released/` of what a release offered.
#![allow(missing_docs)]

use serde_json::Value;

/// The lines of a list, each as what comes before its last `: `, and the words after that.
pub fn entries(list: &str) -> Vec<(&str, Vec<&str>)> {
    let lines = list.lines().skip(1).map(|line| line.rsplit_once(": ").unwrap());
    let entries: Vec<_> = lines.map(|(name, words)| (name, words.split(' ').collect())).collect();
    assert!(!entries.is_empty());
    entries
}

/// Whether a value has a field such as `links.name`: in an array, every item must, and there must be one.
fn has(value: &Value, path: &str) -> bool {
    match (value, path.split_once('.')) {
        (Value::Array(items), _) => !items.is_empty() && items.iter().all(|item| has(item, path)),
        (_, Some((first, rest))) => has(&value[first], rest),
        (_, None) => value.get(path).is_some(),
    }
}

#[track_caller]
pub fn assert_has_fields(command: &str, answer: &Value, fields: &[&str]) {
    let lost: Vec<_> = fields.iter().filter(|field| !has(answer, field)).collect();
    assert!(lost.is_empty(), "`{command}` has lost {lost:?}: {answer:#}");
}

/// For a command that needs a network.
#[track_caller]
pub fn assert_has_released_fields(command: &str, answer: &Value) {
    let all = entries(include_str!("../released/json-on-the-wire.txt"));
    assert_has_fields(command, answer, &all.iter().find(|(name, _)| *name == command).unwrap().1);
}
