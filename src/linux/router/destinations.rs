//! Where each destination leads, by the configuration's routes and the host's together.
//!
//! The host's routes come first, but for those by a link that only say "upstream": there the configuration chooses the
//! link. It is all worked out beforehand, into one map. Only a destination whose way depends on more, as under a rule
//! by source, is looked up again for each packet.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashMap;
use ipnet::IpNet;
use sapor_core::config::{Config, LinkId};
use sapor_core::prefix::PrefixMap;
use sapor_core::wire::{Family, Flow, Mac};

use crate::host::routing::{Answer, Facts, Fib, Query};
use crate::host::{Host, Interface};
use crate::io::Port;

/// A next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub port: Port,
    pub family: Family,
    pub address: u128,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Destination {
    #[default]
    NoRoute,
    /// The kernel's business.
    Kernel,
    /// On a subnet of this port.
    Connected(u16),
    /// Beyond the gateway of this number.
    Gateway(u16),
    /// On a configured route.
    Routed,
    /// The host would refuse it, or send it where sapor cannot.
    Refused,
    Blackhole,
    /// It depends on the packet.
    Conditional,
}

/// Why a new flow would not be offered to the engine.
pub enum Bypass {
    /// It is for the host, or for a network that the host reaches without a link's help.
    Local,
    /// The host's own routes have it, and send it by this link.
    HostRoute(Option<LinkId>),
}

/// What the host says of the way of forwarded packets.
#[derive(Clone, Default)]
pub struct HostRoutes {
    /// Its rules and routes.
    pub fib: Arc<Fib>,
    /// The links that its routes may not use at the moment.
    pub closed: Vec<(LinkId, Family)>,
}

/// A port, with what the packet path needs of its interface at hand.
#[derive(Clone)]
pub(super) struct PortView {
    pub mac: Mac,
    pub mtu: usize,
    pub running: bool,
    pub is_software: bool,
    /// What rules know it as.
    pub class: u16,
    pub interface: Interface,
    /// The link that all of this port's traffic belongs to, if nothing else uses the port.
    pub sole_link: Option<LinkId>,
    /// Whether any link uses it.
    pub has_links: bool,
}

/// What the configuration and the ports' subnets alone make of a destination, and the length of that prefix.
type Own = (Destination, u8);

pub struct Destinations {
    map: PrefixMap<Destination>,
    own: PrefixMap<Own>,
    host: HostRoutes,
    ports: Vec<PortView>,
    links: Vec<(LinkId, Hop)>,
    /// Each rule's destinations and links.
    rules: Vec<(Vec<IpNet>, Vec<LinkId>)>,
    gateways: Vec<Hop>,
    numbers: HashMap<Hop, u16>,
}

impl Destinations {
    pub(super) fn new(
        config: &Config,
        host: &Host,
        routes: &HostRoutes,
        ports: Vec<PortView>,
        links: Vec<(LinkId, Hop)>,
    ) -> Self {
        let own = own_prefixes(config, &ports, &host.kept);
        let rules =
            config.rules().into_iter().map(|(_, rule)| (rule.to.clone(), rule.links.clone()));
        let mut this = Self {
            map: PrefixMap::new([]),
            own: PrefixMap::new(own.iter().map(|&(to, way)| (to, (way, to.prefix_len())))),
            host: routes.clone(),
            ports,
            links,
            rules: rules.collect(),
            gateways: Vec::new(),
            numbers: HashMap::default(),
        };
        for answer in routes.fib.answers() {
            if let Some(hop) = this.gateway_of(answer)
                && let Ok(number) = u16::try_from(this.gateways.len())
                && *this.numbers.entry(hop).or_insert(number) == number
            {
                this.gateways.push(hop);
            }
        }
        Self { map: this.flatten(own), ..this }
    }

