//! The words of a script for `nft`.

use std::fmt::Display;

use ipnet::IpNet;
use sapor_core::wire::Family;

/// The table's name, in the family `inet`.
pub const TABLE: &str = crate::host::nftables::GATEWAY_TABLE;
/// It is set in an interface's number, or `nft` would list that as a name.
pub const DISGUISE: u32 = 1 << 30;

pub fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    format!("{{ {} }}", items.join(", "))
}

/// What a family's header is called.
pub fn header(family: Family) -> &'static str {
    ["ip", "ip6"][family as usize]
}

/// A test that a packet's `saddr` or `daddr` is in one of the prefixes of a family, if there are any.
pub fn among<'a>(
    family: Family,
    field: &str,
    prefixes: impl IntoIterator<Item = &'a IpNet>,
) -> Option<String> {
    let mut own = IpNet::aggregate(&prefixes.into_iter().copied().collect());
    own.retain(|prefix| Family::of(prefix.addr()) == family);
    (!own.is_empty()).then(|| format!("{} {field} {}", header(family), listed(own)))
}

/// Rules that return the packets which keep a link alive: those of the host's DHCP client, and neighbour discovery
/// with the reports that it needs. ARP meets no `inet` table.
pub fn upkeep() -> String {
    let is_none = format!("| {DISGUISE} == {DISGUISE}");
    format!(
        "meta iif {is_none} udp sport . udp dport {{ 68 . 67, 546 . 547 }} return\n\
         meta oif {is_none} udp sport . udp dport {{ 67 . 68, 547 . 546 }} return\n\
         icmpv6 type 133-136 ip6 hoplimit 255 return\n\
         icmpv6 type {{ 130-132, 143 }} ip6 daddr ff02::/16 return"
    )
}

/// The commands that make sets and chains. In the text, a line adds a `set` or an `element`, or is to `flush` a set, or is a
/// comment, or begins a `chain`, or else is a rule of the last chain.
pub fn commands(text: &str) -> String {
    let mut chain = "";
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let commands = lines.map(|line| match line.split_once(' ') {
        Some((kind @ ("set" | "element"), rest)) => format!("add {kind} inet {TABLE} {rest}\n"),
        Some(("flush", set)) => format!("flush set inet {TABLE} {set}\n"),
        Some(("#", _)) => format!("{line}\n"),
        Some(("chain", heading)) => {
            chain = heading.split_once(' ').map_or(heading, |(name, _)| name);
            format!("\nadd chain inet {TABLE} {heading}\n")
        }
        _ => format!("add rule inet {TABLE} {chain} {line}\n"),
    });
    commands.collect()
}

/// This text if a condition holds, and else none.
pub fn when(holds: bool, text: String) -> String {
    if holds { text } else { String::new() }
}

/// Whether a chain or a counter could be sapor's, by its name.
pub fn is_plain(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// What empties these chains, and with `for_good` removes them.
pub fn emptying<'a>(chains: impl Iterator<Item = &'a String> + Clone, for_good: bool) -> String {
    let each = |verb| {
        let own = chains.clone().filter(|name| is_plain(name));
        own.map(move |name| format!("{verb} chain inet {TABLE} {name}\n"))
    };
    each("flush").chain(each("delete").filter(|_| for_good)).collect()
}
