//! Makes a layout from the host's interfaces and routes, and the links' routing tables from a layout.
//!
//! A link's table ends in a route that throws, so that a table which has lost its other routes while sapor is
//! stopped leaves packets to the main one. That route's metric is a hash of the link's name and interface, by
//! which a later run gives the link the mark that its connections already have.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashSet;
use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::Itertools;
use sapor_core::config::{Config, Link, LinkId};
use sapor_core::controller::Uplink;
use sapor_core::engine::Reachability;
use sapor_core::gateway::{Exit, HostRoute, Layout, Mask, Site, Standing};
use sapor_core::wire::Family;

use crate::daemon::prober;
use crate::host::routing::{MAIN, Route, Routing};
use crate::host::{Host, Interface};
use crate::stored::files::crc32;

/// The metric of the routes that lead somewhere: IPv6's default.
const METRIC: u32 = 1024;
/// That of a default route which is only remembered, behind its table's end.
const SET_ASIDE: u32 = 0xf000_0000;

fn identity(link: &Link) -> u32 {
    // Above every metric in use in its table, and short of the highest, which IPv6 keeps for itself.
    crc32(&format!("{} {}", link.interface, link.name)) >> 2 | 1 << 31
}

/// Gives each link the mark that it has in the kernel, or else one that no connection can have.
fn allot_marks(config: &Config, routing: &Routing) -> Result<Vec<(LinkId, u32)>> {
    let first = config.kernel().first_table;
    let most = Mask(config.kernel().mark_mask).most();
    let ours = routing.routes.iter().filter(|route| route.is_ours);
    let ours = ours.filter_map(|route| Some((route.table.checked_sub(first)? + 1, route)));
    let ours = ours.filter(|&(mark, _)| mark <= most);
    let mut taken: HashSet<u32> = ours.clone().map(|(mark, _)| mark).collect();
    let mut marks: Vec<(LinkId, u32)> = Vec::new();
    for (id, link) in config.links_in_use() {
        let own = ours.clone().filter(|(_, route)| route.metric == identity(link));
        let known = own.map(|(mark, _)| mark).find(|&mark| marks.iter().all(|own| own.1 != mark));
        let mark = known.or_else(|| (1..=most).find(|&mark| taken.insert(mark))).with_context(|| {
            format!("`mark_mask` has no mark left for the link {}, as links that are being removed still have theirs; remove those first", link.name)
        })?;
        marks.push((id, mark));
    }
    Ok(marks)
}

pub(super) fn has_address(interface: &Interface, family: Family) -> bool {
    addresses(interface).any(|address| Family::of(address) == family)
}

/// Its addresses that the world can answer. A DHCP client without a lease may give it one that is link-local,
/// and call that global.
fn addresses(interface: &Interface) -> impl Iterator<Item = IpAddr> {
    let global = interface.addresses.iter().filter(|one| one.global).map(|one| one.own);
    global.filter(|own| !matches!(own, IpAddr::V4(own) if own.is_link_local()))
}

/// Whether a next hop is a neighbour of an interface's. A backup router lacks the address that would make it one.
pub(super) fn is_on_link(interface: &Interface, routing: &Routing, hop: IpAddr) -> bool {
    let mut routes = routing.main().filter(|route| route.interface == Some(interface.index));
    interface.mac.is_none()
        || matches!(hop, IpAddr::V6(hop) if hop.is_unicast_link_local())
        || interface.addresses.iter().any(|one| one.subnet.contains(&hop))
        || routes.any(|route| route.via.map_or(route.to.contains(&hop), |via| via == hop))
}

/// The default route by which a link reaches the world in one family, if it does. It has no table yet.
fn way_out(link: &Link, interface: &Interface, routing: &Routing, family: Family) -> Option<Route> {
    let is_ipv4 = family == Family::V4;
    let has_address = has_address(interface, family);
    // IPv6 can be routed by link-local addresses alone, but not translated.
    if !has_address && (is_ipv4 || (link.nat && link.ipv6_sources.is_empty())) {
        return None;
    }
    // A DHCP client may remove a route before it adds the next, so in IPv4 sapor's own copy stands meanwhile.
    let counts = |route: &&Route| route.table == MAIN || (route.is_ours && is_ipv4);
    let is_its = |own: &&Route| own.is_default_of(family) && own.interface == Some(interface.index);
    let defaults = routing.routes.iter().filter(counts).filter(is_its);
    let best = defaults.min_by_key(|route| (route.is_ours, route.metric));
    let route = Route {
        metric: METRIC,
        interface: Some(interface.index),
        via: best.and_then(|best| best.via),
        source: best.and_then(|best| best.source).filter(|own| addresses(interface).contains(own)),
        details: best.map(|best| best.details.clone()).unwrap_or_default(),
        ..Route::new(0, family.everything())
    };
    if !link.via.is_empty() {
        let via = *link.via.iter().find(|via| via.is_ipv4() == is_ipv4)?;
        return is_on_link(interface, routing, via).then_some(Route { via: Some(via), ..route });
    }
    let has_source = has_address || (!is_ipv4 && !link.ipv6_sources.is_empty());
    let needs_no_hop = interface.mac.is_none() && has_source;
    (best.is_some() || needs_no_hop).then_some(route)
}

