//! The file's tables and keys, with their defaults and limits.
//!
//! Each reader records what is wrong and carries on with a stand-in; [`read`] gives a `Config`
//! only if nothing was recorded.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::DeTable;

use super::reader::{Problems, Table, Value, suggest};
use super::{
    Budget, Config, DEFAULT_CONTROL, Error, FlowKey, Flows, Forwarder, Io, Link, LinkId, MAX_LINKS,
    Policy, Problem, Route, Source, TargetAt, WhenFull,
};
use crate::units::Rate;

/// The keys of each table, by its heading.
const KEYS: [(&str, &[&str]); 6] = [
    ("the file", &["forwarder", "flows", "budget", "link", "route"]),
    ("[forwarder]", &["interfaces", "io", "workers", "offload", "control", "state"]),
    ("[flows]", &["max", "idle", "pin"]),
    ("[budget]", &["interval", "flow_rate"]),
    (
        "[[link]]",
        &["name", "interface", "via", "capacity", "target", "download", "tokens", "reserve", "nat"],
    ),
    ("[[route]]", &["to", "links", "policy", "when_full", "key"]),
];

const MAX_FLOWS: u32 = 50_000_000;
const MAX_WORKERS: u32 = 64;
const MAX_INTERFACES: usize = 256;
const MAX_ROUTES: usize = 4096;
const MAX_INTERVAL: Duration = Duration::from_secs(10);
const MAX_SILENCE: Duration = Duration::from_secs(7 * 24 * 3600);
/// `sun_path` holds 108 bytes, and `IFNAMSIZ` 16, each with a closing zero.
const MAX_SOCKET_PATH: usize = 107;
const MAX_INTERFACE_NAME: usize = 15;

pub(super) fn document(source: &Source) -> Result<Spanned<DeTable<'_>>, Error> {
    DeTable::parse(source.text()).map_err(|error| source.error(vec![syntax(&error, source)]))
}

pub(super) fn read(source: Source) -> Result<Config, Error> {
    let document = document(&source)?;
    let problems = Problems::default();
    let root = Table::root(document.get_ref(), &KEYS, &problems);

    let (forwarder, flows, budget) = (forwarder(&root), flows(&root), budget(&root));
    let mut names = Vec::new();
    let example = "a [[link]] table with name, interface, via and capacity";
    let links = root.require("link", example).and_then(|value| value.some_items(MAX_LINKS));
    let links: Vec<Option<Link>> =
        links.into_iter().flatten().map(|value| link(value, &mut names, &source)).collect();
    let mut prefixes = BTreeSet::new();
    let example = "a [[route]] table with to and links";
    let routes = root.require("route", example).and_then(|value| value.some_items(MAX_ROUTES));
    let routes = routes.into_iter().flatten();
    let routes = routes.filter_map(|value| route(value, &names, &links, &mut prefixes)).collect();

    let problems = problems.take();
    if !problems.is_empty() {
        return Err(source.error(problems));
    }
    let links = links.into_iter().flatten().collect();
    Ok(Config { forwarder, flows, budget, links, routes, source: source.clone() })
}

fn syntax(error: &toml::de::Error, source: &Source) -> Problem {
    let text = source.text();
    let (before, after) =
        text.split_at(text.floor_char_boundary(error.span().map_or(0, |at| at.start)));
    let line =
        [before.rsplit('\n').next(), after.split('\n').next()].map(Option::unwrap_or_default);
    let line = line.concat();
    let hint = if line.contains(['“', '”', '‘', '’', '„']) {
        "use straight quotes (\"), not a word processor's curly ones"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "this line has a no-break or other special space; type a plain one"
    } else if error.message().contains("duplicate") {
        "give each key once; start each link with [[link]] and each route with [[route]]"
    } else {
        "the file is TOML: key = \"value\", with text, rates, times and addresses in quotes"
    };
    Problem::new(error.span(), error.message().trim().replace('\n', "; "), hint)
}

