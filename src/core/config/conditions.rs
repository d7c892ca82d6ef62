//! What makes a route a *rule*: conditions besides the destination.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use itertools::Itertools;

use super::declare::settings;
use super::reader::{Table, Value};
use super::values::{addresses, interface};
use crate::wire::{dscp, protocol};

/// The most entries of one key but `from`.
const MAX_ITEMS: usize = 256;

settings! {
    /// A flow must meet one entry of each list that has any.
    // The state file knows a rule by these settings, so their order and their words must stay.
    #[derive(Clone, Debug, PartialEq)]
    pub struct Conditions in "[[route]]", read(table, number: u16) {
        pub from: Vec<IpNet> = or(Vec::new(), |value| addresses(value, |_, _| {}));
        /// Names, or starts of names that end in a star.
        pub interfaces as "interface": Vec<String> = list(MAX_ITEMS, pattern);
        pub protocols as "protocol": Vec<u8> = or(Vec::new(), protocols),
            shown by |own| Vec::from_iter(own.protocols.iter().copied().map(protocol::name));
        /// Of the destination.
        pub ports as "port": Vec<RangeInclusive<u16>> = list(MAX_ITEMS, ports);
        pub dscp: Vec<u8> = list(MAX_ITEMS, |item| word(item, "a DSCP", dscp::HINT, dscp::named));
    } and {
        /// Its place among the file's rules, from 1.
        pub number: u16 = number;
        /// Whether the file gave the route's `to`.
        pub has_to: bool = table.has("to");
    }
}

pub(super) fn is_rule(route: &Table<'_>) -> bool {
    Conditions::KEYS.names.iter().any(|key| route.has(key))
}

/// A value that may be a number or a text.
fn word<T>(item: Value<'_>, what: &str, hint: &str, parse: fn(&str) -> Option<T>) -> Option<T> {
    let number = item.as_integer().map(|number| number.to_string());
    let Some(text) = number.as_deref().or(item.as_text()) else {
        return item.refuse(format!("this is not {what}"), hint);
    };
    parse(text).or_else(|| item.refuse(format!("{text:?} is not {what}"), hint))
}

fn protocols(value: Value<'_>) -> Option<Vec<u8>> {
    let names = protocol::NAMES.map(|(name, _)| name).join(", ");
    let hint = format!("give {names}, or a number up to 255");
    let mut protocols =
        value.list(MAX_ITEMS, |item| word(item, "a protocol", &hint, protocol::named))?;
    // Whoever names ICMP means that of either family.
    if protocols.contains(&protocol::ICMP) {
        protocols.push(protocol::ICMPV6);
    }
    Some(protocols.into_iter().sorted().dedup().collect())
}

fn ports(item: Value<'_>) -> Option<RangeInclusive<u16>> {
    let hint = r#"give a port from 1 to 65535, a range like "5060-5070", or a list like [80, 443]"#;
    word(item, "a port or a range", hint, port_range)
}

fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once(['-', '–', ':']).unwrap_or((text, text));
    let [first, last] = [first, last].map(|port| port.trim().parse().ok());
    Some(first?..=last?).filter(|range| *range.start() > 0 && !range.is_empty())
}

fn pattern(item: Value<'_>) -> Option<String> {
    let name = interface(item)?;
    if name.strip_suffix('*').unwrap_or(&name).contains('*') {
        return item.refuse("a star can only end a name", r#"write it like "guest*""#);
    }
    Some(name)
}
