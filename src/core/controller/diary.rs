//! A link's last days, for its forecast and its savings, and the warnings that its billing months have had.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::billing::DailyUse;

/// A billing month, and the day on which it began.
const MAX_DAYS: usize = 32;
/// A clock that was wrong may come back to a month.
const MAX_MONTHS: usize = 3;

/// What an owner is told once in a billing month.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
pub enum Warning {
    #[strum(serialize = "quota-75")]
    Quota75,
    #[strum(serialize = "quota-95")]
    Quota95,
    /// The quota is expected to run out.
    #[strum(serialize = "forecast")]
    Forecast,
}

/// The field names are those of the store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Diary {
    /// In the order in which they were lived, whatever the clock called them.
    pub(super) days: Vec<DailyUse>,
    warned: Vec<Warned>,
    /// Counts the warnings, and the times that its use was entered. No power cut may lose one.
    pub(super) edition: u64,
}

/// A month is known by its first day or, if the clock has renamed it, by the total at which it began.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Warned {
    first: NaiveDate,
    start: u64,
    warnings: Vec<Warning>,
}

impl Diary {
    pub(super) fn day(&mut self, date: NaiveDate) -> &mut DailyUse {
        if self.days.last().is_none_or(|day| day.date != date) {
            self.days.drain(..self.days.len().saturating_sub(MAX_DAYS - 1));
            self.days.push(DailyUse { date, ..DailyUse::default() });
        }
        let last = self.days.len() - 1;
        &mut self.days[last]
    }

    /// Keeps those of the warnings that are `due` which a month has not had, and takes it that they are given. After a
    /// correction, those that are no longer due were false alarms, and may come again.
    pub(super) fn keep_new(
        &mut self,
        due: &mut Vec<Warning>,
        first: NaiveDate,
        start: u64,
        used: u64,
        is_corrected: bool,
    ) {
        // A month without use ends at the total at which it began.
        let is_it = |own: &Warned| own.first == first || (own.start == start && used > 0);
        let at = self.warned.iter().rposition(is_it).unwrap_or_else(|| {
            self.warned.drain(..self.warned.len().saturating_sub(MAX_MONTHS - 1));
            self.warned.push(Warned { first, start, warnings: Vec::new() });
            self.warned.len() - 1
        });
        let month = &mut self.warned[at];
        (month.first, month.start) = (first, start);
        month.warnings.retain(|given| !is_corrected || due.contains(given));
        due.retain(|warning| !month.warnings.contains(warning));
        month.warnings.extend(&*due);
        self.edition += due.len() as u64;
    }
}