/// Refuses a key that is reserved for something that this version cannot do.
fn unavailable(value: Value<'_>, what: &str) {
    value.refuse::<()>(format!("this version has no {what}"), "remove this line");
}

fn forwarder(root: &Table<'_>) -> Forwarder {
    let table = root.table("forwarder", "[forwarder]");
    if let Some(value) = table.get("state") {
        unavailable(value, "state file");
    }
    let listed = table.get("interfaces").filter(|value| !value.items().is_empty());
    let listed = listed.and_then(|value| value.some_items(MAX_INTERFACES)).unwrap_or_default();
    let [io, offload, control] = ["io", "offload", "control"].map(|key| table.get(key));
    let back_ends = [("auto", Io::Auto), ("packet", Io::Packet), ("xdp", Io::Xdp)];
    let workers = table.get("workers").and_then(|value| value.integer(1..=MAX_WORKERS));
    Forwarder {
        interfaces: listed.iter().copied().filter_map(interface).collect(),
        io: io.and_then(|value| value.choice(&back_ends)).unwrap_or(Io::Auto),
        workers: workers.unwrap_or(1) as usize,
        offload: offload.and_then(|value| value.boolean()).unwrap_or(false),
        control: control.and_then(socket_path).unwrap_or(DEFAULT_CONTROL).into(),
        interfaces_at: listed.into_iter().map(Value::at).collect(),
        io_at: io.map(Value::at),
        offload_at: offload.map(Value::at),
        control_at: control.map(Value::at),
    }
}

fn socket_path(value: Value<'_>) -> Option<&str> {
    let path = value.text(DEFAULT_CONTROL)?;
    if path.is_empty() || path.len() > MAX_SOCKET_PATH || path.contains(char::is_control) {
        let hint = format!("give a path of 1 to {MAX_SOCKET_PATH} bytes, like {DEFAULT_CONTROL:?}");
        return value.refuse("this cannot be the path of a socket", hint);
    }
    Some(path)
}

fn interface(value: Value<'_>) -> Option<String> {
    let name = value.text("eth0")?;
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if name.is_empty() || name.len() > MAX_INTERFACE_NAME || name.contains(forbidden) {
        let hint = "give one name as `ip link` shows it: up to 15 bytes, without spaces, / or :";
        return value.refuse(format!("{name:?} cannot be the name of an interface"), hint);
    }
    Some(name.to_owned())
}

fn flows(root: &Table<'_>) -> Flows {
    let table = root.table("flows", "[flows]");
    let max = table.get("max");
    // A wrong `idle` stands as zero, so that `pin` is not blamed for it.
    let idle = table
        .get("idle")
        .map_or(Duration::from_secs(1), |value| value.duration(MAX_SILENCE).unwrap_or_default());
    let pin = table.get("pin").and_then(|value| match value.duration(MAX_SILENCE)? {
        pin if pin >= idle => Some(pin),
        _ => value.refuse(
            format!("`pin` is shorter than `idle` ({})", humantime::format_duration(idle)),
            "a flow keeps its link for at least as long as its token: raise `pin` or remove it",
        ),
    });
    Flows {
        max: max.and_then(|value| value.integer(1..=MAX_FLOWS)).unwrap_or(1_000_000),
        idle,
        pin: pin.unwrap_or(idle),
        max_at: max.map(Value::at),
    }
}

fn budget(root: &Table<'_>) -> Budget {
    let table = root.table("budget", "[budget]");
    let interval = table.get("interval").and_then(|value| value.duration(MAX_INTERVAL));
    let flow_rate = table.get("flow_rate").and_then(Value::rate);
    Budget {
        interval: interval.unwrap_or(Duration::from_millis(100)),
        flow_rate: flow_rate.unwrap_or(Rate::from_bits_per_second(100e3)),
    }
}

