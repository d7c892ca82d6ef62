//! Flags that take a list or a range of numbers, and every combination of those.

use std::iter::repeat_n;

use anyhow::{Result, bail, ensure};
use sapor_core::units::Rate;

use super::values::{is_bare, number, rate};

pub const SWEEPS: &str = "A flag marked with * takes a sweep too: 1,2,5 or FROM..TO or FROM..TO:STEP or FROM..TO:xFACTOR.";
/// The most points in one sweep.
const MAX_POINTS: usize = 10_000;
/// The steps of a range that names none.
const STEPS: f64 = 40.0;

/// A number, which either had a unit or is bare.
#[derive(Clone, Copy, Debug)]
pub struct Amount {
    pub value: f64,
    pub has_unit: bool,
}

/// One or more values of a flag.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub values: Vec<f64>,
    pub has_unit: bool,
}

/// A bare number, or a rate in bits a second.
pub fn rate_or_number(text: &str) -> Result<Amount> {
    let has_unit = !is_bare(text);
    Ok(Amount { has_unit, value: if has_unit { rate(text)? } else { number(text)? } })
}

/// A bare number, or a size in bytes.
pub fn size_or_number(text: &str) -> Result<Amount> {
    if is_bare(text) {
        return rate_or_number(text);
    }
    let is_bytes = text.trim().ends_with('B') || text.contains("byte");
    let size = format!("{}/s", text.trim()).parse::<Rate>().ok().filter(|_| is_bytes);
    let Some(size) = size else { bail!("{text:?} is not a size; write it like 64kB or 1MiB") };
    Ok(Amount { value: size.bytes_per_second(), has_unit: true })
}

/// A parser of sweeps whose values `one` reads.
pub fn sweep_of(one: fn(&str) -> Result<f64>) -> impl Fn(&str) -> Result<Sweep> + Clone {
    move |text| sweep(text, |text| Ok(Amount { value: one(text)?, has_unit: true }))
}

/// A sweep of whole numbers, in which a range has each.
pub fn whole_sweep(text: &str) -> Result<Sweep> {
    let stepped = |part: &str| match part.contains("..") && !part.contains(':') {
        true => format!("{part}:1"),
        false => part.to_owned(),
    };
    let sweep = sweep_of(number)(&text.split(',').map(stepped).collect::<Vec<_>>().join(","))?;
    ensure!(sweep.values.iter().all(|value| value.fract() == 0.0), "give whole numbers");
    Ok(sweep)
}

/// `A,B,C`, where each may be `FROM..TO`, `FROM..TO:STEP` or `FROM..TO:xFACTOR`.
pub fn sweep(text: &str, one: impl Fn(&str) -> Result<Amount>) -> Result<Sweep> {
    let mut values = Vec::new();
    let mut has_unit = None;
    let mut read = |text: &str| {
        let amount = one(text)?;
        let mixed =
            amount.value > 0.0 && *has_unit.get_or_insert(amount.has_unit) != amount.has_unit;
        ensure!(!mixed, "give every value a unit, or none");
        Ok(amount.value)
    };
    for part in text.split(',') {
        let thousands = part.len() == 3
            && part.starts_with('0')
            && part.bytes().all(|byte| byte.is_ascii_digit());
        ensure!(!thousands, "a comma separates the values of a sweep; write thousands without one");
        let Some((from, rest)) = part.split_once("..") else {
            values.push(read(part)?);
            continue;
        };
        let (to, step) = rest.split_once(':').map_or((rest, None), |(to, step)| (to, Some(step)));
        let from = read(from)?;
        let to = read(to)?;
        let factor = step.and_then(|step| step.strip_prefix('x')).map(number).transpose()?;
        let step =
            if factor.is_some() { 0.0 } else { step.map_or(Ok((to - from) / STEPS), &mut read)? };
        let count = factor.map_or((to - from) / step, |factor| (to / from).log(factor)) + 1e-9;
        ensure!(
            from < to && count > 0.0 && count < MAX_POINTS as f64,
            "a range must rise, within the limit of {MAX_POINTS} points"
        );
        let point = |k: f64| factor.map_or(from + k * step, |factor| from * factor.powf(k));
        values.extend((0..=count as u32).map(f64::from).map(point).map(as_meant));
        ensure!(values.len() <= MAX_POINTS, "the limit is {MAX_POINTS} points");
    }
    Ok(Sweep { values, has_unit: has_unit.unwrap_or(false) })
}

/// Twelve digits turn 0.30000000000000004 back into what was meant.
pub fn as_meant(value: f64) -> f64 {
    format!("{value:.11e}").parse().unwrap_or(value)
}

/// Every combination of the flags' values, the last changing fastest. An absent flag is `None` in each.
pub fn combinations<const N: usize>(sweeps: [Option<&Sweep>; N]) -> Result<Vec<[Option<f64>; N]>> {
    let mut points = vec![[None; N]];
    for (at, sweep) in sweeps.into_iter().enumerate().filter_map(|(at, sweep)| Some((at, sweep?))) {
        ensure!(
            points.len() * sweep.values.len() <= MAX_POINTS,
            "the sweep has more than the limit of {MAX_POINTS} points"
        );
        points = points.into_iter().flat_map(|point| repeat_n(point, sweep.values.len())).collect();
        for (point, &value) in points.iter_mut().zip(sweep.values.iter().cycle()) {
            point[at] = Some(value);
        }
    }
    Ok(points)
}
