//! What should be in the kernel for a configuration: each link's mark and routing table.
//!
//! A link's table ends in a route that throws, so that a table which has lost its other routes while sapor is
//! stopped leaves packets to the main one. That route's metric is a hash of the link's name and interface, by
//! which a later run gives the link the mark that its connections already have.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ahash::HashSet;
use anyhow::{Context, Result};
use ipnet::IpNet;
use sapor_core::config::{self, Config, FlowKey, Link, LinkId};
use sapor_core::controller::Uplink;
use sapor_core::engine::{LinkState, Reachability};
use sapor_core::wire::Family;

use crate::host::routing::{MAIN, Route, Routing};
use crate::host::{Host, Interface};
use crate::io::kernel::Mask;

/// The metric of the routes that lead somewhere: IPv6's default.
const METRIC: u32 = 1024;
/// That of a default route which is only remembered, behind its table's end.
const SET_ASIDE: u32 = 0xf000_0000;

/// For each link, its mark; or zero for one that is retired.
#[derive(Clone, Debug, Default)]
pub(super) struct Marks(pub Vec<u32>);

/// What of the controller's findings the kernel is told.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Standing {
    /// Each link's state, leaving aside whether it works.
    pub states: Vec<LinkState>,
    /// The destinations for which the host's own connections take a link in the place of its default route's.
    pub instead: Vec<(IpNet, LinkId)>,
}

/// A configuration with its marks.
#[derive(Clone, Copy)]
pub(super) struct Layout<'a> {
    pub config: &'a Config,
    pub marks: &'a Marks,
    pub standing: &'a Standing,
}

/// Where one of the host's routes leads that is no default.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Way {
    /// None for an interface that is no link's, or for nowhere.
    pub link: Option<LinkId>,
    pub interface: Option<u32>,
    pub is_subnet: bool,
    /// Whether another link may lead to the same place.
    pub has_detour: bool,
}

fn identity(link: &Link) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(format!("{} {}", link.interface, link.name).as_bytes());
    // Above every metric in use in its table, and short of the highest, which IPv6 keeps for itself.
    crc.sum() >> 2 | 1 << 31
}

/// Whether the kernel holds a link to so many bytes.
pub(super) fn has_quota(link: &Link) -> bool {
    link.is_quota_hard || link.pace
}

pub(super) fn mask(config: &Config) -> Mask {
    Mask(config.kernel().mark_mask)
}

impl Marks {
    /// Gives each link the mark that it has in the kernel, or else one that no connection can have.
    pub fn allot(config: &Config, routing: &Routing) -> Result<Self> {
        let first = config.kernel().first_table;
        let most = mask(config).most();
        let ours = routing.routes.iter().filter(|route| route.is_ours);
        let ours = ours
            .filter_map(|route| Some((route.table.checked_sub(first)? + 1, route)))
            .filter(|&(mark, _)| mark <= most);
        let mut taken: HashSet<u32> = ours.clone().map(|(mark, _)| mark).collect();
        let mut marks = vec![0; config.links().len()];
        for (id, link) in config.links_in_use() {
            let mut own = ours.clone().filter(|(_, route)| route.metric == identity(link));
            let known = own.find(|(mark, _)| !marks.contains(mark));
            marks[id.index()] = known.map(|(mark, _)| mark).or_else(|| (1..=most).find(|&mark| taken.insert(mark))).with_context(|| {
                format!("`mark_mask` has no mark left for the link {}, as links that are being removed still have theirs; remove those first", link.name)
            })?;
        }
        Ok(Self(marks))
    }
}

pub(super) fn has_address(interface: &Interface, family: Family) -> bool {
    addresses(interface).any(|address| Family::of(address) == family)
}

/// Its addresses that the world can answer. A DHCP client without a lease may give it one that is link-local,
/// and call that global.
pub(super) fn addresses(interface: &Interface) -> impl Iterator<Item = IpAddr> {
    let global = interface.addresses.iter().filter(|one| one.global).map(|one| one.own);
    global.filter(|own| !matches!(own, IpAddr::V4(own) if own.is_link_local()))
}

