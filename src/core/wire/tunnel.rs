//! The packet inside a tunnel's packet. A router has no business there, except that a sender leaves
//! the *inner* packet's checksum and segmentation to the network card too.

use super::{Family, Fragment, Header, packet_in, parse, protocol};

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
/// IANA's port, and the one that Linux used before there was one.
const VXLAN: u16 = 4789;
const LINUX_VXLAN: u16 = 8472;
const GENEVE: u16 = 6081;
const ETHERNET_INSIDE: u16 = 0x6558;

/// Where the inner packet starts, and its header, for VXLAN, Geneve, GRE and IP in IP.
#[inline]
pub(super) fn inner(header: &Header, packet: &[u8]) -> Option<(usize, Header)> {
    let rest = &packet[header.transport..header.length];
    let field = |at: usize| Some(u16::from_be_bytes(*rest.get(at..)?.first_chunk()?));
    let (skip, ether_type) = match (header.flow.protocol, header.flow.ports[1]) {
        (protocol::UDP, VXLAN | LINUX_VXLAN) => (16, ETHERNET_INSIDE),
        (protocol::UDP, GENEVE) => (16 + 4 * usize::from(rest.get(8)? & 0x3f), field(10)?),
        (IP_IN_IP, _) => (0, 0x0800),
        (IPV6_IN_IP, _) => (0, 0x86dd),
        // A checksum, a key and a sequence number each add a word (RFC 2890).
        (protocol::GRE, _) => (4 + 4 * (rest.first()? & 0xb0).count_ones() as usize, field(2)?),
        _ => return None,
    };
    let (family, inside) = match ether_type {
        ETHERNET_INSIDE => packet_in(rest.get(skip..)?)?,
        0x0800 => (Family::V4, rest.get(skip..)?),
        0x86dd => (Family::V6, rest.get(skip..)?),
        _ => return None,
    };
    let inner = parse(family, inside).ok()?;
    let whole = header.fragment == Fragment::Whole && inner.length == inside.len();
    whole.then_some((header.length - inside.len(), inner))
}
