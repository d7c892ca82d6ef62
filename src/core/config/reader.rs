//! Typed reading of TOML that remembers where each value stood. After a mistake it goes on with a
//! *stand-in*, usually the default, so that one run reports them all.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use itertools::Itertools;
use toml::Spanned;
use toml::de::DeValue;

use super::{Problem, Span};
use crate::units::{Rate, RateError, Volume};

/// The heading of a file's top level.
pub const FILE: &str = "the file";

/// The name in `known` that `typed` most likely misspells.
pub fn closest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Longer texts misspell no name, and would make the comparison slow.
    let typed = Some(typed).filter(|typed| typed.len() <= 64)?.to_lowercase();
    let distances = known.into_iter().map(|name| (strsim::osa_distance(&typed, name), name));
    let (distance, name) = distances.min_by_key(|&(distance, _)| distance)?;
    (distance <= 1 + typed.len() / 4).then_some(name)
}

/// "Did you mean", or else the whole list.
pub fn suggest(typed: &str, known: &[&str], what: &str) -> String {
    match closest(typed, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("the {what} are: {}", known.join(", ")),
    }
}

/// Keys that a table may have. Those with the same heading add up.
#[derive(Clone, Copy)]
pub struct Keys {
    pub heading: &'static str,
    pub names: &'static [&'static str],
}

/// The reading of one file: the keys of all its tables, and the problems found so far.
pub(super) struct Reader<'a> {
    pub keys: &'a [Keys],
    pub problems: RefCell<Vec<Problem>>,
}

impl<'a> Reader<'a> {
    pub fn root(&'a self, document: &'a Spanned<DeValue<'a>>) -> Table<'a> {
        Value { key: "", value: document, reader: self }.table(Keys { heading: FILE, names: &[] })
    }
}

/// A table whose keys are all known. The default is one that is absent: it has no keys, and misses none.
#[derive(Default)]
pub struct Table<'a> {
    heading: &'static str,
    value: Option<Value<'a>>,
}

impl<'a> Table<'a> {
    /// The keys that it may have.
    pub fn known_keys(&self) -> Vec<&'static str> {
        let all = self.value.iter().flat_map(|value| value.reader.keys);
        let own = all.filter(|keys| keys.heading == self.heading);
        own.flat_map(|keys| keys.names).copied().unique().collect()
    }

    pub fn get(&self, key: &'static str) -> Option<Value<'a>> {
        let table = self.value?;
        Some(Value { key, value: table.value.get_ref().get(key)?, ..table })
    }

    pub(super) fn has(&self, key: &'static str) -> bool {
        self.get(key).is_some()
    }

    /// Where the table starts.
    pub(super) fn start(&self) -> Option<Span> {
        self.value.filter(|_| self.heading != FILE).map(Value::at)
    }

    /// Where a key's value is.
    pub(super) fn at(&self, key: &'static str) -> Option<Span> {
        self.get(key).map(Value::at)
    }

    /// Where each item of a key's list is.
    pub(super) fn items_at(&self, key: &'static str) -> Vec<Span> {
        self.get(key).into_iter().flat_map(Value::items).map(Value::at).collect()
    }

    /// Reads a key that may be left out.
    pub fn optional<T>(&self, key: &'static str, read: impl Convert<'a, T>) -> Option<T> {
        self.get(key).and_then(read)
    }

    /// Reads a key that has a default.
    pub fn or<T>(&self, key: &'static str, default: T, read: impl Convert<'a, T>) -> T {
        self.optional(key, read).unwrap_or(default)
    }

    /// Reads a key that may be left out, or have up to `most` items.
    pub(super) fn list<T>(
        &self,
        key: &'static str,
        most: usize,
        read: impl Convert<'a, T>,
    ) -> Vec<T> {
        self.get(key).and_then(|value| value.list(most, read)).unwrap_or_default()
    }

    /// Reads a table below this one, which may be left out.
    pub(super) fn table<T>(&self, key: &'static str, keys: Keys, read: fn(&Self) -> T) -> T {
        read(&self.get(key).map(|value| value.table(keys)).unwrap_or_default())
    }

    /// Reads a key that must be there. `example` is the text to add if it is not.
    pub fn required<T: Default>(
        &self,
        key: &'static str,
        example: &str,
        read: impl Convert<'a, T>,
    ) -> T {
        self.required_if(key, true, example, read)
    }

    /// Reads a key that must be there in some files.
    pub(super) fn required_if<T: Default>(
        &self,
        key: &'static str,
        is_required: bool,
        example: &str,
        read: impl Convert<'a, T>,
    ) -> T {
        if let Some(table) = self.value.filter(|_| is_required && !self.has(key)) {
            let cause = format!("{} has no `{key}`", self.heading);
            table.record(Problem::new(self.start(), cause, format!("add {example}")));
        }
        self.or(key, T::default(), read)
    }
}

