//! Reads the lease files of dnsmasq, odhcpd, ISC dhcpd and Kea. Their lines cannot be taken for each other's, so one
//! pass reads them all, and passes over what is none of theirs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::NaiveDateTime;
use itertools::Itertools;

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
            match (&Vec::from_iter(line.split_ascii_whitespace())[..], &mut open) {
                (["lease", address, "{"], _) => {
                    open = address.parse().ok().map(|own| (own, Lease::default()))
                }
                (["}"], Some(_)) => {
                    open.take().into_iter().for_each(|(address, lease)| self.put(address, lease))
                }
                (_, Some((_, lease))) => _ = take_statement(lease, line),
                _ if line.starts_with("address,") => columns = line.split(',').collect(),
                // odhcpd.
                (["#", _, client, kind, name, ends, _, _, addresses @ ..], _) => {
                    let mac = if *kind == "ipv4" { mac(client) } else { mac_of_duid(client) };
                    let name =
                        clean(name.trim_start_matches(r"broken\x20")).filter(|name| name != "-");
                    let Ok(ends) = ends.parse() else { continue };
                    let hosts = addresses
                        .iter()
                        .filter_map(|own| own.strip_suffix("/32").or(own.strip_suffix("/128")));
                    for address in hosts.flat_map(str::parse) {
                        self.put(
                            address,
                            Lease { mac, name: name.clone(), ends: (ends >= 0).then_some(ends) },
                        );
                    }
                }
                // dnsmasq.
                ([ends, client, address, name, duid], _)
                    if let (Ok(ends), Ok(address)) = (ends.parse(), address.parse::<IpAddr>()) =>
                {
                    let mac = if address.is_ipv4() { mac(client) } else { mac_of_duid(duid) };
                    // It is 0 for ever, and a length of time if dnsmasq was built for a host without a clock.
                    let ends = Some(ends).filter(|&ends| ends > 1_000_000_000);
                    self.put(
                        address,
                        Lease { mac, name: clean(name).filter(|name| name != "*"), ends },
                    );
                }
                _ => of_kea(&columns, line)
                    .into_iter()
                    .for_each(|(address, lease)| self.put(address, lease)),
            }
        }
    }

    fn put(&mut self, address: IpAddr, lease: Lease) {
        if lease.ends == Some(0) {
            self.0.remove(&address);
        } else if self.0.len() < MAX_LEASES || self.0.contains_key(&address) {
            self.0.insert(address, lease);
        }
    }
}

/// One of a declaration of dhcpd's.
fn take_statement(lease: &mut Lease, line: &str) -> Option<()> {
    match line.rsplit_once(';')?.0.split_once(' ')? {
        ("hardware", kind) => lease.mac = mac(kind.strip_prefix("ethernet ")?),
        ("client-hostname", name) => {
            lease.name = clean(&unescape(name.strip_prefix('"')?.strip_suffix('"')?))
        }
        ("binding", state) if state != "state active" => lease.ends = Some(0),
        ("ends", time) if lease.ends.is_none() => {
            lease.ends = match time.split_once(' ')? {
                ("epoch", seconds) => seconds.parse().ok(),
                (_, date) => Some(
                    NaiveDateTime::parse_from_str(date, "%Y/%m/%d %T").ok()?.and_utc().timestamp(),
                ),
            }
        }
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

/// Hexadecimal, with or without colons.
fn octets(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u32> =
        text.chars().filter(|&c| c != ':').map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    digits
        .len()
        .is_multiple_of(2)
        .then(|| digits.iter().tuples().map(|(high, low)| (high << 4 | low) as u8).collect())
}

fn mac(text: &str) -> Option<Mac> {
    octets(text)?.try_into().ok().filter(|&mac| mac != [0; 6])
}

/// RFC 8415, sections 11.2 and 11.4.
fn mac_of_duid(text: &str) -> Option<Mac> {
    match &octets(text)?[..] {
        [0, 1, 0, 1, _, _, _, _, mac @ ..] | [0, 3, 0, 1, mac @ ..] => {
            mac.try_into().ok().filter(|&mac| mac != [0; 6])
        }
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
