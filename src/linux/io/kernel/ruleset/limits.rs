//! The chains that keep connections to the links that they may have, with no help from the process.
//!
//! They give a first packet a mark of their own: none if it may go where the host's routes send it, or else that of a
//! link that it may have, or else that of no link. It holds for the packets that get no verdict, as sapor is stopped,
//! frozen or behind. Their connections are bound to no link until sapor is back, and each of their packets takes these
//! chains.
//!
//! A forwarded packet takes them before it is queued, and a verdict replaces its mark. The host's own takes them after,
//! unless a verdict has marked it: the kernel would not route it again for a mark that it had when it was queued.

use std::collections::BTreeMap;

use sapor_core::config::Route;
use sapor_core::gateway::{Exit, Fallback, Layout, Member};
use sapor_core::wire::Family;

use super::conditions::{self, entries};
use super::links::is_unspent;
use super::{IS_ALIVE, IS_FIRST, Ruleset};
use crate::io::kernel::script::{among, header, listed, when};

/// A packet of no connection.
const IS_STRAY: &str = "ct state invalid,untracked";
pub(super) const IS_FOR_NO_ROUTER: &str = "fib daddr type { local, broadcast, multicast, anycast }";

/// A rule for the packets to the links' own networks, for which no limit holds but a quota.
pub(super) fn near(layout: &Layout, family: Family, verdict: &str) -> String {
    let near = layout.routed_by_link(family, true);
    let near = among(family, "daddr", near.iter().map(|(to, _)| to));
    near.map(|near| format!("{near} {verdict}\n")).unwrap_or_default()
}

/// Whose packets a chain is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Forwarded,
    /// The host's, which have been routed once already, and for which nftables can look no route up.
    Own,
}

impl Side {
    /// The chain that its first packets go to.
    pub fn chain(self) -> &'static str {
        if self == Self::Own { "own_limits" } else { "limits" }
    }

    pub fn heeds(self, rule: &Route) -> bool {
        self == Self::Forwarded || rule.conditions.as_ref().is_some_and(|own| own.is_for_own())
    }

    fn takes(self, route: &Fallback<'_>) -> bool {
        route.rule.is_none_or(|rule| self.heeds(rule))
    }

    /// What becomes of a packet that has its mark.
    fn done(self) -> &'static str {
        if self == Self::Own { "accept" } else { "goto ask" }
    }

    /// A test that a packet would leave by one of these links.
    fn leaves_by<'a>(self, exits: impl IntoIterator<Item = &'a Exit>) -> Option<String> {
        let names: Vec<String> =
            exits.into_iter().map(|own| format!("\"{}\"", own.interface)).collect();
        let look_up = if self == Self::Own { "" } else { "fib daddr . mark " };
        (!names.is_empty()).then(|| format!("{look_up}oifname {}", listed(names)))
    }
}

/// The chains of one side and family.
struct Writer<'a> {
    ruleset: &'a Ruleset,
    layout: &'a Layout,
    routes: &'a [Fallback<'a>],
    side: Side,
    family: Family,
    /// The name of the chain for each list of members.
    choices: BTreeMap<&'a [Member], String>,
}

impl Ruleset {
    /// The rules that lead the other packets of a connection that is bound to no link there too.
    pub(super) fn for_later_packets(&self, side: Side) -> String {
        if !self.layout.has_limits {
            return String::new();
        }
        let is_later =
            format!("{} ct direction original ct status confirmed", self.is_unbound("=="));
        let rules = Family::BOTH.map(|family| {
            let version = family.version();
            let rule = |test: &str, chain: &str| {
                format!("meta nfproto ipv{version} {test} goto {chain}\n")
            };
            let both = |chain: &str| rule(&is_later, chain) + &rule(IS_STRAY, chain);
            match (self.layout.config.is_routed(family), side) {
                (true, Side::Own) => rule(&is_later, side.chain()),
                (true, Side::Forwarded) => both(side.chain()),
                (false, Side::Own) => String::new(),
                (false, Side::Forwarded) => both(&format!("limits_ipv{version}")),
            }
        });
        rules.concat()
    }

    pub(super) fn limits(&self) -> String {
        let mut text = String::new();
        for side in [Side::Forwarded, Side::Own] {
            let mut rules = when(side == Side::Forwarded, "jump only_by_link\n".to_owned());
            rules += &format!("{IS_FOR_NO_ROUTER} accept\n");
            for family in Family::BOTH.into_iter().filter(|_| self.layout.has_limits) {
                let (layout, routes) = (&*self.layout, &self.layout.fallbacks(family));
                let choices = BTreeMap::new();
                let writer = Writer { ruleset: self, layout, routes, side, family, choices };
                rules += &format!("meta nfproto ipv{} goto {}\n", family.version(), writer.name());
                text += &writer.chains();
            }
            text += &format!("chain {}\n{rules}{}\n", side.chain(), side.done());
        }
        text
    }
}

impl<'a> Writer<'a> {
    fn name(&self) -> String {
        format!("{}_ipv{}", self.side.chain(), self.family.version())
    }

