//! Reads the lease files of dnsmasq, odhcpd, ISC dhcpd and Kea. Their lines cannot be taken for each other's, so one
//! pass reads them all, and passes over what is none of theirs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::NaiveDateTime;

use crate::wire::Mac;

/// Leases of further addresses are passed over.
const MAX_LEASES: usize = 16_384;
/// The characters of a label in DNS.
const MAX_NAME: usize = 63;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lease {
    pub mac: Option<Mac>,
    pub name: Option<String>,
    /// In seconds since 1970. There is none if it never does.
    pub ends: Option<i64>,
}

/// The latest lease of each address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Leases(pub BTreeMap<IpAddr, Lease>);

impl Leases {
    /// Takes in a file. Bytes that are not UTF-8 spoil only the name that they are in.
    pub fn read(&mut self, file: &[u8]) {
        let text = crate::text::tidy(&encoding_rs::UTF_8.decode(file).0);
        // Kea's heading, and the declaration of dhcpd's that is open.
        let mut columns: Vec<&str> = Vec::new();
        let mut open: Option<(IpAddr, Lease)> = None;
        for line in text.lines().map(str::trim) {
            let words = Vec::from_iter(line.split_ascii_whitespace());
            match (&words[..], &mut open) {
                (["lease", ip, "{"], _) => open = ip.parse().ok().zip(Some(Lease::default())),
                (["}"], Some(_)) => self.put(open.take()),
                (_, Some((_, lease))) => _ = take_statement(lease, line),
                _ if line.starts_with("address,") => columns = line.split(',').collect(),
                (["#", fields @ ..], _) => self.put(of_odhcpd(fields).unwrap_or_default()),
                _ => self.put(of_dnsmasq(&words).or_else(|| of_kea(&columns, line))),
            }
        }
    }

    /// A lease that ends at 0 has been given back.
    fn put(&mut self, leases: impl IntoIterator<Item = (IpAddr, Lease)>) {
        for (address, lease) in leases {
            self.0.remove(&address);
            if lease.ends != Some(0) && self.0.len() < MAX_LEASES {
                self.0.insert(address, lease);
            }
        }
    }
}

fn of_dnsmasq(words: &[&str]) -> Option<(IpAddr, Lease)> {
    let [ends, client, address, name, duid] = words else { return None };
    let address: IpAddr = address.parse().ok()?;
    let mac = if address.is_ipv4() { mac(client) } else { mac_of_duid(duid) };
    // It is 0 for ever, and a length of time if dnsmasq was built for a host without a clock.
    let ends = Some(ends.parse().ok()?).filter(|&ends| ends > 1_000_000_000);
    Some((address, Lease { mac, name: clean(name).filter(|name| name != "*"), ends }))
}

fn of_odhcpd(fields: &[&str]) -> Option<Vec<(IpAddr, Lease)>> {
    let [_, client, kind, name, ends, _, _, addresses @ ..] = fields else { return None };
    let mac = if *kind == "ipv4" { mac(client) } else { mac_of_duid(client) };
    let name = clean(name.trim_start_matches(r"broken\x20")).filter(|name| name != "-");
    let lease = Lease { mac, name, ends: Some(ends.parse().ok()?).filter(|&ends| ends >= 0) };
    let hosts =
        addresses.iter().filter_map(|ip| ip.strip_suffix("/32").or(ip.strip_suffix("/128")));
    Some(hosts.flat_map(str::parse).map(|address| (address, lease.clone())).collect())
}

/// One of a declaration of dhcpd's.
fn take_statement(lease: &mut Lease, line: &str) -> Option<()> {
    const DATE: &str = "%w %Y/%m/%d %T";
    let quoted = |text: &str| clean(&unescape(text.strip_prefix('"')?.strip_suffix('"')?));
    let date = |text| Some(NaiveDateTime::parse_from_str(text, DATE).ok()?.and_utc().timestamp());
    let epoch = |text: &str| text.strip_prefix("epoch ")?.parse().ok();
    match line.rsplit_once(';')?.0.split_once(' ')? {
        ("hardware", kind) => lease.mac = mac(kind.strip_prefix("ethernet ")?),
        ("client-hostname", name) => lease.name = quoted(name),
        ("binding", state) if state != "state active" => lease.ends = Some(0),
        ("ends", end) => lease.ends = lease.ends.or(epoch(end)).or(date(end)),
        _ => {}
    }
    Some(())
}

/// dhcpd puts a backslash before a quote or a backslash, and before three octal digits for a byte.
fn unescape(mut rest: &str) -> String {
    let mut bytes = Vec::new();
    while let Some((plain, after)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let octal = after.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok());
        let escaped = octal.or(after.starts_with('\\').then_some(b'\\'));
        bytes.extend(escaped);
        rest = &after[if octal.is_some() { 3 } else { escaped.iter().len() }..];
    }
    String::from_utf8_lossy(&[&bytes, rest.as_bytes()].concat()).into_owned()
}

/// Kea never quotes, and writes a comma in a value as `&#x2c`.
fn of_kea(columns: &[&str], line: &str) -> Option<(IpAddr, Lease)> {
    let field = |name| line.split(',').nth(columns.iter().position(|&column| column == name)?);
    let is_held =
        field("valid_lifetime")? != "0" && field("state").is_none_or(|state| state == "0");
    let lease = Lease {
        mac: field("hwaddr").and_then(mac).or_else(|| mac_of_duid(field("duid")?)),
        name: clean(field("hostname")?.replace("&#x2c", ",").trim_end_matches('.')),
        ends: Some(if is_held { field("expire")?.parse().ok()? } else { 0 }),
    };
    Some((field("address")?.parse().ok()?, lease))
}

/// Twelve hexadecimal digits, with or without colons.
fn mac(text: &str) -> Option<Mac> {
    let digits = text.replace(':', "");
    let [_, _, mac @ ..] = u64::from_str_radix(&digits, 16).ok()?.to_be_bytes();
    (digits.len() == 12 && mac != [0; 6]).then_some(mac)
}

/// RFC 8415, sections 11.2 and 11.4. The first kind has a time before the address.
fn mac_of_duid(text: &str) -> Option<Mac> {
    match text.replace(':', "").split_at_checked(8)? {
        ("00010001", rest) => mac(rest.get(8..)?),
        ("00030001", rest) => mac(rest),
        _ => None,
    }
}

/// Leaves out what could steer a terminal, break a line, hide, or turn the text around it.
fn clean(name: &str) -> Option<String> {
    let is_format = |c| matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
    let name: String =
        name.chars().filter(|&c| !c.is_control() && !is_format(c)).take(MAX_NAME).collect();
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}
