//! sapor's nftables table, as a script for `nft`. It outlasts the process, so that connections do.
//!
//! A packet has sapor's mark only while it is routed: from after everyone's rules before routing, until before
//! everyone's rules after it. Links are compared one by one, which for a handful is faster than a map.

mod allowances;
mod astray;
mod conditions;
mod left;
mod limits;
mod links;
mod lookups;

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use sapor_core::gateway::{Exit, Layout};
use sapor_core::wire::Family;

use super::counters::{self, WRONG_SOURCE};
use super::script::{DISGUISE, among, commands, header, listed, when};
pub use allowances::begun;
use limits::Side;
use links::{hold_to_quota, is_short};
pub use lookups::LOOKUP_CHAIN;

/// The chain that first packets end in. The script leaves it as it is, so that none passes unasked.
pub const QUEUE_CHAIN: &str = "to_sapor";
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
const IS_RENEWAL: &str = "udp sport . udp dport { 68 . 67, 546 . 547 }";
/// Whether a heartbeat has come lately, and whether none has.
const IS_ALIVE: &str = "meta mark & 0 == @alive";
const IS_AWAY: &str = "meta mark & 0 != @alive";

/// What the table is made from. No name may hold a quote, a backslash or a star.
pub struct Ruleset {
    pub layout: Arc<Layout>,
    /// The links that a reload is about to add, and then those of the layout.
    pub exits: Vec<Exit>,
    pub surroundings: Surroundings,
}

/// What else is on the host. Each of these costs every packet some time, and so is left out where it is not needed.
#[derive(Clone, Copy, Default)]
pub struct Surroundings {
    /// Whether there is a firewall, which would see the mark of a packet that has been routed, and may have NAT.
    pub has_firewall: bool,
    /// Whether sapor has stopped, so that no one would notice another default route.
    pub is_unattended: bool,
    /// Whether a flowtable carries packets past the table.
    pub has_flowtable: bool,
}

impl Surroundings {
    /// What a table that outlasts the process must be ready for.
    pub fn at_rest(self) -> Self {
        Self { has_firewall: true, is_unattended: true, ..self }
    }
}

/// Those of some links whose marks are not among others'.
fn besides(exits: &[Exit], others: &[Exit]) -> Vec<Exit> {
    exits.iter().filter(|exit| others.iter().all(|own| own.mark != exit.mark)).cloned().collect()
}

/// Compares the name of the `iif` or the `oif` with a link's.
fn is_named(way: &str, exit: &Exit) -> String {
    format!("{way}name \"{}\"", exit.interface)
}

impl Ruleset {
    pub fn new(layout: &Arc<Layout>, surroundings: Surroundings) -> Self {
        Self { layout: layout.clone(), exits: layout.exits.clone(), surroundings }
    }

    /// Takes another layout, and goes on expecting the links that it still lacks.
    pub fn follow(&mut self, layout: &Arc<Layout>) {
        let expected = besides(&self.exits, &self.layout.exits);
        self.layout = layout.clone();
        self.expect(&expected);
    }

    /// Has it know these links too. One may take the interface of a link that it replaces, so they come first.
    pub fn expect(&mut self, exits: &[Exit]) {
        self.exits = [besides(exits, &self.layout.exits), self.layout.exits.clone()].concat();
    }

    /// Compares the `iif` or the `oif` with a link's. Its number is faster than its name, while someone is there to
    /// notice another. A bare number would be listed as a name, which fails to load without the interface.
    fn is_by(&self, way: &str, exit: &Exit) -> String {
        match exit.index.filter(|_| !self.surroundings.is_unattended) {
            Some(index) => format!("meta {way} | {DISGUISE} == {}", index | DISGUISE),
            None => is_named(way, exit),
        }
    }

    /// Sets sapor's bits of the `meta` or the `ct` mark.
    fn set(&self, whose: &str, mark: u32) -> String {
        let (others, bits) = (!self.layout.mask.0, self.layout.mask.place(mark));
        format!("{whose} mark set {whose} mark & {others:#010x} | {bits:#010x}")
    }

