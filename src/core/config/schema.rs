//! The file's tables and keys, with their defaults and limits.
//!
//! Each reader records what is wrong and carries on with a stand-in; [`read`] gives a `Config`
//! only if nothing was recorded.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeTable;

use super::reader::{Keys, Problems, Table, Value};
use super::values::{MAX_FLOWS, interface};
use super::{
    Budget, Config, DEFAULT_CONTROL, Error, Flows, Forwarder, Io, Link, MAX_LINKS, Metrics,
    Problem, Rule, Source, kernel, link, route,
};
use crate::units::Rate;

/// The keys of each table, by its heading.
pub(super) const KEYS: [(&str, &[&str]); 9] = [
    ("the file", &["forwarder", "flows", "budget", "metrics", "kernel", "link", "route"]),
    ("[forwarder]", &["interfaces", "io", "workers", "offload", "control", "state", "on_change"]),
    ("[flows]", &["max", "idle", "pin"]),
    ("[budget]", &["rule", "interval", "flow_rate", "threshold_window"]),
    ("[metrics]", &["listen"]),
    ("[kernel]", &["mark_mask", "first_table", "rule_priority", "queue"]),
    (
        "[[link]]",
        &[
            "name",
            "interface",
            "via",
            "capacity",
            "target",
            "download",
            "tokens",
            "reserve",
            "nat",
            "ipv6_sources",
            "quota",
            "reset_day",
            "price",
            "probe",
            "hold_down",
            "standby",
            "when_spent",
            "pace",
            "autorate",
        ],
    ),
    (
        "[[route]]",
        &[
            "to",
            "from",
            "interface",
            "protocol",
            "port",
            "dscp",
            "links",
            "policy",
            "when_full",
            "key",
            "failback",
        ],
    ),
    (
        "[link.probe]",
        &[
            "to", "method", "port", "name", "path", "status", "text", "interval", "timeout",
            "window", "loss", "delay",
        ],
    ),
];

const METRICS_PORT: u16 = 9727;
const MAX_WORKERS: u32 = 64;
const MAX_INTERFACES: usize = 256;
const MAX_ARGUMENTS: usize = 64;
const MAX_INTERVAL: Duration = Duration::from_secs(10);
const MAX_WINDOW: Duration = Duration::from_secs(3600);
const MAX_SILENCE: Duration = Duration::from_secs(7 * 24 * 3600);
/// `sun_path` holds 108 bytes, with a closing zero.
const MAX_SOCKET_PATH: usize = 107;

fn document(source: &Source) -> Result<Spanned<DeTable<'_>>, Error> {
    DeTable::parse(source.text()).map_err(|error| source.error(vec![syntax(&error, source)]))
}

/// Reads a file of another kind than a configuration, which has a `version` unless that is the first.
pub fn read_versioned<T>(
    source: &Source,
    keys: &Keys,
    newest: u32,
    read: impl FnOnce(&Table<'_>) -> T,
) -> Result<T, Error> {
    let document = document(source)?;
    let problems = Problems::default();
    let root = Table::root(document.get_ref(), keys, &problems);
    let is_newer = |version: &Value<'_>| version.integer(1..=u32::MAX) > Some(newest);
    if let Some(version) = root.get("version").filter(is_newer) {
        let cause = "this file is in a newer format";
        return Err(source.refuse(Some(version.at()), cause, "upgrade sapor to read it"));
    }
    let content = read(&root);
    let problems = problems.take();
    if problems.is_empty() { Ok(content) } else { Err(source.error(problems)) }
}

pub(super) fn read(source: Source) -> Result<Config, Error> {
    let document = document(&source)?;
    let problems = Problems::default();
    let root = Table::root(document.get_ref(), &KEYS, &problems);

    let mut forwarder = forwarder(&root);
    let flows = flows(&root);
    let budget = budget(&root);
    let metrics = root.get("metrics").and_then(metrics);
    let mut names = Vec::new();
    let example = "a [[link]] table with name, interface, via and capacity";
    let links = root.require("link", example).and_then(|value| value.some_items(MAX_LINKS));
    let read_link = |value| link::read(value, forwarder.io, &mut names, &source);
    let links: Vec<Option<Link>> = links.into_iter().flatten().map(read_link).collect();
    if forwarder.is_auto && kernel::is_needed(&forwarder, links.iter().flatten()) {
        forwarder.io = Io::Kernel;
    }
    let kernel = kernel::read(&root);
    kernel::check(&forwarder, &kernel, &links.iter().flatten().collect::<Vec<_>>(), &problems);
    let routes = route::read_all(&root, &names, &links);

    let problems = problems.take();
    if !problems.is_empty() {
        return Err(source.error(problems));
    }
    let links = links.into_iter().flatten().collect();
    Ok(Config { forwarder, flows, budget, metrics, kernel, links, routes, source: source.clone() })
}

/// The control socket, if the file is TOML with links, and that one setting is not wrong.
pub(super) fn control(source: &Source) -> Option<PathBuf> {
    let document = document(source).ok()?;
    let ignored = Problems::default();
    let root = Table::root(document.get_ref(), &KEYS, &ignored);
    let control =
        root.get("link").and(Some(root.table("forwarder", "[forwarder]")))?.get("control");
    control.map_or(Some(DEFAULT_CONTROL), socket_path).map(Into::into)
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
    } else if error.message().contains("duplicate") && line.trim_start().starts_with("[link.") {
        "the [[link]] above has this key already; give it one way or the other"
    } else if error.message().contains("duplicate") {
        "give each key once; start each link with [[link]] and each route with [[route]]"
    } else {
        "the file is TOML: key = \"value\", with text, rates, times and addresses in quotes"
    };
    Problem::new(error.span(), error.message().trim().replace('\n', "; "), hint)
}

