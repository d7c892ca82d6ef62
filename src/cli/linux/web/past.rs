//! What the history says of a period: each link's load, the outages, and who used what.

use std::time::Duration;

use sapor_core::history::summary::{DeviceUse, Question};
use sapor_core::history::{Outage, Recorded};
use sapor_core::units::Volume;

use super::html::{Html, bar, each, html, nothing, section};
use super::plot::{Window, local, plot};
use crate::cli::linux::words;

/// The rows of a list that are shown until it is opened.
const ROWS: usize = 5;
/// A flapping link must not make the page huge.
const MAX_OUTAGES: usize = 200;

/// A time up to now, as columns of so many seconds.
pub struct Period {
    /// In the page's address.
    pub name: &'static str,
    pub label: &'static str,
    pub column: i64,
    pub columns: usize,
}

pub const PERIODS: [Period; 3] = [
    Period { name: "day", label: "Day", column: 300, columns: 288 },
    Period { name: "month", label: "Month", column: 3 * 3600, columns: 240 },
    Period { name: "year", label: "Year", column: 24 * 3600, columns: 365 },
];

impl Period {
    /// Its last column holds the present.
    pub(super) fn window(&self, now: i64) -> Window {
        let Self { column, columns, .. } = *self;
        Window { from: (now / column + 1 - columns as i64) * column, column, columns }
    }

    /// How long a drawing of it is good for.
    pub(super) fn life(&self) -> Duration {
        Duration::from_secs(self.column.min(30) as u64)
    }
}

/// A history under the choice of periods.
pub fn part(periods: &[Period], chosen: usize, history: Html) -> Html {
    let links = each(periods.iter().enumerate(), |(number, Period { name, label, .. })| {
        let current = if number == chosen { "true" } else { "false" };
        html!("<a href='?period={name}' aria-current='{current}'>{label}</a>", name, current, label)
    });
    html!(
        "<section id='past' aria-labelledby='past-title'><div class='heading'><h2 id='past-title'>History</h2>\
         <nav aria-label='Period'>{links}</nav></div>{history}</section>",
        links,
        history
    )
}

pub fn history(recorded: &Recorded, window: Window, now: i64) -> Html {
    let mut outages = recorded.outages();
    outages.retain(|outage| outage.until.is_none_or(|until| until > window.from));
    if recorded.steps.is_empty() && recorded.uses.is_empty() && outages.is_empty() {
        return nothing("Nothing has been recorded in this period.");
    }
    let mut links: Vec<&str> = Vec::new();
    let configured = recorded.links.iter().map(|terms| &terms.link);
    for link in configured.chain(recorded.steps.iter().map(|step| &step.link)) {
        if !links.contains(&&**link) {
            links.push(link);
        }
    }
    let plots = each(&links, |link| load(recorded, link, &outages, window, now));
    html!(
        "<div class='plots'>{plots}</div><ul class='legend' aria-hidden='true'><li class='download'>download</li>\
         <li class='upload'>upload</li><li class='target'>target</li><li class='full'>full</li><li class='outage'>outage</li></ul>\
         {outages}{devices}",
        plots,
        outages = outage_list(&outages, now),
        devices = devices(recorded, links, window, now),
    )
}

fn load(recorded: &Recorded, link: &str, outages: &[Outage], window: Window, now: i64) -> Html {
    let steps = || recorded.steps.iter().filter(|step| step.link == link);
    let outages = || outages.iter().filter(|outage| outage.link == link);
    let down = outages().map(|own| own.until.unwrap_or(now) - own.from.max(window.from)).sum();
    let bytes = steps().flat_map(|step| step.bytes).fold(0, u64::saturating_add);
    let mut facts = format!("carried {}", Volume(bytes));
    match outages().count() {
        0 if steps().next().is_none() => return Html::default(),
        0 => {}
        times => facts += &format!("; {}", words::downtime(down, times)),
    }
    html!(
        "<article class='card'><header><h3><bdi>{link}</bdi></h3><span class='quiet'>{facts}</span></header>{plot}</article>",
        link,
        facts,
        plot = plot(window, steps(), outages(), &format!("The load of {link} over time")),
    )
}

