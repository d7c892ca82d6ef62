//! sapor's nftables table, as a script for `nft`. It outlasts the process, so that connections do.
//!
//! A packet has sapor's mark only while it is routed: from after everyone's rules before routing, until before
//! everyone's rules after it. Links are compared one by one, which for a handful is faster than a map.

mod allowances;
mod conditions;
mod limits;
mod links;

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use sapor_core::wire::Family;

use super::script::{DISGUISE, TABLE, among, base_chain, chain, header, listed};
use super::{Mask, allowance, counters};
pub use allowances::begun;
use limits::Side;
pub use limits::{Limits, Member, Route, Routes};

/// The chain that first packets end in. The script leaves it as it is, so that none passes unasked.
pub const QUEUE_CHAIN: &str = "to_sapor";
/// The counter of packets that were about to leave a link with an address that is not for it.
pub const WRONG_SOURCE: &str = "wrong_source";
/// Without a heartbeat for this long, first packets are no longer queued.
const ALIVE_FOR: Duration = Duration::from_secs(2);
/// Ahead of conntrack and of anyone's rules; just after it has joined fragments; and after anyone's.
const FOREMOST: i32 = -410;
const JOINED: i32 = -390;
const LAST: i32 = 10_000;
const IS_FIRST: &str = "ct state new ct status & confirmed == 0";
/// A packet of an IPsec tunnel passes each hook twice, and is counted as it is on the wire.
const NOT_TO_BE_WRAPPED: &str = "rt ipsec missing";
/// A lease is renewed by its own link, whatever that link's state.
const RENEWAL: &str = "udp sport . udp dport { 68 . 67, 546 . 547 } accept";
/// Whether a heartbeat has come lately.
const IS_ALIVE: &str = "meta mark & 0 == @alive";

/// What the table is made from. No name may hold a quote, a backslash or a star.
#[derive(Clone)]
pub struct Ruleset {
    /// The bits that it may use.
    pub mask: Mask,
    /// The links.
    pub exits: Vec<Exit>,
    /// The family that sapor has no say in, if there is one. It is neither translated nor refused.
    pub ignored: Option<Family>,
    /// Whether a connection breaks when it changes its link.
    pub breaks_on_moving: bool,
    /// Whether a link is a tunnel, which may route the packet that it wraps another in by that one's mark.
    pub has_tunnel: bool,
    /// What the configuration forbids, if anything.
    pub limits: Option<Limits>,
    pub company: Company,
}

/// Who else is there. Each of these costs every packet some time, and so is left out where it is not needed.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Company {
    /// Whether there is a firewall, which would see the mark of a packet that has been routed, and may have NAT.
    pub has_firewall: bool,
    /// Whether sapor has stopped, so that no one would notice another default route.
    pub is_unattended: bool,
    /// Whether a flowtable carries packets past the table.
    pub has_flowtable: bool,
}

/// A link, which has its interface to itself.
#[derive(Clone)]
pub struct Exit {
    pub mark: u32,
    pub interface: String,
    /// The interface's number, while there is one.
    pub index: Option<u32>,
    pub mtu: u64,
    pub addresses: Vec<IpAddr>,
    pub nat: bool,
    pub ipv6_sources: Vec<IpNet>,
    /// The subnets and the other destinations that the host has routes for by it, besides the default.
    pub prefixes: Vec<IpNet>,
    /// Whether it has a [quota object](super::quota).
    pub has_quota: bool,
    /// For each family in which it may have an allowance, the destinations that are asked about all the same.
    pub allows_all_but: [Option<Vec<IpNet>>; 2],
}

impl Exit {
    /// A test that no super-packet passes, and that is faster than comparing its length.
    fn is_short(&self) -> String {
        format!("meta length & {:#010x} == 0", !((self.mtu as u32 + 1).next_power_of_two() - 1))
    }
}

