//! A link's `probe`, and the reading of one.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use humantime::format_duration;

use super::conditions::list;
use super::reader::{Table, Value};
use super::values::unicast;
use crate::wire::{dns, protocol};

const USUAL_NAME: &str = "example.com";
const MAX_PROBE_TARGETS: usize = 8;
const MAX_TEXT: usize = 200;
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(10);
const MAX_PROBE_TIME: Duration = Duration::from_secs(60);

/// How a link's health is probed.
#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    /// Whom to ask. With none, the link's next hops.
    pub to: Vec<IpAddr>,
    pub method: Method,
    pub interval: Duration,
    pub timeout: Duration,
    /// The link is judged by so many of the latest probes.
    pub window: usize,
    /// The share of them whose loss fails it.
    pub loss: f64,
    /// The median round trip above which it fails.
    pub delay: Option<Duration>,
    /// Whether it may go slower than `interval` on a costly link, as neither that nor `delay` was given.
    pub may_rest: bool,
}

/// What a probe asks.
#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    Ping,
    Tcp { port: u16 },
    Dns { port: u16, name: String },
    Http { port: u16, page: Page },
}

/// What a probe by HTTP asks for, and expects.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    /// With none, the address that is probed.
    pub host: Option<String>,
    pub path: String,
    /// With none, any that says success.
    pub status: Option<u16>,
    pub text: Option<String>,
}

impl Method {
    /// The protocol and the port that it asks at, if it has a port.
    pub fn service(&self) -> Option<(u8, u16)> {
        match *self {
            Self::Ping => None,
            Self::Tcp { port } | Self::Http { port, .. } => Some((protocol::TCP, port)),
            Self::Dns { port, .. } => Some((protocol::UDP, port)),
        }
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { to, method, interval, timeout, window, loss, delay, may_rest } = self;
        write!(f, "to {} ", list(to).unwrap_or("the next hop".to_owned()))?;
        match method {
            Method::Ping => {}
            Method::Tcp { port } => write!(f, "by TCP to port {port} ")?,
            Method::Dns { port, name } => write!(f, "by DNS to port {port} for {name} ")?,
            Method::Http { port, page: Page { host, path, status, text } } => {
                write!(f, "by HTTP to port {port} for {}{path} ", host.as_deref().unwrap_or(""))?;
                status.iter().try_for_each(|status| write!(f, "with status {status} "))?;
                text.iter().try_for_each(|text| write!(f, "with text {text:?} "))?;
            }
        }
        let at_most = if *may_rest { "at most " } else { "" };
        let [interval, timeout] = [interval, timeout].map(|time| format_duration(*time));
        let loss = (loss * 1e8).round() / 1e6;
        write!(f, "{at_most}every {interval}, timeout {timeout}, loss {loss}% of {window}")?;
        delay.iter().try_for_each(|&delay| write!(f, ", delay {}", format_duration(delay)))
    }
}

/// `probe` is true, false or a table.
pub(super) fn read(link: &Table<'_>, via: Option<&[IpAddr]>) -> Option<Probe> {
    let table = match link.get("probe").and_then(Value::as_boolean) {
        Some(false) => return None,
        Some(true) => link.absent(),
        None => link.table("probe", "[link.probe]"),
    };
    let time = |key: &'static str| {
        table.get(key).and_then(|value| Some((value, value.duration(MAX_PROBE_TIME)?)))
    };
    let interval = time("interval").and_then(|(value, interval)| match interval {
        _ if interval >= MIN_PROBE_INTERVAL => Some(interval),
        _ => value.out_of_range("give at least 10ms"),
    });
    let delay = time("delay").map(|(_, delay)| delay);
    let timeout = time("timeout").and_then(|(value, timeout)| match delay {
        Some(delay) if timeout <= delay => value.refuse(
            "`timeout` is not above `delay`",
            "a later answer counts as lost, so no delay could be too long: raise `timeout` or remove it",
        ),
        _ => Some(timeout),
    });
    let target = |item: Value<'_>| match unicast(item, "probed")? {
        to if via.is_none_or(|via| via.iter().any(|hop| hop.is_ipv4() == to.is_ipv4())) => Some(to),
        to => item.refuse(
            format!("this link cannot reach {to}"),
            "give an address of a family that its `via` has",
        ),
    };
    let to = table.get("to").and_then(|value| value.some_items(MAX_PROBE_TARGETS));
    let method = method(&table);
    // A fetch is ten times the bytes of a ping.
    let usual =
        Duration::from_millis(if matches!(method, Method::Http { .. }) { 2000 } else { 500 });
    Some(Probe {
        to: to.into_iter().flatten().filter_map(target).collect(),
        method,
        interval: interval.unwrap_or(usual),
        timeout: timeout.unwrap_or(Duration::from_secs(1).max(2 * delay.unwrap_or_default())),
        window: table.get("window").and_then(|value| value.integer(1..=1000)).unwrap_or(10)
            as usize,
        loss: table.get("loss").and_then(share).unwrap_or(0.4),
        delay,
        may_rest: interval.is_none() && delay.is_none(),
    })
}