/// Reads a link. Its name joins `names` even if the link is wrong, so that routes to it are not.
fn link<'a>(value: Value<'a>, names: &mut Vec<&'a str>, source: &Source) -> Option<Link> {
    let table = value.table("[[link]]");
    let reserve = table.get("reserve").and_then(|value| value.integer(0..=MAX_FLOWS));
    if let Some(value) = table.get("nat").filter(|value| value.boolean() == Some(true)) {
        unavailable(value, "NAT");
    }
    let name = table.require("name", r#"name = "fibre""#).and_then(|value| link_name(value, names));
    names.push(table.get("name").and_then(Value::as_text).unwrap_or_default());
    let named = table.require("interface", r#"interface = "wan0""#);
    let interface = named.and_then(interface);
    let hops = table.require("via", r#"via = "198.18.1.2", the router beyond the interface"#);
    let via = hops.and_then(next_hops);
    let capacity = table.require("capacity", r#"capacity = "100Mbit""#).and_then(Value::rate);
    let download = table.get("download").and_then(Value::rate);
    let tokens = table.get("tokens").and_then(|value| value.integer(0..=u32::MAX));
    let capacity = capacity?;
    let target =
        table.get("target").map_or(Some(percent(capacity, 80.0)), |value| target(value, capacity));
    let after_capacity = table.get("capacity")?.at().end;
    let target_at = match table.get("target") {
        Some(target) => TargetAt::Value(target.at()),
        None if source.text()[value.at()].starts_with('{') => TargetAt::InBraces(after_capacity),
        None => TargetAt::AfterLine(after_capacity),
    };
    Some(Link {
        target_at,
        name: name?.to_owned(),
        interface: interface?,
        via: via?,
        capacity,
        target: target?,
        download,
        tokens,
        reserve: reserve.unwrap_or(0),
        interface_at: named?.at(),
        via_at: hops?.items().into_iter().map(Value::at).collect(),
    })
}

fn link_name<'a>(value: Value<'a>, taken: &[&str]) -> Option<&'a str> {
    let name = value.text("fibre")?;
    if name.is_empty() || name.chars().count() > 32 || name.contains(char::is_control) {
        let hint = "use 1 to 32 printable characters";
        return value.refuse(format!("{name:?} cannot be the name of a link"), hint);
    }
    if taken.contains(&name) {
        return value.refuse(format!("two links are named {name:?}"), "give each its own name");
    }
    Some(name)
}

fn next_hops(value: Value<'_>) -> Option<Vec<IpAddr>> {
    let mut hops: Vec<IpAddr> = Vec::new();
    for item in value.some_items(usize::MAX)? {
        let text = item.text("198.18.1.2")?;
        let Ok(hop) = text.parse::<IpAddr>() else {
            let hint = r#"give the router's address alone, like "198.18.1.2" or "fe80::1", with no /length or %interface"#;
            return item.refuse(format!("{text:?} is not an IP address"), hint);
        };
        if hop.is_unspecified() || hop.is_multicast() || hop.is_loopback() {
            let hint = "give the unicast address of the router beyond the interface";
            return item.refuse(format!("{hop} cannot be a next hop"), hint);
        }
        if hops.iter().any(|known| known.is_ipv4() == hop.is_ipv4()) {
            let hint = "give one IPv4 address, one IPv6 address, or one of each";
            return item.refuse("`via` has two addresses of one family", hint);
        }
        hops.push(hop);
    }
    Some(hops)
}

fn percent(capacity: Rate, percent: f64) -> Rate {
    Rate::from_bits_per_second(capacity.bits_per_second() * percent / 100.0)
}

fn target(value: Value<'_>, capacity: Rate) -> Option<Rate> {
    let text = value.text("80%")?;
    let target = match text.strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
        None if text.parse::<f64>().is_ok() => {
            return value.refuse(
                format!("{text:?} has no unit"),
                r#"write a share like "80%", or a rate like "80Mbit""#,
            );
        }
        None => value.rate()?,
        Some(Ok(share)) if share > 0.0 => percent(capacity, share),
        Some(_) => {
            let hint = r#"write it like "80%" or "62.5%", or give a rate"#;
            return value.refuse(format!("{text:?} is not a share above zero"), hint);
        }
    };
    if target > capacity {
        let cause = format!("the target ({target}) is above the link's capacity ({capacity})");
        return value.refuse(cause, r#"give at most the capacity; "80%" leaves room for bursts"#);
    }
    Some(target)
}

fn route(
    value: Value<'_>,
    names: &[&str],
    links: &[Option<Link>],
    routed: &mut BTreeSet<IpNet>,
) -> Option<Route> {
    let table = value.table("[[route]]");
    let policy = table.get("policy").and_then(|value| value.choice(&Policy::ALL));
    let when_full =
        [("default", WhenFull::Default), ("drop", WhenFull::Drop), ("spread", WhenFull::Spread)];
    let when_full = table.get("when_full").and_then(|value| value.choice(&when_full));
    let keys = [("flow", FlowKey::Flow), ("hosts", FlowKey::Hosts), ("source", FlowKey::Source)];
    let key = table.get("key").and_then(|value| value.choice(&keys));
    let chain = table.require("links", r#"links = ["fibre", "lte"], the default link first"#);
    let chain = chain.and_then(|value| chain_of(value, names));

    let mut to = Vec::new();
    for item in table.require("to", r#"to = "0.0.0.0/0""#)?.some_items(usize::MAX)? {
        let Some(prefix) = prefix(item) else { continue };
        let (ipv4, family) = if prefix.addr().is_ipv4() { (true, "IPv4") } else { (false, "IPv6") };
        let carries = |id: &LinkId| {
            let link = links[id.index()].as_ref();
            link.is_none_or(|link| link.via.iter().any(|hop| hop.is_ipv4() == ipv4))
        };
        if !routed.insert(prefix) {
            item.refuse::<()>(format!("{prefix} is routed twice"), "keep it in one route");
        } else if chain.as_ref().is_some_and(|chain| !chain.iter().any(carries)) {
            let cause = format!("no link of this route has an {family} next hop");
            item.refuse::<()>(cause, format!("add one to a link's `via`, or remove {prefix}"));
        }
        to.push(prefix);
    }
    Some(Route {
        to,
        links: chain?,
        policy: policy.unwrap_or(Policy::Ordered),
        when_full: when_full.unwrap_or(WhenFull::Default),
        key: key.unwrap_or(FlowKey::Flow),
    })
}

fn chain_of(value: Value<'_>, names: &[&str]) -> Option<Vec<LinkId>> {
    let mut chain = Vec::new();
    // With no links, or one without a name, the file's real mistake is already recorded.
    let all_named = !names.is_empty() && !names.contains(&"");
    for item in value.some_items(MAX_LINKS).filter(|_| all_named)? {
        let Some(name) = item.text("fibre") else { continue };
        match names.iter().position(|&known| known == name).map(|index| LinkId::new(index as u8)) {
            None => {
                _ = item.refuse::<()>(
                    format!("no link is named {name:?}"),
                    suggest(name, names, "links"),
                )
            }
            Some(link) if chain.contains(&link) => {
                _ = item.refuse::<()>(format!("{name:?} is listed twice"), "list each link once")
            }
            Some(link) => chain.push(link),
        }
    }
    (chain.len() == value.items().len()).then_some(chain)
}

pub(super) fn prefix(value: Value<'_>) -> Option<IpNet> {
    let text = value.text("0.0.0.0/0")?;
    let Ok(prefix) = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
    else {
        let hint = r#"write it like "198.18.0.0/15"; "0.0.0.0/0" and "::/0" match everything"#;
        return value.refuse(format!("{text:?} is not a prefix"), hint);
    };
    if prefix != prefix.trunc() {
        let hint = format!(
            "write \"{}\" for the subnet, or \"{}\" for the host",
            prefix.trunc(),
            prefix.addr()
        );
        return value.refuse(format!("{text:?} has bits set beyond its length"), hint);
    }
    Some(prefix)
}
