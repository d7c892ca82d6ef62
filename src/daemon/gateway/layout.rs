//! What should be in the kernel for a configuration: each link's mark, routing table and rules.
//!
//! A link's table ends in a route that throws, so that a table which has lost its other routes while sapor is
//! stopped leaves packets to the main one. That route's metric is a hash of the link's name and interface, by
//! which a later run gives the link the mark that its connections already have.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ahash::HashSet;
use anyhow::{Context, Result};

use crate::config::{Config, Link, LinkId};
use crate::controller::Uplink;
use crate::engine::live::Reachability;
use crate::host::routing::{MAIN, Route, Routing, Rule};
use crate::host::{Host, Interface, Netlink};
use crate::io::kernel::Mask;
use crate::io::kernel::ruleset::{Exit, Ruleset};
use crate::wire::Family;

/// The metric of the routes that lead somewhere: IPv6's default.
const METRIC: u32 = 1024;

/// For each link, its mark; or zero for one that is retired.
#[derive(Clone, Debug, Default)]
pub(super) struct Marks(pub Vec<u32>);

/// A configuration with its marks.
#[derive(Clone, Copy)]
pub(super) struct Layout<'a> {
    pub config: &'a Config,
    pub marks: &'a Marks,
}

fn identity(link: &Link) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(format!("{} {}", link.interface, link.name).as_bytes());
    // Above every other metric in its table, and short of the highest, which IPv6 keeps for itself.
    crc.sum() >> 2 | 1 << 31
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
fn addresses(interface: &Interface) -> impl Iterator<Item = IpAddr> {
    let global = interface.addresses.iter().filter(|one| one.global).map(|one| one.own);
    global.filter(|own| !matches!(own, IpAddr::V4(own) if own.is_link_local()))
}

pub(super) fn is_routed(config: &Config, family: Family) -> bool {
    config.prefixes().any(|(prefix, _)| Family::of(prefix.addr()) == family)
}

/// How a link reaches the world in one family, if it does: by a next hop, or with none.
fn way(
    link: &Link,
    interface: &Interface,
    routing: &Routing,
    family: Family,
) -> Option<Option<IpAddr>> {
    let is_ipv4 = family == Family::V4;
    let has_address = has_address(interface, family);
    // IPv6 can be routed by link-local addresses alone, but not translated.
    if !has_address && (is_ipv4 || (link.nat && link.ipv6_sources.is_empty())) {
        return None;
    } else if !link.via.is_empty() {
        return link.via.iter().find(|via| via.is_ipv4() == is_ipv4).map(|&via| Some(via));
    }
    // A DHCP client may remove a route before it adds the next, so in IPv4 sapor's own copy stands meanwhile.
    let defaults =
        routing.routes.iter().filter(|route| route.table == MAIN || (route.is_ours && is_ipv4));
    let defaults =
        defaults.filter(|own| own.is_default_of(family) && own.interface == Some(interface.index));
    let needs_no_hop =
        interface.mac.is_none() && (has_address || (!is_ipv4 && !link.ipv6_sources.is_empty()));
    let best = defaults.min_by_key(|route| (route.is_ours, route.metric));
    best.map(|route| route.via).or(needs_no_hop.then_some(None))
}

impl<'a> Layout<'a> {
    /// The links in use, with their marks.
    pub fn links(self) -> impl Iterator<Item = (LinkId, &'a Link, u32)> + Clone {
        let links = self.config.links_in_use().into_iter();
        links.map(|(id, link)| (id, link, self.marks.0[id.index()]))
    }

    pub fn table(self, mark: u32) -> u32 {
        self.config.kernel().first_table + mark - 1
    }

    /// A mark as the kernel has it, and its mask.
    pub fn bits(self, mark: u32) -> (u32, u32) {
        (mask(self.config).place(mark), mask(self.config).0)
    }

