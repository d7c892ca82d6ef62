//! What `status`, `top`, `flows`, `explain`, `history` and `web` say of a link or a flow, in an owner's words.

use std::net::{IpAddr, SocketAddr};

use chrono::NaiveDate;
use sapor_core::units::Volume;
use sapor_core::wire::protocol;
use sapor_linux::daemon::report::{FlowReport, Full, LinkReport};

use super::{age, count, rate};

/// A link's state, with the name of its cause if it has one.
pub fn state(LinkReport { state, cause, .. }: &LinkReport) -> String {
    cause.as_ref().map_or(state.clone(), |cause| format!("{state} ({cause})"))
}

/// A link's state, its flows and its notes.
pub fn summary(link: &LinkReport) -> Vec<String> {
    [vec![presence(link)], notes(link)].concat()
}

/// How long a link has been in its state, and its flows.
pub fn presence(link: &LinkReport) -> String {
    let (time, flows) = (age(link.state_seconds as f64), count(link.flows, "flow"));
    let mut line = format!("{} for {time}, with {flows}", link.state);
    if link.state == "up" && link.tokens > 0 {
        line += &format!(" and room for {} more", link.tokens);
    }
    line
}

/// A link's health, its quota and why it is full, as far as there is anything to say.
pub fn notes(link: &LinkReport) -> Vec<String> {
    [condition(link), month(link), probes(link)].concat()
}

/// What keeps a link from taking flows.
pub fn condition(link: &LinkReport) -> Vec<String> {
    let notes = [
        link.cause.as_deref().map(|name| caused(&link.state, name)),
        link.failed_family.as_ref().map(|family| format!("{family} has failed")),
        (!link.exceeds.is_empty())
            .then(|| format!("poor: worse than {}", link.exceeds.join(" and "))),
        link.full.as_ref().map(|why| format!("full: {}", full(why))),
        link.learned_capacity_bps.map(|bits| format!("sends only {} at present", rate(bits))),
        link.learned_download_bps.map(|bits| format!("receives only {} at present", rate(bits))),
        link.standby.then(|| "on standby".to_owned()),
        link.ahead_of_pace.then(|| "using its quota too fast to take overflow".to_owned()),
    ];
    notes.into_iter().flatten().collect()
}

/// A metered link's use, cost and forecast.
pub fn month(link: &LinkReport) -> Vec<String> {
    let (used, reset) = (Volume(link.used_bytes), link.next_reset);
    let expected = format!("expect {} by the month's end", Volume(link.forecast_bytes));
    let notes = [
        link.quota_bytes
            .map(|quota| format!("{used} of {} used; resets on {reset}", Volume(quota))),
        match link.cost.zip(link.forecast_cost) {
            Some((cost, last)) => Some(format!("cost {cost:.2} so far; {expected}, for {last:.2}")),
            None => link.quota_bytes.map(|_| expected),
        },
        link.quota_runs_out.map(|day| runs_out(day, link.quota_bytes <= Some(link.used_bytes))),
    ];
    notes.into_iter().flatten().collect()
}

pub fn probes(link: &LinkReport) -> Vec<String> {
    let loss = link.probe_loss.filter(|&loss| loss > 0.0);
    let notes = [
        loss.map(|loss| format!("{:.0}% of probes lost", loss * 100.0)),
        link.probe_delay_seconds.map(|delay| format!("round trip {:.1} ms", delay * 1e3)),
    ];
    notes.into_iter().flatten().collect()
}

pub fn runs_out(day: NaiveDate, is_spent: bool) -> String {
    format!("its quota {} out on {day}", if is_spent { "ran" } else { "will run" })
}

/// What has been kept off the metered links.
pub fn savings(bytes: i64, cost: Option<f64>) -> String {
    let word = |is_less: bool| if is_less { "less" } else { "more" };
    let cost = cost.map(|cost| format!(", costing {:.2} {}", cost.abs(), word(cost >= 0.0)));
    let (volume, cost) = (Volume(bytes.unsigned_abs()), cost.unwrap_or_default());
    format!("{volume} {} than with plain load balancing{cost}", word(bytes >= 0))
}

pub fn downtime(seconds: i64, outages: usize) -> String {
    format!("down for {}, in {}", age(seconds as f64), count(outages, "outage"))
}

/// The device of a history that has no address.
pub const UNLISTED: &str = "the router, and unlisted devices";

/// Lines beside a label.
pub fn labelled(label: &str, lines: &[String]) -> String {
    format!("{label:8} {}", lines.join("\n         "))
}

