//! Interfaces and addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope,
};
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, Prop,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use sapor_core::wire::Mac;

use super::Netlink;
use super::qdiscs::Qdisc;

/// Destinations that no router forwards to, whatever its addresses.
const NEVER_FORWARDED: [&str; 7] = [
    "0.0.0.0/32",
    "127.0.0.0/8",
    "224.0.0.0/4",
    "255.255.255.255/32",
    "::/127",
    "fe80::/10",
    "ff00::/8",
];

/// The namespace at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Host {
    /// All of its interfaces.
    pub interfaces: Vec<Interface>,
    /// The destinations that stay with the kernel: its own addresses, broadcast and multicast.
    pub kept: Vec<IpNet>,
    pub qdiscs: Vec<Qdisc>,
}

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    /// The kernel's number for it.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// Its other names.
    pub altnames: Vec<String>,
    /// Its address, if it is an Ethernet.
    pub mac: Option<Mac>,
    /// The longest IP packet that it sends.
    pub mtu: usize,
    /// Whether it is up and has a carrier.
    pub running: bool,
    /// What kind of software device it is, such as `veth`. Hardware has none.
    pub kind: Option<String>,
    /// The bridge or bond that it is a port of.
    pub controller: Option<u32>,
    /// Its IP addresses, the primary ones first.
    pub addresses: Vec<Address>,
    /// The packets that it has received.
    pub received: u64,
}

/// An address of an interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    /// The host's own address.
    pub own: IpAddr,
    /// The subnet that it connects to.
    pub subnet: IpNet,
    /// Whether it is good beyond the link.
    pub global: bool,
}

impl Host {
    /// Asks the kernel.
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut interfaces = Interface::read_all(netlink)?;
        for message in netlink.dump(&Message::GetAddress(AddressMessage::default()))? {
            if let Message::NewAddress(message) = message
                && let Some(interface) =
                    interfaces.iter_mut().find(|one| one.index == message.header.index)
            {
                interface.addresses.extend(address(&message));
            }
        }
        let mut kept: Vec<IpNet> =
            NEVER_FORWARDED.iter().flat_map(|prefix| prefix.parse()).collect();
        let mut request = RouteMessage::default();
        request.header.table = libc::RT_TABLE_LOCAL;
        kept.extend(netlink.dump(&Message::GetRoute(request))?.iter().filter_map(local_route));
        // A new IPv6 address has its route only a moment later, and may be answered before that is read.
        let own = interfaces.iter().flat_map(|interface| &interface.addresses);
        for address in own.map(|address| address.own) {
            if !kept.iter().any(|prefix| prefix.contains(&address)) {
                kept.push(address.into());
            }
        }
        Ok(Self { interfaces, kept, qdiscs: Qdisc::read_all(netlink)? })
    }

    /// The kind of a qdisc that someone has given an interface: one that does more than share out its queues, if any does.
    pub fn shaper_of(&self, index: u32) -> Option<&str> {
        let given = self.qdiscs.iter().filter(|own| own.interface == index && !own.is_default);
        given.map(|own| &*own.kind).min_by_key(|&kind| kind == "mq")
    }

    /// The interface of this name.
    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    /// The name of the interface that has this one among its others.
    pub fn first_name(&self, altname: &str) -> Option<String> {
        let has_it = |interface: &&Interface| interface.altnames.iter().any(|own| own == altname);
        self.interfaces.iter().find(has_it).map(|interface| interface.name.clone())
    }

    /// The interface of this number.
    pub fn numbered(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == index)
    }
}

impl Interface {
    /// Every interface, without its addresses.
    pub fn read_all(netlink: &Netlink) -> io::Result<Vec<Self>> {
        let links = netlink.dump(&Message::GetLink(LinkMessage::default()))?;
        Ok(links.into_iter().filter_map(Self::from_message).collect())
    }

    /// Its address for speaking to `peer`: the one on the peer's subnet, or else its first.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let addresses =
            self.addresses.iter().filter(|address| address.own.is_ipv4() == peer.is_ipv4());
        let on_subnet = addresses.clone().find(|address| address.subnet.contains(&peer));
        on_subnet
            .or_else(|| addresses.clone().find(|address| address.global))
            .map(|address| address.own)
    }

    /// Whether it is one end of a veth pair.
    pub fn is_veth(&self) -> bool {
        self.kind.as_deref() == Some("veth")
    }

    fn from_message(message: Message) -> Option<Self> {
        let Message::NewLink(LinkMessage { header, attributes, .. }) = message else { return None };
        let running =
            header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running);
        let mut interface = Self { index: header.index, running, ..Self::default() };
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::PropList(properties) => {
                    interface.altnames.extend(properties.into_iter().filter_map(|own| match own {
                        Prop::AltIfName(name) => Some(name),
                        _ => None,
                    }));
                }
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
                LinkAttribute::Controller(index) => interface.controller = Some(index),
                LinkAttribute::Stats64(statistics) => interface.received = statistics.rx_packets,
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    interface.mac = mac.try_into().ok();
                }
                LinkAttribute::LinkInfo(details) => {
                    let kind = |detail: LinkInfo| match detail {
                        LinkInfo::Kind(kind) => Some(InfoKind::to_string(&kind)),
                        _ => None,
                    };
                    interface.kind = details.into_iter().find_map(kind);
                }
                _ => {}
            }
        }
        Some(interface)
    }
}

fn address(message: &AddressMessage) -> Option<Address> {
    // On a point-to-point link, the first is the far end's and the second is the host's own.
    let mut subnet = None;
    let mut own = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Address(address) => subnet = Some(*address),
            AddressAttribute::Local(address) => own = Some(*address),
            _ => {}
        }
    }
    let header = &message.header;
    let address = Address {
        own: own.or(subnet)?,
        subnet: IpNet::new(subnet?, header.prefix_len).ok()?.trunc(),
        global: header.scope == AddressScope::Universe,
    };
    (!header.flags.contains(AddressHeaderFlags::Dadfailed)).then_some(address)
}

fn local_route(message: &Message) -> Option<IpNet> {
    let Message::NewRoute(RouteMessage { header, attributes, .. }) = message else { return None };
    let is_own =
        matches!(header.kind, RouteType::Local | RouteType::Broadcast | RouteType::Anycast);
    let address = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Inet(address)) => Some(IpAddr::from(*address)),
        RouteAttribute::Destination(RouteAddress::Inet6(address)) => Some(IpAddr::from(*address)),
        _ => None,
    });
    let prefix = IpNet::new(address?, header.destination_prefix_length).ok();
    prefix.filter(|_| is_own && header.table == libc::RT_TABLE_LOCAL)
}
