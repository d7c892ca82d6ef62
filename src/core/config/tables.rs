//! The `[flows]`, `[budget]` and `[metrics]` tables.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::declare::settings;
use super::reader::Value;
use super::values::MAX_FLOWS;
use super::{Rule, Span};
use crate::units::Rate;

const MAX_SILENCE: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_INTERVAL: Duration = Duration::from_secs(10);
const MAX_WINDOW: Duration = Duration::from_secs(3600);

settings! {
    /// How many flows are tracked, and for how long.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Flows in "[flows]", read(table) {
        /// The flow table's capacity.
        pub max: u32 = or(1_000_000, |value| value.integer(1..=MAX_FLOWS)), needs restart;
        /// The silence after which a flow gives back its token.
        pub idle: Duration = or(Duration::from_secs(1), idle);
        /// The silence after which a flow's link is forgotten. At least `idle`. If the file gives none, it is `idle`, and
        /// a paused connection is remembered for longer, except under the paper's rule.
        pub pin: Duration = or(idle, |value| pin(value, idle));
    } and {
        pub(super) is_pin_given: bool = table.has("pin");
        /// Where the file gives `max`.
        pub max_at: Option<Span> = table.at("max");
    }
}

/// A wrong `idle` stands as zero, so that `pin` is not blamed for it.
fn idle(value: Value<'_>) -> Option<Duration> {
    value.duration(MAX_SILENCE).or(Some(Duration::ZERO))
}

fn pin(value: Value<'_>, idle: Duration) -> Option<Duration> {
    let pin = value.duration(MAX_SILENCE)?;
    let cause = format!("`pin` is shorter than `idle` ({})", humantime::format_duration(idle));
    let hint = "a flow keeps its link for at least as long as its token: raise `pin` or remove it";
    if pin >= idle { Some(pin) } else { value.refuse(cause, hint) }
}

settings! {
    /// How token budgets are recomputed.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Budget in "[budget]", read(table) {
        /// The rule that turns a link's measurements into tokens.
        pub rule: Rule = or(Rule::Sustained, |value| value.choice(&Rule::ALL));
        /// The time between recomputations.
        pub interval: Duration =
            or(Duration::from_millis(100), |value| value.duration(MAX_INTERVAL));
        /// The mean flow rate that a link assumes until it has measured its own.
        pub flow_rate: Rate = or(Rate::from_bits_per_second(100e3), Value::rate);
        /// The time over which the `threshold` policy averages a link's load.
        pub threshold_window: Duration =
            or(Duration::from_millis(40), |value| value.duration(MAX_WINDOW));
    }
}

settings! {
    /// Where metrics are served.
    #[derive(Clone, Debug)]
    pub struct Metrics in "[metrics]", read(table) {
        pub listen: SocketAddr = or(on_loopback(9727), listen), needs restart;
    } and {
        pub at: Span = table.at("listen").or(table.start()).unwrap_or_default();
    }
}

fn on_loopback(port: u16) -> SocketAddr {
    SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port)
}

/// A port of the loopback address, or an address and a port.
fn listen(value: Value<'_>) -> Option<SocketAddr> {
    let Some(text) = value.as_text() else { return value.integer(1..=65535).map(on_loopback) };
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().map(on_loopback);
    let listen = port.or_else(|_| text.parse()).ok().filter(|listen| listen.port() != 0);
    let hint = r#"write it like "127.0.0.1:9727" or "[::1]:9727"; "[::]:9727" is open to everyone"#;
    listen.or_else(|| value.refuse(format!("{text:?} is not an address and a port"), hint))
}
