//! sapor's nftables table, as a script for `nft`. It outlasts the process, so that connections do.
//!
//! A packet has sapor's mark only while it is routed: from after everyone's rules before routing, until before
//! everyone's rules after it. Links are compared one by one, which for a handful is faster than a map.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::script::{TABLE, base_chain, chain, listed};
use super::{Mask, counters};
use crate::wire::Family;

/// The chain that first packets end in. The script leaves it as it is, so that none passes unasked.
pub const QUEUE_CHAIN: &str = "to_sapor";
/// The counter of packets that were about to leave a link with an address that is not for it.
pub const WRONG_SOURCE: &str = "wrong_source";
/// Without a heartbeat for this long, first packets are no longer queued.
const ALIVE_FOR: Duration = Duration::from_secs(2);
/// Ahead of conntrack and of anyone's rules; and after anyone's.
const FOREMOST: i32 = -410;
const LAST: i32 = 10_000;
const DISGUISE: u32 = 1 << 30;
const IS_FIRST: &str = "ct state new ct status & confirmed == 0";

/// What the table is made from. No name may hold a quote, a backslash or a star.
pub struct Ruleset<'a> {
    /// The bits that it may use.
    pub mask: Mask,
    /// The links.
    pub exits: Vec<Exit<'a>>,
    /// The family that sapor has no say in, if there is one. It is neither translated nor refused.
    pub ignored: Option<Family>,
    pub company: Company,
}

/// Who else is there. Each of these costs every packet some time, and so is left out where it is not needed.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Company {
    /// Whether a firewall or a tunnel would see the mark of a packet that has been routed.
    pub sees_marks: bool,
    /// Whether sapor has stopped, so that no one would notice another default route.
    pub is_unattended: bool,
}

/// A link, which has its interface to itself.
pub struct Exit<'a> {
    pub mark: u32,
    pub interface: &'a str,
    /// The interface's number, while there is one.
    pub index: Option<u32>,
    pub mtu: u64,
    pub addresses: Vec<IpAddr>,
    pub nat: bool,
    pub ipv6_sources: &'a [IpNet],
}