/// Reads a value. If it cannot, it records why, and gives `None`.
pub trait Convert<'a, T>: FnMut(Value<'a>) -> Option<T> {}

impl<'a, T, F: FnMut(Value<'a>) -> Option<T>> Convert<'a, T> for F {}

/// A value and its place.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
    reader: &'a Reader<'a>,
}

impl<'a> Value<'a> {
    pub(super) fn at(self) -> Span {
        self.value.span()
    }

    pub(super) fn record(self, problem: Problem) {
        self.reader.problems.borrow_mut().push(problem);
    }

    pub fn complain(self, cause: impl Into<String>, hint: impl Into<String>) {
        self.record(Problem::new(Some(self.at()), cause, hint));
    }

    pub fn refuse<T>(self, cause: impl Into<String>, hint: impl Into<String>) -> Option<T> {
        self.complain(cause, hint);
        None
    }

    pub fn out_of_range<T>(self, hint: impl Into<String>) -> Option<T> {
        self.refuse(format!("`{}` is out of range", self.key), hint)
    }

    fn wrong_type<T>(self, wanted: &str, example: &str) -> Option<T> {
        let found = self.value.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        let cause = format!("`{}` must be {wanted}, not {article} {found}", self.key);
        self.refuse(cause, format!("write it like {example}"))
    }

