//! A rule's conditions, as nftables' tests.

use std::ops::RangeInclusive;

use itertools::Itertools;
use sapor_core::config::{Mark, Route, covers};
use sapor_core::gateway::{Layout, Site};
use sapor_core::wire::{Family, mac, protocol};

use super::DISGUISE;
use crate::io::kernel::learned;
use crate::io::kernel::script::{among, header, listed};

/// Tests of which a packet passes one if it came by one of these interfaces, of which a name may end in a star. nft
/// has no way to write some names, so the interfaces that have those are given by their numbers.
pub(super) fn entries(names: &[String], site: &Site) -> Vec<String> {
    let is_writable = |name: &str| !name.contains(['"', '\\']);
    let is_named = |own: &str| names.iter().any(|name| covers(name, own));
    let numbers = site.interfaces.iter().filter(|(_, own)| !is_writable(own) && is_named(own));
    let numbers =
        numbers.map(|(index, _)| format!("meta iif | {DISGUISE} == {}", index | DISGUISE));
    let names = names.iter().filter(|name| is_writable(name)).map(|name| match &**name {
        "*" => String::new(),
        name => format!("iifname \"{name}\""),
    });
    names.chain(numbers).collect()
}

/// The set that rules with a `port` share, as the time to load a table grows with the square of its sets.
pub(super) fn with_ports() -> String {
    format!(
        "set with_ports {{ type inet_proto; }}\nelement with_ports {}",
        listed(protocol::WITH_PORTS)
    )
}

/// Tests of which a packet of a family passes one if it meets a rule's conditions. One that `is_leaving` may have been
/// given another source.
pub(super) fn tests(
    rule: &Route,
    family: Family,
    layout: &Layout,
    is_leaving: bool,
) -> Vec<String> {
    let Some(own) = &rule.conditions else { return Vec::new() };
    let mut tests = vec![format!("meta nfproto ipv{}", family.version())];
    if !own.from.is_empty() {
        let Some(from) = among(family, "saddr", &own.from) else { return Vec::new() };
        tests.push(if is_leaving { format!("ct original {from}") } else { from });
    }
    tests.extend(among(family, "daddr", &rule.to).filter(|_| own.has_to));
    let mut protocols = own.protocols.clone();
    if !own.ports.is_empty() {
        let is_named = |one: &u8| own.protocols.is_empty() || own.protocols.contains(one);
        protocols = protocol::WITH_PORTS.into_iter().filter(is_named).collect();
        if protocols.is_empty() {
            return Vec::new();
        }
    }
    if protocols == protocol::WITH_PORTS {
        tests.push("meta l4proto @with_ports".to_owned());
    } else if !protocols.is_empty() {
        tests.push(format!("meta l4proto {}", listed(protocols)));
    }
    tests.extend((!own.ports.is_empty()).then(|| format!("th dport {}", ranges(&own.ports))));
    let header = header(family);
    tests.extend((!own.dscp.is_empty()).then(|| format!("{header} dscp {}", listed(&own.dscp))));
    let macs = own.macs.iter().unique().copied().map(mac::name);
    tests.extend((!own.macs.is_empty()).then(|| format!("ether saddr {}", listed(macs))));
    // A packet must pass one of each of these lists. Several marks of one mask are one test.
    let marks = own.marks.iter().unique().into_group_map_by(|mark| mark.mask & !layout.mask.0);
    let marks = marks.into_iter().sorted_by_key(|&(mask, _)| mask).map(|(mask, marks)| {
        let values = marks.into_iter().map(|&Mark { value, .. }| value).unique();
        format!("meta mark & {mask:#010x} == {}", listed(values))
    });
    let lists = [
        (own.interfaces.len(), entries(&own.interfaces, &layout.site)),
        (own.marks.len(), marks.collect()),
        (
            own.domains.len(),
            own.domains.iter().map(|domain| learned::test(domain.id, family)).collect(),
        ),
    ];
    let lists = lists.into_iter().filter(|&(entries, _)| entries > 0).map(|(_, tests)| tests);
    [vec![tests.join(" ")]]
        .into_iter()
        .chain(lists)
        .multi_cartesian_product()
        .map(|all| all.join(" "))
        .collect()
}

/// A set may have no two that overlap.
fn ranges(ports: &[RangeInclusive<u16>]) -> String {
    let mut ranges: Vec<(u16, u16)> = ports.iter().map(|own| (*own.start(), *own.end())).collect();
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let overlaps = next.0 <= kept.1;
        kept.1 = if overlaps { kept.1.max(next.1) } else { kept.1 };
        overlaps
    });
    listed(ranges.into_iter().map(|(first, last)| match first == last {
        true => first.to_string(),
        false => format!("{first}-{last}"),
    }))
}
