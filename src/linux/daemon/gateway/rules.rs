//! The routing rules that send marked packets to their link's table, and change nothing else.
//!
//! They come after everyone's, just ahead of the main table, and a route there that is no default comes first
//! even then. So the kernel itself sends into a tunnel whatever it would have. That takes one more look-up for each
//! packet, which a host with nothing but links and a LAN is spared: the links' tables know its few routes.
//!
//! Three kinds of rule would keep a packet from its link, or from a tunnel, and each gets a companion:
//!
//! - one that looks up the main table early, as a mesh VPN does for its own packets;
//! - one that compares the whole mark, which sapor's bits would keep from matching;
//! - the inverse of that, as wg-quick's, which they would make match.

use std::net::IpAddr;

use ipnet::IpNet;
use itertools::Itertools;
use sapor_core::gateway::Layout;
use sapor_core::wire::Family;

use super::site;
use crate::host::routing::{IpRule, MAIN, Routing, Selector};
use crate::host::{Host, Interface};
use crate::io::kernel::ruleset::Surroundings;

/// That of the kernel's rule for its main table.
pub(super) const MAIN_PRIORITY: u32 = 32_766;

struct Writer<'a> {
    layout: &'a Layout,
    family: Family,
    /// The host's routes by a link that another link can stand in for, the longest first, with the mark that they serve.
    detours: Vec<(IpNet, Option<u32>)>,
    rules: Vec<IpRule>,
}

/// sapor's rules of one family, in the order in which they must be added.
pub(super) fn wanted(
    layout: &Layout,
    host: &Host,
    routing: &Routing,
    family: Family,
    around: Surroundings,
) -> Vec<IpRule> {
    let routes = layout.site.routes.iter().filter(|(to, _)| Family::of(to.addr()) == family);
    let detours = routes.filter(|(_, route)| route.has_detour);
    let detours = detours.filter_map(|(&to, route)| {
        let mark = layout.exit_of(route.link?)?.mark;
        Some((to, (!route.is_multipath).then_some(mark)))
    });
    let mut writer = Writer { layout, family, detours: detours.collect(), rules: Vec::new() };
    writer.detours.sort_by_key(|(to, _)| std::cmp::Reverse(to.prefix_len()));
    let priority = layout.config.kernel().rule_priority;
    let mut before = None;
    for rule in routing.rules.iter().filter(|rule| rule.family == family && !rule.is_ours) {
        // A companion goes one priority ahead, and must overtake no other rule.
        let has_room = rule.priority > 1 && before.replace(rule.priority) != Some(rule.priority);
        if rule.priority <= priority {
            writer.accompany(rule, has_room);
        }
    }
    if family == Family::V6 {
        writer.for_reverse_paths(priority);
    }
    writer.steer(priority, &Selector::default(), false);
    let is_named = |own: &Interface| {
        own.name == "lo"
            || layout.config.forwarder().lists(&own.name)
            || layout.exit(|exit| exit.index == Some(own.index)).is_some()
    };
    // A tunnel's interface comes before its routes do.
    let has_others = host.interfaces.iter().any(|own| !is_named(own) && own.controller.is_none());
    writer.last(priority, around.is_unattended || has_others || routing.is_crowded(family));
    let is_routed = layout.config.is_routed(family);
    if layout.has_limits && is_routed && !site::stands_aside(layout, routing, family) {
        writer.without_way_out(priority);
    }
    writer.by_source(priority);
    if around.has_flowtable {
        writer.by_interface(priority);
    }
    writer.rules.sort_by_key(|rule| rule.priority);
    writer.rules
}

/// The host's own packets.
fn own() -> Selector {
    Selector { interface: Some("lo".to_owned()), ..Selector::default() }
}

