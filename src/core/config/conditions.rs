//! What makes a route a *rule*: conditions besides the destination.

use std::fmt::Display;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::reader::{Table, Value};
use super::values::{interface, prefix};
use crate::wire::{dscp, protocol};

/// The most entries of one key but `from`.
const MAX_ITEMS: usize = 256;

/// A flow must meet one entry of each list that has any.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    /// Its place among the file's rules, from 1.
    pub number: u16,
    /// Whether the file gave the route's `to`.
    pub has_to: bool,
    pub from: Vec<IpNet>,
    /// Names, or starts of names that end in a star.
    pub interfaces: Vec<String>,
    pub protocols: Vec<u8>,
    /// Of the destination.
    pub ports: Vec<RangeInclusive<u16>>,
    pub dscp: Vec<u8>,
}

/// Whether a name, or a start that ends in a star, takes in a name or another start.
pub fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

pub(super) fn list(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    (!items.is_empty()).then(|| items.join(", "))
}

impl Conditions {
    /// Each key, with its entries if it has any.
    pub(super) fn settings(&self) -> [(&'static str, Option<String>); 5] {
        let range = |ports: &RangeInclusive<u16>| match (ports.start(), ports.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        [
            ("from", list(&self.from)),
            ("interface", list(&self.interfaces)),
            ("protocol", list(self.protocols.iter().copied().map(protocol::name))),
            ("port", list(self.ports.iter().map(range))),
            ("dscp", list(&self.dscp)),
        ]
    }
}

/// A route's conditions, if it has any. They have no number yet.
pub(super) fn read(table: &Table<'_>) -> Option<Conditions> {
    let keys = ["from", "interface", "protocol", "port", "dscp"].map(|key| table.get(key));
    let [from, interfaces, protocols, ports, dscp] = keys;
    let mut protocols = each(protocols, MAX_ITEMS, |item| {
        let names = protocol::NAMES.map(|(name, _)| name).join(", ");
        word(item, "a protocol", &format!("give {names}, or a number up to 255"), protocol::named)
    });
    // Whoever names ICMP means that of either family.
    if protocols.contains(&protocol::ICMP) {
        protocols.push(protocol::ICMPV6);
    }
    protocols.sort_unstable();
    protocols.dedup();
    let hint = r#"give a port from 1 to 65535, a range like "5060-5070", or a list like [80, 443]"#;
    keys.iter().any(Option::is_some).then(|| Conditions {
        number: 0,
        has_to: table.get("to").is_some(),
        from: each(from, usize::MAX, prefix),
        interfaces: each(interfaces, MAX_ITEMS, pattern),
        protocols,
        ports: each(ports, MAX_ITEMS, |item| word(item, "a port or a range", hint, port_range)),
        dscp: each(dscp, MAX_ITEMS, |item| word(item, "a DSCP", dscp::HINT, dscp::named)),
    })
}

fn each<T>(value: Option<Value<'_>>, most: usize, read: impl Fn(Value<'_>) -> Option<T>) -> Vec<T> {
    value.and_then(|value| value.some_items(most)).into_iter().flatten().filter_map(read).collect()
}

/// A value that may be a number or a text.
fn word<T>(item: Value<'_>, what: &str, hint: &str, parse: fn(&str) -> Option<T>) -> Option<T> {
    let Some(text) = item.as_word() else {
        return item.refuse(format!("this is not {what}"), hint);
    };
    parse(&text).or_else(|| item.refuse(format!("{text:?} is not {what}"), hint))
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
