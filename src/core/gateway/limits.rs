//! What the configuration and the operator forbid, in the form that the kernel enforces by itself.
//! Without sapor nothing overflows, so a paced link stands by.

use ipnet::IpNet;

use super::layout::{Exit, Layout, Standing};
use crate::config::{Conditions, LinkId, Route};
use crate::controller::is_open;
use crate::engine::LinkState;
use crate::wire::Family;

/// A route as the kernel follows it for a connection that has had no verdict.
pub struct Fallback<'a> {
    pub rule: Option<&'a Route>,
    pub to: Vec<IpNet>,
    /// The links that its connections may have, the best first.
    pub members: Vec<Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub mark: u32,
    /// Whether a connection may have it while one before it has a route and bytes left.
    pub is_free: bool,
}

impl Layout {
    /// Whether the kernel may give a link a connection that no route is for, whatever becomes of the others.
    pub fn is_open(&self, id: LinkId) -> bool {
        let before = self.config.links_before(id).into_iter();
        let before = before.map(|link| self.standing.state_of(link));
        is_open(self.standing.state_of(id), self.config.link(id).may_stand_by(), before)
    }

    /// The domains of the rules that forbid a link.
    pub fn limited_domains(&self) -> impl Iterator<Item = &str> {
        let routes = self.config.routes().iter().filter(|own| own.links.len() < self.exits.len());
        let conditions = routes.filter_map(|route| route.conditions.as_ref());
        conditions.flat_map(|own| &own.domains).map(|domain| &*domain.name)
    }

    /// The standing to leave behind. What is known of links that have failed will soon be untrue.
    pub fn standing_at_rest(&self) -> Standing {
        let is_usable = |link| self.is_open(link) && self.standing.state_of(link) == LinkState::Up;
        let mut standing = self.standing.clone();
        let has_closed = self.exits.iter().any(|exit| !is_usable(exit.link));
        standing.instead.retain(|(to, _)| {
            let family = Family::of(to.addr());
            (self.site.is_multipath[family as usize] && has_closed)
                || !self.usual(family).is_none_or(is_usable)
        });
        standing
    }

    /// The destinations of a family that the host has routes for by a link. With `is_near` they are those on the
    /// link's own networks, such as a modem's page, for which no limit holds but a quota; and else the others.
    pub fn routed_by_link(&self, family: Family, is_near: bool) -> Vec<(IpNet, &Exit)> {
        let routes = self.site.routes.iter().filter(|(to, route)| {
            let is_private = matches!(to, IpNet::V4(to) if to.addr().is_private());
            Family::of(to.addr()) == family
                && (route.is_subnet || is_private) == is_near
                && (is_near || !route.is_multipath)
        });
        routes.filter_map(|(&to, route)| Some((to, self.exit_of(route.link?)?))).collect()
    }

    /// The rules, in order, and then the other routes. A rule that names no address holds in a family that no route
    /// names too.
    pub fn fallbacks(&self, family: Family) -> Vec<Fallback<'_>> {
        let rules = self.config.rules().into_iter().map(|(_, rule)| rule);
        let plain = self.config.routes().iter().filter(|route| route.conditions.is_none());
        let fallbacks = rules.chain(plain).filter_map(|route| {
            let conditions = route.conditions.as_ref();
            let is_for_all = conditions.is_some_and(Conditions::is_for_any_family);
            let mut to = if is_for_all { vec![family.everything()] } else { route.to.clone() };
            to.retain(|to| Family::of(to.addr()) == family);
            let rule = conditions.map(|_| route);
            (!to.is_empty()).then(|| Fallback { rule, to, members: self.members(route, family) })
        });
        fallbacks.collect()
    }

    /// The links of a route in the order of their states, a standby link after those that hold it back. The kernel
    /// learns that one of those is down by trying it, which it cannot do in a family that the link does not carry.
    fn members(&self, route: &Route, family: Family) -> Vec<Member> {
        let exits: Vec<&Exit> = route.links.iter().filter_map(|&id| self.exit_of(id)).collect();
        if !self.config.is_routed(family) {
            return exits.iter().map(|exit| Member { mark: exit.mark, is_free: true }).collect();
        }
        let state = |exit: &Exit| self.standing.state_of(exit.link);
        let lacks = |Exit { link, uplink, .. }: &Exit| {
            !self.config.link(*link).carries(family.join(0))
                || (uplink.is_up() && !uplink.reach.families[family as usize])
        };
        let is_untried = |exit: &Exit| {
            lacks(exit) || (family == Family::V6 && !exit.nat && !exit.ipv6_sources.is_empty())
        };
        let mut members = Vec::new();
        for &exit in &exits {
            let before = route.links_before(exit.link).iter().filter_map(|&id| self.exit_of(id));
            let before = before.filter(|other| {
                self.config.link(exit.link).may_stand_by() && state(other) <= LinkState::Spent
            });
            let rank = before.clone().map(state).fold(state(exit), LinkState::max);
            if rank != LinkState::Down && !lacks(exit) && !before.clone().any(is_untried) {
                members.push((rank, exit.mark, before.count() == 0));
            }
        }
        members.sort_by_key(|&(rank, ..)| rank);
        let best = members.first().map(|&(rank, ..)| rank);
        let member =
            |(rank, mark, is_free)| Member { mark, is_free: is_free && Some(rank) == best };
        members.into_iter().map(member).collect()
    }
}
