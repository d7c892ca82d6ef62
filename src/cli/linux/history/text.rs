//! A summary as answers to an owner's questions, in 80 columns.

use std::cmp::Reverse;
use std::net::IpAddr;

use chrono::{DateTime, Days, FixedOffset};
use sapor_core::history::summary::{Advice, Bill, DeviceUse, Label, LinkSummary, Summary};
use sapor_core::units::Volume;
use sapor_plan::report::{aligned, or_dash};
use unicode_truncate::UnicodeTruncateStr;

use crate::cli::age;
use crate::cli::linux::words;

const WIDTH: usize = 78;
/// The rows of a table that are shown without `-v`.
const ROWS: usize = 10;

pub fn describe(summary: &Summary, verbose: bool) -> String {
    let (first, last) = (summary.from.date_naive(), summary.until.date_naive() - Days::new(1));
    let days =
        if first == last { format!("on {first}") } else { format!("from {first} to {last}") };
    if summary.links.is_empty() && summary.outages.is_empty() {
        return format!("Nothing was recorded {days}.\n");
    }
    let recorded = summary.links.iter().map(|link| link.recorded_seconds).max().unwrap_or(0);
    let mut text = format!("History {days}, with {} recorded.\n", age(recorded as f64));
    let mut answer = |question: &str, lines: Vec<String>| {
        if !lines.is_empty() {
            text += &format!("\n{question}\n");
            text.extend(lines.iter().map(|line| format!("  {line}\n")));
        }
    };
    let rows = if verbose { usize::MAX } else { ROWS };
    answer("When was the line down?", outages(summary, rows));
    let metered = Vec::from_iter(summary.links.iter().filter(|link| link.metered));
    let is_shown = |name: &str| metered.is_empty() || metered.iter().any(|link| link.link == name);
    for link in summary.links.iter().filter(|link| verbose || is_shown(&link.link)) {
        let question = format!("Who used {}, and why?", cut(&link.link, 40));
        answer(&question, devices(summary, link, rows));
    }
    let bills = summary.bills.iter().filter(|bill| is_shown(&bill.link));
    answer("What does the month cost?", bills.flat_map(bill).collect());
    if let Some(bytes) = summary.saved_bytes {
        let saved = words::savings(bytes, summary.saved_cost);
        answer("What did sapor save?", wrap(&format!("The metered links carried {saved}.")));
    }
    let advice = summary.advice.iter().flat_map(advice);
    answer("Would another target have done better?", advice.collect());
    text
}

fn outages(summary: &Summary, rows: usize) -> Vec<String> {
    if summary.outages.is_empty() {
        return vec!["Never.".to_owned()];
    }
    let mut sentences = vec![match summary.offline_seconds {
        0 => "Some link always worked.".to_owned(),
        seconds => format!("No link worked for {}.", age(seconds as f64)),
    }];
    for LinkSummary { link, down_seconds, .. } in &summary.links {
        let times = summary.outages.iter().filter(|outage| outage.link == *link).count();
        let down = format!("{link} was {}.", words::downtime(*down_seconds, times));
        sentences.extend((times > 0).then_some(down));
    }
    let mut longest: Vec<_> = summary.outages.iter().collect();
    longest.sort_by_key(|outage| Reverse(outage.seconds));
    longest.truncate(rows);
    longest.sort_by_key(|outage| outage.from);
    let clock = |time: DateTime<FixedOffset>| time.format("%Y-%m-%d %H:%M").to_string();
    let cells = longest.iter().map(|outage| {
        let (from, until) = (clock(outage.from), outage.until.map_or("still down".into(), clock));
        vec![cut(&outage.link, 14), from, until, cut(&outage.cause, 10), age(outage.seconds as f64)]
    });
    let table = table(&["link", "from", "until", "cause", "for"], cells, 4);
    [wrap(&sentences.join(" ")), table, more(summary.outages.len(), rows, "shorter")].concat()
}

