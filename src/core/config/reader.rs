//! Typed reading of TOML that remembers where each value stood, and goes on after a mistake so
//! that one run reports them all.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Problem, Span};
use crate::units::{Rate, RateError, Volume};

/// The problems found so far.
pub type Problems = RefCell<Vec<Problem>>;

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

/// The keys that each table may have, by its heading. The first is the file's top level.
pub type Keys = [(&'static str, &'static [&'static str])];

/// A table whose keys are all known.
pub struct Table<'a> {
    title: &'static str,
    at: Option<Span>,
    entries: Option<&'a DeTable<'a>>,
    keys: &'a Keys,
    problems: &'a Problems,
}

impl<'a> Table<'a> {
    /// The file's top level.
    pub fn root(entries: &'a DeTable<'a>, keys: &'a Keys, problems: &'a Problems) -> Self {
        Self { title: keys[0].0, at: None, entries: Some(entries), keys, problems }.checked()
    }

    fn checked(self) -> Self {
        let own = self.keys.iter().find(|(title, _)| *title == self.title);
        let own = own.map_or(&[][..], |(_, own)| own);
        for key in self.entries.into_iter().flat_map(DeTable::keys) {
            let name: &str = key.get_ref();
            if !own.contains(&name) {
                let home = self.keys[1..].iter().find(|(_, keys)| keys.contains(&name));
                let hint = match home.filter(|_| closest(name, own.iter().copied()).is_none()) {
                    Some((title, _)) => format!("it belongs under {title}"),
                    None => suggest(name, own, "keys here"),
                };
                let cause = format!("unknown key `{name}` in {}", self.title);
                self.problems.borrow_mut().push(Problem::new(Some(key.span()), cause, hint));
            }
        }
        self
    }

    pub fn get(&self, key: &'static str) -> Option<Value<'a>> {
        let value = self.entries?.get(key)?;
        Some(Value { key, value, keys: self.keys, problems: self.problems })
    }

    /// The value of a key that must be there. `example` is the text to add if it is not.
    pub fn require(&self, key: &'static str, example: &str) -> Option<Value<'a>> {
        let value = self.get(key);
        if value.is_none() && self.entries.is_some() {
            let cause = format!("{} has no `{key}`", self.title);
            let hint = format!("add {example}");
            self.problems.borrow_mut().push(Problem::new(self.at.clone(), cause, hint));
        }
        value
    }

    /// An optional table below this one. If it is absent, so are all its keys.
    pub fn table(&self, key: &'static str, title: &'static str) -> Self {
        self.get(key).map_or_else(|| self.absent(), |value| value.table(title))
    }

    /// A table that has no keys, and misses none.
    pub fn absent(&self) -> Self {
        Self { at: None, entries: None, ..*self }
    }
}

/// A value and its place. A conversion that fails records why, and gives `None`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
    keys: &'a Keys,
    problems: &'a Problems,
}

impl<'a> Value<'a> {
    pub fn at(self) -> Span {
        self.value.span()
    }

    pub fn complain(self, cause: impl Into<String>, hint: impl Into<String>) {
        self.problems.borrow_mut().push(Problem::new(Some(self.at()), cause, hint));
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

    pub fn table(self, title: &'static str) -> Table<'a> {
        let entries = self.value.get_ref().as_table().or_else(|| self.wrong_type("a table", title));
        Table { title, at: Some(self.at()), entries, keys: self.keys, problems: self.problems }
            .checked()
    }

    /// The items of a list. A single value stands for a list of one.
    pub fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }

    /// The items of a list that needs from one to `most`.
    pub fn some_items(self, most: usize) -> Option<Vec<Self>> {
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

    /// The value if it is text, with no complaint if it is not.
    pub fn as_text(self) -> Option<&'a str> {
        self.value.get_ref().as_str().map(str::trim)
    }

    /// The same, or a whole number in decimal.
    pub fn as_word(self) -> Option<String> {
        let Some(number) = self.value.get_ref().as_integer() else {
            return self.as_text().map(str::to_owned);
        };
        i64::from_str_radix(number.as_str(), number.radix()).ok().map(|own| own.to_string())
    }

    /// The value if it is true or false, with no complaint if it is not.
    pub fn as_boolean(self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub fn text(self, example: &str) -> Option<&'a str> {
        self.as_text().or_else(|| self.wrong_type("text in quotes", &format!("{example:?}")))
    }

    pub fn boolean(self) -> Option<bool> {
        self.as_boolean()
            .or_else(|| self.wrong_type("true or false", "true or false, without quotes"))
    }

    pub fn integer(self, range: RangeInclusive<u32>) -> Option<u32> {
        let Some(number) = self.value.get_ref().as_integer() else {
            return self.wrong_type("a whole number", "2, without quotes");
        };
        let value = u32::from_str_radix(number.as_str(), number.radix()).ok();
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
            DeValue::Integer(whole) => {
                i64::from_str_radix(whole.as_str(), whole.radix()).ok().map(|whole| whole as f64)
            }
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => return self.wrong_type("a number", "2.5, without quotes"),
        };
        let number = number.filter(|number| (least..=most).contains(number));
        number.or_else(|| self.out_of_range(format!("give a number from {least:e} to {most:e}")))
    }

    pub fn rate_or_zero(self) -> Option<Rate> {
        if self.as_text() == Some("0")
            || self.value.get_ref().as_integer().is_some_and(|whole| whole.as_str() == "0")
        {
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