    /// The value as a table. It complains of the keys that are not known there.
    pub fn table(self, Keys { heading, .. }: Keys) -> Table<'a> {
        let entries =
            self.value.get_ref().as_table().or_else(|| self.wrong_type("a table", heading));
        let table = Table { heading, value: entries.map(|_| self) };
        let known = table.known_keys();
        for key in entries.into_iter().flat_map(|entries| entries.keys()) {
            let name: &str = key.get_ref();
            if !known.contains(&name) {
                let cause = format!("unknown key `{name}` in {heading}");
                self.record(Problem::new(Some(key.span()), cause, self.advise(name, &known)));
            }
        }
        table
    }

    /// The hint for a key that is not among the `known` ones of its table.
    fn advise(self, name: &str, known: &[&str]) -> String {
        let mut tables = self.reader.keys.iter().filter(|keys| keys.heading != FILE);
        let home = tables.find(|keys| keys.names.contains(&name));
        match home.filter(|_| closest(name, known.iter().copied()).is_none()) {
            Some(keys) => format!("it belongs under {}", keys.heading),
            None => suggest(name, known, "keys here"),
        }
    }

    /// The items of a list. A single value stands for a list of one.
    pub(super) fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }

    /// The items of a list that needs from one to `most`.
    pub(super) fn some_items(self, most: usize) -> Option<Vec<Self>> {
        let items = self.items();
        let key = self.key;
        match items.len() {
            0 => self.refuse(format!("`{key}` is empty"), "give at least one"),
            n if n > most => {
                self.refuse(format!("`{key}` has {n} entries"), format!("the limit is {most}"))
            }
            _ => Some(items),
        }
    }

    /// Reads such a list, and leaves out the items that are wrong.
    pub fn list<T>(self, most: usize, read: impl Convert<'a, T>) -> Option<Vec<T>> {
        Some(self.some_items(most)?.into_iter().filter_map(read).collect())
    }

    /// The value if it is text, with no complaint if it is not.
    pub(super) fn as_text(self) -> Option<&'a str> {
        self.value.get_ref().as_str().map(str::trim)
    }

    /// The value if it is a whole number, with no complaint if it is not.
    pub(super) fn as_integer(self) -> Option<i64> {
        let number = self.value.get_ref().as_integer()?;
        i64::from_str_radix(number.as_str(), number.radix()).ok()
    }

    /// The value if it is true or false, with no complaint if it is not.
    pub(super) fn as_boolean(self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub fn text(self, example: &str) -> Option<&'a str> {
        self.as_text().or_else(|| self.wrong_type("text in quotes", &format!("{example:?}")))
    }

    pub(super) fn boolean(self) -> Option<bool> {
        self.as_boolean()
            .or_else(|| self.wrong_type("true or false", "true or false, without quotes"))
    }

    pub fn integer<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        if !self.value.get_ref().is_integer() {
            return self.wrong_type("a whole number", "2, without quotes");
        }
        let value = self.as_integer().and_then(|number| number.try_into().ok());
        let hint = format!("give a number from {} to {}", range.start(), range.end());
        value.filter(|value| range.contains(value)).or_else(|| self.out_of_range(hint))
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        let text = self.text(names[0])?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let cause = format!("`{}` cannot be {text:?}", self.key);
        chosen.map(|one| one.1).or_else(|| self.refuse(cause, suggest(text, &names, "choices")))
    }

    pub fn number(self, least: f64, most: f64) -> Option<f64> {
        let number = match self.value.get_ref() {
            DeValue::Integer(_) => self.as_integer().map(|whole| whole as f64),
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => return self.wrong_type("a number", "2.5, without quotes"),
        };
        let number = number.filter(|number| (least..=most).contains(number));
        number.or_else(|| self.out_of_range(format!("give a number from {least:e} to {most:e}")))
    }

    pub(super) fn rate_or_zero(self) -> Option<Rate> {
        if self.as_text() == Some("0") || self.as_integer() == Some(0) {
            return Some(Rate::default());
        }
        self.text("100Mbit")?
            .parse()
            .map_or_else(|RateError { cause, hint }| self.refuse(cause, hint), Some)
    }

    /// A rate of at least one bit a second.
    pub fn rate(self) -> Option<Rate> {
        let rate = Some(self.rate_or_zero()?).filter(|rate| rate.bits_per_second() >= 1.0);
        rate.or_else(|| self.refuse(format!("`{}` is zero", self.key), "give at least 1 bit/s"))
    }

    pub fn volume(self) -> Option<Volume> {
        let text = self.text("50GB")?;
        Volume::parse(text).or_else(|| {
            let hint = r#"write it in bytes, with a capital B and a point for decimals: "50GB", "1.5 TB", "500 MiB""#;
            self.refuse(format!("{text:?} is not a volume"), hint)
        })
    }

    pub fn time(self) -> Option<Duration> {
        let text = self.text("500ms")?;
        humantime::parse_duration(text).ok().or_else(|| {
            let hint = r#"write it with a unit, like "500ms", "1.5s" or "10m""#;
            self.refuse(format!("{text:?} is not a length of time"), hint)
        })
    }

    /// A time from a microsecond to a year, in seconds.
    pub fn seconds(self) -> Option<f64> {
        let seconds =
            Some(self.time()?.as_secs_f64()).filter(|seconds| (1e-6..=3.2e7).contains(seconds));
        seconds.or_else(|| self.out_of_range("give from 1us to a year"))
    }

    /// A time in whole milliseconds, from one up to `most`.
    pub fn duration(self, most: Duration) -> Option<Duration> {
        let time = self.time()?;
        if time.is_zero() || time > most || !time.subsec_nanos().is_multiple_of(1_000_000) {
            let most = humantime::format_duration(most);
            return self.out_of_range(format!("give whole milliseconds, from 1ms to {most}"));
        }
        Some(time)
    }
}
