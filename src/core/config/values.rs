//! The values that more than one table has.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use super::reader::Value;
use super::{Problem, Span};

pub(super) const MAX_FLOWS: u32 = 50_000_000;
/// More than a file can write out. One range may stand for 254.
pub(super) const MAX_PREFIXES: usize = 500_000;
/// `IFNAMSIZ` is 16, with a closing zero.
const MAX_INTERFACE_NAME: usize = 15;

/// The name of a link, or of another `kind` of thing. A wrong one stands, so that what refers to it is not wrong too.
pub fn name<'a>(
    value: Value<'_>,
    kind: &str,
    taken: impl Iterator<Item = &'a String>,
) -> Option<String> {
    let name = value.text("office")?;
    if let Some(problem) = name_problem(Some(value.at()), kind, name, taken) {
        value.record(problem);
    }
    Some(name.to_owned())
}

pub(super) fn name_problem<'a>(
    at: Option<Span>,
    kind: &str,
    name: &str,
    mut taken: impl Iterator<Item = &'a String>,
) -> Option<Problem> {
    if name.is_empty() || name.chars().count() > 32 || name.contains(char::is_control) {
        let hint = "use 1 to 32 printable characters";
        return Some(Problem::new(at, format!("{name:?} cannot be the name of a {kind}"), hint));
    }
    taken.find(|&other| other == name)?;
    Some(Problem::new(at, format!("two {kind}s are named {name:?}"), "give each its own name"))
}

pub(super) fn interface(value: Value<'_>) -> Option<String> {
    let name = value.text("eth0")?;
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if name.is_empty() || name.len() > MAX_INTERFACE_NAME || name.contains(forbidden) {
        let hint = "give one name as `ip link` shows it: up to 15 bytes, without spaces, / or :";
        return value.refuse(format!("{name:?} cannot be the name of an interface"), hint);
    }
    Some(name.to_owned())
}

/// Whether a name, or a start that ends in a star, takes in a name or another start.
pub fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

fn parse_prefix(text: &str) -> Option<IpNet> {
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()
}

/// The two ends of a text that has the form of a range.
fn ends(text: &str) -> Option<[Option<IpAddr>; 2]> {
    text.split_once(['-', '–'])
        .map(|(first, last)| [first, last].map(|end| end.trim().parse().ok()))
}

/// The entries of a list of addresses as reports show them, with each range in one piece.
pub(super) fn shown(list: Option<Value<'_>>) -> Vec<String> {
    let show = |text: &str| match ends(text) {
        Some([first, last]) => Some(format!("{}-{}", first?, last?)),
        None => parse_prefix(text).map(|prefix| prefix.to_string()),
    };
    list.into_iter().flat_map(Value::items).filter_map(Value::as_text).filter_map(show).collect()
}

pub fn prefix(value: Value<'_>) -> Option<IpNet> {
    let text = value.text("0.0.0.0/0")?;
    let Some(prefix) = parse_prefix(text) else {
        let hint = r#"write it like "198.18.0.0/15"; "0.0.0.0/0" and "::/0" match everything"#;
        return value.refuse(format!("{text:?} is not a prefix"), hint);
    };
    let (subnet, host) = (prefix.trunc(), prefix.addr());
    if prefix != subnet {
        let hint = format!("write \"{subnet}\" for the subnet, or \"{host}\" for the host");
        return value.refuse(format!("{text:?} has bits set beyond its length"), hint);
    }
    Some(prefix)
}

/// A prefix, or the fewest that make up a range of addresses.
fn prefixes(value: Value<'_>) -> Option<Vec<IpNet>> {
    let text = value.text("0.0.0.0/0")?;
    let Some(ends) = ends(text) else {
        return prefix(value).map(|prefix| vec![prefix]);
    };
    match ends {
        [Some(first), Some(last)] if first.is_ipv4() == last.is_ipv4() && first > last => value
            .refuse(format!("{text:?} ends before it begins"), format!("write \"{last}-{first}\"")),
        [Some(IpAddr::V4(first)), Some(IpAddr::V4(last))] => {
            Some(Ipv4Subnets::new(first, last, 0).map(IpNet::V4).collect())
        }
        [Some(IpAddr::V6(first)), Some(IpAddr::V6(last))] => {
            Some(Ipv6Subnets::new(first, last, 0).map(IpNet::V6).collect())
        }
        _ => {
            let hint = r#"give two whole addresses of one family, like "198.18.0.10-198.18.0.50""#;
            value.refuse(format!("{text:?} is not a range of addresses"), hint)
        }
    }
}

/// Reads a list of prefixes and ranges, and shows `each` every prefix with the item that it is of.
pub(super) fn addresses(
    value: Value<'_>,
    mut each: impl FnMut(Value<'_>, IpNet),
) -> Option<Vec<IpNet>> {
    let mut all = Vec::new();
    for item in value.some_items(usize::MAX)? {
        let own = prefixes(item).unwrap_or_default();
        own.iter().for_each(|&prefix| each(item, prefix));
        all.extend(own);
        if all.len() > MAX_PREFIXES {
            let cause = format!("`{}` comes to too many prefixes", value.key);
            return value.refuse(cause, format!("the limit is {MAX_PREFIXES}"));
        }
    }
    Some(all)
}

/// An address that is to be `what`.
pub(super) fn unicast(item: Value<'_>, what: &str) -> Option<IpAddr> {
    let text = item.text("198.18.1.2")?;
    let Ok(address) = text.parse::<IpAddr>() else {
        let hint = r#"give the address alone, like "198.18.1.2" or "fe80::1", with no /length or %interface"#;
        return item.refuse(format!("{text:?} is not an IP address"), hint);
    };
    if address.is_unspecified() || address.is_multicast() || address.is_loopback() {
        let hint = "give the unicast address of a machine beyond the interface";
        return item.refuse(format!("{address} cannot be {what}"), hint);
    }
    Some(address)
}
