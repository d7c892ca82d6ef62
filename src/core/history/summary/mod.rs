//! What a history says of some days: when the line was down, who used which link and why, and what that costs. The field
//! names are those of `sapor history --json`, and `docs/reference/history.md` describes them.

mod advice;
mod bills;
mod devices;
mod states;

use std::ops::Range;

use chrono::{DateTime, Days, FixedOffset, NaiveDate, TimeZone};
use serde::Serialize;

pub use advice::Advice;
pub use bills::{Bill, Day};
pub use devices::{DeviceUse, NamedUse, Reasons};
pub use states::Downtime;

use super::{Recorded, Savings, Step, Tariff, Terms, start_of};

/// What is asked of a history.
#[derive(Clone, Debug)]
pub struct Question<Zone: TimeZone> {
    /// Local days, both included.
    pub first: NaiveDate,
    pub last: NaiveDate,
    /// Without one, all links.
    pub link: Option<String>,
    /// Its zone is that of the days.
    pub now: DateTime<Zone>,
    /// By the links' names. Any other link has the terms that were recorded.
    pub tariffs: Vec<(String, Tariff)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub from: DateTime<FixedOffset>,
    pub until: DateTime<FixedOffset>,
    /// The time in which no link worked.
    pub offline_seconds: i64,
    pub saved_bytes: Option<i64>,
    pub saved_cost: Option<f64>,
    pub links: Vec<LinkSummary>,
    pub outages: Vec<Downtime>,
    /// The heaviest first.
    pub devices: Vec<DeviceUse>,
    pub days: Vec<Day>,
    /// One for each link and each of its billing months that the days touch.
    pub bills: Vec<Bill>,
    /// There is none unless a metered link comes after default ones.
    pub advice: Option<Advice>,
}

#[derive(Clone, Debug, Serialize)]
pub struct LinkSummary {
    pub link: String,
    pub metered: bool,
    pub bytes: u64,
    pub cost: Option<f64>,
    #[serde(flatten)]
    pub reasons: Reasons,
    pub recorded_seconds: u64,
    pub full_seconds: u64,
    pub down_seconds: i64,
}

/// The sum of some counts, which a damaged store may have made huge.
fn total(counts: impl IntoIterator<Item = u64>) -> u64 {
    counts.into_iter().fold(0, u64::saturating_add)
}

impl<Zone: TimeZone> Question<Zone> {
    /// The times between which to read the history. A bill is of a whole month, and a forecast looks four weeks back.
    pub fn reach(&self) -> [i64; 2] {
        const MONTH: i64 = 32 * 86_400;
        let Range { start, end } = self.times();
        [start - 2 * MONTH, end + MONTH]
    }

    fn times(&self) -> Range<i64> {
        let after = self.last.checked_add_days(Days::new(1)).unwrap_or(self.last);
        start_of(self.first, &self.now.timezone())..start_of(after, &self.now.timezone())
    }

    fn time(&self, at: i64) -> DateTime<FixedOffset> {
        let utc = DateTime::from_timestamp(at, 0).unwrap_or_default();
        utc.with_timezone(&self.now.timezone()).fixed_offset()
    }

    fn has_day(&self, day: NaiveDate) -> bool {
        (self.first..=self.last).contains(&day)
    }

    fn has_link(&self, link: &str) -> bool {
        self.link.as_ref().is_none_or(|asked| asked == link)
    }

    fn tariff(&self, terms: &Terms) -> Tariff {
        let Terms { price, quota_bytes: quota, reset_day, .. } = *terms;
        let configured = self.tariffs.iter().find(|(name, _)| *name == terms.link);
        configured.map_or(Tariff { price, quota, reset_day, ..Tariff::default() }, |own| own.1)
    }
}

impl Summary {
    /// `recorded` should span the question's [reach](Question::reach), and have its uses by day.
    pub fn new<Zone: TimeZone>(recorded: &Recorded, question: &Question<Zone>) -> Self {
        let times = question.times();
        let steps: Vec<&Step> =
            recorded.steps.iter().filter(|step| times.contains(&step.at)).collect();
        let outages = states::outages(recorded, question);
        let (mut links, mut days, mut bills) = (Vec::new(), Vec::new(), Vec::new());
        let mut savings = Savings::default();
        for (terms, all_days) in recorded.links.iter().zip(bills::daily_uses(recorded, question)) {
            let (link, tariff) = (&terms.link, question.tariff(terms));
            if !question.has_link(link) {
                continue;
            }
            bills.extend(bills::bills(recorded, question, terms, &all_days));
            let asked = || all_days.iter().filter(|day| question.has_day(day.date));
            if asked().next().is_none() {
                continue;
            }
            savings.add(&tariff, asked());
            days.extend(asked().map(|day| Day::new(link, &tariff, day)));
            let bytes = total(asked().map(|day| day.bytes));
            let uses =
                recorded.uses.iter().filter(|own| own.link == *link && question.has_day(own.day));
            let full = steps.iter().filter(|step| step.link == *link).map(|step| step.full_seconds);
            links.push(LinkSummary {
                link: link.clone(),
                metered: tariff.is_metered(),
                bytes,
                cost: tariff.cost(bytes as f64),
                reasons: uses.fold(Reasons::default(), Reasons::with),
                recorded_seconds: total(asked().map(|day| day.seconds)),
                full_seconds: full.sum::<f64>() as u64,
                down_seconds: outages
                    .iter()
                    .filter(|own| own.link == *link)
                    .map(|own| own.seconds)
                    .sum(),
            });
        }
        days.sort_by_key(|day| day.day);
        Self {
            from: question.time(times.start),
            until: question.time(times.end),
            offline_seconds: states::offline_seconds(recorded, question),
            saved_bytes: savings.bytes,
            saved_cost: savings.cost,
            links,
            outages,
            devices: DeviceUse::all(recorded, question),
            days,
            bills,
            advice: Advice::new(recorded, question, &steps),
        }
    }
}
