//! The kernel's copy of what has been learned of domains. An element is a domain's number and an address, or an alias's
//! digest in the form of one. They have no timeouts, so they hold for as long as sapor is away.

use std::io;
use std::net::{IpAddr, Ipv6Addr};

use itertools::Itertools;
use sapor_core::config::DomainId;
use sapor_core::gateway::{Element, Learned};
use sapor_core::wire::Family;

use super::script::{TABLE, header, listed};
use crate::host::nftables::Nftables;

/// One for each family, and that of aliases, with their types.
const SETS: [(&str, &str); 3] =
    [("domain_ip", "ipv4_addr"), ("domain_ip6", "ipv6_addr"), ("domain_alias", "ipv6_addr")];
const ALIASES: usize = 2;
/// Of one message.
const MOST_ELEMENTS: usize = 512;

pub fn sets() -> String {
    SETS.map(|(name, kind)| format!("set {name} {{ type mark . {kind}; }}\n")).concat()
}

/// A test that a packet's destination has been learned for a domain.
pub fn test(id: DomainId, family: Family) -> String {
    format!("meta mark & 0 | {id} . {} daddr @{}", header(family), SETS[family as usize].0)
}

fn by_set(
    elements: impl IntoIterator<Item = Element>,
) -> impl Iterator<Item = (&'static str, Vec<(DomainId, IpAddr)>)> {
    let place = |(id, learned)| match learned {
        Learned::Address(address) => (SETS[Family::of(address) as usize].0, (id, address)),
        Learned::Alias(digest) => (SETS[ALIASES].0, (id, Ipv6Addr::from(digest).into())),
    };
    elements.into_iter().map(place).into_group_map().into_iter()
}

/// The commands that put them in a new table.
pub fn commands(elements: impl IntoIterator<Item = Element>) -> String {
    let command = |(set, own): (&str, Vec<(DomainId, IpAddr)>)| {
        let own = own.into_iter().map(|(id, address)| format!("{id} . {address}"));
        format!("add element inet {TABLE} {set} {}\n", listed(own))
    };
    by_set(elements).map(command).collect()
}

/// Adds them to the table, or removes them.
pub fn change(nftables: &Nftables, elements: Vec<Element>, is_added: bool) -> io::Result<()> {
    let key = |(id, address): (DomainId, IpAddr)| match address {
        IpAddr::V4(own) => [&id.to_ne_bytes()[..], &own.octets()].concat(),
        IpAddr::V6(own) => [&id.to_ne_bytes()[..], &own.octets()].concat(),
    };
    for (set, own) in by_set(elements) {
        for keys in own.into_iter().map(key).collect_vec().chunks(MOST_ELEMENTS) {
            // If one were missing, each would have to be removed by itself, while answers wait.
            nftables.add_keys(TABLE, set, keys)?;
            if !is_added {
                nftables.remove_keys(TABLE, set, keys)?;
            }
        }
    }
    Ok(())
}

/// Those that a table has.
pub fn read(nftables: &Nftables, table: &str) -> io::Result<Vec<Element>> {
    let mut elements = Vec::new();
    for (at, (set, _)) in SETS.iter().enumerate() {
        let element = |key: Vec<u8>| {
            let (&id, rest) = key.split_first_chunk()?;
            let learned = match at {
                0 => Learned::Address(<[u8; 4]>::try_from(rest).ok()?.into()),
                ALIASES => Learned::Alias(u128::from_be_bytes(rest.try_into().ok()?)),
                _ => Learned::Address(<[u8; 16]>::try_from(rest).ok()?.into()),
            };
            Some((DomainId::from_ne_bytes(id), learned))
        };
        elements.extend(nftables.keys(table, set)?.into_iter().filter_map(element));
    }
    Ok(elements)
}