impl Exit<'_> {
    /// A rule for packets from its own IPv6 sources, if it has any.
    fn for_sources(&self, before: &str, verdict: &str) -> String {
        match IpNet::aggregate(&self.ipv6_sources.to_vec()) {
            none if none.is_empty() => String::new(),
            sources => format!("{before}ip6 saddr {} {verdict}\n", listed(sources)),
        }
    }

    /// A test that no super-packet passes, and that is faster than comparing its length.
    fn is_short(&self) -> String {
        format!("meta length & {:#010x} == 0", !((self.mtu as u32 + 1).next_power_of_two() - 1))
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

impl Ruleset<'_> {
    /// Compares the `iif` or the `oif` with a link's. Its number is faster than its name, while someone is there to
    /// notice another. A bare number would be listed as a name, which fails to load without the interface.
    fn is_by(&self, way: &str, exit: &Exit<'_>) -> String {
        match exit.index.filter(|_| !self.company.is_unattended) {
            Some(index) => format!("meta {way} | {DISGUISE} == {}", index | DISGUISE),
            None => format!("{way}name \"{}\"", exit.interface),
        }
    }
    /// Sets sapor's bits of the `meta` or the `ct` mark.
    fn set(&self, whose: &str, mark: u32) -> String {
        format!(
            "{whose} mark set {whose} mark & {:#010x} | {:#010x}",
            !self.mask.0,
            self.mask.place(mark)
        )
    }

    /// Compares them.
    fn is(&self, whose: &str, operator: &str, mark: u32) -> String {
        format!("{whose} mark & {:#010x} {operator} {:#010x}", self.mask.0, self.mask.place(mark))
    }

    /// Whether a connection is bound to no link, or with `!=` to one.
    fn is_unbound(&self, operator: &str) -> String {
        format!("ct mark & {0:#010x} {operator} {{ 0, {0:#010x} }}", self.mask.0)
    }

    /// Whether a heartbeat has come lately, or with `!=` has not.
    fn is_alive(operator: &str) -> String {
        format!("meta mark & 0 {operator} @alive")
    }

    fn for_each(&self, rule: impl Fn(&Exit<'_>) -> String) -> String {
        self.exits.iter().map(|exit| rule(exit) + "\n").collect()
    }

    fn outside(&self) -> String {
        listed(self.exits.iter().map(|exit| format!("\"{}\"", exit.interface)))
    }

    /// The chains that forwarded packets and the host's own have in common.
    fn common(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        chain(f, QUEUE_CHAIN, &["# While sapor runs, this queues packets for it."])?;
        let ask = format!("{} goto {QUEUE_CHAIN}", Self::is_alive("=="));
        chain(f, "ask", &["fib daddr type { local, broadcast, multicast, anycast } accept", &ask])?;
        let reset = |family: &str| {
            format!(
                "tcp flags & (syn | rst) == 0 {family} saddr . tcp sport @ended_{family} reject with tcp reset"
            )
        };
        chain(f, "stray", &[&reset("ip"), &reset("ip6")])?;
        chain(
            f,
            "accounting",
            &["# Never reached. Naming the count has conntrack keep one.", "ct bytes 0"],
        )
    }

    fn forwarding(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unmark = self.set("meta", 0);
        chain(
            f,
            "only_by_link",
            &[
                "# What the host would send by another interface, such as a tunnel, is left to it.",
                &format!("{unmark} fib daddr . mark oifname {} return", self.outside()),
                "fib daddr . mark oif exists accept",
            ],
        )?;
        base_chain(
            f,
            "arriving",
            ("filter", "prerouting", LAST),
            &[
                &self.for_each(|exit| {
                    format!("{} goto from_{}", self.is_by("iif", exit), exit.mark)
                }),
                "# TCP, in either family, by a test that is faster than asking.",
                "@nh,72,8 6 ct state new,invalid jump stray\n@nh,48,8 6 ct state new,invalid jump stray",
                if self.company.is_unattended { "jump only_by_link" } else { "" },
                &self.for_each(|exit| {
                    format!(
                        "{} {} accept",
                        self.is("ct", "==", exit.mark),
                        self.set("meta", exit.mark)
                    )
                }),
                &self.for_each(|exit| {
                    format!("iifname \"{}\" goto from_{}", exit.interface, exit.mark)
                }),
                &format!("{unmark} {IS_FIRST} jump only_by_link\n{IS_FIRST} goto ask"),
            ],
        )?;
        if self.ignored != Some(Family::V6) {
            let mark = |exit: &Exit<'_>| {
                format!("iifname \"{}\" {}", exit.interface, self.set("meta", exit.mark))
            };
            let rules = [
                "# A firewall checks IPv6's reverse path by the mark, as firewalld does.",
                &format!("meta nfproto ipv4 accept\n{unmark} iifname != {} accept", self.outside()),
                &format!("ct state != established fib saddr oifname != {} accept", self.outside()),
                &self.for_each(mark),
            ];
            base_chain(f, "reverse_path", ("filter", "prerouting", -140), &rules)?;
        }
        if self.company.sees_marks || self.company.is_unattended {
            base_chain(f, "routed", ("filter", "forward", FOREMOST), &[&unmark])?;
        }
        Ok(())
    }

    fn own(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_sapors = self.is("meta", "==", self.mask.no_link());
        let seconds = ALIVE_FOR.as_secs();
        let beat = format!(
            "{is_sapors} ip daddr 127.0.0.1 update @alive {{ meta mark & 0 timeout {seconds}s }} drop"
        );
        let note = |family: &str| {
            format!(
                "{is_sapors} update @left_{family} {{ {family} saddr . udp sport }} drop\n\
                 {is_sapors} update @ended_{family} {{ {family} daddr . tcp dport }}"
            )
        };
        let stray_ack = format!("{is_sapors} meta mark set 0 notrack");
        base_chain(
            f,
            "from_sapor",
            ("filter", "output", FOREMOST),
            &[&beat, &note("ip"), &note("ip6"), &stray_ack],
        )?;
        let restore = |exit: &Exit<'_>| {
            let is_its = self.is("ct", "==", exit.mark);
            format!(
                "{is_its} oifname != \"{}\" {} accept",
                exit.interface,
                self.set("meta", exit.mark)
            )
        };
        base_chain(
            f,
            "own",
            ("route", "output", LAST),
            &[
                &format!(
                    "oifname != {} {} accept\nct state new,invalid jump stray",
                    self.outside(),
                    self.set("meta", 0)
                ),
                &format!("{} accept", self.is("meta", "!=", 0)),
                "# An error about an untranslated connection has the address of the link that it is routed to.",
                "ct state related ct status & (snat | dnat) == 0 accept",
                &self.for_each(restore),
                &format!("tcp flags & (syn | ack) != syn accept\n{IS_FIRST} goto ask"),
            ],
        )?;
        let [sent, received] = counters::OWN;
        let count =
            format!("{} oifname {} counter name {sent}", self.set("meta", 0), self.outside());
        base_chain(f, "own_routed", ("filter", "output", LAST + 1), &[&count])?;
        let count = format!("iifname {} counter name {received}", self.outside());
        let refuse =
            |family: &str| format!("ct state new {family} saddr . udp sport @left_{family} drop");
        base_chain(
            f,
            "for_host",
            ("filter", "input", FOREMOST),
            &[&count, &refuse("ip"), &refuse("ip6")],
        )
    }

    fn leaving(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let restore = |exit: &Exit<'_>| {
            format!("iifname \"{}\" {}", exit.interface, self.set("ct", exit.mark))
        };
        chain(
            f,
            "wiped",
            &[
                "# Someone has saved the packet's mark over the connection's.",
                &self.for_each(restore),
            ],
        )?;
        let known = |exit: &Exit<'_>| {
            let is_its = self.is("ct", "==", exit.mark);
            let [sent, _] = counters::of_packets(exit.mark);
            format!(
                "{} {is_its} {} counter name {sent} accept",
                self.is_by("oif", exit),
                exit.is_short()
            )
        };
        let leave =
            |exit: &Exit<'_>| format!("oifname \"{}\" goto leave_{}", exit.interface, exit.mark);
        let wiped = format!("{} goto wiped", self.is("ct", "==", 0));
        base_chain(
            f,
            "leaving",
            ("filter", "postrouting", LAST),
            &[&self.for_each(known), &self.for_each(leave), &wiped],
        )
    }

    /// Rules for the packets whose source is none of sapor's business. IPsec's is yet to be wrapped.
    fn exemptions(&self, verdict: &str) -> String {
        let ignored =
            self.ignored.map(|family| format!("meta nfproto ipv{} {verdict}\n", family.version()));
        format!("{}rt ipsec exists {verdict}", ignored.unwrap_or_default())
    }

    /// The host's own NAT rules come first. Without NAT, its hooks would only cost time.
    fn translation(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let masquerade = |exit: &Exit<'_>| {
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
    fn refusals(&self, exit: &Exit<'_>) -> String {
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

    fn chains_of(&self, f: &mut fmt::Formatter<'_>, exit: &Exit<'_>) -> fmt::Result {
        let mark = exit.mark;
        let [sent, received] = counters::of_packets(mark);
        let is_unmarked = self.is("ct", "==", 0);
        let keep = self.set("ct", mark);
        chain(
            f,
            &format!("from_{mark}"),
            &[
                "# Someone may have restored the connection's mark, which is not for a reply.",
                &format!(
                    "counter name {received} {} {is_unmarked} ct direction original {keep}",
                    self.set("meta", 0)
                ),
                &format!("{} accept", exit.is_short()),
                &exit.count_super_packets(true),
            ],
        )?;
        chain(
            f,
            &format!("keep_{mark}"),
            &[
                "# While no one keeps this link's routes up to date, new connections are not bound to them.",
                &format!("{} {} {keep}", self.is_unbound("=="), Self::is_alive("==")),
                &format!("{is_unmarked} ct status confirmed {keep}"),
                &format!("{is_unmarked} {}", self.set("ct", self.mask.no_link())),
            ],
        )?;
        chain(
            f,
            &format!("check_{mark}"),
            &[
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
                &exit.count_super_packets(false),
                &format!("counter name {sent}"),
            ],
        )
    }
}

impl Display for Ruleset<'_> {
    /// For a table that is there, and whose chains are empty: to name it in a command of its own would be to ask
    /// for other flags than it has.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "add set inet {TABLE} alive {{ type mark; flags dynamic, timeout; size 16; }}"
        )?;
        for (family, address) in [("ip", "ipv4_addr"), ("ip6", "ipv6_addr")] {
            let settings =
                format!("type {address} . inet_service; flags dynamic, timeout; size 1000000;");
            writeln!(f, "add set inet {TABLE} ended_{family} {{ {settings} timeout 10s; }}")?;
            // Longer than a tunnel's keep-alives are apart.
            writeln!(f, "add set inet {TABLE} left_{family} {{ {settings} timeout 30s; }}")?;
        }
        let names = self.exits.iter().flat_map(|&Exit { mark, .. }| {
            let of_super_packets =
                Family::BOTH.map(|family| counters::of_super_packets(mark, family));
            counters::of_packets(mark).into_iter().chain(of_super_packets.into_iter().flatten())
        });
        names
            .chain(counters::OWN.into_iter().chain([WRONG_SOURCE]).map(str::to_owned))
            .try_for_each(|name| writeln!(f, "add counter inet {TABLE} {name}"))?;
        chain(
            f,
            "refuse",
            &[
                "# sapor finds the connection by this mark, and removes it if it began before there was NAT.",
                &format!("{} {}", self.is("ct", "==", 0), self.set("ct", self.mask.no_link())),
                &format!("counter name {WRONG_SOURCE} drop"),
            ],
        )?;
        self.common(f)?;
        self.exits.iter().try_for_each(|exit| self.chains_of(f, exit))?;
        self.forwarding(f)?;
        self.own(f)?;
        self.leaving(f)?;
        self.translation(f)
    }
}
