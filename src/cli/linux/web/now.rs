//! What a running forwarder says: its links, their months, and the heaviest flows.

use sapor_core::units::Volume;
use sapor_linux::daemon::report::{FlowReport, LinkReport, Listing, Status};
use sapor_plan::report::or_dash;

use super::html::{Html, bar, card, each, element, html, nothing, quiet, section};
use crate::cli::linux::words;
use crate::cli::{age, count, rate};

/// Every part is always there, so that the script can find it. An error is why the forwarder cannot be asked.
pub fn parts(status: &Result<Status, String>, flows: &Html) -> [Html; 3] {
    let (tone, line) =
        status.as_ref().map_or(("bad", "The forwarder is unreachable".to_owned()), headline);
    let (links, flows) = match status {
        Ok(status) => (links(status), section("heaviest", "Heaviest flows", flows.clone())),
        Err(cause) => {
            let notice = html! { "<p>Nothing is known of the links at present.</p>" (element("p", "cause", cause)) };
            (section("links", "Links", element("div", "card notice bad", notice)), Html::default())
        }
    };
    [
        html! { "<p id='headline' role='status' class='" (tone) "'>" (line) "</p>" },
        html! { "<div id='now'>" (links) "</div>" },
        html! { "<div id='flows'>" (flows) "</div>" },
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
    let metered = status.links.iter().filter(|link| !words::month(link).is_empty());
    let savings = each(status.saved_bytes, |bytes| {
        let line = words::savings(bytes, status.saved_cost);
        element("p", "savings", format!("The metered links have carried {line}."))
    });
    let months = html! { (element("div", "cards", each(metered, month))) (savings) };
    html! {
        (section("links", "Links", element("div", "cards", each(&status.links, link))))
        (section("month", "This billing month", months))
    }
}

fn notes(lines: Vec<String>) -> Html {
    element("ul", "notes", each(lines, |line| html! { "<li>" (line) "</li>" }))
}

fn link(link: &LinkReport) -> Html {
    let gauge = |label: &str, bits: u64, target: Option<u64>| {
        let is_full = link.full.as_ref().is_some_and(|full| full.download == (label == "Download"));
        let class = if is_full { "full".to_owned() } else { label.to_lowercase() };
        html! {
            "<div class='gauge'><span class='label'>" (label) "</span> <b>" (rate(bits)) "</b> "
            (quiet(target.map_or("no target".to_owned(), |target| words::load(bits, target))))
            (bar(target.map(|target| (&class, bits as f64 / target.max(1) as f64)))) "</div>"
        }
    };
    let state = if link.state == "up" && link.full.is_some() { "full" } else { &link.state };
    let remark = html! { (quiet(&link.interface)) (element("span", "pill", state)) };
    let body = html! {
        (gauge("Download", link.download_load_bps, link.download_target_bps))
        (gauge("Upload", link.load_bps, Some(link.target_bps)))
        (notes([words::condition(link), vec![words::presence(link)], words::probes(link)].concat()))
    };
    card(&format!("link {}", tone(link)), &link.name, remark, body)
}

/// The bar ends at the quota or, if there is none, at the forecast.
fn month(link: &LinkReport) -> Html {
    let whole = link.quota_bytes.unwrap_or(link.forecast_bytes).max(1) as f64;
    let [used, to_come] = [link.used_bytes, link.forecast_bytes.saturating_sub(link.used_bytes)];
    let body = html! {
        (bar([("used", used as f64 / whole), ("expected", to_come as f64 / whole)]))
        "<ul class='legend' aria-hidden='true'><li class='used'>used</li><li class='expected'>forecast</li></ul>"
        (notes(words::month(link)))
    };
    let class = if link.quota_runs_out.is_some() { "month wary" } else { "month good" };
    card(class, &link.name, html! { "<b>" (Volume(used)) "</b>" }, body)
}

pub fn flows(Listing { matched, flows }: &Listing) -> Html {
    if flows.is_empty() {
        return nothing("There are no flows.");
    }
    // A line that is too long breaks before the port.
    let end = |end: String| {
        let (address, port) = end.split_at(end.rfind("]:").map_or(end.len(), |at| at + 1));
        html! { (address) "<wbr>" (port) }
    };
    let row = |flow: &FlowReport| {
        let [protocol, source, destination] = words::ends(flow);
        html! {
            "<tr><td class='source'>" (end(source)) "</td>"
            "<td class='destination'>" (end(destination)) " " (quiet(protocol)) "</td>"
            "<td class='number down'>" (or_dash(flow.download_rate_bps.map(rate))) "</td>"
            "<td class='number up'>" (rate(flow.rate_bps)) "</td>"
            "<td class='number age'>" (age(flow.age_seconds)) "</td>"
            "<td class='on'><bdi>" (flow.link) "</bdi></td>"
            "<td class='why'>" (words::why(flow)) "</td></tr>"
        }
    };
    html! {
        "<div class='card'><table class='flows'><caption>" (flows.len()) " of " (count(matched, "flow")) "</caption>"
        "<thead><tr><th>Source</th><th>Destination</th><th class='number down'>Download</th><th class='number up'>Upload</th>"
        "<th class='number age'>Age</th><th class='on'>Link</th><th>Why</th></tr></thead>"
        "<tbody>" (each(flows, row)) "</tbody></table></div>"
    }
}
