//! Addresses, ports and families as OpenWrt's files spell them.

use std::net::IpAddr;

use anyhow::{Result, bail};
use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use crate::setup::uci::Section;
use crate::wire::Family;

/// `None` stands for `any`.
pub(super) fn family(section: &Section, usual: Option<Family>) -> Result<Option<Family>> {
    let Section { kind, name, .. } = section;
    Ok(match section.get("family").map(|own| own.to_lowercase()).as_deref() {
        None => usual,
        Some("any") => None,
        Some("ipv4" | "4") => Some(Family::V4),
        Some("ipv6" | "6") => Some(Family::V6),
        Some(other) => bail!("{kind} {name}: `family` is {other:?}, and not ipv4 or ipv6"),
    })
}

/// All that an option lists, if each is an address, a range or a subnet.
pub(super) fn prefixes(section: &Section, key: &str) -> Option<Vec<IpNet>> {
    Some(section.words(key).map(subnets).collect::<Option<Vec<_>>>()?.concat())
}

fn subnets(word: &str) -> Option<Vec<IpNet>> {
    if let Some((address, mask)) = word.split_once('/') {
        let length =
            mask.parse().ok().or_else(|| ipnet::ipv4_mask_to_prefix(mask.parse().ok()?).ok());
        return Some(vec![IpNet::new(address.parse().ok()?, length?).ok()?.trunc()]);
    }
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    match (first.parse().ok()?, last.parse().ok()?) {
        (first, last) if first > last => None,
        (IpAddr::V4(first), IpAddr::V4(last)) => {
            Some(Ipv4Subnets::new(first, last, 0).map(IpNet::V4).collect())
        }
        (IpAddr::V6(first), IpAddr::V6(last)) => {
            Some(Ipv6Subnets::new(first, last, 0).map(IpNet::V6).collect())
        }
        _ => None,
    }
}

/// A port or a range, which may be open at either end, in sapor's spelling.
pub(super) fn ports(word: &str) -> Option<String> {
    let (first, last) = word.split_once([':', '-']).unwrap_or((word, word));
    let port = |text: &str, open: u16| if text.is_empty() { Some(open) } else { text.parse().ok() };
    let (first, last) = (port(first, 1)?.max(1), port(last, u16::MAX)?);
    (first <= last)
        .then(|| if first == last { first.to_string() } else { format!("{first}-{last}") })
}
