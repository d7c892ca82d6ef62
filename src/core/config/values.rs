//! The values that more than one table has.

use std::net::IpAddr;

use ipnet::IpNet;

use super::reader::Value;

pub(super) const MAX_FLOWS: u32 = 50_000_000;
/// `IFNAMSIZ` is 16, with a closing zero.
const MAX_INTERFACE_NAME: usize = 15;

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

pub fn prefix(value: Value<'_>) -> Option<IpNet> {
    let text = value.text("0.0.0.0/0")?;
    let Ok(prefix) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) else {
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
