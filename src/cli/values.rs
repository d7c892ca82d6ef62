//! Single values on the command line: numbers, times, rates and prefixes.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
#[cfg(feature = "tools")]
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ipnet::IpNet;
use sapor_core::units::Rate;

/// A parser of one of several names.
#[cfg(feature = "tools")]
pub fn choice<T: Copy + Send + Sync + 'static>(
    choices: &[(&'static str, T)],
) -> impl TypedValueParser<Value = T> + use<T> {
    let names = PossibleValuesParser::new(choices.iter().map(|&(name, _)| name));
    let choices = choices.to_vec();
    names.map(move |name| choices.iter().find(|one| one.0 == name).unwrap_or(&choices[0]).1)
}

/// A finite number that is not negative.
pub fn number(text: &str) -> Result<f64> {
    match text.trim().replace('_', "").parse::<f64>() {
        Ok(value) if (0.0..=1e18).contains(&value) => Ok(value.abs()),
        Ok(_) => bail!("it must be a finite number, at least 0 and within the limit of 1e18"),
        Err(_) => bail!("{text:?} is not a number"),
    }
}

/// `0.01` or `1%`.
#[cfg(feature = "tools")]
pub fn share(text: &str) -> Result<f64> {
    let share = match text.trim().strip_suffix('%') {
        Some(percent) => number(percent)? / 100.0,
        None => number(text)?,
    };
    ensure!(share <= 1.0, "it must be from 0 to 1, or a percentage like 5%");
    Ok(share)
}

/// `10s`, `500ms`, or bare seconds.
pub fn seconds(text: &str) -> Result<f64> {
    if is_bare(text) { number(text) } else { Ok(humantime::parse_duration(text)?.as_secs_f64()) }
}

/// A time from a microsecond to a week.
pub fn time(text: &str) -> Result<Duration> {
    let seconds = seconds(text)?;
    ensure!((1e-6..=604_800.0).contains(&seconds), "it must be from 1us to 7 days");
    Ok(Duration::from_nanos((seconds * 1e9).round() as u64))
}

/// A rate with its unit, in bits a second. Zero needs none.
pub fn rate(text: &str) -> Result<f64> {
    Ok(if text.trim() == "0" { 0.0 } else { text.parse::<Rate>()?.bits_per_second() })
}

/// A prefix, or one address.
pub fn prefix(text: &str) -> Result<IpNet> {
    Ok(text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from))?.trunc())
}

/// Whether it is a number without a unit.
pub fn is_bare(text: &str) -> bool {
    text.trim().replace('_', "").parse::<f64>().is_ok()
}
