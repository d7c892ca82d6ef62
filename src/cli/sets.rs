//! The flag `--set` of `simulate` and `replay`: keys of a file, each with a list or a range of values.

use anyhow::{Context, Result, bail, ensure};
use sapor_core::config::{Config, Override, Policy, Source, split_outside, unquoted};
use sapor_core::units::{Rate, Volume};
use sapor_plan::report::{Cell, Row};
use serde_json::{Map, Value};

use super::sweep::{self, Amount};
use super::values;

/// The most points of a study.
const MAX_POINTS: usize = 1000;

#[derive(clap::Args)]
pub struct Sets {
    /// Give a key of the file a value, or sweep it: budget.rule=paper,sustained or link.fibre.target=50%..100%:10%
    #[arg(long, value_name = "KEY=VALUES", value_parser = parse)]
    set: Vec<Key>,
}

/// A key with each of its values.
#[derive(Clone)]
struct Key(Vec<Override>);

/// One value of each key.
#[derive(Clone, Default)]
pub struct Choice(pub Vec<Override>);

impl Sets {
    pub fn is_given(&self) -> bool {
        !self.set.is_empty()
    }

    /// Every combination, the last key changing fastest. The other flags make so many `others` of each.
    pub fn choices(&self, others: usize) -> Result<Vec<Choice>> {
        let count = self.set.iter().fold(others, |count, key| count.saturating_mul(key.0.len()));
        ensure!(count <= MAX_POINTS, "the limit is {MAX_POINTS} simulations");
        let mut choices = vec![Vec::new()];
        for Key(values) in &self.set {
            let longer =
                |choice: Vec<Override>| values.chunks(1).map(move |one| [&choice, one].concat());
            choices = choices.into_iter().flat_map(longer).collect();
        }
        Ok(choices.into_iter().map(Choice).collect())
    }

    /// Refuses a key that the flag of the same name would replace.
    pub fn refuse_beside(&self, flag: &str, is_given: bool) -> Result<()> {
        let mut firsts = self.set.iter().map(|key| &key.0[0]);
        match firsts.find(|own| is_given && own.path().last() == Some(&flag)) {
            Some(own) => bail!("--{flag} would replace --set {}; give only one of them", own.key),
            None => Ok(()),
        }
    }

    /// The configuration of each combination, all of them checked. Each is to be tried with so many `scales`, and with
    /// each of the policies.
    pub fn configs(
        &self,
        source: &Source,
        scales: usize,
        policies: &[Policy],
    ) -> Result<Vec<(Choice, Config)>> {
        self.refuse_beside("policy", !policies.is_empty())?;
        let read = |choice: Choice| {
            let config = Config::from_source(&source.with(&choice.0))?;
            Ok((choice, config))
        };
        self.choices(scales * policies.len().max(1))?.into_iter().map(read).collect()
    }
}

/// The policies to compare, or else the file's own.
pub fn or_configured(policies: &[Policy]) -> Vec<Option<Policy>> {
    let mut policies: Vec<Option<Policy>> = policies.iter().copied().map(Some).collect();
    policies.resize(policies.len().max(1), None);
    policies
}

impl Choice {
    /// A column for each key, and then these.
    pub fn inputs(&self, numbers: &[(&str, f64)]) -> Row {
        let keys = self.0.iter().map(|Override { key, value }| {
            let text = unquoted(value);
            let number = quantity(text).map(|(number, _)| number);
            (key.clone(), Cell { number, text: Some(text.to_owned()) })
        });
        keys.chain(numbers.iter().map(|&(name, value)| (name.to_owned(), Some(value).into())))
            .collect()
    }

    /// Names it in a point's JSON, with the values as a file would have them.
    pub fn name_in(&self, object: &mut Value) {
        let settings = self.0.iter().map(|own| (own.key.clone(), as_json(&own.value)));
        if !self.0.is_empty() {
            object["settings"] = settings.collect::<Map<_, _>>().into();
        }
    }
}

fn as_json(text: &str) -> Value {
    if let Some(items) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
        return split_outside(items, ',').filter(|item| !item.is_empty()).map(as_json).collect();
    }
    serde_json::from_str(text).unwrap_or_else(|_| unquoted(text).into())
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    None,
    Share,
    Seconds,
    BitsPerSecond,
    Bytes,
}

/// The number that a value stands for, if it stands for one.
fn quantity(text: &str) -> Option<(f64, Unit)> {
    let text = unquoted(text.trim());
    let share = || values::number(text.strip_suffix('%')?).ok();
    (values::number(text).ok().map(|number| (number, Unit::None)))
        .or_else(|| Some((share()? / 100.0, Unit::Share)))
        .or_else(|| Some((text.parse::<Rate>().ok()?.bits_per_second(), Unit::BitsPerSecond)))
        .or_else(|| Some((Volume::parse(text)?.0 as f64, Unit::Bytes)))
        .or_else(|| Some((values::seconds(text).ok()?, Unit::Seconds)))
}

/// The reverse of [`quantity`].
fn written(number: f64, unit: Unit) -> String {
    let (number, suffix) = match unit {
        Unit::None => (number, ""),
        Unit::Share => (number * 100.0, "%"),
        // A file's times are in whole milliseconds.
        Unit::Seconds => ((number * 1e3).round() / 1e3, "s"),
        Unit::BitsPerSecond => (number / 1e6, "Mbit"),
        Unit::Bytes => (number / 1e9, "GB"),
    };
    format!("{}{suffix}", sweep::as_meant(number))
}

/// The values of a range, or else the one that a text is.
fn expand(text: &str) -> Result<Vec<String>> {
    let range = unquoted(text);
    let Some((_, rest)) = range.split_once("..").filter(|(from, _)| quantity(from).is_some())
    else {
        return Ok(vec![text.to_owned()]);
    };
    let to = rest.split(':').next().and_then(quantity);
    let (_, unit) = to.context("write a range like 50%..100%:10% or 1s..8s:x2")?;
    let one = |text: &str| match quantity(text) {
        Some((value, own)) if own == unit || value == 0.0 => Ok(Amount { value, has_unit: true }),
        _ => bail!("{text:?} is not of the same kind as the range's end; give each its unit"),
    };
    let is_whole = range.split("..").all(|end| end.parse::<u64>().is_ok());
    let sweep = if is_whole { sweep::whole_sweep(range) } else { sweep::sweep(range, one) }?;
    Ok(sweep.values.into_iter().map(|number| written(number, unit)).collect())
}

fn parse(text: &str) -> Result<Key> {
    let hint = "write a key and its values, like flows.idle=0.5s,1s";
    let (key, list) = text.split_once('=').context(hint)?;
    let mut all = Vec::new();
    for part in split_outside(list, ',') {
        ensure!(!part.is_empty() && !key.trim().is_empty(), hint);
        all.extend(expand(part)?);
        ensure!(all.len() <= MAX_POINTS, "the limit is {MAX_POINTS} values");
    }
    Ok(Key(all.into_iter().map(|value| Override { key: key.trim().to_owned(), value }).collect()))
}
