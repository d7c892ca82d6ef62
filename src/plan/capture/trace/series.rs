//! From a trace's rows to each slot's amount: counters become their increases, and gaps are filled.

use std::iter::repeat_n;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;

const WRAP_32: f64 = 4_294_967_296.0;
pub(super) const WRAP_64: f64 = WRAP_32 * WRAP_32;
/// Amounts rise in about half of their steps, and a counter in all but a few.
const MOSTLY: f64 = 0.8;
const ENOUGH_ROWS: usize = 20;
const MAX_SLOTS: f64 = 1e8;
/// The share by which the rows' times may be further apart than `--slot` says, or nearer.
const TOLERANCE: f64 = 0.05;
const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;

/// What a column's numbers are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Values {
    /// What arrived in each slot.
    Amounts,
    /// What has arrived so far.
    Counter,
}

/// What a missing row stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gaps {
    /// A slot in which nothing arrived.
    Empty,
    /// Time that was not observed, and is left out.
    Skip,
}

/// Whether a heading names one of SNMP's counters, or of Prometheus's.
pub(super) fn names_counter(heading: &str) -> bool {
    let name = heading.to_lowercase();
    let ends = ["inoctets", "outoctets", "ucastpkts", "_bytes_total", "_packets_total"];
    // A query such as `rate(...)` has made something else of it.
    let is_computed =
        ["rate(", "increase(", "delta(", "derivative("].iter().any(|call| name.contains(call));
    !name.starts_with("time") && !is_computed && ends.iter().any(|end| name.contains(end))
}

/// Whether numbers rise as a counter does that now and then wraps, or is reset.
fn looks_like_counter(values: &[f64]) -> bool {
    let rises = values.array_windows().filter(|[a, b]| b > a).count();
    let falls = values.array_windows().filter(|[a, b]| b < a).count();
    falls > 0 && rises >= ENOUGH_ROWS && rises as f64 >= MOSTLY * (rises + falls) as f64
}

/// What says which slot each row is.
pub(super) enum Index {
    None,
    /// The slots' own numbers.
    Numbers(Vec<f64>),
    /// Times in an unknown unit.
    Places(Vec<f64>),
    /// Times since 1970.
    Seconds(Vec<f64>),
}

/// Undoes the hour that local times repeat when summer time ends, which shows as one step back by an hour, and
/// if the zone is the present one as a later step forward.
fn undo_repeated_hour(times: &mut [f64]) {
    let (mut shift, mut usual) = (0.0, 0.0);
    for at in 1..times.len() {
        let step = times[at] + shift - times[at - 1];
        let is_usual = |step: f64| (step - usual).abs() < 0.1 * usual;
        if step < 0.0 && is_usual(step + HOUR) {
            shift += HOUR;
        } else if shift > 0.0 && is_usual(step - HOUR) {
            shift -= HOUR;
        }
        times[at] += shift;
        usual = times[at] - times[at - 1];
    }
}

/// The slots from each of these rising places to the next.
fn steps(places: &[f64], is_exact: bool) -> Result<Vec<usize>> {
    let steps: Vec<f64> = places.array_windows().map(|[a, b]| b - a).collect();
    let mut sorted: Vec<f64> = steps.iter().copied().filter(|&step| step > 0.0).collect();
    sorted.sort_by(f64::total_cmp);
    // Polls come a little early or late.
    let slot = sorted.get(if is_exact { 0 } else { sorted.len() / 10 }).unwrap_or(&1.0);
    ensure!(
        steps.iter().sum::<f64>() / slot <= MAX_SLOTS,
        "with its gaps, the trace has more than the limit of {MAX_SLOTS:e} slots"
    );
    Ok(steps.iter().map(|step| (step / slot).round().max(1.0) as usize).collect())
}

/// The rows of a trace.
pub(super) struct Series {
    /// NaN where nothing was recorded.
    values: Vec<f64>,
    /// For each row after the first, the number of slots since the one before.
    steps: Vec<usize>,
    /// Whether the rows have their slots' numbers.
    is_numbered: bool,
    pub slot: Option<Duration>,
}

impl Series {
    /// `slot` is what the user says that its length is.
    pub fn new(values: Vec<f64>, index: Index, slot: Option<Duration>) -> Result<Self> {
        let is_numbered = matches!(index, Index::Numbers(_));
        let steps = match index {
            Index::Seconds(times) if times.len() > 1 => return Self::timed(values, times, slot),
            Index::Numbers(places) | Index::Places(places) if places.is_sorted_by(|a, b| a < b) => {
                steps(&places, is_numbered)?
            }
            _ => vec![1; values.len() - 1],
        };
        Ok(Self { values, steps, is_numbered, slot })
    }

