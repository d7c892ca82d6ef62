//! Each link's own chains: what it counts, which sources may leave by it, and its NAT.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use sapor_core::wire::Family;

use super::{Exit, IS_ALIVE, Ruleset};
use crate::io::kernel::counters;
use crate::io::kernel::quota::{self, SPENT};
use crate::io::kernel::script::{TABLE, among, base_chain, chain, listed, upkeep};

impl Exit {
    /// A rule for packets from its own IPv6 sources, if it has any.
    fn for_sources(&self, before: &str, verdict: &str) -> String {
        let from = among(Family::V6, "saddr", &self.ipv6_sources);
        from.map(|from| format!("{before}{from} {verdict}\n")).unwrap_or_default()
    }

    /// Its key in the set of the links that have no bytes left.
    fn key(&self) -> String {
        format!("meta mark & 0 | {}", self.mark)
    }

    /// A test that it has bytes left.
    pub(super) fn is_unspent(&self) -> String {
        if self.has_quota { format!("{} != @{SPENT}", self.key()) } else { String::new() }
    }

    /// A rule that holds the packets which pass a test to its quota, if it has one.
    pub(super) fn hold_to_quota(&self, test: &str) -> String {
        if self.has_quota { format!("{test} jump quota_{}", self.mark) } else { String::new() }
    }

    /// Rules that count the super-packets which it sends, or receives.
    fn count_super_packets(&self, is_received: bool) -> String {
        let rule = |family: Family| {
            let name = &counters::of_super_packets(self.mark, family)[usize::from(is_received)];
            format!(
                "meta length > {} meta nfproto ipv{} counter name {name}\n",
                self.mtu,
                family.version()
            )
        };
        Family::BOTH.map(rule).concat()
    }
}

/// Rules for packets from any of these addresses.
fn from_any<'a>(addresses: impl Iterator<Item = &'a IpAddr>, verdict: &str) -> String {
    let (v4, v6): (BTreeSet<&IpAddr>, _) = addresses.partition(|address| address.is_ipv4());
    let families = [("ip", v4), ("ip6", v6)].into_iter().filter(|(_, own)| !own.is_empty());
    families.map(|(family, own)| format!("{family} saddr {} {verdict}\n", listed(own))).collect()
}

impl Ruleset {
    /// Rules for the packets whose source is none of sapor's business. IPsec's is yet to be wrapped.
    fn exemptions(&self, verdict: &str) -> String {
        let ignored =
            self.ignored.map(|family| format!("meta nfproto ipv{} {verdict}\n", family.version()));
        format!("{}rt ipsec exists {verdict}", ignored.unwrap_or_default())
    }

    /// The chains that hold links to their quota objects.
    pub(super) fn quotas(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\nadd set inet {TABLE} {SPENT} {{ type mark; flags dynamic; size 256; }}")?;
        chain(f, "over_quota", &["# Only what keeps the link alive.", &upkeep(), "drop"])?;
        self.exits.iter().filter(|exit| exit.has_quota).try_for_each(|exit| {
            let (key, object) = (exit.key(), quota::name(exit.mark));
            let rules = format!(
                "{key} @{SPENT} goto over_quota\n\
                 quota name \"{object}\" add @{SPENT} {{ {key} }} goto over_quota"
            );
            chain(f, &format!("quota_{}", exit.mark), &[&rules])
        })
    }

    /// The host's own NAT rules come first. Without NAT, its hooks would only cost time.
    pub(super) fn translation(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let masquerade = |exit: &Exit| {
            let leaves = format!("oifname \"{}\" ", exit.interface);
            format!(
                "{}{leaves}fib saddr . oif type != local masquerade\n",
                exit.for_sources(&leaves, "accept")
            )
        };
        match self.exits.iter().filter(|exit| exit.nat).map(masquerade).collect::<String>() {
            none if none.is_empty() => Ok(()),
            rules => base_chain(
                f,
                "translating",
                ("nat", "postrouting", 105),
                &[&self.exemptions("accept"), &rules],
            ),
        }
    }

    /// Drops what would leave a link with an address that is another's, or that it should have translated.
    fn refusals(&self, exit: &Exit) -> String {
        let others = self
            .exits
            .iter()
            .filter(|other| other.mark != exit.mark)
            .flat_map(|other| &other.addresses);
        let keep = format!("goto keep_{}", exit.mark);
        let is_bound = self.is_unbound("!=");
        let rest = match exit.nat {
            // The host's own rules may have given it an address that is only routed here. But a masquerade
            // that finds no address on the link takes another interface's.
            true => format!(
                "fib saddr type local goto refuse\n{} ct direction original ct status snat {keep}\ngoto refuse",
                self.is_unbound("==")
            ),
            false => format!(
                "{}{is_bound} ct direction original ct status snat goto refuse\n\
                 {is_bound} ct direction reply ct status dnat goto refuse\n{keep}",
                if exit.ipv6_sources.is_empty() { "" } else { "meta nfproto ipv6 goto refuse\n" }
            ),
        };
        // Two modems may lease the same one, which `fib` finds on only one of their interfaces.
        let shared = others.clone().filter(|address| exit.addresses.contains(address));
        from_any(shared, &keep) + &from_any(others, "goto refuse") + &rest
    }

    pub(super) fn chains_of(&self, f: &mut fmt::Formatter<'_>, exit: &Exit) -> fmt::Result {
        let mark = exit.mark;
        let [sent, received] = counters::of_packets(mark);
        let is_unmarked = self.is("ct", "==", 0);
        let keep = self.set("ct", mark);
        chain(
            f,
            &format!("from_{mark}"),
            &[
                "# Someone may have restored the connection's mark, which is not for a reply.",
                &format!("{} {is_unmarked} ct direction original {keep}", self.set("meta", 0)),
                "# What IPsec has unwrapped was counted as it came.\nmeta ipsec exists accept",
                &match exit.has_quota {
                    true => format!("counter name {received}"),
                    false => format!("counter name {received} {} accept", exit.is_short()),
                },
                &exit.count_super_packets(true),
                &exit.hold_to_quota(""),
            ],
        )?;
        chain(
            f,
            &format!("keep_{mark}"),
            &[
                "# While no one keeps this link's routes up to date, new connections are not bound to them.",
                &format!("{} {IS_ALIVE} {keep}", self.is_unbound("==")),
                &format!("{is_unmarked} ct status confirmed {keep}"),
                &format!("{is_unmarked} {}", self.set("ct", self.mask.no_link())),
            ],
        )?;
        chain(
            f,
            &format!("check_{mark}"),
            &[
                &self.for_waiting(|set, header| {
                    format!("udp dport != 0 delete @{set} {{ ct original {header} saddr . ct original proto-src }}")
                }),
                "ip saddr 0.0.0.0 return\nip6 saddr { ::, fe80::/10 } return",
                &format!("fib saddr . oif type local goto keep_{mark}"),
                &self.exemptions("return"),
                &exit.for_sources("", &format!("goto keep_{mark}")),
                &self.refusals(exit),
            ],
        )?;
        chain(
            f,
            &format!("leave_{mark}"),
            &[
                &format!("{} jump check_{mark}", self.is("ct", "!=", mark)),
                &format!("ct state invalid,untracked jump check_{mark}"),
                "rt ipsec exists accept",
                &exit.count_super_packets(false),
                &format!("counter name {sent}"),
            ],
        )
    }
}