fn share(value: Value<'_>) -> Option<f64> {
    let text = value.text("40%")?;
    match text.strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
        Some(Ok(percent)) if percent > 0.0 && percent <= 100.0 => Some(percent / 100.0),
        _ => value.refuse(
            format!("{text:?} is not a share"),
            r#"give above 0% and at most 100%, like "40%""#,
        ),
    }
}

fn method(table: &Table<'_>) -> Method {
    let [method, port, name] = ["method", "port", "name"].map(|key| table.get(key));
    let choices = ["ping", "tcp", "dns", "http"].map(|word| (word, word));
    let Some(method) = method.map_or(Some("ping"), |value| value.choice(&choices)) else {
        return Method::Ping;
    };
    if let Some(port) = port.filter(|_| method == "ping") {
        port.complain(
            "a ping has no port",
            r#"add method = "tcp", "dns" or "http", or remove `port`"#,
        );
    }
    if let Some(name) = name.filter(|_| !["dns", "http"].contains(&method)) {
        name.complain(
            "only a DNS or an HTTP probe asks for a name",
            r#"set method = "dns" or "http", or remove `name`"#,
        );
    }
    for key in ["path", "status", "text"].into_iter().filter(|_| method != "http") {
        let hint = format!(r#"set method = "http", or remove `{key}`"#);
        table
            .get(key)
            .inspect(|value| value.complain(format!("only an HTTP probe has a `{key}`"), hint));
    }
    let port = port.and_then(|value| value.integer(1..=65535)).map(|port| port as u16);
    let name = name.and_then(|value| match value.text(USUAL_NAME)? {
        name if dns::is_name(name) => Some(name),
        name => value.refuse(
            format!("{name:?} is not a domain name"),
            format!("write it like {USUAL_NAME:?}"),
        ),
    });
    match method {
        "tcp" => Method::Tcp { port: port.unwrap_or(443) },
        "dns" => {
            Method::Dns { port: port.unwrap_or(53), name: name.unwrap_or(USUAL_NAME).to_owned() }
        }
        "http" => Method::Http { port: port.unwrap_or(80), page: page(table, name) },
        _ => Method::Ping,
    }
}

fn page(table: &Table<'_>, host: Option<&str>) -> Page {
    let path = table.get("path").and_then(|value| match value.text("/generate_204")? {
        path if path.starts_with('/')
            && path.len() <= MAX_TEXT
            && path.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Some(path)
        }
        path => value.refuse(
            format!("{path:?} is not the path of a page"),
            format!(
                "start it with a slash, write a space as %20, and keep it within {MAX_TEXT} bytes"
            ),
        ),
    });
    let text = table.get("text").and_then(|value| match value.text("success")? {
        text if (1..=MAX_TEXT).contains(&text.len()) => Some(text),
        _ => value.out_of_range(format!("give 1 to {MAX_TEXT} bytes")),
    });
    Page {
        host: host.map(str::to_owned),
        path: path.unwrap_or("/").to_owned(),
        status: table
            .get("status")
            .and_then(|value| value.integer(100..=599))
            .map(|own| own as u16),
        text: text.map(str::to_owned),
    }
}