    fn timed(values: Vec<f64>, mut times: Vec<f64>, given: Option<Duration>) -> Result<Self> {
        undo_repeated_hour(&mut times);
        let rows = times.into_iter().zip(values).sorted_by(|a, b| a.0.total_cmp(&b.0));
        let (times, values): (Vec<f64>, Vec<f64>) = rows.unzip();
        let repeats = times.array_windows().filter(|[a, b]| a == b).count();
        let span = times[times.len() - 1] - times[0];
        if repeats > 1.max(times.len() / 50) || span == 0.0 {
            // The times may be coarser than the slots, and the first and the last then lack some of their rows.
            let step = span / (times.len() - 1 - repeats).max(1) as f64;
            let fits = |slot: Duration| {
                let length = slot.as_secs_f64() * times.len() as f64;
                span == 0.0 || (length - span).abs() <= step + TOLERANCE * span
            };
            ensure!(
                given.is_some_and(fits),
                "{repeats} rows have the time of another: if they are of several series, keep the rows of one, and if \
                 they are shorter slots, give that length with --slot"
            );
            return Self::new(values, Index::None, given);
        }
        let steps = steps(&times, false)?;
        let seconds = span / steps.iter().sum::<usize>() as f64;
        // Summer time makes one day an hour shorter or longer.
        let is_daily =
            (seconds - DAY).abs() <= HOUR && times.array_windows().any(|[a, b]| b - a == DAY);
        let seconds = if is_daily { DAY } else { seconds };
        let found = Duration::from_micros((seconds * 1e6).round().max(1.0) as u64);
        ensure!(
            given.is_none_or(|given| (given.div_duration_f64(found) - 1.0).abs() <= TOLERANCE),
            "its rows are {} apart, which is not what --slot says; leave that out",
            humantime::format_duration(found)
        );
        Ok(Self { values, steps, is_numbered: false, slot: given.or(Some(found)) })
    }

    /// Refuses numbers that are unlikely to be each slot's own amount. Those of a column that the user has chosen
    /// may only rise.
    pub fn doubt_amounts(&self, is_chosen: bool, warnings: &mut Vec<String>) -> Result<()> {
        let values: Vec<f64> =
            self.values.iter().copied().filter(|value| !value.is_nan()).collect();
        let advice = "for a counter add --values counter, and if they are each slot's own amount, --values amounts";
        ensure!(
            !looks_like_counter(&values),
            "the numbers rise and now and then fall back, as a counter does that wraps or is reset: {advice}"
        );
        if values.len() > ENOUGH_ROWS && values.is_sorted() && values[0] < values[values.len() / 2]
        {
            let doubt = format!(
                "the numbers only count up, as slots, times or counters do: for packets' times add --times, {advice}"
            );
            ensure!(is_chosen, doubt);
            warnings.push(doubt);
        }
        Ok(())
    }

    pub fn amounts(self, gaps: Option<Gaps>, warnings: &mut Vec<String>) -> Result<Vec<f64>> {
        let missing: usize = self.steps.iter().map(|slots| slots - 1).sum();
        match self.steps.iter().position(|&slots| slots > 1).filter(|_| gaps.is_none()) {
            Some(_) if self.is_numbered => warnings.push(format!(
                "slots whose numbers are missing, and which count as empty: {missing}"
            )),
            Some(first) => bail!(
                "its times have gaps of {missing} slots in all, the first after row {} of the data: if nothing arrived \
                 then, add --gaps empty, and if nothing was recorded, --gaps skip",
                first + 1
            ),
            None => {}
        }
        let is_empty = gaps.map_or(self.is_numbered, |gaps| gaps == Gaps::Empty);
        let unknown = self.values.iter().filter(|value| value.is_nan()).count();
        if unknown > 0 && gaps.is_none() {
            warnings.push(format!(
                "slots for which nothing was recorded, and which are left out: {unknown}"
            ));
        }
        let rows = [1].iter().chain(&self.steps).zip(self.values);
        let slots = rows.flat_map(|(slots, value)| repeat_n(f64::NAN, slots - 1).chain([value]));
        let known = slots.filter(|value| is_empty || !value.is_nan());
        Ok(known.map(|value| if value.is_nan() { 0.0 } else { value }).collect())
    }

    /// A counter's increases. One that spans a gap is shared among its slots.
    pub fn increases(self, warnings: &mut Vec<String>) -> Result<Vec<f64>> {
        let numbers = [0].iter().chain(&self.steps).scan(0, |number, slots| {
            *number += slots;
            Some(*number)
        });
        let polls: Vec<(usize, f64)> =
            numbers.zip(self.values).filter(|(_, value)| !value.is_nan()).collect();
        let spans = || polls.array_windows().map(|[from, to]| (to.1 - from.1, to.0 - from.0));
        let most = spans().map(|(increase, slots)| increase / slots as f64).fold(0.0, f64::max);
        let wrap = if polls.iter().all(|&(_, value)| value < WRAP_32) { WRAP_32 } else { WRAP_64 };
        let mut amounts = Vec::new();
        let mut wraps = 0;
        let mut resets = 0;
        for (change, slots) in spans() {
            ensure!(
                most * (slots as f64) < wrap / 2.0,
                "this 32-bit counter could have wrapped more than once between two rows; read the 64-bit one, such as ifHCInOctets"
            );
            let increase = change.rem_euclid(wrap);
            // A fall is a wrap only if the link could have carried that much.
            if change < 0.0 && increase > 2.0 * most * slots as f64 {
                resets += 1;
            } else {
                wraps += u32::from(change < 0.0);
                amounts.extend(repeat_n(increase / slots as f64, slots));
            }
        }
        ensure!(
            !amounts.is_empty() && resets * 4 < polls.len(),
            "the numbers fall too often to be a counter; if they are each slot's own, add --values amounts, and if they are rates, --unit"
        );
        warnings.push(format!(
            "the column is read as a counter; it wraps {wraps} times, and {resets} slots in which it was reset are left out"
        ));
        Ok(amounts)
    }
}