    /// A prefix is in the map only if it leads elsewhere than the one around it, so the host's routes cost a look-up
    /// nothing unless they make a difference.
    fn flatten(&self, own: Vec<(IpNet, Destination)>) -> PrefixMap<Destination> {
        let everything = Family::BOTH.map(Family::everything);
        let others = self.host.fib.prefixes().chain(everything).map(|to| (to, None));
        let mut all: Vec<_> =
            others.chain(own.into_iter().map(|(to, way)| (to, Some(way)))).collect();
        all.sort_by_key(|&(to, _)| (to.network(), to.prefix_len()));
        let mut around: Vec<(IpNet, Own, Destination)> = Vec::new();
        let mut differing = Vec::new();
        for alike in all.chunk_by(|one, other| one.0 == other.0) {
            let (to, way) = alike[alike.len() - 1];
            while around.pop_if(|(outer, ..)| !outer.contains(&to)).is_some() {}
            let (outer_own, outer) =
                around.last().map(|&(_, own, way)| (own, way)).unwrap_or_default();
            let own = way.map_or(outer_own, |way| (way, to.prefix_len()));
            let (way, is_sure) = self.decide(&Query { to, facts: None }, own);
            let way = if is_sure { way } else { Destination::Conditional };
            differing.extend((way != outer).then_some((to, way)));
            around.push((to, own, way));
        }
        PrefixMap::new(differing)
    }

    #[inline]
    pub(super) fn get(&self, family: Family, address: u128) -> Destination {
        self.map.get(family, address).unwrap_or_default()
    }

    /// The way of a flow that came by a port. It is never conditional.
    #[inline]
    pub(super) fn of(&self, flow: &Flow, port: Port, dscp: u8) -> Destination {
        match self.get(flow.family, flow.destination) {
            Destination::Conditional => self.resolve(flow, self.ports[port].interface.index, dscp),
            destination => destination,
        }
    }

    #[cold]
    fn resolve(&self, flow: &Flow, interface: u32, dscp: u8) -> Destination {
        let Flow { protocol, ports, family, destination, .. } = *flow;
        let facts = Facts { source: flow.source().ip(), interface, dscp, protocol, ports };
        let query = Query { to: flow.destination().ip().into(), facts: Some(facts) };
        self.decide(&query, self.own.get(family, destination).unwrap_or_default()).0
    }

    /// What keeps from the engine a flow that comes by the interface of this number, if anything does.
    pub fn bypass(&self, flow: &Flow, interface: u32) -> Option<Bypass> {
        match self.resolve(flow, interface, 0) {
            Destination::Kernel | Destination::Connected(_) => Some(Bypass::Local),
            Destination::Routed | Destination::NoRoute => None,
            way => {
                Some(Bypass::HostRoute(self.hop_to(way, flow).and_then(|hop| self.link_by(hop))))
            }
        }
    }

    /// Whether an address is reached without a link.
    pub fn is_inside(&self, address: IpAddr) -> bool {
        Flow::new(0, (address, 0).into(), (address, 0).into()).is_some_and(|flow| {
            let way = match self.get(flow.family, flow.destination) {
                Destination::Conditional => self.resolve(&flow, 0, 0),
                way => way,
            };
            self.hop_to(way, &flow).is_some_and(|hop| self.link_by(hop).is_none())
        })
    }

    /// Whether the host keeps a configured prefix from the links, but for any longer ones inside it.
    pub fn refuses(&self, to: IpNet) -> bool {
        let own = (Destination::Routed, to.prefix_len());
        let decision = self.decide(&Query { to, facts: None }, own);
        matches!(decision, (Destination::Refused | Destination::Blackhole, true))
    }

    /// The next hop of a flow that needs no link chosen.
    #[inline]
    pub(super) fn hop_to(&self, destination: Destination, flow: &Flow) -> Option<Hop> {
        match destination {
            Destination::Connected(port) => {
                Some(Hop { port: port.into(), family: flow.family, address: flow.destination })
            }
            Destination::Gateway(number) => Some(self.gateways[usize::from(number)]),
            _ => None,
        }
    }

    /// The link that a packet loads which goes to a next hop without having been routed to any.
    #[inline]
    pub(super) fn link_by(&self, hop: Hop) -> Option<LinkId> {
        let port = Some(&self.ports[hop.port]).filter(|port| port.has_links)?;
        port.sole_link.or_else(|| self.links.iter().find(|own| own.1 == hop).map(|&(link, _)| link))
    }

    /// Whether any route of the host's could be followed by a link, so that [`HostRoutes::closed`] matters.
    pub fn may_use_links(&self) -> bool {
        self.host.fib.answers().any(|answer| {
            matches!(answer, Answer::Route { to, .. } if to.prefix_len() > 1 && !self.is_subnet(to))
                && self.link_of(answer).is_some()
        })
    }

