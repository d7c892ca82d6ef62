//! A configuration on a host: each link's mark and interface, and where each address is. A layout never changes;
//! another takes its place.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ahash::HashMap;
use ipnet::IpNet;

use super::mask::Mask;
use crate::config::{Config, FlowKey, LinkId, Mark, Route};
use crate::controller::Uplink;
use crate::engine::{Interfaces, LinkState};
use crate::prefix::PrefixMap;
use crate::wire::{Family, Flow, protocol};

const MAX_OUTERMOST: usize = 32;

/// What the gateway is told of its host.
#[derive(Clone, Default)]
pub struct Site {
    /// Each interface's number and name.
    pub interfaces: Vec<(u32, String)>,
    /// The addresses that are the host's own, or a group's.
    pub own: Vec<IpNet>,
    /// Its subnets, and its other routes that are no default.
    pub routes: BTreeMap<IpNet, HostRoute>,
    /// For each family, the link of its default route, and whether that has several next hops.
    pub usual: [Option<LinkId>; 2],
    pub is_multipath: [bool; 2],
    /// Its probes by TCP come from this port and those above.
    pub first_probe_port: u16,
}

/// Where one of the host's routes leads.
#[derive(Clone, Copy, Debug, Default)]
pub struct HostRoute {
    /// None for an interface that is no link's, or for nowhere.
    pub link: Option<LinkId>,
    pub interface: Option<u32>,
    pub is_subnet: bool,
    /// Whether another link may lead to the same place.
    pub has_detour: bool,
    /// Whether it has next hops by other links too, and so chooses none.
    pub is_multipath: bool,
}

/// What the kernel keeps of the controller's findings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    /// Each link's state, leaving aside whether it works.
    pub states: Vec<LinkState>,
    /// The destinations for which the host's own connections take a link in the place of its default route's.
    pub instead: Vec<(IpNet, LinkId)>,
}

/// A link that is in use, and has its interface to itself.
#[derive(Clone)]
pub struct Exit {
    pub link: LinkId,
    pub mark: u32,
    pub interface: String,
    /// The interface's number, while there is one.
    pub index: Option<u32>,
    pub mtu: u64,
    /// Whether it may route the packet that it wraps another in by that one's mark.
    pub is_tunnel: bool,
    pub uplink: Uplink,
    pub nat: bool,
    pub ipv6_sources: Vec<IpNet>,
    pub is_capped: bool,
    pub is_quota_hard: bool,
    /// For each family in which it may have an allowance, the destinations that are asked about all the same.
    pub allows_all_but: [Option<Vec<IpNet>>; 2],
}

impl Exit {
    /// One by Ethernet.
    pub fn new(config: &Config, id: LinkId, mark: u32, uplink: Uplink) -> Self {
        let link = config.link(id);
        Self {
            link: id,
            mark,
            interface: link.interface.clone(),
            index: uplink.interface,
            mtu: 1500,
            is_tunnel: false,
            uplink,
            nat: link.nat,
            ipv6_sources: link.ipv6_sources.clone(),
            is_capped: link.is_capped(),
            is_quota_hard: link.is_quota_hard,
            allows_all_but: Family::BOTH.map(|family| allows_all_but(config, id, family)),
        }
    }

    pub fn addresses_of(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        self.uplink.addresses.iter().copied().filter(move |&own| Family::of(own) == family)
    }
}