    /// The nftables table, for one that has the chains `present` so far.
    pub fn ruleset(self, host: &Host, present: &'a [String]) -> Ruleset<'a> {
        let exit = |(_, link, mark): (LinkId, &'a Link, u32)| {
            let interface = host.named(&link.interface);
            Exit {
                mark,
                interface: &link.interface,
                index: interface.map(|interface| interface.index),
                may_tunnel: !interface
                    .is_some_and(|own| own.is_veth() || (own.kind.is_none() && own.mac.is_some())),
                addresses: interface.into_iter().flat_map(addresses).collect(),
                nat: link.nat,
                ipv6_sources: &link.ipv6_sources,
            }
        };
        let inside = &self.config.forwarder().interfaces;
        let exits = self.links().map(exit).collect();
        let names_sources = self.links().any(|(_, link, _)| !link.ipv6_sources.is_empty());
        let has_say = |family: Family| {
            is_routed(self.config, family) || (family == Family::V6 && names_sources)
        };
        let ignored = Family::BOTH.into_iter().find(|&family| !has_say(family));
        Ruleset { mask: mask(self.config), inside, exits, ignored, present }
    }

    pub fn uplinks(self, host: &Host, routing: &Routing) -> Vec<Uplink> {
        let uplink = |(link, &mark): (&Link, &u32)| {
            let interface = host.named(&link.interface);
            let ways = Family::BOTH.map(|family| way(link, interface?, routing, family));
            Uplink {
                interface: interface.filter(|own| own.running).map(|own| own.index),
                hops: ways.into_iter().flatten().flatten().collect(),
                reach: Reachability {
                    families: ways.map(|way| way.is_some()),
                    translates: interface.is_some_and(|own| has_address(own, Family::V6)),
                },
                mark: self.bits(mark).0,
                is_resolved: false,
            }
        };
        self.config.links().iter().zip(&self.marks.0).map(uplink).collect()
    }

    /// The routes and rules that should be there.
    pub fn wanted(self, host: &Host, routing: &Routing) -> Routing {
        let mut wanted = Routing::default();
        let priority = self.config.kernel().rule_priority;
        let has_ipv6 = routing.rules.iter().any(|rule| rule.family == Family::V6);
        for family in Family::BOTH.into_iter().filter(|&family| family == Family::V4 || has_ipv6) {
            let rule = Rule::new(family, priority, MAIN);
            // The host's own packets leave by the link whose address they have, unless they have a route of their own.
            let local = Rule { is_local: true, ..rule };
            wanted.rules.push(Rule { priority: priority + 1, skips_default: true, ..local });
            for (_, link, mark) in self.links() {
                let table = self.table(mark);
                let end =
                    Route { metric: identity(link), ..Route::new(table, family.everything()) };
                wanted.routes.push(end);
                wanted.rules.push(Rule { table, mark: Some(self.bits(mark)), ..rule });
                let Some(interface) = host.named(&link.interface) else { continue };
                let own = addresses(interface).filter(|&address| Family::of(address) == family);
                let by_source = Rule { priority: priority + 2, table, ..local };
                wanted.rules.extend(own.map(|address| Rule { from: Some(address), ..by_source }));

                // The interface's subnets and other routes hold for its connections too.
                let route = Route { metric: METRIC, interface: Some(interface.index), ..end };
                let mut specific: Vec<&Route> =
                    routing.main().filter(|own| own.interface == route.interface).collect();
                specific.retain(|own| own.family() == family && !own.is_default());
                specific.sort_by_key(|own| std::cmp::Reverse(own.metric));
                let best: BTreeMap<_, _> =
                    specific.into_iter().map(|own| (own.to, own.via)).collect();
                wanted.routes.extend(best.into_iter().map(|(to, via)| Route { to, via, ..route }));
                let default = way(link, interface, routing, family);
                wanted.routes.extend(default.map(|via| Route { via, ..route }));
            }
        }
        wanted.rules.sort_by_key(|rule| rule.priority);
        wanted
    }
}

/// Adds what is `wanted` and not `present`. A route that the kernel refuses leaves its table's end in force.
pub(super) fn add(netlink: &Netlink, present: &Routing, wanted: &Routing) -> io::Result<()> {
    let known: HashSet<&Route> = present.routes.iter().collect();
    for route in wanted.routes.iter().filter(|route| !known.contains(route)) {
        match route.set(netlink) {
            // The interface is down or going, which the kernel is about to announce.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV)) => {}
            Err(error) if route.interface.is_some() => tracing::warn!(
                "the kernel refused a route to {} in table {}: {error}",
                route.to,
                route.table
            ),
            outcome => outcome?,
        }
    }
    for rule in wanted.rules.iter().filter(|rule| !present.rules.contains(rule)) {
        match rule.add(netlink) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// sapor's routes and rules that are `present` and not `wanted`.
pub(super) fn stale(present: &Routing, wanted: &Routing) -> Routing {
    let place = |route: &Route| (route.table, route.to, route.metric);
    let places: HashSet<_> = wanted.routes.iter().map(place).collect();
    let routes = present.routes.iter().filter(|own| own.is_ours && !places.contains(&place(own)));
    let rules = present.rules.iter().filter(|rule| rule.is_ours && !wanted.rules.contains(rule));
    Routing { routes: routes.copied().collect(), rules: rules.copied().collect() }
}

/// Removes routes and rules, and first the connections that those rules routed, unless another rule will.
pub(super) fn remove(
    netlink: &Netlink,
    stale: &Routing,
    wanted: &Routing,
    end_marked: impl FnMut((u32, u32)) -> io::Result<()>,
) -> io::Result<()> {
    let is_kept = |rule: &Rule| {
        wanted.rules.iter().any(|own| (own.mark, own.table) == (rule.mark, rule.table))
    };
    let marks: HashSet<(u32, u32)> =
        stale.rules.iter().filter(|rule| !is_kept(rule)).filter_map(|rule| rule.mark).collect();
    let is_valid = |&(value, mask): &(u32, u32)| value != 0 && value & !mask == 0;
    marks.into_iter().filter(is_valid).try_for_each(end_marked)?;
    stale.rules.iter().try_for_each(|rule| rule.remove(netlink))?;
    stale.routes.iter().try_for_each(|route| route.remove(netlink))
}
