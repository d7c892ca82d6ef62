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
use std::fmt;

use ipnet::IpNet;
use sapor_core::config;
use sapor_core::wire::Family;

use super::conditions::{self, entries};
use super::{Exit, IS_FIRST, Ruleset};
use crate::io::kernel::script::{among, chain, header, listed};

/// What the configuration and the operator forbid.
#[derive(Clone)]
pub struct Limits {
    /// The destinations on the links' own networks, such as a modem's page, for which no limit holds but a quota.
    pub near: Vec<IpNet>,
    /// The marks of the links that may take a connection which no route is for.
    pub open: Vec<u32>,
    /// The names of the interfaces whose connections the routes that are no rules are for.
    pub listed: Vec<String>,
    /// The interfaces whose names nft cannot write, with their numbers.
    pub unwritable: Vec<(String, u32)>,
    pub families: [Routes; 2],
}

/// The routes of one family.
#[derive(Clone, Default)]
pub struct Routes {
    /// Whether any names the family. If none does, its packets may be refused, and are never moved.
    pub is_routed: bool,
    /// Whether the host's default route has several next hops, so that no look-up shows which one a packet will take.
    pub is_multipath: bool,
    /// The rules, in order, and then the others.
    pub routes: Vec<Route>,
    /// The destinations that the host has routes for by an open link, with its mark.
    pub chosen: Vec<(IpNet, u32)>,
}

#[derive(Clone)]
pub struct Route {
    pub rule: Option<config::Route>,
    pub to: Vec<IpNet>,
    /// The links that its connections may have, the best first.
    pub members: Vec<Member>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub mark: u32,
    /// Whether a connection may have it while one before it has a route and bytes left.
    pub is_free: bool,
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
    limits: &'a Limits,
    side: Side,
    family: Family,
    /// The name of the chain for each list of members.
    choices: BTreeMap<&'a [Member], String>,
}

impl Ruleset {
    /// The rules that lead the other packets of a connection that is bound to no link there too.
    pub(super) fn for_later_packets(&self, side: Side) -> String {
        let Some(limits) = &self.limits else { return String::new() };
        let is_later =
            format!("{} ct direction original ct status confirmed", self.is_unbound("=="));
        let rules = Family::BOTH.map(|family| {
            let version = family.version();
            match (limits.families[family as usize].is_routed, side) {
                (true, Side::Own) => {
                    format!("meta nfproto ipv{version} {is_later} goto own_limits\n")
                }
                (true, Side::Forwarded) => format!(
                    "meta nfproto ipv{version} {is_later} goto limits\n\
                     meta nfproto ipv{version} ct state invalid,untracked goto limits\n"
                ),
                (false, Side::Own) => String::new(),
                (false, Side::Forwarded) => {
                    format!("meta nfproto ipv{version} {is_later} goto limits_ipv{version}\n")
                }
            }
        });
        rules.concat()
    }

    pub(super) fn write_limits(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for side in [Side::Forwarded, Side::Own] {
            let mut rules = match side {
                Side::Forwarded => "jump only_by_link\n".to_owned(),
                Side::Own => String::new(),
            };
            rules += "fib daddr type { local, broadcast, multicast, anycast } accept\n";
            for (limits, family) in
                self.limits.iter().flat_map(|own| Family::BOTH.map(|one| (own, one)))
            {
                let writer =
                    Writer { ruleset: self, limits, side, family, choices: BTreeMap::new() };
                rules += &format!("meta nfproto ipv{} goto {}\n", family.version(), writer.name());
                writer.write(f)?;
            }
            chain(f, side.chain(), &[&rules, side.done()])?;
        }
        Ok(())
    }
}

impl<'a> Writer<'a> {
    fn name(&self) -> String {
        format!("{}_ipv{}", self.side.chain(), self.family.version())
    }

