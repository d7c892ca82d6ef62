//! What makes a route a *rule*: conditions besides the destination.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use itertools::Itertools;

use super::declare::settings;
use super::reader::{Table, Value};
use super::setting::Show;
use super::values::{addresses, interface, shown};
use crate::wire::{Mac, dns, dscp, mac, protocol};

/// The most entries of one key but `from`.
const MAX_ITEMS: usize = 256;

settings! {
    /// A flow must meet one entry of each list that has any.
    // The state file knows a rule by these settings, so their order and their words must stay.
    #[derive(Clone, Debug, PartialEq)]
    pub struct Conditions in "[[route]]", read(table, number: u16) {
        pub from: Vec<IpNet> = or(Vec::new(), |value| addresses(value, |_, _| {})),
            shown by |own| own.shown_from.clone();
        /// Names, or starts of names that end in a star.
        pub interfaces as "interface": Vec<String> = list(MAX_ITEMS, pattern);
        pub protocols as "protocol": Vec<u8> = or(Vec::new(), protocols),
            shown by |own| Vec::from_iter(own.protocols.iter().copied().map(protocol::name));
        /// Of the destination.
        pub ports as "port": Vec<RangeInclusive<u16>> = list(MAX_ITEMS, ports);
        pub dscp: Vec<u8> = list(MAX_ITEMS, |item| word(item, "a DSCP", dscp::HINT, dscp::named));
        /// Of the frame's sender.
        pub macs as "mac": Vec<Mac> = list(MAX_ITEMS, device);
        pub marks as "mark": Vec<Mark> = list(MAX_ITEMS, |item| word(item, "a mark", Mark::HINT, Mark::named));
        pub domains as "domain": Vec<Domain> = list(MAX_ITEMS, domain);
    } and {
        /// Its place among the file's rules, from 1.
        pub number: u16 = number;
        /// Whether the file gave the route's `to`.
        pub has_to: bool = table.has("to");
        /// Its `from` and that `to`, as reports show them.
        shown_from: Vec<String> = shown(table.get("from"));
        pub(super) shown_to: Vec<String> = shown(table.get("to"));
    }
}

impl Conditions {
    /// Whether they name no address, and so hold in a family that no route names too.
    pub fn is_for_any_family(&self) -> bool {
        !self.has_to && self.from.is_empty()
    }

    /// Whether they hold for the host's own connections too.
    pub fn is_for_own(&self) -> bool {
        !self.marks.is_empty()
            && self.interfaces.is_empty()
            && self.macs.is_empty()
            && self.dscp.is_empty()
    }
}

/// Bits of a packet's mark, as someone else's firewall sets them. None of sapor's own is ever compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Mark {
    pub const HINT: &str = r#"give a number above 0, like 0x10, or one with a mask that holds its bits, like "0x10/0xff""#;

    pub fn named(text: &str) -> Option<Self> {
        let number = |text: &str| {
            let text = text.trim().to_ascii_lowercase();
            text.strip_prefix("0x").map_or(text.parse(), |hex| u32::from_str_radix(hex, 16)).ok()
        };
        let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
        let (value, mask) = (number(value)?, number(mask)?);
        (value != 0 && value & !mask == 0).then_some(Self { value, mask })
    }

    pub fn matches(self, mark: u32) -> bool {
        mark & self.mask == self.value
    }

    /// The bits that the file has named.
    pub(super) fn bits(self) -> u32 {
        if self.mask == u32::MAX { self.value } else { self.mask }
    }
}

impl Show for Mark {
    fn show(&self) -> Option<String> {
        let Self { value, mask } = *self;
        Some(if mask == u32::MAX { format!("{value:#x}") } else { format!("{value:#x}/{mask:#x}") })
    }
}

/// A name, which stands for those below it too.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    /// In lower case, without a dot at either end.
    pub name: String,
    pub id: DomainId,
}

/// What a domain is known by, in every configuration and in the kernel.
pub type DomainId = u32;

impl Domain {
    pub fn named(text: &str) -> Result<Self, &'static str> {
        let name = text.strip_prefix("*.").or(text.strip_prefix('.')).unwrap_or(text);
        if !name.is_ascii() {
            return Err(
                "write an international name as DNS has it, with xn--; `idn2 NAME` prints that",
            );
        } else if name.parse::<std::net::IpAddr>().is_ok() {
            return Err("an address belongs in `to`");
        } else if !dns::is_name(name) {
            return Err(
                r#"give the name alone, like "example.com", which takes in all names below it"#,
            );
        }
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        Ok(Self {
            id: dns::digest(&name)
                .to_be_bytes()
                .as_chunks()
                .0
                .iter()
                .fold(0, |id, &part| id ^ u32::from_be_bytes(part)),
            name,
        })
    }
}

impl Show for Domain {
    fn show(&self) -> Option<String> {
        Some(self.name.clone())
    }
}

fn domain(item: Value<'_>) -> Option<Domain> {
    let text = item.text("example.com")?;
    Domain::named(text)
        .map_or_else(|hint| item.refuse(format!("{text:?} is not a domain"), hint), Some)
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

impl Show for Mac {
    fn show(&self) -> Option<String> {
        Some(mac::name(*self))
    }
}

fn device(item: Value<'_>) -> Option<Mac> {
    let text = item.text("02:00:5e:10:00:01")?;
    mac::named(text)
        .or_else(|| item.refuse(format!("{text:?} is not a device's address"), mac::HINT))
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
