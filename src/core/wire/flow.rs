//! What names the flow of a packet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// The version of IP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Family {
    /// IPv4.
    #[default]
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both, each at the position that `as usize` gives.
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// The family of an address.
    pub fn of(address: IpAddr) -> Self {
        Self::split(address).0
    }

    /// The prefix that holds every address of this family.
    pub fn everything(self) -> ipnet::IpNet {
        ipnet::IpNet::new_assert(self.join(0), 0)
    }

    /// 4 or 6.
    pub fn version(self) -> u8 {
        if self == Self::V4 { 4 } else { 6 }
    }

    /// An address as the packet path holds it: a family and a number.
    #[inline]
    pub fn split(address: IpAddr) -> (Self, u128) {
        match address {
            IpAddr::V4(address) => (Self::V4, address.to_bits().into()),
            IpAddr::V6(address) => (Self::V6, address.to_bits()),
        }
    }

    /// The inverse of [`Family::split`].
    #[inline]
    pub fn join(self, bits: u128) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::from_bits(bits as u32).into(),
            Self::V6 => Ipv6Addr::from_bits(bits).into(),
        }
    }
}

/// Addresses, protocol and ports, in one direction. For ICMP echo, both ports are the identifier;
/// for a protocol without ports, both are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: u128,
    pub destination: u128,
    pub ports: [u16; 2],
    pub protocol: u8,
    pub family: Family,
}

impl Flow {
    /// The flow of an IP protocol between two ends, or `None` if they are of different families.
    pub fn new(protocol: u8, source: SocketAddr, destination: SocketAddr) -> Option<Self> {
        let ports = [source.port(), destination.port()];
        let (family, source) = Family::split(source.ip());
        let (other, destination) = Family::split(destination.ip());
        (family == other).then_some(Self { source, destination, ports, protocol, family })
    }

    /// Where its packets come from.
    #[inline]
    pub fn source(&self) -> SocketAddr {
        SocketAddr::new(self.family.join(self.source), self.ports[0])
    }

    /// Where its packets go.
    #[inline]
    pub fn destination(&self) -> SocketAddr {
        SocketAddr::new(self.family.join(self.destination), self.ports[1])
    }

    /// Its IP protocol number.
    pub fn protocol(&self) -> u8 {
        self.protocol
    }

    /// Whether it slows down on a full link: TCP, SCTP, and QUIC, which is known by its port.
    pub fn is_elastic(&self) -> bool {
        const QUIC_PORT: u16 = 443;
        let is_quic = self.protocol == super::protocol::UDP && self.ports.contains(&QUIC_PORT);
        is_quic || [super::protocol::TCP, super::protocol::SCTP].contains(&self.protocol)
    }

    /// The flow of the replies.
    #[inline]
    pub fn reversed(&self) -> Self {
        let ports = [self.ports[1], self.ports[0]];
        Self { source: self.destination, destination: self.source, ports, ..*self }
    }
}

/// Which part of a datagram a packet is. A fragment carries the datagram's identification.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fragment {
    /// All of it.
    #[default]
    Whole,
    /// The first fragment, which has the ports.
    First(u32),
    /// Any other fragment.
    Later(u32),
}
