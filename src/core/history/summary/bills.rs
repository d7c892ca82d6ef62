//! What links carried by the day and by the billing month, and what that costs.

use std::collections::BTreeMap;

use chrono::{NaiveDate, TimeZone};
use serde::Serialize;

use super::states::States;
use super::{Question, total};
use crate::billing::Carrying;
use crate::history::{DailyUse, Forecast, Reason, Recorded, Step, Tariff, Terms, period_of};

#[derive(Clone, Debug, Serialize)]
pub struct Day {
    pub day: NaiveDate,
    pub link: String,
    pub bytes: u64,
    pub cost: Option<f64>,
}

impl Day {
    pub(super) fn new(link: &str, tariff: &Tariff, day: &DailyUse) -> Self {
        let cost = tariff.cost(day.bytes as f64);
        Self { day: day.date, link: link.to_owned(), bytes: day.bytes, cost }
    }
}

/// A link's billing month. Only the present one has a forecast.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Bill {
    pub link: String,
    pub first_day: NaiveDate,
    pub next_reset: NaiveDate,
    /// What the history has. The use differs if it was entered, or began before the history.
    pub recorded_bytes: u64,
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub price: Option<f64>,
    pub cost: Option<f64>,
    pub forecast_bytes: Option<u64>,
    pub forecast_cost: Option<f64>,
    pub quota_runs_out: Option<NaiveDate>,
}

impl Bill {
    /// Gives the present month its use and its forecast.
    pub fn expect(&mut self, used: u64, forecast: u64, runs_out: Option<NaiveDate>) {
        let tariff = Tariff { price: self.price, ..Tariff::default() };
        (self.used_bytes, self.cost) = (used, tariff.cost(used as f64));
        (self.forecast_bytes, self.forecast_cost) = (Some(forecast), tariff.cost(forecast as f64));
        self.quota_runs_out = runs_out;
    }
}

/// The days of each of the recorded links, as the controller would have kept them.
pub(super) fn daily_uses(
    recorded: &Recorded,
    question: &Question<impl TimeZone>,
) -> Vec<Vec<DailyUse>> {
    let number = |link: &str| recorded.links.iter().position(|terms| terms.link == link);
    let states: Vec<States> =
        recorded.links.iter().map(|own| States::of(recorded, &own.link)).collect();
    let mut days = vec![BTreeMap::new(); states.len()];
    for steps in recorded.steps.chunk_by(|one, other| one.at == other.at) {
        let date = question.time(steps[0].at).date_naive();
        let steps = || steps.iter().filter_map(|step| Some((number(&step.link)?, step)));
        let carrying = |(link, step): (usize, &Step)| {
            let [up, down] = step.capacity_bps;
            let capacity = [up, down.or(up)].map(|bits| bits.unwrap_or(0.0));
            Carrying {
                bytes: step.bytes,
                capacity,
                is_working: up.is_some() && states[link].worked(step),
            }
        };
        let all: Vec<Carrying> = steps().map(carrying).collect();
        for ((link, step), own) in steps().zip(&all) {
            let day = days[link].entry(date).or_insert(DailyUse { date, ..DailyUse::default() });
            day.seconds = day.seconds.saturating_add(step.running_seconds.round() as u64);
            day.bytes = day.bytes.saturating_add(total(step.bytes));
            day.balanced_bytes = day.balanced_bytes.saturating_add(own.balanced(&all));
            let mut events = states[link].during(step).iter();
            day.is_spent |=
                events.any(|own| own.state == "spent" || own.cause.as_deref() == Some("quota"));
        }
    }
    // Only the uses have the bytes that were counted afterwards, which load balancing would have left where they are.
    let mut used = BTreeMap::<_, [u64; 2]>::new();
    for own in &recorded.uses {
        let Some(link) = number(&own.link) else { continue };
        let [all, outage] = used.entry((link, own.day)).or_default();
        *all = all.saturating_add(total(own.bytes));
        *outage =
            outage.saturating_add(if own.reason == Reason::Outage { total(own.bytes) } else { 0 });
    }
    for ((link, date), [all, outage]) in used {
        let day = days[link].entry(date).or_insert(DailyUse { date, ..DailyUse::default() });
        day.balanced_bytes = day.balanced_bytes.saturating_add(all.saturating_sub(day.bytes));
        (day.bytes, day.outage_bytes) = (all, outage);
    }
    days.into_iter().map(|days| days.into_values().collect()).collect()
}

/// A link's billing months that the question touches, and in which it was recorded.
pub(super) fn bills(
    recorded: &Recorded,
    question: &Question<impl TimeZone>,
    terms: &Terms,
    days: &[DailyUse],
) -> Vec<Bill> {
    let (tariff, now) = (question.tariff(terms), question.now.naive_local());
    let period = |day: &DailyUse| period_of(day.date, tariff.reset_day);
    let bill = |month: &[DailyUse]| {
        let ([first_day, next_reset], bytes) =
            (period(&month[0]), total(month.iter().map(|day| day.bytes)));
        let mut bill = Bill {
            link: terms.link.clone(),
            first_day,
            next_reset,
            recorded_bytes: bytes,
            used_bytes: bytes,
            quota_bytes: tariff.quota,
            price: tariff.price,
            cost: tariff.cost(bytes as f64),
            ..Bill::default()
        };
        if (first_day..next_reset).contains(&now.date()) {
            let is_down =
                |other: &Terms| other.is_default && States::of(recorded, &other.link).is_down();
            let is_in_outage = !terms.is_default && recorded.links.iter().any(is_down);
            let past = &days[..days.partition_point(|day| day.date <= now.date())];
            let forecast = Forecast::new(&tariff, past, bytes, now, is_in_outage);
            bill.expect(bytes, forecast.bytes, forecast.runs_out);
        }
        bill
    };
    let months = days.chunk_by(|one, other| period(one) == period(other)).map(bill);
    months.filter(|own| own.first_day <= question.last && own.next_reset > question.first).collect()
}
