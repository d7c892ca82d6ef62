//! A summary as answers to an owner's questions, in 80 columns.

use std::cmp::Reverse;

use chrono::{DateTime, Days, FixedOffset};
use sapor_core::history::summary::{Advice, Bill, DeviceUse, LinkSummary, Summary};
use sapor_core::units::Volume;
use sapor_plan::report::{aligned, or_dash};

use crate::cli::linux::words::{self, by_reason, time};

const WIDTH: usize = 78;
/// The rows of a table that are shown without `-v`.
const ROWS: usize = 10;

pub fn describe(summary: &Summary, verbose: bool) -> String {
    let (first, last) = (summary.from.date_naive(), summary.until.date_naive() - Days::new(1));
    let days =
        if first == last { format!("on {first}") } else { format!("from {first} to {last}") };
    if summary.links.is_empty() && summary.outages.is_empty() && summary.devices.is_empty() {
        return format!("Nothing was recorded {days}.\n");
    }
    let mut text = format!("History {days}");
    let recorded = summary.links.iter().map(|link| link.recorded_seconds).max().unwrap_or(0);
    text += &format!(", with {} recorded.\n", time(recorded as i64));
    let mut answer = |question: &str, lines: Vec<String>| {
        if !lines.is_empty() {
            text += &format!("\n{question}\n");
            text.extend(lines.iter().map(|line| format!("  {line}\n")));
        }
    };
    let rows = if verbose { usize::MAX } else { ROWS };
    answer("When was the line down?", outages(summary, rows));
    let has_metered = summary.links.iter().any(|link| link.metered);
    for link in summary.links.iter().filter(|link| verbose || link.metered || !has_metered) {
        answer(
            &format!("Who used {}, and why?", cut(&link.link, 40)),
            devices(summary, link, rows),
        );
    }
    let shown = |bill: &&Bill| !has_metered || bill.quota_bytes.is_some() || bill.price.is_some();
    answer(
        "What does the month cost?",
        summary.bills.iter().filter(shown).flat_map(bill).collect(),
    );
    let saved = summary.saved_bytes.map(|bytes| words::savings(bytes, summary.saved_cost));
    answer(
        "What did sapor save?",
        saved.map_or(Vec::new(), |own| wrap(&format!("The metered links carried {own}."))),
    );
    answer(
        "Would another target have done better?",
        summary.advice.as_ref().map_or(Vec::new(), advice),
    );
    text
}

fn outages(summary: &Summary, rows: usize) -> Vec<String> {
    if summary.outages.is_empty() {
        return vec!["Never.".to_owned()];
    }
    let mut sentences = vec![match summary.offline_seconds {
        0 => "Some link always worked.".to_owned(),
        seconds => format!("No link worked for {}.", time(seconds)),
    }];
    for LinkSummary { link, down_seconds, .. } in &summary.links {
        let times = summary.outages.iter().filter(|own| own.link == *link).count();
        let down = format!("{link} was {}.", words::downtime(*down_seconds, times));
        sentences.extend((times > 0).then_some(down));
    }
    let mut longest: Vec<_> = summary.outages.iter().collect();
    longest.sort_by_key(|own| Reverse(own.seconds));
    longest.truncate(rows);
    longest.sort_by_key(|own| own.from);
    let clock = |time: DateTime<FixedOffset>| time.format("%Y-%m-%d %H:%M").to_string();
    let cells = longest.iter().map(|own| {
        let until = own.until.map_or("still down".to_owned(), clock);
        vec![cut(&own.link, 14), clock(own.from), until, cut(&own.cause, 10), time(own.seconds)]
    });
    let table = table(&["link", "from", "until", "cause", "for"], cells, 4);
    [wrap(&sentences.join(" ")), table, more(summary.outages.len(), rows, "shorter")].concat()
}

fn devices(summary: &Summary, link: &LinkSummary, rows: usize) -> Vec<String> {
    let used = by_reason(&link.reasons).into_iter().filter(|&(_, bytes)| bytes > 0);
    let used: Vec<_> = used.map(|(reason, bytes)| format!("{reason} {}", Volume(bytes))).collect();
    let cost = link.cost.map_or(String::new(), |cost| format!(", for {cost:.2}"));
    let reasons = if used.is_empty() { String::new() } else { format!(": {}", used.join(", ")) };
    let all = wrap(&format!("It carried {}{cost}{reasons}.", Volume(link.bytes)));
    let devices: Vec<&DeviceUse> =
        summary.devices.iter().filter(|own| own.link == link.link).collect();
    let cells = devices.iter().take(rows).map(|own| {
        let device = match (&own.name, own.address) {
            (Some(name), Some(address)) if address.is_ipv4() => {
                format!("{} ({address})", cut(name, 21))
            }
            (Some(name), _) => cut(name, 39),
            (None, Some(address)) => address.to_string(),
            (None, None) => words::UNLISTED.to_owned(),
        };
        let (reason, bytes) =
            by_reason(&own.reasons).into_iter().max_by_key(|own| own.1).unwrap_or_default();
        let why = format!("{:.0}% {reason}", 100.0 * bytes as f64 / own.bytes.max(1) as f64);
        vec![
            device,
            Volume(own.bytes).to_string(),
            or_dash(own.cost.map(|cost| format!("{cost:.2}"))),
            why,
        ]
    });
    [
        all,
        table(&["device", "used", "cost", "mostly"], cells, 1),
        more(devices.len(), rows, "lighter"),
    ]
    .concat()
}

fn bill(bill: &Bill) -> Vec<String> {
    let Bill { link, first_day, used_bytes, .. } = bill;
    let mut text = format!(
        "{link}, {first_day} to {}: {}",
        bill.next_reset - Days::new(1),
        Volume(*used_bytes)
    );
    text.extend(bill.quota_bytes.map(|quota| format!(" of {}", Volume(quota))));
    text.extend(bill.cost.map(|cost| format!(", for {cost:.2}")));
    if used_bytes.abs_diff(bill.recorded_bytes) > (used_bytes / 50).max(1_000_000) {
        text += &format!(" ({} of it recorded here)", Volume(bill.recorded_bytes));
    }
    if let Some(bytes) = bill.forecast_bytes {
        text += &format!(" so far. Expect {} in all", Volume(bytes));
        text.extend(bill.forecast_cost.map(|cost| format!(", for {cost:.2}")));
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
        None => {
            "Without probes, there is no telling whether a lower one would have helped.".to_owned()
        }
        Some(0) => {
            "The probes show no loss or delay under load for a lower one to cure.".to_owned()
        }
        Some(seconds) => format!(
            "A lower one might have helped in steps of {} in all, which had loss or delay under load, unless single transfers caused that.",
            time(seconds as i64)
        ),
    };
    [wrap(&higher), wrap(&lower)].concat()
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

/// A name in so many columns. Any letter beyond ASCII may take two.
fn cut(name: &str, columns: usize) -> String {
    let width = |letter: char| if letter.is_ascii() { 1 } else { 2 };
    if name.chars().map(width).sum::<usize>() <= columns {
        return name.to_owned();
    }
    let mut used = 0;
    let fits = |&letter: &char| {
        used += width(letter);
        used <= columns - 3
    };
    name.chars().take_while(fits).chain("...".chars()).collect()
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