fn exit(config: &Config, (id, mark): (LinkId, u32), host: &Host, routing: &Routing) -> Exit {
    let link = config.link(id);
    let bits = Mask(config.kernel().mark_mask).place(mark);
    let absent = Exit::new(config, id, mark, Uplink { mark: bits, ..Uplink::default() });
    let Some(own) = host.named(&link.interface) else { return Exit { is_tunnel: true, ..absent } };
    let ways = Family::BOTH.map(|family| way_out(link, own, routing, family));
    let families = ways.each_ref().map(Option::is_some);
    let uplink = Uplink {
        interface: own.running.then_some(own.index),
        hops: ways.iter().flatten().filter_map(|way| way.via).collect(),
        addresses: addresses(own).collect(),
        reach: Reachability { families, translates: has_address(own, Family::V6) },
        ..absent.uplink
    };
    Exit {
        interface: own.name.clone(),
        index: Some(own.index),
        mtu: own.mtu as u64,
        is_tunnel: !(own.is_veth() || (own.kind.is_none() && own.mac.is_some())),
        uplink,
        ..absent
    }
}

/// The host's routes that are no default, and its subnets, which a crowded interface's routes leave out.
fn host_routes(
    host: &Host,
    routing: &Routing,
    link_on: impl Fn(u32) -> Option<LinkId>,
) -> BTreeMap<IpNet, HostRoute> {
    let mut all = BTreeMap::new();
    let routes = routing.main().filter(|route| !route.is_default());
    let mut metrics = BTreeMap::new();
    for &Route { to, via, interface, metric, .. } in routes.sorted_by_key(|route| route.metric) {
        let link = interface.and_then(&link_on);
        let has_it =
            |own: &Interface| own.mac.is_some() || own.addresses.iter().any(|one| one.subnet == to);
        let is_subnet =
            via.is_none() && interface.and_then(|own| host.numbered(own)).is_some_and(has_it);
        let route =
            HostRoute { link, interface, is_subnet, has_detour: !is_subnet, is_multipath: false };
        let best = all.entry(to).or_insert(route);
        // Two modems of one make have the same subnet.
        let is_link_local = matches!(to, IpNet::V6(to) if to.addr().is_unicast_link_local());
        let is_another = link.is_some() && link != best.link && !is_link_local;
        best.has_detour |= is_another;
        best.is_multipath |=
            *metrics.entry(to).or_insert(metric) == metric && is_another && via.is_some();
    }
    for Interface { index, addresses, .. } in &host.interfaces {
        let (link, interface) = (link_on(*index), Some(*index));
        let route = HostRoute { link, interface, is_subnet: true, ..HostRoute::default() };
        let subnets = addresses.iter().filter(|one| one.global && one.subnet.prefix_len() > 0);
        subnets.for_each(|one| _ = all.entry(one.subnet).or_insert(route));
    }
    all
}

pub(super) fn layout(
    config: Arc<Config>,
    marks: Vec<(LinkId, u32)>,
    standing: Standing,
    host: &Host,
    routing: &Routing,
) -> Arc<Layout> {
    let exits: Vec<Exit> = marks.into_iter().map(|own| exit(&config, own, host, routing)).collect();
    let link_on = |index| exits.iter().find(|exit| exit.index == Some(index)).map(|exit| exit.link);
    let is_multipath = |family: Family| {
        let best = routing.default_route(family).map(|best| best.metric);
        let defaults = routing.main().filter(|own| own.is_default_of(family));
        defaults.filter(|own| Some(own.metric) == best).count() > 1
    };
    let site = Site {
        interfaces: host.interfaces.iter().map(|own| (own.index, own.name.clone())).collect(),
        own: host.kept.clone(),
        usual: Family::BOTH.map(|family| link_on(routing.default_route(family)?.interface?)),
        is_multipath: Family::BOTH.map(is_multipath),
        routes: host_routes(host, routing, link_on),
        first_probe_port: prober::FIRST_PORT,
    };
    Arc::new(Layout::new(config, exits, site, standing))
}

/// That of a configuration that has yet to run.
pub(super) fn first_layout(config: &Config, host: &Host, routing: &Routing) -> Result<Arc<Layout>> {
    let marks = allot_marks(config, routing)?;
    Ok(layout(Arc::new(config.clone()), marks, Standing::default(), host, routing))
}

/// Whether the host's best default route is by no link, as with a VPN or its kill switch.
pub(super) fn stands_aside(layout: &Layout, routing: &Routing, family: Family) -> bool {
    routing.default_route(family).is_some() && layout.usual(family).is_none()
}

/// The routes that should be in the links' tables. Each throws for the host's routes that it cannot stand in for.
pub(super) fn routes(
    layout: &Layout,
    host: &Host,
    routing: &Routing,
    family: Family,
) -> Vec<Route> {
    let metric = if stands_aside(layout, routing, family) { SET_ASIDE } else { METRIC };
    let of_host = layout.site.routes.iter().filter(|(to, _)| Family::of(to.addr()) == family);
    let mut routes = Vec::new();
    for exit in &layout.exits {
        let (link, table) = (layout.config.link(exit.link), layout.table(exit.mark));
        routes.push(Route { metric: identity(link), ..Route::new(table, family.everything()) });
        let Some(interface) = host.named(&link.interface) else { continue };
        let Some(default) = way_out(link, interface, routing, family) else { continue };
        for (&to, own) in of_host.clone() {
            let stands_in = own.has_detour
                && own.link.is_some_and(|other| other != exit.link || own.is_multipath);
            let throw = Route { metric: METRIC, ..Route::new(table, to) };
            routes.push(if stands_in { Route { table, to, ..default.clone() } } else { throw });
        }
        routes.push(Route { table, metric, ..default });
    }
    routes
}