    /// Compares them.
    fn is(&self, whose: &str, operator: &str, mark: u32) -> String {
        let (mask, bits) = (self.layout.mask.0, self.layout.mask.place(mark));
        format!("{whose} mark & {mask:#010x} {operator} {bits:#010x}")
    }

    /// Whether a connection is bound to no link, or with `!=` to one.
    fn is_unbound(&self, operator: &str) -> String {
        format!("ct mark & {0:#010x} {operator} {{ 0, {0:#010x} }}", self.layout.mask.0)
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
    /// it joins the queue before conntrack has seen it, and finds the first one's connection when it leaves. The firewall
    /// has not marked it by then, so this is not done where a rule goes by marks.
    fn for_waiting(&self, rule: impl Fn(&str, &str) -> String) -> String {
        let is_needed = self.surroundings.has_firewall
            && !self.surroundings.is_unattended
            && self.layout.marks.is_empty();
        let rule = |family| rule(&format!("waiting_{}", header(family)), header(family)) + "\n";
        let families = Family::BOTH.into_iter().filter(|&own| self.layout.ignored != Some(own));
        when(is_needed, families.map(rule).collect())
    }

    fn behind_the_first(&self) -> String {
        self.for_waiting(|set, header| {
            format!("{header} saddr . udp sport @{set} goto {QUEUE_CHAIN}")
        })
    }

    /// The sets, and the chains that forwarded packets and the host's own have in common.
    fn common(&self) -> String {
        let sets = [("ip", "ipv4_addr"), ("ip6", "ipv6_addr")].map(|(family, address)| {
            let settings =
                format!("type {address} . inet_service; flags dynamic, timeout; size 1000000;");
            format!(
                "set ended_{family} {{ {settings} timeout 10s; }}
                 set waiting_{family} {{ {settings} timeout 1s; }}\n"
            )
        });
        let (sets, unmark, outside) = (sets.concat(), self.set("meta", 0), self.outside());
        let (is_unmarked, unbind) =
            (self.is("ct", "==", 0), self.set("ct", self.layout.mask.no_link()));
        let forget_heartbeats = if self.surroundings.is_unattended { "flush alive" } else { "" };
        let note_waiting = self.for_waiting(|set, header| {
            format!("{IS_FIRST} {IS_ALIVE} update @{set} {{ {header} saddr . udp sport }}")
        });
        format!(
            "set alive {{ type mark; flags dynamic, timeout; size 16; }}
             {forget_heartbeats}
             {sets}
             chain refuse
                # sapor finds the connection by this mark, and removes it if it began before there was NAT.
                {is_unmarked} {unbind}
                counter name {WRONG_SOURCE} drop
             chain {QUEUE_CHAIN}
                # While sapor runs, this queues packets for it.
             chain ask
                {note_waiting}
                {IS_FIRST} {IS_ALIVE} jump {QUEUE_CHAIN}
                accept
             chain only_by_link
                # What the host would send by another interface, such as a tunnel, is left to it.
                {unmark} fib daddr . mark oifname {outside} return
                fib daddr . mark oif exists accept
             chain stray
                tcp flags & (syn | rst) == 0 ip saddr . tcp sport @ended_ip reject with tcp reset
                tcp flags & (syn | rst) == 0 ip6 saddr . tcp sport @ended_ip6 reject with tcp reset
             chain accounting
                # Never reached. Naming the count has conntrack keep one.
                ct bytes 0"
        )
    }

    /// Whether someone could see the mark of a packet that has been routed, so that it must be taken off.
    fn has_forward_chain(&self) -> bool {
        let Surroundings { has_firewall, is_unattended, .. } = self.surroundings;
        has_firewall || is_unattended || self.exits.iter().any(|exit| exit.is_tunnel)
    }

    fn forwarding(&self) -> String {
        let is_unattended = self.surroundings.is_unattended;
        let unmark = self.set("meta", 0);
        let from = |exit: &Exit, by: String| format!("{by} goto from_{}", exit.mark);
        let by_number = self.for_each(|exit| from(exit, self.is_by("iif", exit)));
        let by_name = self.for_each(|exit| from(exit, is_named("iif", exit)));
        let only_by_link = if is_unattended { "jump only_by_link" } else { "" };
        let restore = self.for_each(|&Exit { mark, .. }| {
            format!("{} {} accept", self.is("ct", "==", mark), self.set("meta", mark))
        });
        let later_packets = self.for_later_packets(Side::Forwarded);
        let behind = self.behind_the_first();
        let waiting = format!("chain waiting {{ type filter hook prerouting priority {JOINED}; }}");
        let waiting = when(!behind.is_empty(), format!("{waiting}\n{behind}"));
        let reverse_path = when(self.layout.ignored != Some(Family::V6), self.reverse_path());
        let drop_uncounted = self.drop_uncounted();
        let astray = self.for_each(|exit| self.check_astray(exit, false));
        let routed = when(
            self.has_forward_chain(),
            format!(
                "chain routed {{ type filter hook forward priority {FOREMOST}; }}\n{astray}{unmark}\n{drop_uncounted}"
            ),
        );
        format!(
            "chain arriving {{ type filter hook prerouting priority {LAST}; }}
                {by_number}
                # TCP, in either family, by a test that is faster than asking.
                @nh,72,8 6 ct state new,invalid jump stray
                @nh,48,8 6 ct state new,invalid jump stray
                {only_by_link}
                {restore}
                {by_name}
                {unmark} {IS_FIRST} goto first
                {later_packets}
             {waiting}
             {reverse_path}
             {routed}"
        )
    }

    fn reverse_path(&self) -> String {
        let (unmark, outside) = (self.set("meta", 0), self.outside());
        let mark = self.for_each(|exit| {
            let by = is_named("iif", exit);
            let routes = self.layout.site.routes.iter();
            let routes = routes.filter(|(_, route)| route.link == Some(exit.link));
            let routed = among(Family::V6, "saddr", routes.map(|(to, _)| to));
            let routed = routed.map(|from| format!("{by} {from} accept\n")).unwrap_or_default();
            format!("{routed}{by} {}", self.set("meta", exit.mark))
        });
        format!(
            "chain reverse_path {{ type filter hook prerouting priority -140; }}
                # A firewall checks IPv6's reverse path by the mark, as firewalld does.
                meta nfproto ipv4 accept
                {unmark} iifname != {outside} accept
                # That look-up stops at a throw route, so what the main table has a route for stays unmarked.
                ip6 saddr fe80::/10 accept
                ct state != established fib saddr oifname != {outside} accept
                {mark}"
        )
    }

    fn own(&self) -> String {
        let (unmark, outside) = (self.set("meta", 0), self.outside());
        let is_sapors = self.is("meta", "==", self.layout.mask.no_link());
        let is_marked = self.is("meta", "!=", 0);
        let (seconds, behind_the_first) = (ALIVE_FOR.as_secs(), self.behind_the_first());
        let restore = self.for_each(|Exit { mark, interface, .. }| {
            let is_its = self.is("ct", "==", *mark);
            format!("{is_its} oifname != \"{interface}\" {} accept", self.set("meta", *mark))
        });
        let (later_packets, limits) = (self.for_later_packets(Side::Own), Side::Own.chain());
        let [second, third] = [LAST + 1, LAST + 2];
        let unanswered = format!(
            "chain own_unanswered {{ type route hook output priority {second}; }}
                oifname != {outside} accept
                {is_marked} accept
                {IS_RENEWAL} accept
                {later_packets}
                {IS_FIRST} goto {limits}"
        );
        let unanswered = when(self.layout.has_limits, unanswered);
        let [sent, received] = counters::OWN;
        let note_reader = self.note_reader();
        let must_reset = if self.layout.breaks_on_moving { "" } else { "fib daddr type local" };
        let [bind_probes, pass_probes] = self.spare_probes();
        format!(
            "chain from_sapor {{ type filter hook output priority {FOREMOST}; }}
                {is_sapors} ip daddr 127.0.0.1 udp length > 8 goto grant
                {note_reader}
                {is_sapors} ip daddr 127.0.0.1 update @alive {{ meta mark & 0 timeout {seconds}s }} drop
                {is_sapors} meta l4proto udp goto note_left
                {is_sapors} {must_reset} update @ended_ip {{ ip daddr . tcp dport }}
                {is_sapors} {must_reset} update @ended_ip6 {{ ip6 daddr . tcp dport }}
                {is_sapors} meta mark set 0 notrack accept
                {behind_the_first}
             {bind_probes}
             chain own {{ type route hook output priority {LAST}; }}
                oifname != {outside} {unmark} accept
                ct state new,invalid jump stray
                {pass_probes}
                {is_marked} accept
                # An error about an untranslated connection has the address of the link that it is routed to.
                ct state related ct status & (snat | dnat) == 0 accept
                {restore}
                {IS_RENEWAL} accept
                tcp flags & (syn | ack) != syn accept
                {IS_FIRST} fib daddr type != {{ local, broadcast, multicast, anycast }} goto ask
             {unanswered}
             chain own_routed {{ type filter hook output priority {third}; }}
                {unmark} oifname {outside} counter name {sent}
             chain for_host {{ type filter hook input priority {FOREMOST}; }}
                iifname {outside} counter name {received}"
        )
    }

    fn leaving(&self) -> String {
        let by = |exit: &Exit| is_named("oif", exit);
        let restore =
            self.for_each(|exit| is_named("iif", exit) + " " + &self.set("ct", exit.mark));
        let limit =
            self.for_each(|exit| hold_to_quota(exit, &format!("{} {NOT_TO_BE_WRAPPED}", by(exit))));
        let known = self.for_each(|exit| {
            let (by, is_its) = (self.is_by("oif", exit), self.is("ct", "==", exit.mark));
            let [sent, _] = counters::of_packets(exit.mark);
            let is_short = is_short(exit);
            format!("{by} {is_its} {is_short} {NOT_TO_BE_WRAPPED} counter name {sent} accept")
        });
        let leave = self.for_each(|exit| format!("{} goto leave_{}", by(exit), exit.mark));
        let (is_unmarked, find_answers) = (self.is("ct", "==", 0), self.find_answers());
        format!(
            "chain wiped
                # Someone has saved the packet's mark over the connection's.
                {restore}
             chain leaving {{ type filter hook postrouting priority {LAST}; }}
                {limit}
                {known}
                {leave}
                {is_unmarked} jump wiped
                {find_answers}"
        )
    }
}

impl Display for Ruleset {
    /// For a table that is there, and whose chains are empty: to name it in a command of its own would be to ask
    /// for other flags than it has.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.exits.iter().flat_map(|&Exit { mark, .. }| {
            let of_super_packets =
                Family::BOTH.map(|family| counters::of_super_packets(mark, family));
            let of_bytes = [counters::of_packets(mark)].into_iter().chain(of_super_packets);
            of_bytes.flatten().chain([counters::of_allowance(mark)])
        });
        let others = counters::OWN.into_iter().chain([WRONG_SOURCE, counters::ORIGIN]);
        let names = names.chain(others.map(str::to_owned));
        f.write_str(&counters::declarations(&names.map(|name| (name, [0; 2])).collect()))?;
        // A chain comes before the rules that lead to it.
        let inner = [
            self.common(),
            conditions::with_ports(),
            self.lookups(),
            self.quotas(),
            self.limits(),
            self.astray(),
            self.left(),
            self.links(),
            self.allowances(),
        ];
        let hooked = [self.forwarding(), self.own(), self.leaving(), self.translation()];
        inner.iter().chain(&hooked).try_for_each(|text| f.write_str(&commands(text)))
    }
}
