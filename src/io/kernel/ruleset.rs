//! sapor's nftables table, as a script for `nft`. It outlasts the process, so that connections do.
//!
//! A packet of a known connection ends at the first rule that is for its link, once on its way in and once
//! on its way out. Links are compared one by one, which for a handful is faster than a map, and those rules
//! know an interface by its number, which is faster than its name.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::Mask;
use crate::wire::Family;

/// Its name, in the family `inet`.
pub const TABLE: &str = "sapor";
/// The chain that first packets end in. The script leaves it as it is, so that none passes unasked.
pub const QUEUE_CHAIN: &str = "to_sapor";
/// The counter of packets that were about to leave a link with an address that is not for it.
pub const WRONG_SOURCE: &str = "wrong_source";
/// Just after destination NAT, so that it is the real destination that is routed.
const PRIORITY: i32 = -90;
/// Without a heartbeat for this long, first packets are no longer queued.
const ALIVE_FOR: Duration = Duration::from_secs(2);
/// Ahead of conntrack, and of anyone's rules that might change the mark of sapor's own packets.
const FOREMOST: i32 = -410;
const IS_FIRST: &str = "ct state new ct status & confirmed == 0";

/// What the table is made from. No name may hold a quote, a backslash or a star.
pub struct Ruleset<'a> {
    /// The bits that it may use.
    pub mask: Mask,
    /// The interfaces whose new connections are given a link.
    pub inside: &'a [String],
    /// The links.
    pub exits: Vec<Exit<'a>>,
    /// The family that sapor has no say in, if there is one. It is neither translated nor refused.
    pub ignored: Option<Family>,
    /// The chains that the table has already.
    pub present: &'a [String],
}

/// A link, which has its interface to itself.
pub struct Exit<'a> {
    pub mark: u32,
    pub interface: &'a str,
    /// The interface's number, while there is one.
    pub index: Option<u32>,
    /// Whether the interface may wrap a packet in another, which would be routed by the same mark.
    pub may_tunnel: bool,
    pub addresses: Vec<IpAddr>,
    pub nat: bool,
    pub ipv6_sources: &'a [IpNet],
}

/// The names of a link's counters: what it forwards out, what the host sends on it, all that it receives,
/// and the part of that which is for the host.
pub fn counters(mark: u32) -> [String; 4] {
    ["forwarded", "own_sent", "received", "own_received"].map(|what| format!("{what}_{mark}"))
}

fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    format!(
        "{{ {} }}",
        items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
    )
}

/// Writes a chain that only rules lead to. A rule may be several lines, or none, or a comment.
fn chain(f: &mut fmt::Formatter<'_>, name: &str, rules: &[&str]) -> fmt::Result {
    writeln!(f, "\nadd chain inet {TABLE} {name}")?;
    fill(f, name, rules)
}

/// Writes a chain of some type on one of the kernel's hooks.
fn base_chain(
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
    rules.iter().flat_map(|rule| rule.lines()).try_for_each(|rule| match rule.starts_with('#') {
        true => writeln!(f, "{rule}"),
        false => writeln!(f, "add rule inet {TABLE} {name} {rule}"),
    })
}

impl Exit<'_> {
    /// A rule for packets from its own IPv6 sources, if it has any.
    fn for_sources(&self, before: &str, verdict: &str) -> String {
        match IpNet::aggregate(&self.ipv6_sources.to_vec()) {
            none if none.is_empty() => String::new(),
            sources => format!("{before}ip6 saddr {} {verdict}\n", listed(sources)),
        }
    }
}

