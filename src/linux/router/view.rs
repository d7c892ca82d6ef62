//! The router's picture of the host, laid out for the packet path. It never changes: workers are
//! given a new one.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ahash::HashMap;
use sapor_core::config::{Config, LinkId};
use sapor_core::engine::{Interfaces, Origin};
use sapor_core::wire::{Family, Flow, Mac};

use super::destinations::{Destination, Destinations, Hop, HostRoutes, PortView};
use super::requests::Requests;
use crate::host::{Host, Interface, Neighbours};
use crate::io::Port;
use crate::io::offload::Exit;

/// Interfaces, addresses and routes.
pub struct Topology {
    pub destinations: Destinations,
    pub(super) ports: Vec<PortView>,
    /// For each link, its next hop in each family.
    pub(super) links: Vec<[Option<Hop>; 2]>,
    /// A bit for each link whose packets pay a meter.
    metered: u64,
    /// Every global address of the host, for a port that has none.
    own: Vec<IpAddr>,
}

impl Topology {
    /// The topology of a forwarder with these ports: each has its name in the configuration and, while
    /// it is open, its interface's number. One that is not open is down.
    pub fn new(
        config: &Config,
        host: &Host,
        routes: &HostRoutes,
        ports: &[(&str, Option<u32>)],
    ) -> Self {
        let port_of =
            |name: &str| ports.iter().position(|&(known, _)| known == name).unwrap_or_default();
        let links = config.links().iter().map(|link| {
            Family::BOTH.map(|wanted| {
                let via = link.via.iter().find(|&&via| Family::of(via) == wanted)?;
                let (family, address) = Family::split(*via);
                Some(Hop { port: port_of(&link.interface), family, address })
            })
        });
        let in_use = config.links_in_use();
        let named = Interfaces::of(config);
        let ports = ports.iter().map(|&(name, index)| {
            let interface =
                index.and_then(|index| host.numbered(index)).cloned().unwrap_or_default();
            let mut users = in_use.iter().filter(|(_, link)| link.interface == name);
            let listed = config.forwarder().interfaces.iter().any(|listed| listed == name);
            PortView {
                mac: interface.mac.unwrap_or_default(),
                mtu: interface.mtu,
                running: interface.running,
                class: named.class_of(name),
                is_software: interface.kind.is_some(),
                has_links: users.clone().next().is_some(),
                sole_link: users
                    .next()
                    .filter(|_| !listed && users.next().is_none())
                    .map(|&(id, _)| id),
                interface,
            }
        });
        let ports: Vec<PortView> = ports.collect();
        let all = host.interfaces.iter().flat_map(|interface| &interface.addresses);
        let links: Vec<_> = links.collect();
        let metered = config.numbered_links().filter(|(_, link)| link.is_capped());
        let hops = hops_of(&links).collect();
        Self {
            destinations: Destinations::new(config, host, routes, ports.clone(), hops),
            ports,
            links,
            metered: metered.map(|(link, _)| 1 << link.index()).sum(),
            own: all.filter(|address| address.global).map(|address| address.own).collect(),
        }
    }

    /// The next hops of every link.
    pub fn link_hops(&self) -> impl Iterator<Item = (LinkId, Hop)> {
        hops_of(&self.links)
    }

    #[inline]
    pub(super) fn is_capped(&self, link: LinkId) -> bool {
        self.metered >> (link.index() % 64) & 1 != 0
    }

    /// Whether a next hop is some link's.
    pub fn is_of_link(&self, hop: Hop) -> bool {
        self.link_hops().any(|(_, own)| own == hop)
    }

    /// That of a packet which came by a port.
    #[inline]
    pub fn origin(&self, port: Port, dscp: u8, sender: Mac) -> Origin {
        Origin::Wire { interface: self.ports[port].class, dscp, sender }
    }

    /// Whether a port is up and has a carrier.
    pub fn is_running(&self, port: Port) -> bool {
        self.ports[port].running
    }

    /// Each port's interface.
    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.ports.iter().map(|port| &port.interface)
    }

    /// A next hop as the kernel names it.
    pub fn name(&self, hop: Hop) -> (u32, IpAddr) {
        (self.ports[hop.port].interface.index, hop.family.join(hop.address))
    }

    /// The router's own address for speaking to `peer` through `port`: the one on the peer's subnet,
    /// or else the port's first, or else any.
    pub(super) fn own_address(&self, port: Port, peer: IpAddr) -> Option<IpAddr> {
        let any = || self.own.iter().copied().find(|own| own.is_ipv4() == peer.is_ipv4());
        self.ports[port].interface.address_for(peer).or_else(any)
    }
}

fn hops_of(links: &[[Option<Hop>; 2]]) -> impl Iterator<Item = (LinkId, Hop)> {
    let each = links.iter().zip((0..).map(LinkId::new));
    each.flat_map(|(hops, link)| hops.iter().flatten().map(move |&hop| (link, hop)))
}

pub(super) struct KnownHop {
    pub mac: Mac,
    stale: AtomicBool,
}

impl KnownHop {
    /// The first to use a neighbour that the kernel should check on asks for that.
    #[inline]
    pub fn note_use(&self, hop: Hop, requests: &Requests) {
        if self.stale.load(Relaxed) && self.stale.swap(false, Relaxed) {
            requests.push(hop);
        }
    }
}

