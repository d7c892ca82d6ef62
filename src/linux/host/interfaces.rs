//! Interfaces and addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use sapor_core::wire::Mac;

use super::qdiscs::Qdisc;
use crate::netlink::{Netlink, Request, Value, family_of};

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
    pub interfaces: Vec<Interface>,
    /// The destinations that stay with the kernel: its own addresses, broadcast and multicast.
    pub kept: Vec<IpNet>,
    pub qdiscs: Vec<Qdisc>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    /// The kernel's number for it.
    pub index: u32,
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    /// The host's own address.
    pub own: IpAddr,
    /// The subnet that it connects to.
    pub subnet: IpNet,
    /// Whether it is good beyond the link.
    pub global: bool,
    /// Whether it has a lifetime, as one from DHCP mostly does.
    pub expires: bool,
    /// Whether it is still being checked for a duplicate, and so may not be used.
    pub is_tentative: bool,
}

impl Host {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut interfaces = Interface::read_all(netlink)?;
        for (index, address) in netlink.dump(Request::new(libc::RTM_GETADDR, &[0; 8]), address)? {
            if let Some(interface) = interfaces.iter_mut().find(|one| one.index == index) {
                interface.addresses.push(address);
            }
        }
        let mut kept: Vec<IpNet> =
            NEVER_FORWARDED.iter().flat_map(|prefix| prefix.parse()).collect();
        let of_table = [0, 0, 0, 0, libc::RT_TABLE_LOCAL, 0, 0, 0, 0, 0, 0, 0];
        kept.extend(netlink.dump(Request::new(libc::RTM_GETROUTE, &of_table), local_route)?);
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

    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    /// The name of the interface that has this one among its others.
    pub fn first_name(&self, altname: &str) -> Option<String> {
        let has_it = |interface: &&Interface| interface.altnames.iter().any(|own| own == altname);
        self.interfaces.iter().find(has_it).map(|interface| interface.name.clone())
    }

    pub fn numbered(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == index)
    }
}

impl Interface {
    /// Every interface, without its addresses.
    pub fn read_all(netlink: &Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(Request::new(libc::RTM_GETLINK, &[0; 16]), Self::parse)
    }

    /// Its address for speaking to `peer`: the one on the peer's subnet, or else its first.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let mut alike = self.addresses.iter().filter(|one| one.own.is_ipv4() == peer.is_ipv4());
        let on_subnet = alike.clone().find(|address| address.subnet.contains(&peer));
        Some(on_subnet.or_else(|| alike.find(|address| address.global))?.own)
    }

    pub fn is_veth(&self) -> bool {
        self.kind.as_deref() == Some("veth")
    }

    /// Reads an `ifinfomsg` and its attributes.
    fn parse(message: Value<'_>) -> Option<Self> {
        const RUNNING: u32 = (libc::IFF_UP | libc::IFF_LOWER_UP | libc::IFF_RUNNING) as u32;
        let [_, index, flags, _]: [u32; 4] = bytemuck::cast(message.bytes::<16>()?);
        let is_ethernet = message.skip(2).bytes() == Some(libc::ARPHRD_ETHER.to_ne_bytes());
        let find = |kind| message.skip(16).find(kind);
        let altnames = find(libc::IFLA_PROP_LIST).each();
        let altnames = altnames.filter(|&(kind, _)| kind == libc::IFLA_ALT_IFNAME);
        Some(Self {
            index,
            name: find(libc::IFLA_IFNAME).text()?,
            altnames: altnames.filter_map(|(_, name)| name.text()).collect(),
            mac: find(libc::IFLA_ADDRESS).bytes().filter(|_| is_ethernet),
            mtu: find(libc::IFLA_MTU).ne32()? as usize,
            running: flags & RUNNING == RUNNING,
            kind: find(libc::IFLA_LINKINFO).find(libc::IFLA_INFO_KIND).text(),
            controller: find(libc::IFLA_MASTER).ne32(),
            addresses: Vec::new(),
            received: find(libc::IFLA_STATS64).bytes().map_or(0, u64::from_ne_bytes),
        })
    }
}

/// The interface's number and the address, of an `ifaddrmsg` and its attributes.
fn address(message: Value<'_>) -> Option<(u32, Address)> {
    let [family, length, flags, scope, index @ ..] = message.bytes::<8>()?;
    let family = family_of(family).filter(|_| u32::from(flags) & libc::IFA_F_DADFAILED == 0)?;
    // On a point-to-point link, the first is the far end's and the second is the host's own.
    let [subnet, own] =
        message.skip(8).get([libc::IFA_ADDRESS, libc::IFA_LOCAL]).map(|one| one.address(family));
    let address = Address {
        own: own.or(subnet)?,
        subnet: IpNet::new(subnet?, length).ok()?.trunc(),
        global: scope == libc::RT_SCOPE_UNIVERSE,
        expires: u32::from(flags) & libc::IFA_F_PERMANENT == 0,
        is_tentative: u32::from(flags) & (libc::IFA_F_TENTATIVE | libc::IFA_F_OPTIMISTIC)
            == libc::IFA_F_TENTATIVE,
    };
    Some((u32::from_ne_bytes(index), address))
}

/// The prefix of an `rtmsg` and its attributes, if the host takes its packets in.
fn local_route(message: Value<'_>) -> Option<IpNet> {
    let [family, length, _, _, table, _, _, kind] = message.bytes()?;
    let address = message.skip(12).find(libc::RTA_DST).address(family_of(family)?)?;
    let is_own = [libc::RTN_LOCAL, libc::RTN_BROADCAST, libc::RTN_ANYCAST].contains(&kind);
    IpNet::new(address, length).ok().filter(|_| is_own && table == libc::RT_TABLE_LOCAL)
}