/// That of a link's interface, or Ethernet's while there is none.
pub(super) fn mtu(link: &Link, host: &Host) -> u64 {
    host.named(&link.interface).map_or(1500, |interface| interface.mtu as u64)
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
    let defaults =
        routing.routes.iter().filter(|route| route.table == MAIN || (route.is_ours && is_ipv4));
    let defaults =
        defaults.filter(|own| own.is_default_of(family) && own.interface == Some(interface.index));
    let best = defaults.min_by_key(|route| (route.is_ours, route.metric));
    let route = Route {
        metric: METRIC,
        interface: Some(interface.index),
        via: best.and_then(|best| best.via),
        source: best
            .and_then(|best| best.source)
            .filter(|&own| addresses(interface).any(|one| one == own)),
        details: best.map(|best| best.details.clone()).unwrap_or_default(),
        ..Route::new(0, family.everything())
    };
    if !link.via.is_empty() {
        let via = *link.via.iter().find(|via| via.is_ipv4() == is_ipv4)?;
        return is_on_link(interface, routing, via).then_some(Route { via: Some(via), ..route });
    }
    let needs_no_hop =
        interface.mac.is_none() && (has_address || (!is_ipv4 && !link.ipv6_sources.is_empty()));
    (best.is_some() || needs_no_hop).then_some(route)
}

impl<'a> Layout<'a> {
    /// The links in use, with their marks.
    pub fn links(self) -> impl Iterator<Item = (LinkId, &'a Link, u32)> + Clone {
        let links = self.config.links_in_use().into_iter();
        links.map(|(id, link)| (id, link, self.marks.0[id.index()]))
    }

    pub fn lasting_state(self, link: LinkId) -> LinkState {
        self.standing.states.get(link.index()).copied().unwrap_or(LinkState::Up)
    }

    /// Whether there is a link that some connection may not have.
    pub fn has_limits(self) -> bool {
        let is_limited = |(id, link, _): (LinkId, &Link, u32)| {
            has_quota(link) || link.standby || self.lasting_state(id) != LinkState::Up
        };
        let links = self.links().count();
        let lacks_one = |route: &config::Route| !route.to.is_empty() && route.links.len() < links;
        self.links().any(is_limited) || self.config.routes().iter().any(lacks_one)
    }

    pub fn table(self, mark: u32) -> u32 {
        self.config.kernel().first_table + mark - 1
    }

    /// A mark as the kernel has it, and its mask.
    pub fn bits(self, mark: u32) -> (u32, u32) {
        (mask(self.config).place(mark), mask(self.config).0)
    }

    pub fn link_on(self, host: &Host, interface: u32) -> Option<LinkId> {
        let is_on =
            |link: &Link| host.named(&link.interface).is_some_and(|own| own.index == interface);
        self.links().find(|(_, link, _)| is_on(link)).map(|(id, ..)| id)
    }

    /// The link of the host's default route.
    pub fn usual(self, host: &Host, routing: &Routing, family: Family) -> Option<LinkId> {
        self.link_on(host, routing.default_route(family)?.interface?)
    }

    /// Whether the host's best default route is by no link, as with a VPN or its kill switch.
    pub fn stands_aside(self, host: &Host, routing: &Routing, family: Family) -> bool {
        routing
            .default_route(family)
            .is_some_and(|best| best.interface.and_then(|own| self.link_on(host, own)).is_none())
    }

    /// The host's routes that are no default, and its subnets, which a crowded interface's routes leave out.
    pub fn ways(self, host: &Host, routing: &Routing) -> BTreeMap<IpNet, Way> {
        let mut ways: BTreeMap<IpNet, Way> = BTreeMap::new();
        let mut routes: Vec<&Route> = routing.main().filter(|route| !route.is_default()).collect();
        routes.sort_by_key(|route| route.metric);
        for route in routes {
            let interface = route.interface.and_then(|index| host.numbered(index));
            let link = interface.and_then(|own| self.link_on(host, own.index));
            let is_subnet = route.via.is_none()
                && interface.is_some_and(|own| {
                    own.mac.is_some() || own.addresses.iter().any(|one| one.subnet == route.to)
                });
            let best = ways.entry(route.to).or_insert(Way {
                link,
                interface: route.interface,
                is_subnet,
                has_detour: !is_subnet,
            });
            // Two modems of one make have the same subnet.
            let is_link_local =
                matches!(route.to, IpNet::V6(to) if to.addr().is_unicast_link_local());
            best.has_detour |= link.is_some() && link != best.link && !is_link_local;
        }
        for interface in &host.interfaces {
            let way = Way {
                link: self.link_on(host, interface.index),
                interface: Some(interface.index),
                is_subnet: true,
                has_detour: false,
            };
            let subnets =
                interface.addresses.iter().filter(|one| one.global && one.subnet.prefix_len() > 0);
            subnets.for_each(|one| _ = ways.entry(one.subnet).or_insert(way));
        }
        ways
    }

