//! Days and months, as people write them.

use anyhow::{Context, Result};
use chrono::{Datelike, Days, Month, NaiveDate, Weekday};
use sapor_core::billing::period_of;

/// A day or a month, which may be relative to the present.
#[derive(Clone, Copy, Debug)]
pub enum When {
    Date(NaiveDate),
    DaysAgo(u16),
    /// The latest one, which may be today.
    Weekday(Weekday),
    /// A calendar month. Without a year it is the latest.
    Month(Option<i32>, u32),
    ThisBillingMonth,
    LastBillingMonth,
}

impl When {
    pub fn day(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        let number = ["days ago", "day ago"].iter().find_map(|unit| text.strip_suffix(unit));
        let days_ago = number.and_then(|number| number.trim().parse().ok());
        let formats = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %B %Y", "%B %d %Y", "%B %d, %Y"];
        let mut dates =
            formats.iter().filter_map(|form| NaiveDate::parse_from_str(&text, form).ok());
        let day = match &*text {
            "today" | "now" => Some(Self::DaysAgo(0)),
            "yesterday" => Some(Self::DaysAgo(1)),
            _ => dates.find(|date| is_year(date.year())).map(Self::Date),
        };
        let day = day.or(text.parse().ok().map(Self::Weekday)).or(days_ago.map(Self::DaysAgo));
        day.context("write a day like 2027-01-31, today, yesterday, monday or \"3 days ago\"")
    }

    pub fn month(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        let named = |name: &str| name.parse().ok().map(|month: Month| month.number_from_month());
        let of = |year: &str, month: &str| {
            let month = named(month).or(month.parse().ok()).filter(|own| (1..=12).contains(own))?;
            Some(Self::Month(Some(year.parse().ok().filter(|&year| is_year(year))?), month))
        };
        let words = text.strip_suffix(" month").unwrap_or(&text).split([' ', '-', '/']);
        let month = match Vec::from_iter(words)[..] {
            ["this" | "current"] => Some(Self::ThisBillingMonth),
            ["last" | "previous"] => Some(Self::LastBillingMonth),
            [name] => named(name).map(|month| Self::Month(None, month)),
            [one, other] => of(one, other).or(of(other, one)),
            _ => None,
        };
        month.context("write a month like 2027-01, january, this or last")
    }

    pub fn either(text: &str) -> Result<Self> {
        let hint = "write a day or a month, like 2027-01-31, yesterday, \"3 days ago\" or 2027-01";
        Self::month(text).or(Self::day(text)).ok().context(hint)
    }

    /// Its first day and its last.
    pub fn days(self, today: NaiveDate, reset_day: u32) -> [NaiveDate; 2] {
        let day_before = |day| day - Days::new(1);
        let month = |[first, next]: [NaiveDate; 2]| [first, day_before(next)];
        let this = period_of(today, reset_day);
        match self {
            Self::Date(date) => [date; 2],
            Self::DaysAgo(days) => [today - Days::new(days.into()); 2],
            Self::Weekday(day) => [today - Days::new(today.weekday().days_since(day).into()); 2],
            Self::Month(year, number) => {
                let year = year.unwrap_or(today.year() - i32::from(number > today.month()));
                month(period_of(NaiveDate::from_ymd_opt(year, number, 1).unwrap_or(today), 1))
            }
            Self::ThisBillingMonth => month(this),
            Self::LastBillingMonth => month(period_of(day_before(this[0]), reset_day)),
        }
    }
}

/// Two digits could be a day or a month.
fn is_year(year: i32) -> bool {
    (1970..=9000).contains(&year)
}
