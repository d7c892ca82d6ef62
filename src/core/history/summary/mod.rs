//! What a history says of some days: when the line was down, who used which link and why, and what that costs. The field
//! names are those of `sapor history --json`, and `docs/reference/history.md` describes them.

mod advice;
mod bills;
mod states;
mod uses;

use std::ops::Range;

use chrono::{DateTime, FixedOffset, NaiveDate, TimeZone};
use serde::Serialize;

pub use advice::Advice;
pub use bills::Bill;
pub use states::Outage;
pub use uses::{Carried, DeviceUse, Label};

use super::{Recorded, Step, Terms};
use crate::billing::{DailyUse, Savings, Tariff, start_of};
use states::States;

/// What is asked of a history.
pub struct Question<Zone: TimeZone> {
    /// Local days, both included.
    pub first: NaiveDate,
    pub last: NaiveDate,
    /// Without one, all links.
    pub link: Option<String>,
    /// Its zone is that of the days.
    pub now: DateTime<Zone>,
    /// Those of the configured links, by name. Any other link has the one that was recorded, and no forecast.
    pub tariffs: Vec<(String, Tariff)>,
}

#[derive(Serialize)]
pub struct Summary {
    pub from: DateTime<FixedOffset>,
    pub until: DateTime<FixedOffset>,
    /// The time in which no link worked.
    pub offline_seconds: i64,
    pub saved_bytes: Option<i64>,
    pub saved_cost: Option<f64>,
    pub links: Vec<LinkSummary>,
    pub outages: Vec<Outage>,
    pub devices: Vec<DeviceUse>,
    pub days: Vec<Day>,
    pub bills: Vec<Bill>,
    pub advice: Option<Advice>,
}

#[derive(Default, Serialize)]
pub struct LinkSummary {
    pub link: String,
    pub metered: bool,
    #[serde(flatten)]
    pub carried: Carried,
    pub recorded_seconds: u64,
    pub full_seconds: u64,
    pub down_seconds: i64,
}

#[derive(Default, Serialize)]
pub struct Day {
    pub day: NaiveDate,
    pub link: String,
    pub bytes: u64,
    pub cost: Option<f64>,
}

/// The sum of some counts, which a damaged store may have made huge.
fn total(counts: impl IntoIterator<Item = u64>) -> u64 {
    counts.into_iter().fold(0, u64::saturating_add)
}

impl<Zone: TimeZone> Question<Zone> {
    /// The times between which to read the history. A bill is of a whole month, and a forecast looks four weeks back.
    pub fn reach(&self) -> [i64; 2] {
        const MONTH: i64 = 32 * 86_400;
        [self.times().start - 2 * MONTH, self.times().end + MONTH]
    }

    fn times(&self) -> Range<i64> {
        let after = self.last.succ_opt().unwrap_or(self.last);
        start_of(self.first, &self.now.timezone())..start_of(after, &self.now.timezone())
    }

    fn time(&self, at: i64) -> DateTime<FixedOffset> {
        let utc = DateTime::from_timestamp(at, 0).unwrap_or_default();
        utc.with_timezone(&self.now.timezone()).fixed_offset()
    }

    fn steps<'a>(&self, Recorded { steps, .. }: &'a Recorded) -> &'a [Step] {
        let place = |at| steps.partition_point(|step| step.at < at);
        &steps[place(self.times().start)..place(self.times().end)]
    }

    fn has_day(&self, day: NaiveDate) -> bool {
        (self.first..=self.last).contains(&day)
    }

    fn has_link(&self, link: &str) -> bool {
        self.link.as_ref().is_none_or(|asked| asked == link)
    }

    fn configured(&self, terms: &Terms) -> Option<Tariff> {
        self.tariffs.iter().find(|(name, _)| *name == terms.link).map(|&(_, tariff)| tariff)
    }

    fn tariff(&self, terms: &Terms) -> Tariff {
        self.configured(terms).unwrap_or(terms.tariff)
    }

    /// `recorded` should span the question's [reach](Question::reach), and have its uses by day.
    pub fn summary(&self, recorded: &Recorded) -> Summary {
        let (times, states) = (self.times(), States::of(recorded));
        let outages = self.outages(recorded);
        let mut measured = self.days_of_steps(&recorded.steps, &states);
        let (mut links, mut days, mut bills) = (Vec::new(), Vec::new(), Vec::new());
        let mut savings = Savings::default();
        for terms in recorded.links.iter().filter(|terms| self.has_link(&terms.link)) {
            let (link, tariff) = (&terms.link, self.tariff(terms));
            let measured = measured.remove(&**link).unwrap_or_default();
            let counted = bills::with_uses(measured.clone(), recorded, link);
            let is_in_outage = !terms.is_default && states.has_default_down(&recorded.links);
            bills.extend(self.bills(terms, &counted, is_in_outage));
            let asked = Vec::from_iter(counted.iter().filter(|day| self.has_day(day.date)));
            if asked.is_empty() {
                continue;
            }
            // Load balancing would have left the bytes that are in no step where they are.
            savings.add(&tariff, measured.values().filter(|day| self.has_day(day.date)));
            for &&DailyUse { date: day, bytes, .. } in &asked {
                days.push(Day { day, link: link.clone(), bytes, cost: tariff.cost(bytes as f64) });
            }
            let steps = self.steps(recorded).iter().filter(|step| step.link == *link);
            let down = outages.iter().filter(|outage| outage.link == *link);
            links.push(LinkSummary {
                link: link.clone(),
                metered: tariff.is_metered(),
                carried: self.carried(recorded, terms),
                recorded_seconds: total(asked.iter().map(|day| day.seconds)),
                full_seconds: steps.map(|step| step.full_seconds).sum::<f64>() as u64,
                down_seconds: down.map(|outage| outage.seconds).sum(),
            });
        }
        days.sort_by_key(|day| day.day);
        Summary {
            from: self.time(times.start),
            until: self.time(times.end),
            offline_seconds: self.offline_seconds(&recorded.events),
            saved_bytes: savings.bytes,
            saved_cost: savings.cost,
            links,
            outages,
            devices: self.devices(recorded),
            days,
            bills,
            advice: self.advice(recorded, &states),
        }
    }
}
