//! A link's `probe`.

use std::net::IpAddr;
use std::time::Duration;

use super::declare::{choices, settings};
use super::reader::{Table, Value};
use super::setting::{Show, summary};
use super::values::unicast;
use crate::wire::{dns, protocol};

const USUAL_NAME: &str = "example.com";
const MAX_PROBE_TARGETS: usize = 8;
const MAX_TEXT: usize = 200;
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(10);
pub(super) const MAX_PROBE_TIME: Duration = Duration::from_secs(60);

settings! {
    /// How a link's health is probed.
    #[derive(Clone, Debug, PartialEq)]
    pub struct Probe in "[link.probe]", read(table, via: &[IpAddr]) {
        /// Whom to ask. With none, the link's next hops.
        pub to: Vec<IpAddr> = list(MAX_PROBE_TARGETS, |item| target(item, via));
        // HTTP stands in for a wrong method, as it has every key.
        kind as "method": Kind =
            or(Kind::Ping, |value| value.choice(&Kind::ALL).or(Some(Kind::Http)));
        port: u16 = or(kind.usual_port(), |value| port(value, kind)),
            shown by |own| own.method.service().map(|(_, port)| port);
        name: Option<String> = or(kind.usual_name(), |value| name(value, kind).map(Some));
        path: String = or("/".to_owned(), |value| path(for_http(value, kind))),
            shown by |own| (own.kind == Kind::Http).then(|| own.path.clone());
        status: Option<u16> = optional(|value| for_http(value, kind).integer(100..=599));
        text: Option<String> = optional(|value| text(for_http(value, kind)));
        pub interval: Duration = or(kind.usual_interval(), interval), shown by show_interval;
        /// The median round trip above which the link fails.
        pub delay: Option<Duration> = optional(|value| value.duration(MAX_PROBE_TIME));
        pub timeout: Duration = or(
            Duration::from_secs(1).max(2 * delay.unwrap_or_default()),
            |value| timeout(value, delay)
        );
        /// The link is judged by so many of the latest probes.
        pub window: usize = or(10, |value| value.integer(1..=1000));
        /// The share of them whose loss fails it.
        pub loss: f64 = or(0.4, share),
            shown by |own| percent(own.loss);
    } and {
        pub method: Method = match kind {
            Kind::Ping => Method::Ping,
            Kind::Tcp => Method::Tcp { port },
            Kind::Dns => Method::Dns { port, name: name.clone().unwrap_or_default() },
            Kind::Http => {
                let (host, path, text) = (name.clone(), path.clone(), text.clone());
                Method::Http { port, page: Page { host, path, status, text } }
            }
        };
        /// Whether it may go slower than `interval` on a costly link, as neither that nor `delay` was given.
        pub may_rest: bool = !table.has("interval") && delay.is_none();
    }
}

choices! {
    enum Kind {
        Ping = "ping",
        Tcp = "tcp",
        Dns = "dns",
        Http = "http",
    }
}

impl Kind {
    fn usual_port(self) -> u16 {
        match self {
            Self::Ping => 0,
            Self::Tcp => 443,
            Self::Dns => 53,
            Self::Http => 80,
        }
    }

    fn usual_name(self) -> Option<String> {
        (self == Self::Dns).then(|| USUAL_NAME.to_owned())
    }

    /// A fetch is ten times the bytes of a ping.
    fn usual_interval(self) -> Duration {
        Duration::from_millis(if self == Self::Http { 2000 } else { 500 })
    }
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

impl Show for Probe {
    fn show(&self) -> Option<String> {
        Some(summary(self.settings()))
    }
}

fn show_interval(probe: &Probe) -> String {
    let or_more = if probe.may_rest { " or more" } else { "" };
    format!("{}{or_more}", humantime::format_duration(probe.interval))
}

/// `probe` is true, false or a table.
pub(super) fn read(value: Value<'_>, via: &[IpAddr]) -> Option<Probe> {
    match value.as_boolean() {
        Some(is_on) => is_on.then(|| Probe::read(&Table::default(), via)),
        None => Some(Probe::read(&value.table(Probe::KEYS), via)),
    }
}

fn target(item: Value<'_>, via: &[IpAddr]) -> Option<IpAddr> {
    let to = unicast(item, "probed")?;
    if !via.is_empty() && via.iter().all(|hop| hop.is_ipv4() != to.is_ipv4()) {
        let hint = "give an address of a family that its `via` has";
        return item.refuse(format!("this link cannot reach {to}"), hint);
    }
    Some(to)
}

fn port(value: Value<'_>, kind: Kind) -> Option<u16> {
    if kind == Kind::Ping {
        let hint = r#"add method = "tcp", "dns" or "http", or remove `port`"#;
        value.complain("a ping has no port", hint);
    }
    value.integer(1..=65535)
}

fn name(value: Value<'_>, kind: Kind) -> Option<String> {
    if !matches!(kind, Kind::Dns | Kind::Http) {
        let hint = r#"set method = "dns" or "http", or remove `name`"#;
        value.complain("only a DNS or an HTTP probe asks for a name", hint);
    }
    let name = value.text(USUAL_NAME)?;
    if !dns::is_name(name) {
        let hint = format!("write it like {USUAL_NAME:?}");
        return value.refuse(format!("{name:?} is not a domain name"), hint);
    }
    Some(name.to_owned())
}

/// Complains of a value unless the probe is by HTTP.
fn for_http(value: Value<'_>, kind: Kind) -> Value<'_> {
    if kind != Kind::Http {
        let hint = format!(r#"set method = "http", or remove `{}`"#, value.key);
        value.complain(format!("only an HTTP probe has a `{}`", value.key), hint);
    }
    value
}

fn path(value: Value<'_>) -> Option<String> {
    let path = value.text("/generate_204")?;
    let is_plain = path.bytes().all(|byte| byte.is_ascii_graphic());
    if !path.starts_with('/') || path.len() > MAX_TEXT || !is_plain {
        let hint = format!(
            "start it with a slash, write a space as %20, and keep it within {MAX_TEXT} bytes"
        );
        return value.refuse(format!("{path:?} is not the path of a page"), hint);
    }
    Some(path.to_owned())
}

fn text(value: Value<'_>) -> Option<String> {
    match value.text("success")? {
        text if (1..=MAX_TEXT).contains(&text.len()) => Some(text.to_owned()),
        _ => value.out_of_range(format!("give 1 to {MAX_TEXT} bytes")),
    }
}

fn interval(value: Value<'_>) -> Option<Duration> {
    let time = value.duration(MAX_PROBE_TIME)?;
    if time >= MIN_PROBE_INTERVAL { Some(time) } else { value.out_of_range("give at least 10ms") }
}

fn timeout(value: Value<'_>, delay: Option<Duration>) -> Option<Duration> {
    let hint = "a later answer counts as lost, so no delay could be too long: raise `timeout` or remove it";
    let timeout = Some(value.duration(MAX_PROBE_TIME)?);
    if timeout > delay { timeout } else { value.refuse("`timeout` is not above `delay`", hint) }
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

pub(super) fn share(value: Value<'_>) -> Option<f64> {
    let text = value.text("40%")?;
    let hint = r#"give above 0% and at most 100%, like "40%""#;
    match text.strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
        Some(Ok(percent)) if percent > 0.0 && percent <= 100.0 => Some(percent / 100.0),
        _ => value.refuse(format!("{text:?} is not a share"), hint),
    }
}