fn devices(summary: &Summary, link: &LinkSummary, rows: usize) -> Vec<String> {
    let LinkSummary { link, carried, .. } = link;
    let mut all = format!("It carried {}{}", Volume(carried.bytes), for_cost(carried.cost));
    for (at, (reason, bytes)) in carried.reasons().enumerate() {
        all += &format!("{} {reason} {}", if at == 0 { ':' } else { ',' }, Volume(bytes));
    }
    let devices = Vec::from_iter(summary.devices.iter().filter(|device| device.link == *link));
    let cells = devices.iter().take(rows).map(|DeviceUse { label, carried, .. }| {
        let (reason, bytes) = carried.reasons().max_by_key(|&(_, bytes)| bytes).unwrap_or_default();
        let why = format!("{:.0}% {reason}", 100.0 * bytes as f64 / carried.bytes.max(1) as f64);
        let cost = or_dash(carried.cost.map(|cost| format!("{cost:.2}")));
        vec![device(label), Volume(carried.bytes).to_string(), cost, why]
    });
    let table = table(&["device", "used", "cost", "mostly"], cells, 1);
    [wrap(&(all + ".")), table, more(devices.len(), rows, "lighter")].concat()
}

fn device(Label { name, address }: &Label) -> String {
    match (name, address) {
        (Some(name), Some(IpAddr::V4(address))) => format!("{} ({address})", cut(name, 21)),
        (Some(name), _) => cut(name, 39),
        (None, _) => address.map_or(words::UNLISTED.into(), |address| address.to_string()),
    }
}

fn for_cost(cost: Option<f64>) -> String {
    cost.map_or(String::new(), |cost| format!(", for {cost:.2}"))
}

fn bill(bill: &Bill) -> Vec<String> {
    let Bill { link, first_day, used_bytes, .. } = bill;
    let last_day = bill.next_reset - Days::new(1);
    let mut text = format!("{link}, {first_day} to {last_day}: {}", Volume(*used_bytes));
    text.extend(bill.quota_bytes.map(|quota| format!(" of {}", Volume(quota))));
    text += &for_cost(bill.cost);
    if used_bytes.abs_diff(bill.recorded_bytes) > (used_bytes / 50).max(1_000_000) {
        text += &format!(" ({} of it recorded here)", Volume(bill.recorded_bytes));
    }
    if let Some(bytes) = bill.forecast_bytes {
        text +=
            &format!(" so far. Expect {} in all{}", Volume(bytes), for_cost(bill.forecast_cost));
        text.extend(bill.quota_bytes.map(|quota| match bill.quota_runs_out {
            Some(day) => format!("; {}", words::runs_out(day, *used_bytes >= quota)),
            None => "; its quota will last".to_owned(),
        }));
    }
    wrap(&(text + "."))
}

fn advice(advice: &Advice) -> Vec<String> {
    let links = advice.default_links.join(" and ");
    let [overflow, avoidable] = [advice.overflow_bytes, advice.avoidable_bytes].map(Volume);
    let cost = advice.avoidable_cost.map_or(String::new(), |cost| format!(", worth {cost:.2}"));
    let higher = match advice.overflow_bytes {
        0 => format!("A higher target on {links} would have saved nothing, as nothing overflowed."),
        _ => format!(
            "A higher target on {links} could have saved at most {avoidable} of the {overflow} that overflowed{cost}. Expect much less, as bursts fill a link at any target."
        ),
    };
    let lower = match advice.congested_seconds {
        None => "Without probes, there is no telling whether a lower one would have helped.",
        Some(0) => "The probes show no loss or delay under load for a lower one to cure.",
        Some(seconds) => &format!(
            "A lower one might have helped in steps of {} in all, which had loss or delay under load, unless single transfers caused that.",
            age(seconds as f64)
        ),
    };
    [wrap(&higher), wrap(lower)].concat()
}

/// The columns from `right` on are set to the right.
fn table(heading: &[&str], rows: impl Iterator<Item = Vec<String>>, right: usize) -> Vec<String> {
    let heading = heading.iter().map(|&title| title.to_owned()).collect();
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(rows).collect();
    aligned(rows.iter(), right..usize::MAX).filter(|_| rows.len() > 1).collect()
}

fn more(all: usize, shown: usize, kind: &str) -> Vec<String> {
    Vec::from_iter((all > shown).then(|| format!("and {} {kind}, which -v shows", all - shown)))
}

/// A name in so many columns.
fn cut(name: &str, columns: usize) -> String {
    match name.unicode_truncate(columns) {
        (whole, _) if whole == name => name.to_owned(),
        _ => format!("{}...", name.unicode_truncate(columns - 3).0),
    }
}

fn wrap(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}
