//! What the configuration and the operator forbid, in the form that the table enforces by itself.

use ipnet::IpNet;
use sapor_core::config::{self, Link, LinkId};
use sapor_core::controller::{Controller, Mode, Uplink};
use sapor_core::engine::LinkState;
use sapor_core::wire::Family;

use super::layout::Layout;
use crate::host::Host;
use crate::host::routing::Routing;
use crate::io::kernel::ruleset::{Limits, Member, Route, Routes};

/// The state that a link has whether or not it works, and so keeps while no one is there to probe it.
pub(super) fn lasting_state(controller: &Controller, id: LinkId) -> LinkState {
    let control = controller.link(id);
    let is_spent =
        controller.config().link(id).quota.is_some_and(|own| control.usage.used() >= own.0);
    match control.mode() {
        _ if controller.bytes_left(id) == Some(0) && is_spent => LinkState::Down,
        Mode::Down => LinkState::Down,
        Mode::Drain => LinkState::Draining,
        Mode::Up if is_spent => LinkState::Spent,
        Mode::Up => LinkState::Up,
    }
}

/// Without sapor nothing overflows, so a paced link has only outages left to take.
fn stands_by(link: &Link) -> bool {
    link.standby || link.pace
}

impl Layout<'_> {
    /// Whether a link may take a connection that no route is for, whatever becomes of the others.
    pub fn is_open(self, id: LinkId) -> bool {
        let is_in_use = |link: LinkId| self.lasting_state(link) <= LinkState::Spent;
        self.lasting_state(id) != LinkState::Down
            && !(stands_by(self.config.link(id))
                && self.config.links_before(id).into_iter().any(is_in_use))
    }

    pub fn limits(self, host: &Host, routing: &Routing) -> Option<Limits> {
        let ways = self.has_limits().then(|| self.ways(host, routing))?;
        let uplinks = self.uplinks(host, routing);
        let is_near = |to: &IpNet| matches!(to, IpNet::V4(to) if to.addr().is_private());
        let (near, far): (Vec<_>, Vec<_>) = ways
            .iter()
            .filter_map(|(&to, way)| Some((to, way.link?, way.is_subnet)))
            .partition(|(to, _, is_subnet)| *is_subnet || is_near(to));
        let families = Family::BOTH.map(|family| {
            let is_its = |to: &IpNet| Family::of(to.addr()) == family;
            let best = routing.default_route(family);
            let defaults = routing.main().filter(|own| own.is_default_of(family));
            let chosen = far.iter().filter(|(to, link, _)| is_its(to) && self.is_open(*link));
            Routes {
                is_routed: self.config.is_routed(family),
                is_multipath: defaults
                    .filter(|own| Some(own.metric) == best.map(|best| best.metric))
                    .count()
                    > 1,
                routes: self.routes_of(family, &uplinks),
                chosen: chosen.map(|&(to, link, _)| (to, self.marks.0[link.index()])).collect(),
            }
        });
        let unwritable = host.interfaces.iter().filter(|own| own.name.contains(['"', '\\']));
        Some(Limits {
            near: near.into_iter().map(|(to, ..)| to).collect(),
            open: self
                .links()
                .filter(|&(id, ..)| self.is_open(id))
                .map(|(.., mark)| mark)
                .collect(),
            listed: self.config.forwarder().interfaces.clone(),
            unwritable: unwritable.map(|own| (own.name.clone(), own.index)).collect(),
            families,
        })
    }

    /// A rule that names no address holds in a family that no route names too.
    fn routes_of(self, family: Family, uplinks: &[Uplink]) -> Vec<Route> {
        let rules = self.config.rules().into_iter().map(|(_, rule)| rule);
        let plain = self.config.routes().iter().filter(|route| route.conditions.is_none());
        let of = |route: &config::Route| {
            let conditions = &route.conditions;
            let is_for_all =
                conditions.as_ref().is_some_and(|own| !own.has_to && own.from.is_empty());
            let mut to = if is_for_all { vec![family.everything()] } else { route.to.clone() };
            to.retain(|to| Family::of(to.addr()) == family);
            let members = match self.config.is_routed(family) {
                true => self.members(route, family, uplinks),
                false => {
                    let marks = route.links.iter().map(|link| self.marks.0[link.index()]);
                    marks.map(|mark| Member { mark, is_free: true }).collect()
                }
            };
            (!to.is_empty()).then_some(Route {
                rule: conditions.is_some().then(|| route.clone()),
                to,
                members,
            })
        };
        rules.chain(plain).filter_map(of).collect()
    }

    /// The links of a route in the order of their states, a standby link after those that hold it back. The table
    /// learns that one of those is down by trying it, which it cannot do in a family that the link does not carry.
    fn members(self, route: &config::Route, family: Family, uplinks: &[Uplink]) -> Vec<Member> {
        let lacks = |id: LinkId| {
            let uplink = &uplinks[id.index()];
            !self.config.link(id).carries(family.join(0))
                || (uplink.is_up() && !uplink.reach.families[family as usize])
        };
        let is_untried = |&id: &LinkId| {
            let link = self.config.link(id);
            lacks(id) || (family == Family::V6 && !link.nat && !link.ipv6_sources.is_empty())
        };
        let mut members = Vec::new();
        for (place, &id) in route.links.iter().enumerate() {
            let before = route.links[..place].iter().copied().filter(|&other| {
                stands_by(self.config.link(id)) && self.lasting_state(other) <= LinkState::Spent
            });
            let rank = before.clone().chain([id]).map(|own| self.lasting_state(own)).max();
            if rank != Some(LinkState::Down)
                && !lacks(id)
                && !before.clone().any(|own| is_untried(&own))
            {
                members.push((rank, self.marks.0[id.index()], before.count() == 0));
            }
        }
        members.sort_by_key(|&(rank, ..)| rank);
        let best = members.first().map(|&(rank, ..)| rank);
        let member =
            |(rank, mark, is_free)| Member { mark, is_free: is_free && Some(rank) == best };
        members.into_iter().map(member).collect()
    }
}
