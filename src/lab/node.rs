//! Sets up one namespace over netlink, as `ip` would.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourState};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use sapor_core::wire::Mac;
use sapor_linux::host::{Interface, Neighbours, Netlink};

use super::Namespace;

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;
/// The kernel reports a new carrier within a second, unless it is very busy.
const CARRIER_WITHIN: Duration = Duration::from_secs(10);

/// A machine in a lab.
pub struct Node {
    pub namespace: Namespace,
    netlink: Netlink,
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

impl Node {
    /// Readies an empty namespace as a host or as a router.
    pub fn new(namespace: Namespace, forwards: bool) -> Result<Self> {
        let node = Self { netlink: namespace.run(|| Ok(Netlink::open()?))?, namespace };
        let is_unused = |interface: &Interface| !interface.running && interface.mac.is_none();
        let empty = node.interfaces()?.iter().all(is_unused);
        ensure!(empty, "a lab can be built only in empty network namespaces");
        // A new namespace inherits the machine's IPv4 settings, so none is left to chance.
        let forwards = if forwards { "1" } else { "0" };
        node.set(&[
            ("ipv4/ip_forward", forwards),
            ("ipv4/conf/default/forwarding", forwards),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv6/conf/all/forwarding", forwards),
            ("ipv6/conf/all/disable_ipv6", "0"),
            ("ipv6/conf/default/accept_dad", "0"),
            ("ipv6/conf/default/router_solicitations", "0"),
        ])?;
        node.raise("lo")?;
        Ok(node)
    }

    /// Writes the namespace's own settings, named from `/proc/sys/net`.
    pub fn set(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.namespace.run(|| {
            settings.iter().try_for_each(|(name, value)| {
                std::fs::write(format!("/proc/sys/net/{name}"), value)
                    .with_context(|| format!("cannot set {name} in the lab"))
            })
        })
    }

    fn interfaces(&self) -> Result<Vec<Interface>> {
        Ok(Interface::read_all(&self.netlink)?)
    }

    /// An interface, without its addresses.
    pub fn interface(&self, name: &str) -> Result<Interface> {
        let found = self.interfaces()?.into_iter().find(|interface| interface.name == name);
        found.with_context(|| format!("the lab has no interface {name}"))
    }

    /// Joins this node to `peer` by a veth pair with so many queues, and brings both ends up.
    pub fn connect(&self, name: &str, peer: &Self, peer_name: &str, queues: u32) -> Result<()> {
        let end = |name: &str, last: LinkAttribute| {
            let mut message = LinkMessage::default();
            let name = LinkAttribute::IfName(name.to_owned());
            message.attributes = vec![
                name,
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
                last,
            ];
            message
        };
        let far = end(peer_name, LinkAttribute::NetNsFd(peer.namespace.as_fd().as_raw_fd()));
        let veth = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
        ];
        let near = end(name, LinkAttribute::LinkInfo(veth));
        self.netlink.change(Message::NewLink(near), CREATE).context("cannot make a veth pair")?;
        self.raise(name)?;
        peer.raise(peer_name)
    }

    fn raise(&self, name: &str) -> Result<()> {
        let mut message = LinkMessage::default();
        message.attributes.push(LinkAttribute::IfName(name.to_owned()));
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        self.netlink
            .change(Message::SetLink(message), 0)
            .with_context(|| format!("cannot bring {name} up"))
    }

    /// Has TCP hand an interface one segment at a time, and no super-packets.
    pub fn send_single_segments(&self, name: &str) -> Result<()> {
        let mut message = LinkMessage::default();
        message.attributes =
            vec![LinkAttribute::IfName(name.to_owned()), LinkAttribute::GsoMaxSegs(1)];
        self.netlink
            .change(Message::SetLink(message), 0)
            .with_context(|| format!("cannot turn off segmentation offload on {name}"))
    }

    /// Gives an interface an address.
    pub fn add_address(&self, interface: &str, address: IpNet) -> Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address.addr());
        message.header.prefix_len = address.prefix_len();
        message.header.index = self.interface(interface)?.index;
        // Or an IPv6 address could not be bound until the kernel had found time to pass it.
        message.header.flags = AddressHeaderFlags::Nodad;
        message.attributes.push(AddressAttribute::Local(address.addr()));
        self.netlink
            .change(Message::NewAddress(message), CREATE)
            .with_context(|| format!("cannot add {address}"))
    }

    /// Makes a neighbour known, as if it had been heard from a while ago.
    pub fn add_neighbour(&self, interface: &str, address: IpAddr, mac: Mac) -> Result<()> {
        let mut message = Neighbours::entry(self.interface(interface)?.index, address);
        message.header.state = NeighbourState::Stale;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.into()));
        self.netlink
            .change(Message::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE)
            .with_context(|| format!("cannot add the neighbour {address}"))
    }

    /// Adds a route. Of two alike, the one with the lower metric is used.
    pub fn add_route(&self, to: IpNet, via: IpAddr, metric: u32) -> Result<()> {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        header.address_family = family(via);
        header.destination_prefix_length = to.prefix_len();
        header.table = libc::RT_TABLE_MAIN;
        header.protocol = RouteProtocol::Static;
        header.kind = RouteType::Unicast;
        message.attributes = vec![
            RouteAttribute::Destination(to.network().into()),
            RouteAttribute::Gateway(via.into()),
            RouteAttribute::Priority(metric),
        ];
        self.netlink
            .change(Message::NewRoute(message), CREATE)
            .with_context(|| format!("cannot route {to} via {via}"))
    }

    /// Waits until every veth can carry traffic.
    pub fn wait_until_running(&self) -> Result<()> {
        let start = Instant::now();
        while self.interfaces()?.iter().any(|interface| interface.is_veth() && !interface.running) {
            ensure!(start.elapsed() < CARRIER_WITHIN, "the lab's interfaces did not come up");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}
