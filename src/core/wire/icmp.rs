//! ICMP errors, for IPv4 (RFC 792, RFC 1812 section 4.3) and IPv6 (RFC 4443).

use std::net::IpAddr;

use super::ip::{self, V4_HEADER, V6_HEADER};
use super::{Family, Flow, Fragment, Header, protocol};

const ICMP_HEADER: usize = 8;
/// An error quotes as much as keeps it within the size that every host accepts.
const MAX_V4_ERROR: usize = 576;
const MAX_V6_ERROR: usize = 1280;

/// What a sender is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The hop limit ran out.
    TimeExceeded,
    /// No route leads to the destination.
    NoRoute,
    /// The next hop does not answer.
    HostUnreachable,
    /// A link-local source cannot leave its link. IPv6 only.
    BeyondScope,
    /// The packet is longer than the next link's MTU, which is this.
    TooBig(u32),
    /// An option is wrong or unknown, at this byte.
    BadOption(u32),
}

impl Error {
    /// The type, the code and the header's second word.
    fn fields(self, family: Family) -> (u8, u8, u32) {
        match (family, self) {
            (Family::V4, Self::TimeExceeded) => (11, 0, 0),
            (Family::V4, Self::NoRoute | Self::BeyondScope) => (3, 0, 0),
            (Family::V4, Self::HostUnreachable) => (3, 1, 0),
            (Family::V4, Self::TooBig(mtu)) => (3, 4, mtu.min(0xffff)),
            (Family::V4, Self::BadOption(at)) => (12, 0, at << 24),
            (Family::V6, Self::TimeExceeded) => (3, 0, 0),
            (Family::V6, Self::NoRoute) => (1, 0, 0),
            (Family::V6, Self::BeyondScope) => (1, 2, 0),
            (Family::V6, Self::HostUnreachable) => (1, 3, 0),
            (Family::V6, Self::TooBig(mtu)) => (2, 0, mtu),
            (Family::V6, Self::BadOption(at)) => (4, 2, at),
        }
    }
}

/// Whether a packet may draw an error: never an error itself, nor a later IPv4 fragment.
pub fn may_answer(header: &Header, packet: &[u8]) -> bool {
    let kind = packet[header.transport..header.length].first();
    match (header.flow.family, header.flow.protocol) {
        (family, _) if matches!(header.fragment, Fragment::Later(_)) => family == Family::V6,
        (Family::V4, protocol::ICMP) => matches!(kind, Some(0 | 8 | 13..=18)),
        (Family::V6, protocol::ICMPV6) => matches!(kind, Some(128..)),
        _ => true,
    }
}

/// Appends to `out` the packet in which the router at address `from` reports `error` about `packet`.
pub fn build(error: Error, from: u128, header: &Header, packet: &[u8], out: &mut Vec<u8>) {
    let family = header.flow.family;
    let (own, most) =
        if family == Family::V4 { (V4_HEADER, MAX_V4_ERROR) } else { (V6_HEADER, MAX_V6_ERROR) };
    let quoted = &packet[..header.length.min(most - own - ICMP_HEADER)];
    // Precedence "internetwork control", and the sender's own type of service. The identification only
    // has to differ between errors that might be fragmented together.
    let v4 = [0xc0 | packet[1] & 0x1e, packet[10], packet[11]];
    let (kind, code, word) = error.fields(family);
    let flow = flow(family, from, header.flow.source);
    ip::build(&flow, v4, &[&[kind, code, 0, 0], &word.to_be_bytes(), quoted], out);
}

/// An echo request, with its identifier and its sequence number.
pub fn echo_request(from: IpAddr, to: IpAddr, numbers: [u16; 2], data: &[u8]) -> Vec<u8> {
    let (family, from) = Family::split(from);
    let flow = flow(family, from, Family::split(to).1);
    let kind = if family == Family::V4 { 8 } else { 128 };
    let numbers = numbers.map(u16::to_be_bytes);
    let mut packet = Vec::new();
    ip::build(&flow, [0; 3], &[&[kind, 0, 0, 0], numbers.as_flattened(), data], &mut packet);
    packet
}

fn flow(family: Family, source: u128, destination: u128) -> Flow {
    let protocol = if family == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 };
    Flow { source, destination, ports: [0; 2], protocol, family }
}
