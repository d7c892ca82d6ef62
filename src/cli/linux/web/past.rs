//! What the history says of a period: each link's load, the outages, and who used what. The figures and the lists are
//! those of `sapor history` for the days that the period touches.

use chrono::{DateTime, Datelike, Timelike, Weekday};
use sapor_core::history::summary::{DeviceUse, Outage, Question};
use sapor_core::history::{Recorded, Terms};
use sapor_core::units::Volume;
use sapor_linux::host::Local;

use super::html::{Html, bar, card, each, element, html, nothing, quiet, section};
use super::plot::{Period, Window, plot};
use crate::cli::age;
use crate::cli::linux::words;

/// The rows of a list that are shown until it is opened.
const ROWS: usize = 5;
/// A flapping link must not make the page huge.
const MAX_OUTAGES: usize = 200;

pub const PERIODS: [Period; 3] = [
    Period { name: "day", label: "Day", column: 300, columns: 288, tick: every_fourth_hour },
    Period { name: "month", label: "Month", column: 3 * 3600, columns: 240, tick: mondays },
    Period { name: "year", label: "Year", column: 24 * 3600, columns: 365, tick: odd_months },
];

fn every_fourth_hour(time: DateTime<Local>) -> Option<&'static str> {
    let second = time.num_seconds_from_midnight();
    second.is_multiple_of(4 * 3600).then_some(if second == 0 { "%a" } else { "%H:%M" })
}

fn mondays(time: DateTime<Local>) -> Option<&'static str> {
    (time.num_seconds_from_midnight() == 0 && time.weekday() == Weekday::Mon).then_some("%-d %b")
}

fn odd_months(time: DateTime<Local>) -> Option<&'static str> {
    ((time.num_seconds_from_midnight(), time.day(), time.month() % 2) == (0, 1, 1)).then_some("%b")
}

/// A history under the choice of periods.
pub fn part(periods: &[Period], chosen: usize, history: Html) -> Html {
    let links = each(periods.iter().enumerate(), |(number, Period { name, label, .. })| {
        html! { "<a href='?period=" (name) "' aria-current='" (number == chosen) "'>" (label) "</a>" }
    });
    html! {
        "<section id='past' aria-labelledby='past-title'><div class='heading'><h2 id='past-title'>History</h2>"
        "<nav aria-label='Period'>" (links) "</nav></div>" (history) "</section>"
    }
}

pub fn history(recorded: &Recorded, window: Window) -> Html {
    let (first, now) = (Local::at(window.from).date_naive(), Local::now());
    let question = Question { first, last: now.date_naive(), link: None, now, tariffs: Vec::new() };
    let (outages, devices) = (question.outages(recorded), question.devices(recorded));
    if recorded.steps.is_empty() && devices.is_empty() && outages.is_empty() {
        return nothing("Nothing has been recorded in this period.");
    }
    let since = format!("since {}", first.format("%-d %b %Y"));
    let plots = each(&recorded.links, |terms @ Terms { link, .. }| {
        let steps = Vec::from_iter(recorded.steps.iter().filter(|step| step.link == *link));
        let outages = Vec::from_iter(outages.iter().filter(|outage| outage.link == *link));
        let bytes = question.carried(recorded, terms).bytes;
        let seconds = outages.iter().map(|outage| outage.seconds).sum();
        let mut facts =
            Vec::from_iter((bytes > 0).then(|| format!("carried {} {since}", Volume(bytes))));
        facts.extend((!outages.is_empty()).then(|| words::downtime(seconds, outages.len())));
        if steps.is_empty() && facts.is_empty() {
            return Html::default();
        }
        card("", link, quiet(facts.join("; ")), plot(window, link, &steps, &outages))
    });
    let mut metered_first = Vec::from_iter(&recorded.links);
    metered_first.sort_by_key(|terms| !terms.tariff.is_metered());
    let cards = each(metered_first, |Terms { link, .. }| {
        let devices = Vec::from_iter(devices.iter().filter(|device| device.link == *link));
        each(devices.first(), |heaviest| {
            let rows = devices.iter().map(|used| device(used, heaviest.carried.bytes));
            card("", link, quiet(&since), list(rows, "more"))
        })
    });
    let latest = outages.iter().rev().take(MAX_OUTAGES).map(|own| outage(own, now));
    let others =
        if outages.len() > MAX_OUTAGES { "earlier; sapor history has them all" } else { "earlier" };
    html! {
        (element("div", "plots", plots))
        "<ul class='legend' aria-hidden='true'><li class='download'>download</li><li class='upload'>upload</li>"
        "<li class='target'>target</li><li class='full'>full</li><li class='outage'>outage</li></ul>"
        (section("outages", "Outages", element("div", "card", list(latest, others))))
        (section("devices", "Devices", element("div", "cards devices", cards)))
    }
}

/// The first rows, and the others behind a line that opens them.
fn list(mut rows: impl ExactSizeIterator<Item = Html>, others: &str) -> Html {
    let first = element("ul", "rows", Html::from_iter(rows.by_ref().take(ROWS)));
    if rows.len() == 0 {
        return first;
    }
    html! {
        (first) "<details><summary>" (rows.len()) " " (others) "</summary>"
        (element("ul", "rows", Html::from_iter(rows))) "</details>"
    }
}

fn outage(Outage { link, from, until, cause, .. }: &Outage, now: DateTime<Local>) -> Html {
    let length = age((until.unwrap_or(now.fixed_offset()) - from).as_seconds_f64());
    let (class, length) =
        if until.is_some() { ("", length) } else { ("lasting", length + " so far") };
    html! {
        "<li><span><strong><bdi>" (link) "</bdi></strong> from " (from.format("%a %-d %b, %H:%M")) "</span>"
        (element("b", class, length)) (quiet(words::caused("down", cause))) "</li>"
    }
}

/// A full bar is of `most` bytes.
fn device(DeviceUse { label, carried, .. }: &DeviceUse, most: u64) -> Html {
    let address = label.address.map_or(words::UNLISTED.into(), |address| address.to_string());
    let reasons = each(carried.reasons(), |(reason, bytes)| {
        html! { "<span class='" (reason) "'>" (reason) " " (Volume(bytes)) "</span> " }
    });
    html! {
        "<li><span><bdi>" (label.name.as_ref().unwrap_or(&address)) "</bdi> "
        (each(&label.name, |_| quiet(&address))) "</span><b>" (Volume(carried.bytes)) "</b>"
        (bar(carried.reasons().map(|(reason, bytes)| (reason, bytes as f64 / most as f64))))
        (each(carried.cost, |cost| element("span", "quiet cost", format!("cost {cost:.2}"))))
        (element("span", "quiet reasons", reasons)) "</li>"
    }
}