    /// The way of some packets, and whether they all have it. If they do not, a refusal comes first.
    fn decide(&self, query: &Query, own: Own) -> (Destination, bool) {
        if own.0 == Destination::Kernel {
            return (Destination::Kernel, true);
        }
        let (mut chosen, mut is_sure) = (None, true);
        self.host.fib.look_up(query, |answer| {
            let way = self.follow(answer, query.to, own).unwrap_or(own.0);
            is_sure &= *chosen.get_or_insert(way) == way;
            if matches!(way, Destination::Refused | Destination::Blackhole) {
                chosen = Some(way);
            }
        });
        (chosen.unwrap_or(own.0), is_sure)
    }

    /// Where the host's answer for some `destinations` leads, unless it leaves them to the configuration.
    fn follow(
        &self,
        answer: Answer,
        destinations: IpNet,
        (own, own_length): Own,
    ) -> Option<Destination> {
        let (to, interface, via) = match answer {
            Answer::None => return None,
            Answer::Blackhole => return Some(Destination::Blackhole),
            Answer::Other => return Some(Destination::Refused),
            Answer::Route { to, interface, via } => (to, interface, via),
        };
        let port = self.port_of(interface);
        // A second card on the LAN's subnet leads to the same stations.
        let is_on_lan = matches!(own, Destination::Connected(port) if self.ports[usize::from(port)].sole_link.is_none());
        if via.is_none() && self.is_subnet(to) && (port.is_some() || is_on_lan) {
            return None;
        }
        if let Some(link) = self.link_of(answer) {
            let forbids = |(ruled, links): &(Vec<IpNet>, Vec<LinkId>)| {
                !links.contains(&link) && ruled.iter().any(|own| own.contains(&destinations))
            };
            if to.prefix_len() <= own_length.max(1)
                || self.host.closed.contains(&(link, Family::of(to.addr())))
                || self.rules.iter().any(forbids)
            {
                return None;
            }
        }
        let number = self.gateway_of(answer).and_then(|hop| self.numbers.get(&hop).copied());
        let way = match via {
            None => port.map(|port| Destination::Connected(port as u16)),
            Some(_) => number.map(Destination::Gateway),
        };
        Some(way.unwrap_or(Destination::Refused))
    }

    fn port_of(&self, interface: u32) -> Option<Port> {
        self.ports.iter().position(|port| port.interface.index == interface)
    }

    fn is_subnet(&self, prefix: IpNet) -> bool {
        self.ports.iter().flat_map(|port| &port.interface.addresses).any(|own| own.subnet == prefix)
    }

    /// A route's gateway, if it is on a port and of the route's family.
    fn gateway_of(&self, answer: Answer) -> Option<Hop> {
        let Answer::Route { to, interface, via } = answer else { return None };
        let via = via.filter(|via| via.is_ipv4() == to.addr().is_ipv4())?;
        let (family, address) = Family::split(via);
        Some(Hop { port: self.port_of(interface)?, family, address })
    }

    fn link_of(&self, answer: Answer) -> Option<LinkId> {
        let Answer::Route { interface, .. } = answer else { return None };
        let sole_link = self.ports[self.port_of(interface)?].sole_link;
        sole_link.or_else(|| self.link_by(self.gateway_of(answer)?))
    }
}

/// What the kernel keeps comes first, whatever its length; then the longest prefix wins, and of two
/// alike, the later: a connected subnet, on a running port if there is one. No rule takes anything from a connected subnet.
fn own_prefixes(config: &Config, ports: &[PortView], kept: &[IpNet]) -> Vec<(IpNet, Destination)> {
    let subnets = || ports.iter().flat_map(|port| &port.interface.addresses);
    let ruled = config.rules().into_iter().flat_map(|(_, route)| route.to.iter().copied());
    let ruled = ruled.filter(|to| !subnets().any(|address| address.subnet.contains(to)));
    let routed = config.prefixes().map(|(to, _)| to).chain(ruled);
    let mut own: Vec<_> = routed.map(|to| (to, Destination::Routed)).collect();
    let mut by_preference: Vec<(u16, &PortView)> = (0..).zip(ports).collect();
    by_preference.sort_by_key(|&(number, port)| (port.running, std::cmp::Reverse(number)));
    for (number, port) in by_preference {
        let way = Destination::Connected(number);
        own.extend(port.interface.addresses.iter().map(|address| (address.subnet, way)));
    }
    let wide: Vec<_> = kept.iter().filter(|to| to.prefix_len() < to.max_prefix_len()).collect();
    own.retain(|(prefix, _)| !wide.iter().any(|kept| kept.contains(prefix)));
    own.extend(kept.iter().map(|&prefix| (prefix, Destination::Kernel)));
    own
}