impl Ruleset {
    /// Compares the `iif` or the `oif` with a link's. Its number is faster than its name, while someone is there to
    /// notice another. A bare number would be listed as a name, which fails to load without the interface.
    fn is_by(&self, way: &str, exit: &Exit) -> String {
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

    fn for_each(&self, rule: impl Fn(&Exit) -> String) -> String {
        self.exits.iter().map(|exit| rule(exit) + "\n").collect()
    }

    fn outside(&self) -> String {
        listed(self.exits.iter().map(|exit| format!("\"{}\"", exit.interface)))
    }

    /// A rule for each set of the sources of the UDP flows whose first datagram is waiting in the queue, given the set
    /// and its family's header.
    ///
    /// A second datagram would get a connection of its own, to which NAT with random ports would give another port. So
    /// it joins the queue before conntrack has seen it, and finds the first one's connection when it leaves.
    fn for_waiting(&self, rule: impl Fn(&str, &str) -> String) -> String {
        let is_needed = self.company.has_firewall && !self.company.is_unattended;
        let families =
            Family::BOTH.into_iter().filter(|&own| is_needed && self.ignored != Some(own));
        families
            .map(header)
            .map(|header| rule(&format!("waiting_{header}"), header) + "\n")
            .collect()
    }

    fn behind_the_first(&self) -> String {
        self.for_waiting(|set, header| {
            format!("{header} saddr . udp sport @{set} goto {QUEUE_CHAIN}")
        })
    }

    /// The chains that forwarded packets and the host's own have in common.
    fn common(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        chain(f, QUEUE_CHAIN, &["# While sapor runs, this queues packets for it."])?;
        let note = self.for_waiting(|set, header| {
            format!("{IS_FIRST} {IS_ALIVE} update @{set} {{ {header} saddr . udp sport }}")
        });
        chain(f, "ask", &[&note, &format!("{IS_FIRST} {IS_ALIVE} jump {QUEUE_CHAIN}\naccept")])?;
        chain(
            f,
            "only_by_link",
            &[
                "# What the host would send by another interface, such as a tunnel, is left to it.",
                &format!(
                    "{} fib daddr . mark oifname {} return",
                    self.set("meta", 0),
                    self.outside()
                ),
                "fib daddr . mark oif exists accept",
            ],
        )?;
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
                &format!("{unmark} {IS_FIRST} goto first"),
                &self.for_later_packets(Side::Forwarded),
            ],
        )?;
        if !self.behind_the_first().is_empty() {
            base_chain(
                f,
                "waiting",
                ("filter", "prerouting", JOINED),
                &[&self.behind_the_first()],
            )?;
        }
        if self.ignored != Some(Family::V6) {
            let mark = |exit: &Exit| {
                let by = format!("iifname \"{}\"", exit.interface);
                let routed = among(Family::V6, "saddr", &exit.prefixes);
                let routed = routed.map(|from| format!("{by} {from} accept\n")).unwrap_or_default();
                format!("{routed}{by} {}", self.set("meta", exit.mark))
            };
            let rules = [
                "# A firewall checks IPv6's reverse path by the mark, as firewalld does.",
                &format!("meta nfproto ipv4 accept\n{unmark} iifname != {} accept", self.outside()),
                "# That look-up stops at a throw route, so what the main table has a route for stays unmarked.",
                "ip6 saddr fe80::/10 accept",
                &format!("ct state != established fib saddr oifname != {} accept", self.outside()),
                &self.for_each(mark),
            ];
            base_chain(f, "reverse_path", ("filter", "prerouting", -140), &rules)?;
        }
        if self.company.has_firewall || self.company.is_unattended || self.has_tunnel {
            base_chain(f, "routed", ("filter", "forward", FOREMOST), &[&unmark])?;
        }
        Ok(())
    }

    fn own(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_sapors = self.is("meta", "==", self.mask.no_link());
        let seconds = ALIVE_FOR.as_secs();
        let beat = format!(
            "{is_sapors} ip daddr 127.0.0.1 udp length > 8 goto grant\n\
             {is_sapors} ip daddr 127.0.0.1 update @alive {{ meta mark & 0 timeout {seconds}s }} drop"
        );
        let note = |family: &str| {
            format!(
                "{is_sapors} update @left_{family} {{ {family} saddr . udp sport }} drop\n\
                 {is_sapors} update @ended_{family} {{ {family} daddr . tcp dport }}"
            )
        };
        let stray_ack = format!("{is_sapors} meta mark set 0 notrack accept");
        base_chain(
            f,
            "from_sapor",
            ("filter", "output", FOREMOST),
            &[&beat, &note("ip"), &note("ip6"), &stray_ack, &self.behind_the_first()],
        )?;
        let restore = |exit: &Exit| {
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
                RENEWAL,
                "tcp flags & (syn | ack) != syn accept",
                &format!(
                    "{IS_FIRST} fib daddr type != {{ local, broadcast, multicast, anycast }} goto ask"
                ),
            ],
        )?;
        let unanswered = format!(
            "oifname != {} accept\n{} accept\n{RENEWAL}\n{}{IS_FIRST} goto {}",
            self.outside(),
            self.is("meta", "!=", 0),
            self.for_later_packets(Side::Own),
            Side::Own.chain()
        );
        if self.limits.is_some() {
            base_chain(f, "own_unanswered", ("route", "output", LAST + 1), &[&unanswered])?;
        }
        let [sent, received] = counters::OWN;
        let count =
            format!("{} oifname {} counter name {sent}", self.set("meta", 0), self.outside());
        base_chain(f, "own_routed", ("filter", "output", LAST + 2), &[&count])?;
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
        let restore =
            |exit: &Exit| format!("iifname \"{}\" {}", exit.interface, self.set("ct", exit.mark));
        chain(
            f,
            "wiped",
            &[
                "# Someone has saved the packet's mark over the connection's.",
                &self.for_each(restore),
            ],
        )?;
        let known = |exit: &Exit| {
            let is_its = self.is("ct", "==", exit.mark);
            let [sent, _] = counters::of_packets(exit.mark);
            format!(
                "{} {is_its} {} {NOT_TO_BE_WRAPPED} counter name {sent} accept",
                self.is_by("oif", exit),
                exit.is_short()
            )
        };
        let leave =
            |exit: &Exit| format!("oifname \"{}\" goto leave_{}", exit.interface, exit.mark);
        let limit = |exit: &Exit| {
            exit.hold_to_quota(&format!("oifname \"{}\" {NOT_TO_BE_WRAPPED}", exit.interface))
        };
        let wiped = format!("{} goto wiped", self.is("ct", "==", 0));
        base_chain(
            f,
            "leaving",
            ("filter", "postrouting", LAST),
            &[&self.for_each(limit), &self.for_each(known), &self.for_each(leave), &wiped],
        )
    }
}

impl Display for Ruleset {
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
            writeln!(f, "add set inet {TABLE} waiting_{family} {{ {settings} timeout 1s; }}")?;
            // Longer than a tunnel's keep-alives are apart.
            writeln!(f, "add set inet {TABLE} left_{family} {{ {settings} timeout 30s; }}")?;
        }
        let names = self.exits.iter().flat_map(|&Exit { mark, .. }| {
            let of_super_packets =
                Family::BOTH.map(|family| counters::of_super_packets(mark, family));
            let of_bytes = [counters::of_packets(mark)].into_iter().chain(of_super_packets);
            of_bytes.flatten().chain([allowance::counter(mark)])
        });
        let others = counters::OWN.into_iter().chain([WRONG_SOURCE, counters::ORIGIN]);
        let names = names.chain(others.map(str::to_owned));
        f.write_str(&counters::declarations(&names.map(|name| (name, [0; 2])).collect()))?;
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
        self.quotas(f)?;
        self.write_limits(f)?;
        self.exits.iter().try_for_each(|exit| self.chains_of(f, exit))?;
        self.allowances(f)?;
        self.forwarding(f)?;
        self.own(f)?;
        self.leaving(f)?;
        self.translation(f)
    }
}
