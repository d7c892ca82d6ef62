//! The words of a script for `nft`.

use std::fmt::{self, Display};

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
pub fn among(family: Family, field: &str, prefixes: &[IpNet]) -> Option<String> {
    let mut own = IpNet::aggregate(&prefixes.to_vec());
    own.retain(|prefix| Family::of(prefix.addr()) == family);
    (!own.is_empty()).then(|| format!("{} {field} {}", header(family), listed(own)))
}

/// Rules that return the packets which keep a link alive: those of the host's DHCP client, and neighbour discovery
/// with the reports that it needs. ARP meets no `inet` table.
pub fn upkeep() -> String {
    let dhcp =
        [("iif", "68 . 67, 546 . 547"), ("oif", "67 . 68, 547 . 546")].map(|(way, ports)| {
            format!(
                "meta {way} | {DISGUISE} == {DISGUISE} udp sport . udp dport {{ {ports} }} return\n"
            )
        });
    let neighbours = "icmpv6 type 133-136 ip6 hoplimit 255 return\n\
                      icmpv6 type { 130-132, 143 } ip6 daddr ff02::/16 return";
    dhcp.concat() + neighbours
}

/// Writes a chain that only rules lead to. A rule may be several lines, or none, or a comment.
pub fn chain(f: &mut fmt::Formatter<'_>, name: &str, rules: &[&str]) -> fmt::Result {
    writeln!(f, "\nadd chain inet {TABLE} {name}")?;
    fill(f, name, rules)
}

/// Writes a chain of some type on one of the kernel's hooks.
pub fn base_chain(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    (kind, hook, priority): (&str, &str, i32),
    rules: &[&str],
) -> fmt::Result {
    writeln!(
        f,
        "\nadd chain inet {TABLE} {name} {{ type {kind} hook {hook} priority {priority}; }}"
    )?;
    fill(f, name, rules)
}

fn fill(f: &mut fmt::Formatter<'_>, name: &str, rules: &[&str]) -> fmt::Result {
    let lines = rules.iter().flat_map(|rule| rule.lines()).map(str::trim);
    lines.filter(|rule| !rule.is_empty()).try_for_each(|rule| match rule.starts_with('#') {
        true => writeln!(f, "{rule}"),
        false => writeln!(f, "add rule inet {TABLE} {name} {rule}"),
    })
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
