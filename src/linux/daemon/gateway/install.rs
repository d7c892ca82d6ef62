//! Brings the kernel's routes and rules into line with those that are wanted. What is new comes before what is
//! old goes, so that no packet finds a gap.

use std::io;

use ahash::HashSet;
use itertools::Itertools;
use sapor_core::gateway::Layout;
use sapor_core::wire::Family;

use super::{rules, site};
use crate::host::routing::{IpRule, Route, Routing};
use crate::host::{Host, Netlink};
use crate::io::kernel::ruleset::Surroundings;
use crate::netlink::Ignoring;

/// sapor's routes, and its rules in the order in which they must be added.
#[derive(Default)]
pub(super) struct Installation {
    pub routes: Vec<Route>,
    pub rules: Vec<IpRule>,
}

impl Installation {
    pub fn wanted(layout: &Layout, host: &Host, routing: &Routing, around: Surroundings) -> Self {
        let mut wanted = Self::default();
        let has_ipv6 = routing.rules.iter().any(|rule| rule.family == Family::V6);
        for family in Family::BOTH.into_iter().filter(|&family| family == Family::V4 || has_ipv6) {
            wanted.routes.extend(site::routes(layout, host, routing, family));
            wanted.rules.extend(rules::wanted(layout, host, routing, family, around));
        }
        wanted
    }

    /// The families whose rules are not these, or not in their places among others' rules.
    fn disordered(&self, present: &Routing) -> Vec<Family> {
        let is_disordered = |&family: &Family| {
            let is_its = |rule: &&IpRule| rule.family == family;
            let others = present.rules.iter().filter(|rule| !rule.is_ours);
            let order = others.chain(&self.rules).filter(is_its).sorted_by_key(|own| own.priority);
            !order.eq(present.rules.iter().filter(is_its))
        };
        Family::BOTH.into_iter().filter(is_disordered).collect()
    }

    /// Adds what is missing, and gives what is to be removed. A route that the kernel refuses leaves its table's
    /// end in force.
    pub fn add(&self, netlink: &Netlink, present: &Routing) -> io::Result<Self> {
        let known: HashSet<&Route> = present.routes.iter().collect();
        for route in self.routes.iter().filter(|route| !known.contains(route)) {
            // The interface may be down or going, which the kernel is about to announce.
            match route.set(netlink).ignoring(&[libc::ENETDOWN, libc::ENODEV]) {
                Err(error) if route.interface.is_some() => {
                    let Route { to, table, .. } = route;
                    tracing::warn!("the kernel refused a route to {to} in table {table}: {error}")
                }
                outcome => outcome?,
            }
        }
        let disordered = self.disordered(present);
        for rule in self.rules.iter().filter(|rule| disordered.contains(&rule.family)) {
            rule.add(netlink)?;
        }
        let place = |route: &Route| (route.table, route.to, route.metric);
        let places: HashSet<_> = self.routes.iter().map(place).collect();
        let is_stale = |route: &&Route| route.is_ours && !places.contains(&place(route));
        let routes = present.routes.iter().filter(is_stale).cloned().collect();
        let mut rules = present.rules.clone();
        rules.retain(|rule| rule.is_ours && disordered.contains(&rule.family));
        Ok(Self { routes, rules })
    }

    /// The marks of the connections that depend on these rules, and on none of those that stay.
    pub fn orphans(&self, staying: &Self) -> HashSet<(u32, u32)> {
        let is_links = |rule: &&IpRule| self.routes.iter().any(|route| route.table == rule.table);
        let is_kept = |rule: &IpRule| staying.routes.iter().any(|route| route.table == rule.table);
        let marks = self.rules.iter().filter(is_links).filter(|rule| !is_kept(rule));
        let marks = marks.filter_map(|rule| rule.selector.mark);
        // With no table left, the connections that were bound to none lose their NAT too.
        let unbound =
            marks.clone().map(|(_, mask)| (mask, mask)).filter(|_| staying.routes.is_empty());
        marks.chain(unbound).filter(|&(value, mask)| value != 0 && value & !mask == 0).collect()
    }

    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        // Those that put the main table first must outlast those that they stand before.
        for rule in self.rules.iter().sorted_by_key(|rule| rule.suppress.is_some()) {
            rule.remove(netlink)?;
        }
        self.routes.iter().try_for_each(|route| route.remove(netlink))
    }
}