/// The first rows, and the others behind a line that opens them.
fn list(rows: &[Html], others: &str) -> Html {
    let (first, rest) = rows.split_at(rows.len().min(ROWS));
    let [first, hidden] = [first, rest]
        .map(|rows| html!("<ul class='rows'>{rows}</ul>", rows = each(rows, Html::clone)));
    let rest = each(rest.first(), |_| {
        html!(
            "<details><summary>{number} {others}</summary>{hidden}</details>",
            number = rest.len(),
            others,
            hidden
        )
    });
    html!("{first}{rest}", first, rest)
}

/// The latest first.
fn outage_list(outages: &[Outage], now: i64) -> Html {
    let row = |Outage { link, from, until, cause }: &Outage| {
        let length = words::time(until.unwrap_or(now) - from);
        let (class, length) =
            if until.is_some() { ("", length) } else { ("lasting", length + " so far") };
        html!(
            "<li><span><strong><bdi>{link}</bdi></strong> from {from}</span><b class='{class}'>{length}</b><span class='quiet'>{cause}</span></li>",
            link,
            from = local(*from).format("%a %-d %b, %H:%M"),
            class,
            length,
            cause = words::caused("down", cause),
        )
    };
    let rows: Vec<Html> = outages.iter().rev().take(MAX_OUTAGES).map(row).collect();
    let others =
        if rows.len() < outages.len() { "earlier; sapor history has them all" } else { "earlier" };
    each(rows.first(), |_| {
        section(
            "outages",
            "Outages",
            html!("<div class='card'>{list}</div>", list = list(&rows, others)),
        )
    })
}

/// The metered links come first.
fn devices(recorded: &Recorded, mut links: Vec<&str>, window: Window, now: i64) -> Html {
    let metered =
        recorded.links.iter().filter(|own| own.quota_bytes.is_some() || own.price > Some(0.0));
    links.sort_by_key(|link| !metered.clone().any(|own| own.link == *link));
    let [first, last] = [window.from, now].map(|time| local(time).date_naive());
    let all = DeviceUse::all(
        recorded,
        &Question { first, last, link: None, now: local(now), tariffs: Vec::new() },
    );
    let cards = each(links, |link| {
        let devices: Vec<&DeviceUse> = all.iter().filter(|own| own.link == link).collect();
        each(devices.first(), |heaviest| {
            let rows: Vec<Html> = devices.iter().map(|own| device(own, heaviest.bytes)).collect();
            html!(
                "<article class='card'><header><h3><bdi>{link}</bdi></h3><span class='quiet'>since {since}</span></header>{list}</article>",
                link,
                since = first.format("%-d %b %Y"),
                list = list(&rows, "more"),
            )
        })
    });
    each(all.first(), |_| {
        section("devices", "Devices", html!("<div class='cards devices'>{cards}</div>", cards))
    })
}

/// A full bar is of `most` bytes.
fn device(device: &DeviceUse, most: u64) -> Html {
    let reasons = || words::by_reason(&device.reasons).into_iter().filter(|&(_, bytes)| bytes > 0);
    let address = device.address.map(|address| address.to_string());
    let name = device.name.as_deref().or(address.as_deref()).unwrap_or(words::UNLISTED);
    html!(
        "<li><span><bdi>{name}</bdi> <span class='quiet'>{address}</span></span><b>{bytes}</b>{bar}{cost}\
         <span class='quiet reasons'>{reasons}</span></li>",
        name,
        address = device.name.as_ref().and(address.as_deref()).unwrap_or_default(),
        bytes = Volume(device.bytes),
        bar = bar(reasons().map(|(reason, bytes)| (reason, bytes as f64 / most as f64))),
        reasons = each(reasons(), |(reason, bytes)| html!(
            "<span class='{reason}'>{reason} {bytes}</span> ",
            reason,
            bytes = Volume(bytes)
        )),
        cost = each(device.cost, |cost| html!(
            "<span class='quiet cost'>cost {cost}</span>",
            cost = format!("{cost:.2}")
        )),
    )
}