impl Ruleset<'_> {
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

    fn for_each(&self, rule: impl Fn(&Exit<'_>) -> String) -> String {
        self.exits.iter().map(|exit| rule(exit) + "\n").collect()
    }

    /// Keeps a packet from being routed again by sapor's mark, where that could happen.
    fn unmark(&self, exit: &Exit<'_>) -> String {
        if exit.may_tunnel { self.set("meta", 0) + " " } else { String::new() }
    }

    fn hooks(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |name: &str| format!("\"{name}\"");
        let inside = listed(self.inside.iter().map(|name| quoted(name)));
        let outside = listed(self.exits.iter().map(|exit| quoted(exit.interface)));
        let restore = self.for_each(|exit| {
            format!("{} {} accept", self.is("ct", "==", exit.mark), self.set("meta", exit.mark))
        });
        let bits = format!("meta mark & {:#010x}", self.mask.0);
        let seconds = ALIVE_FOR.as_secs();
        let is_sapors = self.is("meta", "==", self.mask.most() + 1);
        let arrive = |exit: &Exit<'_>| match exit.index {
            Some(index) => format!("iif {index} goto from_{} # {}", exit.mark, exit.interface),
            None => format!("iifname \"{}\" goto from_{}", exit.interface, exit.mark),
        };
        chain(
            f,
            QUEUE_CHAIN,
            &["# While sapor runs, this has iptables' target NFQUEUE, with bypass."],
        )?;
        chain(
            f,
            "ask",
            &[
                "fib daddr type { local, broadcast, multicast, anycast } accept",
                &format!("{bits} @alive goto {QUEUE_CHAIN}"),
            ],
        )?;
        base_chain(
            f,
            "arriving",
            ("filter", "prerouting", PRIORITY),
            &[
                &self.for_each(arrive),
                &restore,
                &format!("iifname {inside} {IS_FIRST} fib daddr oifname != {inside} goto ask"),
            ],
        )?;
        let beat = format!(
            "oifname \"lo\" {is_sapors} meta mark set 0 update @alive {{ {bits} timeout {seconds}s }} drop"
        );
        let stray_ack = format!("{is_sapors} meta l4proto tcp meta mark set 0 notrack");
        base_chain(f, "from_sapor", ("filter", "output", FOREMOST), &[&beat, &stray_ack])?;
        base_chain(
            f,
            "own",
            ("route", "output", PRIORITY),
            &[
                &format!("{bits} != 0 accept\noifname != {outside} accept"),
                "# An error about an untranslated connection has the address of the link that it is routed to.",
                "ct state related ct status & (snat | dnat) == 0 accept",
                &restore,
                &format!("tcp flags & (syn | ack) != syn accept\n{IS_FIRST} goto ask"),
            ],
        )?;
        let for_host = |exit: &Exit<'_>| {
            format!("iifname \"{}\" counter name {}", exit.interface, counters(exit.mark)[3])
        };
        base_chain(f, "for_host", ("filter", "input", -190), &[&self.for_each(for_host)])?;
        let known = |exit: &Exit<'_>| {
            let is_its = self.is("ct", "==", exit.mark);
            let [forwarded, ..] = counters(exit.mark);
            let rule = |index: u32| {
                format!(
                    "oif {index} {is_its} meta iif != 0 {}counter name {forwarded} accept\n",
                    self.unmark(exit)
                )
            };
            exit.index.map(rule)
        };
        let leave =
            |exit: &Exit<'_>| format!("oifname \"{}\" goto leave_{}", exit.interface, exit.mark);
        // Just after source NAT, whoever does it.
        let known: String = self.exits.iter().filter_map(known).collect();
        base_chain(f, "leaving", ("filter", "postrouting", 110), &[&known, &self.for_each(leave)])?;
        chain(
            f,
            "accounting",
            &["# Never reached. Naming the count has conntrack keep one.", "ct bytes 0"],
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
        let (v4, v6): (BTreeSet<&IpAddr>, _) = others.partition(|address| address.is_ipv4());
        let is_marked = self.is("ct", "!=", 0);
        let refuse = |condition: &str| format!("{condition}counter name {WRONG_SOURCE} drop\n");
        let known = [
            (!v4.is_empty()).then(|| refuse(&format!("ip saddr {} ", listed(&v4)))),
            (!v6.is_empty()).then(|| refuse(&format!("ip6 saddr {} ", listed(&v6)))),
        ];
        let keep = format!("goto keep_{}\n", exit.mark);
        let rest = match exit.nat {
            // The host's own rules may have given it an address that is only routed here. But a masquerade
            // that finds no address on the link takes another interface's.
            true => vec![
                refuse("fib saddr type local "),
                format!("{} ct direction original ct status snat {keep}", self.is("ct", "==", 0)),
                refuse(""),
            ],
            false => vec![
                if exit.ipv6_sources.is_empty() {
                    String::new()
                } else {
                    refuse("meta nfproto ipv6 ")
                },
                refuse(&format!("{is_marked} ct direction original ct status snat ")),
                refuse(&format!("{is_marked} ct direction reply ct status dnat ")),
                keep,
            ],
        };
        known.into_iter().flatten().chain(rest).collect()
    }

    fn chains_of(&self, f: &mut fmt::Formatter<'_>, exit: &Exit<'_>) -> fmt::Result {
        let mark = exit.mark;
        let [forwarded, own_sent, received, _] = counters(exit.mark);
        let is_unmarked = self.is("ct", "==", 0);
        let keep = self.set("ct", mark);
        let unmark = self.set("meta", 0);
        chain(
            f,
            &format!("from_{mark}"),
            &[
                "# Someone may have restored the connection's mark, which would send a reply out again.",
                &format!(
                    "counter name {received} {unmark} {is_unmarked} ct direction original {keep}"
                ),
            ],
        )?;
        chain(
            f,
            &format!("keep_{mark}"),
            &[
                "# While no one keeps this link's routes up to date, new connections are not bound to them.",
                &format!("{is_unmarked} {} {keep}", self.is("meta", "!=", 0)),
                &format!("{is_unmarked} meta mark & {:#010x} @alive {keep}", self.mask.0),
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
                &format!("{unmark} meta iif != 0 counter name {forwarded} accept"),
                &format!("counter name {own_sent}"),
            ],
        )
    }
}

impl Display for Ruleset<'_> {
    /// One transaction, for a table that is there: to name it in a command of its own would be to ask for
    /// other flags than it has. It removes no chain, as that would drop the packets that wait in the queue.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain =
            |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let mut outdated =
            self.present.iter().filter(|name| *name != QUEUE_CHAIN && is_plain(name));
        outdated.try_for_each(|name| writeln!(f, "flush chain inet {TABLE} {name}"))?;
        writeln!(
            f,
            "add set inet {TABLE} alive {{ type mark; flags dynamic, timeout; size 16; }}"
        )?;
        let names = self.exits.iter().flat_map(|exit| counters(exit.mark));
        names
            .chain([WRONG_SOURCE.to_owned()])
            .try_for_each(|name| writeln!(f, "add counter inet {TABLE} {name}"))?;
        self.exits.iter().try_for_each(|exit| self.chains_of(f, exit))?;
        self.hooks(f)?;
        self.translation(f)
    }
}
