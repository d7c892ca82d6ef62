//! What a running forwarder says: its links, their months, and the heaviest flows.

use sapor_core::units::Volume;
use sapor_linux::daemon::report::{FlowReport, LinkReport, Listing, Status};
use sapor_plan::report::or_dash;

use super::html::{Html, bar, each, html, nothing, section};
use crate::cli::linux::words;
use crate::cli::{age, count, rate};

/// Every part is always there, so that the script can find it. An error is why the forwarder cannot be asked.
pub fn parts(status: &Result<Status, String>, flows: &Html) -> [Html; 3] {
    let (tone, line) =
        status.as_ref().map_or(("bad", "The forwarder is unreachable".to_owned()), headline);
    let headline = html!("<p id='headline' role='status' class='{tone}'>{line}</p>", tone, line);
    let (links, flows) = match status {
        Ok(status) => (links(status), section("heaviest", "Heaviest flows", flows.clone())),
        Err(cause) => {
            let notice = html!(
                "<div class='card notice bad'><p>Nothing is known of the links at present.</p><p class='cause'>{cause}</p></div>",
                cause
            );
            (section("links", "Links", notice), Html::default())
        }
    };
    [
        headline,
        html!("<div id='now'>{links}</div>", links),
        html!("<div id='flows'>{flows}</div>", flows),
    ]
}

/// The class that colours a link's state.
fn tone(link: &LinkReport) -> &'static str {
    match &*link.state {
        "down" | "failing" => "bad",
        "up" if link.full.is_none() => "good",
        _ => "wary",
    }
}

fn headline(Status { links, .. }: &Status) -> (&'static str, String) {
    let unwell: Vec<&LinkReport> = links.iter().filter(|link| link.state != "up").collect();
    let tone = if unwell.iter().any(|link| tone(link) == "bad") { "bad" } else { "wary" };
    match unwell[..] {
        [] => ("good", "Every link is up".to_owned()),
        [link] => (tone, format!("{} is {}", link.name, link.state)),
        _ => (tone, format!("{} of {} links are not up", unwell.len(), links.len())),
    }
}

fn links(status: &Status) -> Html {
    let cards = html!("<div class='cards'>{cards}</div>", cards = each(&status.links, link));
    let metered = status.links.iter().filter(|link| !words::month(link).is_empty());
    let savings = each(status.saved_bytes, |bytes| {
        let line = words::savings(bytes, status.saved_cost);
        html!("<p class='savings'>The metered links have carried {line}.</p>", line)
    });
    let months = each(Some(each(metered, month)).filter(|cards| !cards.0.is_empty()), |cards| {
        section(
            "month",
            "This billing month",
            html!("<div class='cards'>{cards}</div>{savings}", cards, savings),
        )
    });
    html!("{links}{months}", links = section("links", "Links", cards), months)
}

fn list(notes: Vec<String>) -> Html {
    html!(
        "<ul class='notes'>{items}</ul>",
        items = each(notes, |note| html!("<li>{note}</li>", note))
    )
}

fn link(link: &LinkReport) -> Html {
    let load = |class: &str, label: &str, is_download: bool, bits: u64, target: Option<u64>| {
        let is_full = link.full.as_ref().is_some_and(|full| full.download == is_download);
        let class = if is_full { "full" } else { class };
        html!(
            "<div class='gauge'><span class='label'>{label}</span> <b>{rate}</b> <span class='quiet'>{share}</span>{bar}</div>",
            label,
            rate = rate(bits),
            share = target.map_or("no target".to_owned(), |target| words::load(bits, target)),
            bar = bar(target.map(|target| (class, bits as f64 / target.max(1) as f64))),
        )
    };
    html!(
        "<article class='card link {tone}'><header><h3><bdi>{name}</bdi></h3><span class='quiet'>{interface}</span>\
         <span class='pill'>{state}</span></header>{download}{upload}{notes}</article>",
        tone = tone(link),
        name = link.name,
        interface = link.interface,
        state = if link.state == "up" && link.full.is_some() { "full" } else { &link.state },
        download =
            load("download", "Download", true, link.download_load_bps, link.download_target_bps),
        upload = load("upload", "Upload", false, link.load_bps, Some(link.target_bps)),
        notes = list(
            [words::condition(link), vec![words::presence(link)], words::probes(link)].concat()
        ),
    )
}

/// The bar ends at the quota or, if there is none, at the forecast.
fn month(link: &LinkReport) -> Html {
    let whole = link.quota_bytes.unwrap_or(link.forecast_bytes).max(1) as f64;
    let [used, to_come] = [link.used_bytes, link.forecast_bytes.saturating_sub(link.used_bytes)];
    html!(
        "<article class='card month {tone}'><header><h3><bdi>{name}</bdi></h3><b>{used}</b></header>{bar}\
         <ul class='legend' aria-hidden='true'><li class='used'>used</li><li class='expected'>forecast</li></ul>{notes}</article>",
        tone = if link.quota_runs_out.is_some() { "wary" } else { "good" },
        name = link.name,
        used = Volume(used),
        bar = bar([("used", used as f64 / whole), ("expected", to_come as f64 / whole)]),
        notes = list(words::month(link)),
    )
}

pub fn flows(Listing { matched, flows }: &Listing) -> Html {
    if flows.is_empty() {
        return nothing("There are no flows.");
    }
    let row = |flow: &FlowReport| {
        let [protocol, source, destination] = words::ends(flow);
        // A line that is too long breaks before the port.
        let [source, destination] = [source, destination].map(|end| {
            let (address, port) = end.split_at(end.rfind("]:").map_or(end.len(), |at| at + 1));
            html!("{address}<wbr>{port}", address, port)
        });
        html!(
            "<tr><td class='source'>{source}</td><td class='destination'>{destination} <span class='quiet'>{protocol}</span></td>\
             <td class='number down'>{download}</td><td class='number up'>{upload}</td><td class='number age'>{age}</td>\
             <td class='on'><bdi>{link}</bdi></td><td class='why'>{why}</td></tr>",
            source,
            destination,
            protocol,
            download = or_dash(flow.download_rate_bps.map(rate)),
            upload = rate(flow.rate_bps),
            age = age(flow.age_seconds),
            link = flow.link,
            why = words::why(flow),
        )
    };
    html!(
        "<div class='card'><table class='flows'><caption>{shown} of {all}</caption><thead><tr>\
         <th>Source</th><th>Destination</th><th class='number down'>Download</th><th class='number up'>Upload</th>\
         <th class='number age'>Age</th><th class='on'>Link</th><th>Why</th></tr></thead><tbody>{rows}</tbody></table></div>",
        shown = flows.len(),
        all = count(matched, "flow"),
        rows = each(flows, row),
    )
}