/// A state with its cause, and what that means.
pub fn caused(state: &str, cause: &str) -> String {
    let meaning = match cause {
        "operator" => "`sapor link up` brings it back",
        "carrier" => "its interface is missing, off or unplugged",
        "no route" => "it has no address or no default route",
        "loss" => "too few probes are answered",
        "provider" => "nothing beyond its next hop answers",
        "delay" => "probes are answered too slowly",
        "hold-down" => "it has been flapping, and must stay well for a while",
        "quota" => "its hard quota is spent",
        other => other,
    };
    format!("{state} ({cause}): {meaning}")
}

fn full(Full { cause, download }: &Full) -> String {
    let load = if *download { "download" } else { "upload" };
    match &**cause {
        "fixed_tokens" => "it has its fixed number of flows".to_owned(),
        "mean_rate" => format!("one more flow would take its {load} past the target"),
        "sustained_load" => format!("its {load} stays at the target"),
        "long_burst" => format!("its {load} is in a long burst"),
        "new_flows" => format!("flows that have just begun may fill its {load}"),
        "latency" => format!("its {load} keeps the latency up"),
        "min_rate" => format!("one more {load} would leave each less than min_rate"),
        other => other.to_owned(),
    }
}

/// A load as a share of its target.
pub fn load(bits: u64, target: u64) -> String {
    format!("{:.0}% of {}", 100.0 * bits as f64 / target.max(1) as f64, rate(target))
}

/// A flow's protocol, source and destination, with `*` for what its route's `key` ignores.
pub fn ends(flow: &FlowReport) -> [String; 3] {
    let end = |address: Option<IpAddr>, port: Option<u16>| match (address, port) {
        (Some(address), Some(port)) => SocketAddr::new(address, port).to_string(),
        (Some(address), None) => address.to_string(),
        (None, _) => "*".to_owned(),
    };
    [
        flow.protocol.map_or("*".to_owned(), protocol::name),
        end(Some(flow.source), flow.source_port),
        end(flow.destination, flow.destination_port),
    ]
}

/// Why a flow is on its link.
pub fn why(flow: &FlowReport) -> String {
    let rule = sapor_core::config::route_title(flow.rule, flow.rule_name.as_deref());
    let rule = rule.map(|title| title + ", ").unwrap_or_default();
    let stays = match flow.stays.as_deref() {
        Some("fragile") => "; stays, as a move could break it",
        Some("no_room") => "; waits for lasting room",
        Some("busy") => "; waits for a safe moment to return",
        _ => "",
    };
    let reason = rule + &reason(&flow.why, flow.because_of.as_deref()) + stays;
    if flow.active { reason } else { format!("{reason}, silent for {}", age(flow.silent_seconds)) }
}

/// A `why` of `flows` or `explain`, with the link that it names.
pub fn reason(why: &str, other: Option<&str>) -> String {
    let other = other.unwrap_or_default();
    match why {
        "default" => "default link".to_owned(),
        "overflow" => format!("overflow: {other} was full"),
        "full" => "full: no link had room".to_owned(),
        "failover" => format!("failover: {other} was down"),
        "drain" => format!("drain: {other} was draining"),
        "quota" => format!("quota: {other} had spent its quota"),
        "failback" => format!("failback from {other}"),
        "recall" => format!("recall: back from {other}"),
        "move" => format!("move: sent back from {other} by hand"),
        "put_back" => format!("put back: its server did not follow to {other}"),
        "slow" => format!("slow: {other} was full by its latency"),
        "pace" => format!("pace: {other} was using its quota too fast"),
        "quality" => format!("quality: {other} had too much loss or delay"),
        "standby" => format!("standby: {other} was down"),
        "pin" => "pin: its link is remembered".to_owned(),
        "policy" => "policy: drawn by its addresses and ports".to_owned(),
        "local" => "the destination is this host, or is reached without a link".to_owned(),
        "host_route" => "the host's own routes have this flow, so it does not overflow".to_owned(),
        "no_route" => "no route holds the destination".to_owned(),
        "links_down" => "every link of the route is down, or cannot carry this flow".to_owned(),
        "refused" => "the rule has no link that it could take, and so refuses it".to_owned(),
        "links_full" => "every link is full, and the route drops such flows".to_owned(),
        why => why.to_owned(),
    }
}

/// What a rule matches, cut short if it would not fit a line.
pub fn shortened(text: &str) -> String {
    let Some((end, _)) = text.char_indices().nth(100) else { return text.to_owned() };
    format!("{} ...", text[..end].rsplit_once(' ').map_or("", |(start, _)| start))
}