/// A flow that a worker has forwarded, and that the kernel could carry.
#[derive(Clone, Copy, Debug)]
pub struct Crossing {
    pub flow: Flow,
    /// Those of its last packet.
    pub dscp: u8,
    pub sender: Mac,
    /// Where it arrives.
    pub port: Port,
    /// The link that it arrives by, if any.
    pub from: Option<LinkId>,
    /// The link that the engine chose, unless the flow needs none chosen.
    pub link: Option<LinkId>,
    /// Whether its sender leaves checksums for a card to finish.
    pub may_be_unfinished: bool,
}

/// The way that the router sends a flow's ordinary packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EgressPath {
    pub hop: Hop,
    /// How it is reached.
    pub exit: Exit,
    /// The link that the flow loads without having been routed to it.
    pub bypassed: Option<LinkId>,
}

/// A topology, and the neighbours that are known on it.
pub struct View {
    /// The part that changes seldom.
    pub topology: Arc<Topology>,
    neighbours: HashMap<Hop, Arc<KnownHop>>,
    /// Those of the links again, for each family, to spare most packets a hash.
    of_links: Vec<[Option<Arc<KnownHop>>; 2]>,
    /// Next hops of links that share their port, by which arriving traffic is told apart.
    sharing: Vec<(Port, Mac, LinkId)>,
}

impl View {
    /// Picks out the neighbours that are on the topology's ports.
    pub fn new(topology: Arc<Topology>, all: &Neighbours) -> Self {
        let on_port = all.0.iter().filter_map(|(&(index, address), neighbour)| {
            let port = topology.ports.iter().position(|port| port.interface.index == index)?;
            let (family, address) = Family::split(address);
            Some((
                Hop { port, family, address },
                Arc::new(KnownHop { mac: neighbour.mac, stale: neighbour.stale.into() }),
            ))
        });
        let neighbours: HashMap<Hop, Arc<KnownHop>> = on_port.collect();
        let of_link = |hops: &[Option<Hop>; 2]| hops.map(|hop| neighbours.get(&hop?).cloned());
        let of_links = topology.links.iter().map(of_link).collect();
        let sharing =
            topology.link_hops().filter(|(_, hop)| topology.ports[hop.port].sole_link.is_none());
        let sharing = sharing
            .filter_map(|(link, hop)| Some((hop.port, neighbours.get(&hop)?.mac, link)))
            .collect();
        Self { topology, neighbours, of_links, sharing }
    }

    #[inline]
    pub(super) fn neighbour(&self, hop: &Hop) -> Option<&KnownHop> {
        self.neighbours.get(hop).map(Arc::as_ref)
    }

    /// A link's next hop, and its neighbour if that is known.
    #[inline]
    pub(super) fn next_hop(
        &self,
        link: LinkId,
        family: Family,
    ) -> Option<(Hop, Option<&KnownHop>)> {
        let hop = self.topology.links[link.index()][family as usize]?;
        Some((hop, self.of_links[link.index()][family as usize].as_deref()))
    }

    /// Says that a neighbour has been sent packets that the router did not see.
    pub fn note_use(&self, hop: Hop, requests: &Requests) {
        self.neighbour(&hop).inspect(|neighbour| neighbour.note_use(hop, requests));
    }

    /// The way of a flow that a worker has forwarded, if it still would, and to a known neighbour.
    pub fn path(&self, crossing: &Crossing) -> Option<EgressPath> {
        let Crossing { flow, link, may_be_unfinished, .. } = crossing;
        let topology = &*self.topology;
        let Topology { destinations, ports, links, .. } = topology;
        let family = flow.family;
        let hop = match (destinations.of(flow, crossing.port, crossing.dscp), link) {
            (Destination::Routed, Some(link)) => links[link.index()][family as usize]?,
            (destination, None) => destinations.hop_to(destination, flow)?,
            _ => return None,
        };
        let port = &ports[hop.port];
        let next_hop = self.neighbour(&hop)?.mac;
        let bypassed = destinations.link_by(hop).filter(|_| link.is_none());
        let crossed = [crossing.from, link.or(bypassed)].into_iter().flatten();
        let mut meters = crossed.filter(|&link| topology.is_capped(link)).map(LinkId::index);
        let exit =
            Exit { port: hop.port, next_hop, needs_skb: *may_be_unfinished, meter: meters.next() };
        // The kernel pays only one meter.
        (port.running
            && meters.next().is_none()
            && destinations.get(family, flow.source) != Destination::Kernel)
            .then_some(EgressPath { hop, exit, bypassed })
    }

    /// Whether a path's next hop still has the address that it had.
    pub fn still_has(&self, path: &EgressPath) -> bool {
        self.neighbour(&path.hop).is_some_and(|neighbour| neighbour.mac == path.exit.next_hop)
    }

    /// Whether a station is a link's next hop, and not another on the same network.
    pub(super) fn is_next_hop(&self, link: LinkId, station: Mac) -> bool {
        self.of_links[link.index()].iter().flatten().any(|hop| hop.mac == station)
    }

    /// The link that a frame from the station `sender` arrived on.
    #[inline]
    pub(super) fn link_towards(&self, port: Port, sender: impl Fn() -> Mac) -> Option<LinkId> {
        self.topology.ports[port].sole_link.or_else(|| {
            self.sharing
                .iter()
                .find(|&&(on, mac, _)| on == port && mac == sender())
                .map(|&(.., link)| link)
        })
    }
}
