//! Each link's own chains: what it counts, which sources may leave by it, and its NAT.

use std::collections::BTreeSet;
use std::net::IpAddr;

use sapor_core::gateway::Exit;
use sapor_core::wire::Family;

use super::{IS_ALIVE, IS_AWAY, Ruleset, is_named};
use crate::io::kernel::counters;
use crate::io::kernel::quota::{self, SPENT};
use crate::io::kernel::script::{DISGUISE, among, listed, upkeep, when};

/// A rule for packets from a link's own IPv6 sources, if it has any.
fn for_sources(exit: &Exit, before: &str, verdict: &str) -> String {
    let from = among(Family::V6, "saddr", &exit.ipv6_sources);
    from.map(|from| format!("{before}{from} {verdict}\n")).unwrap_or_default()
}

/// Its key in the set of the links that have no bytes left.
fn key(exit: &Exit) -> String {
    format!("meta mark & 0 | {}", exit.mark)
}

/// A test that it has bytes left.
pub(super) fn is_unspent(exit: &Exit) -> String {
    when(exit.is_capped, format!("{} != @{SPENT}", key(exit)))
}

/// A rule that holds the packets which pass a test to its quota, if it has one.
pub(super) fn hold_to_quota(exit: &Exit, test: &str) -> String {
    when(exit.is_capped, format!("{test} jump quota_{}", exit.mark))
}

/// A test that none of its super-packets passes, and that is faster than comparing the length.
pub(super) fn is_short(exit: &Exit) -> String {
    format!("meta length & {:#010x} == 0", !((exit.mtu as u32 + 1).next_power_of_two() - 1))
}

/// Rules that count the super-packets which it sends, or receives.
fn count_super_packets(&Exit { mark, mtu, .. }: &Exit, is_received: bool) -> String {
    let rule = |family: Family| {
        let name = &counters::of_super_packets(mark, family)[usize::from(is_received)];
        format!("meta length > {mtu} meta nfproto ipv{} counter name {name}\n", family.version())
    };
    Family::BOTH.map(rule).concat()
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
        let ignored = |family: Family| format!("meta nfproto ipv{} {verdict}\n", family.version());
        format!("{}rt ipsec exists {verdict}", self.layout.ignored.map(ignored).unwrap_or_default())
    }

    /// Whether a link has a hard quota that only sapor can keep, as a flowtable carries forwarded packets past the table.
    pub fn needs_counting(&self, exit: &Exit) -> bool {
        self.surroundings.has_flowtable && exit.is_quota_hard
    }

    /// Rules that keep forwarded packets off such links, and so out of the flowtable, while sapor is away.
    pub(super) fn drop_uncounted(&self) -> String {
        let exits = self.exits.iter().filter(|exit| self.needs_counting(exit));
        let tests = exits.flat_map(|exit| ["iif", "oif"].map(|way| is_named(way, exit)));
        tests.map(|test| format!("{test} {IS_AWAY} drop\n")).collect()
    }

    /// The chains that hold links to their quota objects.
    pub(super) fn quotas(&self) -> String {
        let of_links = self.for_each(|exit| {
            let (mark, key, object) = (exit.mark, key(exit), quota::name(exit));
            let chain = format!(
                "chain quota_{mark}
                    {key} @{SPENT} goto over_quota
                    quota name \"{object}\" add @{SPENT} {{ {key} }} goto over_quota"
            );
            when(exit.is_capped, chain)
        });
        let upkeep = upkeep();
        format!(
            "set {SPENT} {{ type mark; flags dynamic; size 256; }}
             chain over_quota
                # Only what keeps the link alive.
                {upkeep}
                drop
             {of_links}"
        )
    }

    /// The host's own NAT rules come first. Without NAT, its hooks would only cost time.
    pub(super) fn translation(&self) -> String {
        let masquerade = self.for_each(|exit| {
            let leaves = format!("oifname \"{}\" ", exit.interface);
            let own_sources = for_sources(exit, &leaves, "accept");
            when(exit.nat, format!("{own_sources}{leaves}fib saddr . oif type != local masquerade"))
        });
        let heading = "chain translating { type nat hook postrouting priority 105; }";
        let chain = format!("{heading}\n{}\n{masquerade}", self.exemptions("accept"));
        when(self.exits.iter().any(|exit| exit.nat), chain)
    }

    /// Drops what would leave a link with an address that is another's, or that it should have translated.
    fn refusals(&self, exit: &Exit) -> String {
        let others = self.exits.iter().filter(|other| other.mark != exit.mark);
        let others = others.flat_map(|other| &other.uplink.addresses);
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
        let shared = others.clone().filter(|address| exit.uplink.addresses.contains(address));
        from_any(shared, &keep) + &from_any(others, "goto refuse") + &rest
    }

    pub(super) fn links(&self) -> String {
        self.for_each(|exit| self.chains_of(exit))
    }

    fn chains_of(&self, exit: &Exit) -> String {
        let mark = exit.mark;
        let (unmark, keep) = (self.set("meta", 0), self.set("ct", mark));
        let (is_unmarked, is_not_its) = (self.is("ct", "==", 0), self.is("ct", "!=", mark));
        let (is_unbound, unbind) =
            (self.is_unbound("=="), self.set("ct", self.layout.mask.no_link()));
        let [sent, received] = counters::of_packets(mark);
        let [super_sent, super_received] = [false, true].map(|way| count_super_packets(exit, way));
        let pass_short = when(!exit.is_capped, format!("{} accept", is_short(exit)));
        let hold_to_quota = hold_to_quota(exit, "");
        let end_waiting = self.for_waiting(|set, header| {
            format!("udp dport != 0 delete @{set} {{ ct original {header} saddr . ct original proto-src }}")
        });
        let own_sources = for_sources(exit, "", &format!("goto keep_{mark}"));
        let (exemptions, refusals) = (self.exemptions("return"), self.refusals(exit));
        let astray = self.check_astray(exit, true);
        format!(
            "chain from_{mark}
                # Someone may have restored the connection's mark, which is not for a reply.
                {unmark} {is_unmarked} ct direction original jump inbound_{mark}
                # What IPsec has unwrapped was counted as it came.
                meta ipsec exists accept
                counter name {received} {pass_short}
                {super_received}
                {hold_to_quota}
             chain keep_{mark}
                # While no one keeps this link's routes up to date, forwarded connections are not bound to them.
                {is_unbound} {IS_ALIVE} {keep}
                {is_unbound} meta iif | {DISGUISE} == {DISGUISE} {keep}
                {is_unmarked} ct status confirmed {keep}
                {is_unmarked} {unbind}
             chain check_{mark}
                {astray}
                {end_waiting}
                ip saddr 0.0.0.0 return
                ip6 saddr {{ ::, fe80::/10 }} return
                fib saddr . oif type local goto keep_{mark}
                {exemptions}
                {own_sources}
                {refusals}
             chain leave_{mark}
                {is_not_its} jump check_{mark}
                ct state invalid,untracked jump check_{mark}
                rt ipsec exists accept
                {super_sent}
                counter name {sent}"
        )
    }
}