fn forwarder(root: &Table<'_>) -> Forwarder {
    let table = root.table("forwarder", "[forwarder]");
    let listed = table.get("interfaces").filter(|value| !value.items().is_empty());
    let listed = listed.and_then(|value| value.some_items(MAX_INTERFACES)).unwrap_or_default();
    let [io, offload, control, state] =
        ["io", "offload", "control", "state"].map(|key| table.get(key));
    let workers = table.get("workers").and_then(|value| value.integer(1..=MAX_WORKERS));
    let chosen = io.and_then(|value| value.choice(&Io::ALL)).filter(|&io| io != Io::Auto);
    Forwarder {
        interfaces: listed.iter().copied().filter_map(interface).collect(),
        io: chosen.unwrap_or(Io::Auto),
        is_auto: chosen.is_none(),
        workers: workers.unwrap_or(1) as usize,
        offload: offload.and_then(|value| value.boolean()).unwrap_or(false),
        control: control.and_then(socket_path).unwrap_or(DEFAULT_CONTROL).into(),
        state: state.and_then(file_path).map(Into::into),
        on_change: table.get("on_change").and_then(command).unwrap_or_default(),
        state_at: state.map(Value::at),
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

fn file_path(value: Value<'_>) -> Option<&str> {
    let path = value.text("/var/lib/sapor/state")?;
    if path.is_empty() || path.ends_with('/') || path.contains(char::is_control) {
        let hint = r#"write it like "/var/lib/sapor/state""#;
        return value.refuse("this cannot be the path of a file", hint);
    }
    Some(path)
}

/// A program, or a list of one and its arguments.
fn command(value: Value<'_>) -> Option<Vec<String>> {
    let example = "/usr/local/bin/link-changed";
    let items = value.some_items(MAX_ARGUMENTS)?.into_iter();
    let words: Vec<&str> = items.map(|item| item.text(example)).collect::<Option<_>>()?;
    if !words[0].starts_with('/') || words.concat().contains('\0') {
        let hint = format!(
            "no shell runs it: write it like {example:?}, or [{example:?}, \"an argument\"]"
        );
        return value.refuse("`on_change` must start with the whole path of a program", hint);
    }
    Some(words.into_iter().map(str::to_owned).collect())
}

/// `listen` is a port of the loopback address, or an address and a port.
fn metrics(table: Value<'_>) -> Option<Metrics> {
    let on_loopback = |port: u16| SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port);
    let Some(value) = table.table("[metrics]").get("listen") else {
        return Some(Metrics { listen: on_loopback(METRICS_PORT), at: table.at() });
    };
    let Some(text) = value.as_text() else {
        let port = value.integer(1..=65535)? as u16;
        return Some(Metrics { listen: on_loopback(port), at: value.at() });
    };
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().map(on_loopback);
    match port.or_else(|_| text.parse::<SocketAddr>()) {
        Ok(listen) if listen.port() != 0 => Some(Metrics { listen, at: value.at() }),
        _ => value.refuse(
            format!("{text:?} is not an address and a port"),
            r#"write it like "127.0.0.1:9727" or "[::1]:9727"; "[::]:9727" is open to everyone"#,
        ),
    }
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
        is_pin_given: pin.is_some(),
        max_at: max.map(Value::at),
    }
}

fn budget(root: &Table<'_>) -> Budget {
    let table = root.table("budget", "[budget]");
    let interval = table.get("interval").and_then(|value| value.duration(MAX_INTERVAL));
    let flow_rate = table.get("flow_rate").and_then(Value::rate);
    let rule = table.get("rule").and_then(|value| value.choice(&Rule::ALL));
    let window = table.get("threshold_window").and_then(|value| value.duration(MAX_WINDOW));
    Budget {
        rule: rule.unwrap_or(Rule::Sustained),
        threshold_window: window.unwrap_or(Duration::from_millis(40)),
        interval: interval.unwrap_or(Duration::from_millis(100)),
        flow_rate: flow_rate.unwrap_or(Rate::from_bits_per_second(100e3)),
    }
}