    fn routes(&self) -> &'a Routes {
        &self.limits.families[self.family as usize]
    }

    fn exits(&self, is_chosen: impl Fn(u32) -> bool) -> impl Iterator<Item = &'a Exit> {
        self.ruleset.exits.iter().filter(move |exit| is_chosen(exit.mark))
    }

    fn refuse(&self) -> String {
        self.ruleset.set("meta", self.ruleset.mask.no_link())
    }

    fn write(mut self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name();
        let routes = self.routes().routes.iter();
        for route in routes.filter(|own| self.side == Side::Forwarded || own.rule.is_none()) {
            let next = format!("{name}_{}", self.choices.len());
            self.choices.entry(&route.members).or_insert(next);
        }
        let closed = self.side.leaves_by(self.exits(|mark| !self.limits.open.contains(&mark)));
        let closed = closed.map(|closed| format!("{IS_FIRST} {closed} {}", self.refuse()));
        chain(f, &format!("{name}_unrouted"), &[&closed.unwrap_or_default(), self.side.done()])?;
        for (members, own) in &self.choices {
            chain(f, own, &[&self.choose(members)])?;
        }
        chain(f, &format!("{name}_plain"), &[&self.by_prefix(), &format!("goto {name}_unrouted")])?;
        let near = among(self.family, "daddr", &self.limits.near)
            .map(|near| format!("{near} {}", self.side.done()));
        let mut rules = near.unwrap_or_default() + "\n";
        if self.side == Side::Forwarded {
            rules += &self.by_rule();
            for entry in entries(&self.limits.listed, &self.limits.unwritable) {
                rules += &format!("{entry} goto {name}_plain\n");
            }
        }
        // The others keep to the host's routes, unless those name a link that is not for them.
        if self.routes().is_routed {
            rules += &self.leave_on(self.exits(|mark| self.limits.open.contains(&mark)));
        }
        chain(f, &name, &[&rules, &format!("goto {name}_plain")])
    }

    /// Rules that leave unmarked a packet which the host would send by one of these links. It then follows the host's
    /// routes through any change, which no one may be there to copy.
    fn leave_on(&self, exits: impl Iterator<Item = &'a Exit>) -> String {
        let done = self.side.done();
        let is_known = self.side == Side::Own || !self.routes().is_multipath;
        let rule = |exit: &Exit| {
            let by = self.side.leaves_by([exit])?;
            Some(format!("{} {} {by} {done}\n", self.ruleset.set("meta", 0), exit.is_unspent()))
        };
        exits.filter(|_| is_known).filter_map(rule).collect()
    }

    fn by_rule(&self) -> String {
        let mut rules = String::new();
        for Route { rule, members, .. } in &self.routes().routes {
            let tests =
                rule.iter().map(|own| conditions::tests(own, self.family, &self.limits.unwritable));
            for test in tests.flatten() {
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
        for &(to, mark) in &self.routes().chosen {
            for exit in self.exits(|own| own == mark) {
                lengths.entry(to.prefix_len()).or_default().0 +=
                    &format!("{header} daddr {to} {} {done}\n", exit.is_unspent());
            }
        }
        for route in self.routes().routes.iter().filter(|own| own.rule.is_none()) {
            for to in &route.to {
                let entry = format!("{to} : goto {}", self.choices[&*route.members]);
                lengths.entry(to.prefix_len()).or_default().1.push(entry);
            }
        }
        let rules = lengths.into_values().rev().map(|(chosen, routed)| match routed.is_empty() {
            true => chosen,
            false => format!("{chosen}{header} daddr vmap {}\n", listed(routed)),
        });
        rules.collect()
    }

    /// The rules that find a packet one of its route's links.
    fn choose(&self, members: &[Member]) -> String {
        let done = self.side.done();
        let is_member = |mark: u32| members.iter().any(|own| own.mark == mark);
        if !self.routes().is_routed {
            let others = self.side.leaves_by(self.exits(|mark| !is_member(mark)));
            let refusal = others.map(|others| format!("{others} {} accept", self.refuse()));
            return format!("{}\ngoto {}_unrouted", refusal.unwrap_or_default(), self.name());
        }
        let is_free = |mark: u32| members.contains(&Member { mark, is_free: true });
        let mut rules = self.leave_on(self.exits(is_free));
        for (place, member) in members.iter().enumerate() {
            let Some(exit) = self.exits(|mark| mark == member.mark).next() else { continue };
            let sources = among(self.family, "saddr", &exit.ipv6_sources).filter(|_| !exit.nat);
            let mark = self.ruleset.set("meta", exit.mark);
            let may = format!("{} {}", exit.is_unspent(), sources.unwrap_or_default());
            match self.side {
                Side::Forwarded => {
                    rules += &self.leave_on([exit].into_iter().filter(|_| !member.is_free));
                    let by = self.side.leaves_by([exit]).unwrap_or_default();
                    rules += &format!("{may} {mark} {by} {done}\n");
                }
                // If the link has no route, the packet goes where it was going: so that must be the next in line.
                Side::Own if exit.nat => {
                    let next = members.get(place + 1).map(|next| next.mark);
                    let is_passable =
                        |mark: u32| Some(mark) == next || self.limits.open.contains(&mark);
                    let by = self.side.leaves_by(self.exits(is_passable));
                    rules.extend(by.map(|by| format!("{may} {by} {mark} {done}\n")));
                    rules += &format!("{may} {} {done}\n", self.refuse());
                }
                Side::Own => rules += &format!("{may} {} {done}\n", self.refuse()),
            }
        }
        rules + &format!("{} {done}", self.refuse())
    }
}
