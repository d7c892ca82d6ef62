//! From a trace's rows to each slot's amount: counters become their increases, and gaps are filled.

use anyhow::{Result, bail, ensure};

const WRAP_32: f64 = 4_294_967_296.0;
pub(super) const WRAP_64: f64 = WRAP_32 * WRAP_32;
/// Amounts rise in about half of their steps, and a counter in all but a few.
const MOSTLY: f64 = 0.8;
const ENOUGH_ROWS: usize = 20;
const MAX_SLOTS: f64 = 1e8;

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
    !name.starts_with("time") && ends.iter().any(|end| name.contains(end))
}

/// Whether numbers rise as a counter does that now and then wraps, or is reset.
pub(super) fn looks_like_counter(values: &[f64]) -> bool {
    let count = |test: fn(f64, f64) -> bool| {
        values.array_windows().filter(|&&[a, b]| test(a, b)).count() as f64
    };
    let rises = count(|a, b| b > a);
    let falls = count(|a, b| b < a);
    values.len() > ENOUGH_ROWS
        && falls > 0.0
        && rises >= ENOUGH_ROWS as f64
        && rises >= MOSTLY * (rises + falls)
}

/// The rows of a trace.
pub(super) struct Series {
    pub values: Vec<f64>,
    /// Each row's slot number or time. It is empty if the rows have none.
    pub index: Vec<f64>,
    /// Whether that is a slot's number.
    pub is_numbered: bool,
}

impl Series {
    /// For each row after the first, the number of slots since the one before.
    fn steps(&self) -> Result<Vec<usize>> {
        ensure!(
            self.index.iter().all(|place| place.is_finite()),
            "a slot's number or time is not finite"
        );
        let steps: Vec<f64> = self.index.array_windows().map(|[a, b]| b - a).collect();
        if self.index.len() != self.values.len()
            || steps.is_empty()
            || steps.iter().any(|&step| step <= 0.0)
        {
            return Ok(vec![1; self.values.len() - 1]);
        }
        let mut sorted = steps.clone();
        sorted.sort_by(f64::total_cmp);
        // Polls come a little early or late, and a number is exact.
        let slot = sorted[if self.is_numbered { 0 } else { sorted.len() / 10 }];
        ensure!(
            steps.iter().sum::<f64>() / slot <= MAX_SLOTS,
            "with its gaps, the trace has more than the limit of {MAX_SLOTS:e} slots"
        );
        Ok(steps.iter().map(|step| (step / slot).round().max(1.0) as usize).collect())
    }

    pub fn amounts(self, gaps: Option<Gaps>, warnings: &mut Vec<String>) -> Result<Vec<f64>> {
        let steps = self.steps()?;
        let missing: usize = steps.iter().map(|slots| slots - 1).sum();
        let Some(first) = steps.iter().position(|&slots| slots > 1) else { return Ok(self.values) };
        match gaps.or(self.is_numbered.then_some(Gaps::Empty)) {
            Some(Gaps::Skip) => return Ok(self.values),
            Some(Gaps::Empty) if gaps.is_none() => {
                warnings.push(format!(
                    "slots whose numbers are missing, and which count as empty: {missing}"
                ));
            }
            Some(Gaps::Empty) => {}
            None => bail!(
                "its times have gaps of {missing} slots in all, the first after row {} of the data: if nothing arrived \
                 then, add --gaps empty, and if nothing was recorded, --gaps skip",
                first + 1
            ),
        }
        let later = steps.iter().zip(&self.values[1..]);
        let later =
            later.flat_map(|(slots, &value)| std::iter::repeat_n(0.0, slots - 1).chain([value]));
        Ok(std::iter::once(self.values[0]).chain(later).collect())
    }

    /// A counter's increases. One that spans a gap is shared among its slots.
    pub fn increases(self, warnings: &mut Vec<String>) -> Result<Vec<f64>> {
        let steps = self.steps()?;
        let spans = || {
            self.values.array_windows().zip(&steps).map(|([from, to], &slots)| (to - from, slots))
        };
        let most = spans().map(|(increase, slots)| increase / slots as f64).fold(0.0, f64::max);
        let wrap = if self.values.iter().all(|&value| value < WRAP_32) { WRAP_32 } else { WRAP_64 };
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
                amounts.extend(std::iter::repeat_n(increase / slots as f64, slots));
            }
        }
        ensure!(
            !amounts.is_empty() && resets * 4 <= steps.len(),
            "the numbers fall too often to be a counter; if they are each slot's own, add --values amounts"
        );
        warnings.push(format!(
            "the column is read as a counter; it wraps {wraps} times, and {resets} slots in which it was reset are left out"
        ));
        Ok(amounts)
    }
}