    /// Whether a connection breaks when it changes its link, as its address changes or is not carried there.
    pub fn breaks_on_moving(self) -> bool {
        self.links().any(|(_, link, _)| link.nat || !link.ipv6_sources.is_empty())
    }

    /// If a link may have an allowance in a family, the destinations that it does not hold for: those of the routes
    /// on which a free token of this link is not all that it takes. A fixed budget is exact, and so is never lent.
    pub fn allows_all_but(self, id: LinkId, family: Family) -> Option<Vec<IpNet>> {
        let link = self.config.link(id);
        let is_plain = |route: &&config::Route| {
            route.links.first() == Some(&id)
                && route.conditions.is_none()
                && route.key == FlowKey::Flow
                && route.policy.uses_tokens()
        };
        let [plain, others] = [true, false].map(|wanted| {
            let routes = self.config.routes().iter().filter(|route| is_plain(route) == wanted);
            let prefixes = routes.flat_map(|route| route.to.iter().copied());
            prefixes.filter(|to| Family::of(to.addr()) == family).collect::<Vec<IpNet>>()
        });
        let is_allowed = link.tokens.is_none()
            && link.carries(family.join(0))
            && (family == Family::V4 || link.ipv6_sources.is_empty())
            && !plain.is_empty()
            && !IpNet::aggregate(&others).contains(&family.everything());
        is_allowed.then_some(others)
    }

    /// The family that sapor has no say in, if there is one.
    pub fn ignored(self) -> Option<Family> {
        let names_sources = self.links().any(|(_, link, _)| !link.ipv6_sources.is_empty());
        let has_say = |family: Family| {
            self.config.is_routed(family) || (family == Family::V6 && names_sources)
        };
        Family::BOTH.into_iter().find(|&family| !has_say(family))
    }

    pub fn uplinks(self, host: &Host, routing: &Routing) -> Vec<Uplink> {
        let uplink = |(link, &mark): (&Link, &u32)| {
            let interface = host.named(&link.interface);
            let ways =
                Family::BOTH.map(|family| Some(way_out(link, interface?, routing, family)?.via));
            Uplink {
                interface: interface.filter(|own| own.running).map(|own| own.index),
                hops: ways.into_iter().flatten().flatten().collect(),
                addresses: interface.into_iter().flat_map(addresses).collect(),
                reach: Reachability {
                    families: ways.map(|way| way.is_some()),
                    translates: interface.is_some_and(|own| has_address(own, Family::V6)),
                },
                mark: self.bits(mark).0,
                is_resolved: [false; 2],
            }
        };
        self.config.links().iter().zip(&self.marks.0).map(uplink).collect()
    }

    /// The routes that should be in the links' tables. Each throws for the host's routes that it cannot stand in for.
    pub fn routes(self, host: &Host, routing: &Routing, family: Family) -> Vec<Route> {
        let stands_aside = self.stands_aside(host, routing, family);
        let mut ways = self.ways(host, routing);
        ways.retain(|to, _| Family::of(to.addr()) == family);
        let mut routes = Vec::new();
        for (id, link, mark) in self.links() {
            let table = self.table(mark);
            routes.push(Route { metric: identity(link), ..Route::new(table, family.everything()) });
            let interface = host.named(&link.interface);
            let Some(default) = interface.and_then(|own| way_out(link, own, routing, family))
            else {
                continue;
            };
            routes.extend(ways.iter().map(|(&to, way)| match way.link {
                Some(other) if other != id && way.has_detour => {
                    Route { table, to, ..default.clone() }
                }
                _ => Route { metric: METRIC, ..Route::new(table, to) },
            }));
            routes.push(Route {
                table,
                metric: if stands_aside { SET_ASIDE } else { METRIC },
                ..default
            });
        }
        routes
    }
}