/// An allowance does not hold for the routes on which a free token of its link is not all that it takes. A fixed
/// budget is exact, and so has none.
fn allows_all_but(config: &Config, id: LinkId, family: Family) -> Option<Vec<IpNet>> {
    let link = config.link(id);
    let is_plain = |route: &&Route| {
        route.default_links() == [id]
            && route.conditions.is_none()
            && !route.has_tolerances()
            && !route.overflowed
            && route.key == FlowKey::Flow
            && route.policy.uses_tokens()
    };
    let [plain, others] = [true, false].map(|wanted| {
        let routes = config.routes().iter().filter(|route| is_plain(route) == wanted);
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

/// Where an address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It is the host's own, or a group's.
    Here,
    /// On a route of the kernel's by an interface that is no link's.
    Inside,
    /// On one of sapor's routes. The host would take the `usual` link, and with `is_chosen` has a route that
    /// says so and is as long as sapor's.
    Routed { usual: Option<LinkId>, is_chosen: bool },
    /// On a link's own network, such as a modem's page.
    Near,
    /// On no route of sapor's. The host would take the `usual` link.
    Unrouted { usual: Option<LinkId> },
}

pub struct Layout {
    pub config: Arc<Config>,
    pub exits: Vec<Exit>,
    pub site: Site,
    pub standing: Standing,
    pub mask: Mask,
    /// Whether a connection breaks when it changes its link, as its address changes or is not carried there.
    pub breaks_on_moving: bool,
    /// Whether there is a link that some connection may not have.
    pub has_limits: bool,
    /// For each family, whether any route of the host's has next hops by several links.
    pub has_multipath: [bool; 2],
    /// Whether any rule has a `domain`, a `mac`, and a say in the host's own connections.
    pub has_domains: bool,
    pub has_macs: bool,
    pub has_own_rules: bool,
    /// Those that the rules name.
    pub marks: Vec<Mark>,
    /// The family that sapor has no say in, if there is one. It is neither translated nor refused.
    pub ignored: Option<Family>,
    /// The prefixes of the routes that are in no other's, unless there are too many to have a routing rule each.
    pub(super) outermost: Vec<IpNet>,
    /// For each interface, what rules know it as, and whether its connections are offered to the links.
    entries: HashMap<u32, (u16, bool)>,
    /// The services that the links are probed at, but for pings.
    probed: Vec<(u8, SocketAddr)>,
    own: PrefixMap<()>,
    /// The host's routes and sapor's, each with the length of its prefix.
    host_routes: PrefixMap<(u8, HostRoute)>,
    routed: PrefixMap<u8>,
    ruled: PrefixMap<u8>,
}

impl Layout {
    pub fn new(config: Arc<Config>, exits: Vec<Exit>, site: Site, standing: Standing) -> Self {
        let links = exits.iter().map(|exit| config.link(exit.link));
        let classes = Interfaces::of(&config);
        let entry = |name: &str| (classes.class_of(name), config.forwarder().lists(name));
        let probed = links.clone().filter_map(|link| link.probe.as_ref()).filter_map(|probe| {
            let (protocol, port) = probe.method.service()?;
            Some(probe.to.iter().map(move |&to| (protocol, SocketAddr::new(to, port))))
        });
        let host_routes = site.routes.iter().map(|(&to, &route)| (to, (to.prefix_len(), route)));
        let ruled = config.rules().into_iter().flat_map(|(_, route)| &route.to);
        let mut outermost: Vec<IpNet> = config.prefixes().map(|(to, _)| to).collect();
        outermost.sort_by_key(|to| (to.addr(), to.prefix_len()));
        outermost.dedup_by(|next, kept| kept.contains(&*next));
        let names_sources = links.clone().any(|link| !link.ipv6_sources.is_empty());
        let has_say = |own: Family| config.is_routed(own) || (own == Family::V6 && names_sources);
        let is_limited = |exit: &Exit| {
            let state = standing.state_of(exit.link);
            exit.is_capped || config.link(exit.link).standby || state != LinkState::Up
        };
        let lacks_one = |route: &Route| !route.to.is_empty() && route.links.len() < exits.len();
        let has_multipath = |family: Family| {
            let mut shared = site.routes.iter().filter(|(_, own)| own.is_multipath);
            site.is_multipath[family as usize]
                || shared.any(|(to, _)| Family::of(to.addr()) == family)
        };
        let has_domains = config.domains().next().is_some();
        let has_macs = config.conditions().any(|own| !own.macs.is_empty());
        let has_own_rules = config.conditions().any(|own| own.is_for_own());
        Self {
            mask: Mask(config.kernel().mark_mask),
            breaks_on_moving: names_sources || exits.iter().any(|exit| exit.nat),
            has_limits: exits.iter().any(is_limited) || config.routes().iter().any(lacks_one),
            has_multipath: Family::BOTH.map(has_multipath),
            has_domains,
            has_macs,
            has_own_rules,
            marks: config.conditions().flat_map(|own| own.marks.clone()).collect(),
            ignored: Family::BOTH.into_iter().find(|&family| !has_say(family)),
            outermost: if outermost.len() > MAX_OUTERMOST { Vec::new() } else { outermost },
            entries: site.interfaces.iter().map(|(index, name)| (*index, entry(name))).collect(),
            probed: probed.flatten().collect(),
            own: PrefixMap::new(site.own.iter().map(|&prefix| (prefix, ()))),
            host_routes: PrefixMap::new(host_routes),
            routed: PrefixMap::new(config.prefixes().map(|(to, _)| (to, to.prefix_len()))),
            ruled: PrefixMap::new(ruled.map(|&to| (to, to.prefix_len()))),
            config,
            exits,
            site,
            standing,
        }
    }

    pub fn exit(&self, is_it: impl Fn(&Exit) -> bool) -> Option<&Exit> {
        self.exits.iter().find(|exit| is_it(exit))
    }

    pub fn exit_of(&self, link: LinkId) -> Option<&Exit> {
        self.exit(|exit| exit.link == link)
    }

    /// The link of a packet's or a connection's whole mark.
    pub fn marked(&self, bits: u32) -> Option<&Exit> {
        self.exit(|exit| exit.mark == self.mask.read(bits))
    }

    /// For each link of the configuration.
    pub fn uplinks(&self) -> Vec<Uplink> {
        let exits = self.config.numbered_links().map(|(link, _)| self.exit_of(link));
        exits.map(|exit| exit.map(|exit| exit.uplink.clone()).unwrap_or_default()).collect()
    }

    /// The routing table of a mark.
    pub fn table(&self, mark: u32) -> u32 {
        self.config.kernel().first_table + mark - 1
    }

    /// A mark as the kernel has it, and its mask.
    pub fn bits(&self, mark: u32) -> (u32, u32) {
        (self.mask.place(mark), self.mask.0)
    }

    /// The link of the host's default route.
    pub fn usual(&self, family: Family) -> Option<LinkId> {
        self.site.usual[family as usize]
    }

    pub fn place(&self, address: IpAddr) -> Place {
        // No other provider leads to a modem's own page.
        let is_private = matches!(address, IpAddr::V4(address) if address.is_private());
        let (family, address) = Family::split(address);
        let plain = self.routed.get(family, address);
        match (self.host_routes.get(family, address), plain.max(self.ruled.get(family, address))) {
            _ if self.own.get(family, address).is_some() => Place::Here,
            (Some((_, HostRoute { link: None, .. })), _) => Place::Inside,
            (None, Some(_)) => Place::Routed { usual: self.usual(family), is_chosen: false },
            (Some((length, route)), Some(ours))
                if route.has_detour && !route.is_subnet && (ours > length || !is_private) =>
            {
                Place::Routed {
                    usual: route.link,
                    is_chosen: plain <= Some(length) && !route.is_multipath,
                }
            }
            (None, None) => Place::Unrouted { usual: self.usual(family) },
            (Some((_, route)), None) if !route.is_subnet && !is_private => {
                Place::Unrouted { usual: route.link }
            }
            _ => Place::Near,
        }
    }

    /// The host's route to an address, unless that is the default one.
    pub(super) fn host_route(&self, address: IpAddr) -> Option<HostRoute> {
        let (family, address) = Family::split(address);
        self.host_routes.get(family, address).map(|(_, route)| route)
    }

    /// The link whose address a socket of the host's is given for a destination, if it has chosen none.
    pub(super) fn link_for_unbound(&self, to: IpAddr) -> Option<LinkId> {
        let instead = self.standing.instead.iter().find(|(own, _)| own.contains(&to));
        let by_default = instead.map(|&(_, link)| link).or(self.usual(Family::of(to)));
        self.host_route(to).map_or(by_default, |route| route.link)
    }

    /// What rules know an interface as, and whether its connections are offered to the links.
    pub fn entry(&self, interface: Option<u32>) -> (u16, bool) {
        interface.and_then(|own| self.entries.get(&own).copied()).unwrap_or_default()
    }

    /// Whether a flow of the host's looks like one of its probes.
    pub(super) fn is_probe(&self, flow: &Flow) -> bool {
        matches!(flow.protocol, protocol::ICMP | protocol::ICMPV6)
            || (flow.protocol == protocol::TCP && flow.ports[0] >= self.site.first_probe_port)
            || self.probed.contains(&(flow.protocol, flow.destination()))
    }
}

impl Standing {
    pub(super) fn state_of(&self, link: LinkId) -> LinkState {
        self.states.get(link.index()).copied().unwrap_or(LinkState::Up)
    }
}