    fn exits(&self, is_chosen: impl Fn(&Exit) -> bool) -> impl Iterator<Item = &'a Exit> {
        self.layout.exits.iter().filter(move |exit| is_chosen(exit))
    }

    /// A test that a link has bytes left, and that they will be counted.
    fn is_unspent(&self, exit: &Exit) -> String {
        let needs_sapor = self.side == Side::Forwarded && self.ruleset.needs_counting(exit);
        format!("{} {}", is_unspent(exit), if needs_sapor { IS_ALIVE } else { "" })
    }

    fn refuse(&self) -> String {
        self.ruleset.set("meta", self.layout.mask.no_link())
    }

    fn chains(mut self) -> String {
        let name = self.name();
        let side = self.side;
        for route in self.routes.iter().filter(|own| side.takes(own)) {
            let next = format!("{name}_{}", self.choices.len());
            self.choices.entry(&route.members).or_insert(next);
        }
        let closed = self.side.leaves_by(self.exits(|exit| !self.layout.is_open(exit.link)));
        let closed = closed.map(|closed| {
            [IS_FIRST, IS_STRAY].map(|kind| format!("{kind} {closed} {}\n", self.refuse())).concat()
        });
        let closed = closed.unwrap_or_default();
        let choice =
            |(members, own): (&&[Member], _)| format!("chain {own}\n{}\n", self.choose(members));
        let choices: String = self.choices.iter().map(choice).collect();
        let mut rules = near(self.layout, self.family, self.side.done());
        rules += &self.by_rule();
        if self.side == Side::Forwarded {
            for entry in entries(&self.layout.config.forwarder().interfaces, &self.layout.site) {
                rules += &format!("{entry} goto {name}_plain\n");
            }
        }
        // The others keep to the host's routes, unless those name a link that is not for them.
        if self.layout.config.is_routed(self.family) {
            rules += &self.leave_on(self.exits(|exit| self.layout.is_open(exit.link)));
        }
        let (done, by_prefix) = (self.side.done(), self.by_prefix());
        format!(
            "chain {name}_unrouted
                {closed}
                {done}
             {choices}
             chain {name}_plain
                {by_prefix}
                goto {name}_unrouted
             chain {name}
                {rules}
                goto {name}_plain\n"
        )
    }

    /// Rules that leave unmarked a packet which the host would send by one of these links. It then follows the host's
    /// routes through any change, which no one may be there to copy.
    fn leave_on(&self, exits: impl Iterator<Item = &'a Exit>) -> String {
        let done = self.side.done();
        let is_known = self.side == Side::Own || !self.layout.has_multipath[self.family as usize];
        let rule = |exit: &Exit| {
            let by = self.side.leaves_by([exit])?;
            Some(format!("{} {} {by} {done}\n", self.ruleset.set("meta", 0), self.is_unspent(exit)))
        };
        exits.filter(|_| is_known).filter_map(rule).collect()
    }

    fn by_rule(&self) -> String {
        let mut rules = String::new();
        for Fallback { rule, members, .. } in self.routes.iter().filter(|own| self.side.takes(own))
        {
            let Some(rule) = rule else { continue };
            for test in conditions::tests(rule, self.family, self.layout, false) {
                rules += &format!("{test} goto {}\n", self.choices[&**members]);
            }
        }
        rules
    }

    /// The longest prefix wins, and of two alike, the host's own route. Those of one length never overlap.
    fn by_prefix(&self) -> String {
        let done = self.side.done();
        let header = header(self.family);
        let mut lengths: BTreeMap<u8, (String, Vec<String>)> = BTreeMap::new();
        for (to, exit) in self.layout.routed_by_link(self.family, false) {
            if self.layout.is_open(exit.link) {
                lengths.entry(to.prefix_len()).or_default().0 +=
                    &format!("{header} daddr {to} {} {done}\n", self.is_unspent(exit));
            }
        }
        for route in self.routes.iter().filter(|own| own.rule.is_none()) {
            for to in &route.to {
                let entry = format!("{to} : goto {}", self.choices[&*route.members]);
                lengths.entry(to.prefix_len()).or_default().1.push(entry);
            }
        }
        let rules = lengths.into_values().rev().map(|(chosen, routed)| {
            chosen + &when(!routed.is_empty(), format!("{header} daddr vmap {}\n", listed(&routed)))
        });
        rules.collect()
    }

    /// The rules that find a packet one of its route's links.
    fn choose(&self, members: &[Member]) -> String {
        let done = self.side.done();
        let is_member = |exit: &Exit| members.iter().any(|own| own.mark == exit.mark);
        if !self.layout.config.is_routed(self.family) {
            let others = self.side.leaves_by(self.exits(|exit| !is_member(exit)));
            let refusal = others.map(|others| format!("{others} {} accept", self.refuse()));
            return format!("{}\ngoto {}_unrouted", refusal.unwrap_or_default(), self.name());
        }
        let is_free = |exit: &Exit| members.contains(&Member { mark: exit.mark, is_free: true });
        let mut rules = self.leave_on(self.exits(is_free));
        for (place, member) in members.iter().enumerate() {
            let Some(exit) = self.layout.exit(|exit| exit.mark == member.mark) else { continue };
            let sources = among(self.family, "saddr", &exit.ipv6_sources).filter(|_| !exit.nat);
            let mark = self.ruleset.set("meta", exit.mark);
            let may = format!("{} {}", self.is_unspent(exit), sources.unwrap_or_default());
            match self.side {
                Side::Forwarded => {
                    rules += &self.leave_on([exit].into_iter().filter(|_| !member.is_free));
                    let by = self.side.leaves_by([exit]).unwrap_or_default();
                    rules += &format!("{may} {mark} {by} {done}\n");
                }
                // If the link has no route, the packet goes where it was going: so that must be the next in line.
                Side::Own => {
                    let next = members.get(place + 1).map(|next| next.mark);
                    let is_passable =
                        |own: &Exit| Some(own.mark) == next || self.layout.is_open(own.link);
                    let by = self.side.leaves_by(self.exits(is_passable)).filter(|_| exit.nat);
                    rules.extend(by.map(|by| format!("{may} {by} {mark} {done}\n")));
                    rules += &format!("{may} {} {done}\n", self.refuse());
                }
            }
        }
        rules + &format!("{} {done}", self.refuse())
    }
}