impl Writer<'_> {
    fn accompany(&mut self, rule: &IpRule, has_room: bool) {
        let ours = self.layout.mask.0;
        let whole =
            rule.selector.mark.filter(|&(value, mask)| mask & ours != 0 && value & ours == 0);
        let mark = whole.map(|(value, mask)| (value, mask & !ours)).or(rule.selector.mark);
        let selector = Selector { mark, is_inverted: false, ..rule.selector.clone() };
        if rule.selector.is_inverted {
            if whole.is_some() && has_room {
                self.steer(rule.priority - 1, &selector, true);
            }
            return;
        }
        if rule.looks_up_main() && has_room && rule.suppress.is_none_or(|length| length == 0) {
            self.steer(rule.priority - 1, &selector, rule.suppress.is_none());
        }
        self.rules.extend(whole.map(|_| IpRule { selector, is_ours: true, ..rule.clone() }));
    }

    /// Has marked packets of a selector take their link, or be refused, in the place of a route by another, and
    /// `by_default` in the place of the default route too.
    fn steer(&mut self, priority: u32, selector: &Selector, by_default: bool) {
        let refused = self.layout.has_limits.then(|| self.layout.mask.no_link());
        for (to, own) in self.detours.clone().into_iter().filter(|_| selector.to.is_none()) {
            for mark in self.marks().filter(|&mark| Some(mark) != own).chain(refused) {
                let selector = Selector { to: Some(to), ..selector.clone() };
                self.replace(priority, &selector, to.prefix_len(), mark);
            }
        }
        for mark in self.marks().chain([self.layout.mask.no_link()]).filter(|_| by_default) {
            self.replace(priority, selector, 0, mark);
        }
    }

    /// Sends packets with a mark to its table, unless the main one has a route with a longer prefix than this.
    fn replace(&mut self, priority: u32, selector: &Selector, length: u8, mark: u32) {
        let (value, mask) = selector.mark.unwrap_or_default();
        let bits = self.layout.bits(mark);
        let selector = Selector { mark: Some((value | bits.0, mask | bits.1)), ..selector.clone() };
        let main = IpRule::new(self.family, priority, selector.clone(), MAIN);
        self.rules.push(IpRule { suppress: Some(length.into()), ..main });
        self.rules.push(self.to_link(priority, selector, mark));
    }

    fn to_link(&self, priority: u32, selector: Selector, mark: u32) -> IpRule {
        let rule = IpRule::new(self.family, priority, selector, self.layout.table(mark));
        if mark == self.layout.mask.no_link() { rule.unreachable() } else { rule }
    }

    /// Sends every marked packet to its table, unless the main one has a route for it that is no default.
    fn last(&mut self, priority: u32, is_main_first: bool) {
        let marks = self.marks().chain([self.layout.mask.no_link()]);
        let by_mark =
            |mark: u32| self.to_link(priority, self.marked(mark, Selector::default()), mark);
        let mut rules: Vec<IpRule> = marks.map(by_mark).collect();
        // This is as good as no condition. `wg-quick down` removes a rule that has none, as its own.
        let any =
            Selector { is_inverted: true, mark: Some((u32::MAX, u32::MAX)), ..Selector::default() };
        let main = IpRule { suppress: Some(0), ..IpRule::new(self.family, priority, any, MAIN) };
        rules.insert(if is_main_first { 0 } else { rules.len() - 1 }, main);
        self.rules.extend(rules);
    }

    /// A firewall looks up a reply's reverse path as if for the host's own packet, and on some kernels that
    /// look-up ignores `suppress_prefixlength`. The host's own are marked only once it has routed them by a link.
    fn for_reverse_paths(&mut self, priority: u32) {
        for mark in self.marks() {
            self.rules.push(self.to_link(priority, self.marked(mark, own()), mark));
        }
    }

    /// The connections of a link that has lost its route would take the default one, which may be forbidden them. The
    /// host's own are marked only if it is not.
    fn without_way_out(&mut self, priority: u32) {
        for mark in self.marks() {
            let to_main = |own| IpRule::new(self.family, priority, self.marked(mark, own), MAIN);
            self.rules.extend([to_main(own()), to_main(Selector::default()).unreachable()]);
        }
    }

    /// A flowtable that takes a connection at a reply asks for the way back by that interface, without the mark.
    fn by_interface(&mut self, priority: u32) {
        for exit in &self.layout.exits {
            let selector =
                Selector { leaves_by: Some(exit.interface.clone()), ..Selector::default() };
            self.rules.push(self.to_link(priority, selector, exit.mark));
        }
    }

    fn marked(&self, mark: u32, selector: Selector) -> Selector {
        Selector { mark: Some(self.layout.bits(mark)), ..selector }
    }

    fn marks(&self) -> impl Iterator<Item = u32> + use<> {
        self.layout.exits.iter().map(|exit| exit.mark).sorted().dedup()
    }

    /// The host's own packets leave by the link whose address they have, unless they have a route of their own. A socket
    /// that has chosen no address is led to a link that is in use, and so to that one's.
    fn by_source(&mut self, priority: u32) {
        let mut all = Vec::new();
        for exit in &self.layout.exits {
            all.extend(exit.addresses_of(self.family).map(|address| (address, exit.mark)));
        }
        all.sort();
        let from = |address: IpAddr| Selector { from: Some(address.into()), ..own() };
        for &(address, mark) in &all {
            if all.iter().all(|other| other.0 != address || other.1 == mark) {
                self.rules.push(self.to_link(priority, from(address), mark));
            }
        }
        let instead = self.layout.standing.instead.iter();
        for &(to, link) in instead.filter(|(to, _)| Family::of(to.addr()) == self.family) {
            let Some(exit) = self.layout.exit_of(link) else { continue };
            let of_link = all.iter().filter(|own| own.1 == exit.mark).map(|own| own.0);
            let sources = match self.family {
                Family::V4 => vec![self.family.join(0)],
                Family::V6 => of_link.collect(),
            };
            for source in sources {
                let to = (to.prefix_len() > 0).then_some(to);
                let selector = Selector { to, finds_source: source.is_ipv6(), ..from(source) };
                self.rules.push(self.to_link(priority, selector, exit.mark));
            }
        }
    }
}
