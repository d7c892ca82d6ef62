//! The kernel's neighbour table: ARP and neighbour discovery stay its job.

use std::io;
use std::net::IpAddr;

use ahash::HashMap;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState as State,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use sapor_core::wire::Mac;

use super::Netlink;

/// A neighbour whose address is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Its Ethernet address.
    pub mac: Mac,
    /// Whether the kernel would check on it before relying on it for long.
    pub stale: bool,
}

/// The known neighbours, by interface number and address.
#[derive(Clone, Debug, Default)]
pub struct Neighbours(pub HashMap<(u32, IpAddr), Neighbour>);

impl Neighbours {
    /// Asks the kernel.
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut neighbours = Self::default();
        for message in netlink.dump(&Message::GetNeighbour(NeighbourMessage::default()))? {
            if let Message::NewNeighbour(message) = message {
                neighbours.apply(&message, true);
            }
        }
        Ok(neighbours)
    }

    /// Takes in a report that an entry `exists` as described, or is deleted.
    pub(super) fn apply(&mut self, message: &NeighbourMessage, exists: bool) {
        let mut address = None;
        let mut mac = None;
        for attribute in &message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                    address = Some((*v4).into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                    address = Some((*v6).into())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(&bytes[..]).ok(),
                _ => {}
            }
        }
        let header = &message.header;
        let is_ip = matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6);
        let Some(address) =
            address.filter(|_| is_ip && !header.flags.contains(NeighbourFlags::Proxy))
        else {
            return;
        };
        let valid =
            exists && !matches!(header.state, State::None | State::Incomplete | State::Failed);
        match mac.filter(|_| valid) {
            Some(mac) => self.0.insert(
                (header.ifindex, address),
                Neighbour { mac, stale: header.state == State::Stale },
            ),
            None => self.0.remove(&(header.ifindex, address)),
        };
    }

    /// Has the kernel act as if it were sending to a neighbour: it resolves an unknown one, and
    /// checks on a stale one. It sees none of the forwarded traffic, so it would not by itself.
    /// Returns whether that made the neighbour known at once.
    pub fn resolve(
        &mut self,
        netlink: &Netlink,
        interface: u32,
        address: IpAddr,
    ) -> io::Result<bool> {
        let known = self.0.get(&(interface, address));
        // The request would also turn an administrator's permanent entry into an ordinary one.
        if known.is_some_and(|known| !known.stale) {
            return Ok(false);
        }
        let mut request = Self::entry(interface, address);
        request.header.flags = NeighbourFlags::Use;
        netlink.change(Message::NewNeighbour(request), NLM_F_CREATE)?;
        if known.is_some() {
            return Ok(false);
        }
        // On an interface without ARP, such as many an LTE modem, the entry is made without a word.
        if let Some(Message::NewNeighbour(entry)) =
            netlink.get(Message::GetNeighbour(Self::entry(interface, address)))?
        {
            self.apply(&entry, true);
        }
        Ok(self.0.contains_key(&(interface, address)))
    }

    /// A message that names one entry.
    pub fn entry(interface: u32, address: IpAddr) -> NeighbourMessage {
        let (family, address) = match address {
            IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
            IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
        };
        let mut message = NeighbourMessage::default();
        message.header.family = family;
        message.header.ifindex = interface;
        message.attributes.push(NeighbourAttribute::Destination(address));
        message
    }
}
