//! The forecast, by its rules and against how simulated months end. `--nocapture` shows its errors.

use chrono::{Datelike, Days, NaiveDate};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::billing::{DailyUse, Forecast, Tariff};

use crate::network::day;

const PLAIN: Tariff =
    Tariff { price: None, quota: None, reset_day: 1, is_hard: false, is_paced: false };

/// Whole days from a date on, each with its ordinary bytes and those of outages.
fn days(first: NaiveDate, bytes: impl IntoIterator<Item = [u64; 2]>) -> Vec<DailyUse> {
    let whole = |(date, [ordinary, outage_bytes]): (_, [u64; 2])| {
        let bytes = ordinary + outage_bytes;
        DailyUse { date, seconds: 86_400, bytes, outage_bytes, ..DailyUse::default() }
    };
    first.iter_days().zip(bytes).map(whole).collect()
}

fn used_in_march(days: &[DailyUse]) -> u64 {
    days.iter().filter(|day| day.date.month() == 3).map(|day| day.bytes).sum()
}

/// As of the midnight after the days, in March.
fn after(tariff: Tariff, days: &[DailyUse]) -> Forecast {
    let now = days.last().unwrap().date + Days::new(1);
    Forecast::new(&tariff, days, used_in_march(days), now.into(), false)
}

fn assert_near(forecast: Forecast, bytes: u64) {
    assert!(forecast.bytes.abs_diff(bytes) <= 1, "{forecast:?} is not {bytes}");
}

#[test]
fn a_steady_use_goes_on_up_to_what_the_quota_allows() {
    let steady = days(day("2027-03-01"), [[100, 0]; 10]);
    let soft = Tariff { quota: Some(1950), ..PLAIN };
    for (tariff, bytes, runs_out) in [
        (PLAIN, 3100, None),
        (soft, 3100, Some(day("2027-03-20"))),
        (Tariff { is_hard: true, ..soft }, 1950, Some(day("2027-03-20"))),
        (Tariff { is_paced: true, ..soft }, 1852, None),
        (Tariff { quota: Some(450), ..PLAIN }, 3100, Some(day("2027-03-05"))),
    ] {
        assert_near(after(tariff, &steady), bytes);
        assert_eq!(after(tariff, &steady).runs_out, runs_out);
    }
    // Only the days that are left are added for a link that was first seen on the 20th.
    assert_near(after(PLAIN, &days(day("2027-03-20"), [[100, 0]; 2])), 1200);
}

#[test]
fn a_first_minute_counts_as_a_day_and_is_nothing_to_warn_by() {
    let minute =
        DailyUse { date: day("2027-03-01"), seconds: 60, bytes: 100, ..DailyUse::default() };
    let forecast =
        Forecast::new(&PLAIN, &[minute], 100, minute.date.and_hms_opt(12, 0, 0).unwrap(), false);
    assert_eq!((forecast.bytes, forecast.is_settled), (3150, false));
    assert_eq!(Forecast::new(&PLAIN, &[], 7, NaiveDate::MAX.into(), true).bytes, 7);
}

#[test]
fn one_huge_day_is_not_expected_again_but_an_outage_that_lasts_is_half_over() {
    let first = day("2027-03-01");
    assert_near(after(PLAIN, &days(first, [[100, 90_000]])), 93_100);
    let download = days(first, [[100, 0], [100, 0], [90_000, 0], [100, 0], [100, 0]]);
    assert!(after(PLAIN, &download).bytes < 94_000);
    let lasting = days(first, [[0, 0], [0, 500], [0, 500]]);
    assert_near(Forecast::new(&PLAIN, &lasting, 1000, day("2027-03-04").into(), true), 2000);
}

#[test]
fn days_on_a_spent_quota_and_a_clock_that_stood_still_do_not_skew_the_rate() {
    let mut spent = days(day("2027-02-09"), [[100, 0]; 20]);
    spent[10..].iter_mut().for_each(|day| (day.bytes, day.is_spent) = (0, true));
    assert_near(after(PLAIN, &spent), 3100);
    let unset = DailyUse { seconds: 5 * 86_400, bytes: 500, ..DailyUse::default() };
    assert_near(Forecast::new(&PLAIN, &[unset], 0, day("2027-03-01").into(), false), 3100);
}

/// From 1 February, which is a Monday, to the end of March.
fn months(kind: &str, random: &mut Pcg64) -> Vec<DailyUse> {
    let change = random.random_range(14..45);
    let mut level = 1.0;
    let bytes = (0..59).map(|number| {
        let [normal, step] =
            [(); 2].map(|()| (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0);
        let noise = (0.4 * normal).exp();
        let outage = -random.random::<f64>().ln() * 10.0;
        level *= (0.1 * step).exp();
        let [ordinary, outage] = match kind {
            "steady" => [noise, 0.0],
            "office" => [noise * if number % 7 < 5 { 1.0 } else { 0.05 }, 0.0],
            "weekends" => [noise * if number % 7 < 5 { 1.0 } else { 8.0 }, 0.0],
            "wandering" => [noise * level, 0.0],
            "new habit" => [noise * if number < change { 1.0 } else { 3.0 }, 0.0],
            "heavy tail" => [(1.2 * normal).exp(), 0.0],
            "one outage" => [noise, if number == 30 { 50.0 } else { 0.0 }],
            _ => [noise, if random.random_bool(0.15) { outage } else { 0.0 }],
        };
        [ordinary, outage].map(|gigabytes: f64| (gigabytes * 1e9) as u64)
    });
    days(day("2027-02-01"), bytes)
}

#[test]
fn it_is_nearer_to_how_months_end_than_the_month_so_far_in_proportion() {
    let mut random = Pcg64::seed_from_u64(1);
    let mut sums = [0.0; 2];
    for kind in [
        "steady",
        "office",
        "weekends",
        "wandering",
        "new habit",
        "heavy tail",
        "one outage",
        "flaky",
    ] {
        let months: Vec<_> = (0..200).map(|_| months(kind, &mut random)).collect();
        for (known, from) in [(3, 0), (10, 0), (20, 0), (3, 28), (10, 28), (20, 28)] {
            let median = |guess: &dyn Fn(&[DailyUse]) -> u64| {
                let error = |all: &Vec<DailyUse>| {
                    (guess(&all[from..28 + known]) as f64 / used_in_march(all) as f64 - 1.0).abs()
                };
                let mut errors: Vec<f64> = months.iter().map(error).collect();
                errors.sort_by(f64::total_cmp);
                100.0 * errors[errors.len() / 2]
            };
            let own = median(&|days| after(PLAIN, days).bytes);
            let plain = median(&|days| used_in_march(days) * 31 / known as u64);
            println!(
                "{kind:10} day {known:2}, {:2} before: {own:3.0}%, in proportion {plain:3.0}%",
                28 - from
            );
            assert!(known < 20 || own < 25.0, "{kind}: {own}");
            sums = [sums[0] + own, sums[1] + plain];
        }
    }
    assert!(sums[0] < sums[1], "{sums:?}");
}
