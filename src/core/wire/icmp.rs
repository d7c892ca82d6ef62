//! ICMP errors, for IPv4 (RFC 792, RFC 1812 section 4.3) and IPv6 (RFC 4443).

use super::ip::{V4_HEADER, V6_HEADER, start_packet};
use super::{Family, Flow, Fragment, Header, checksum, protocol, put16};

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
    let to = header.flow.source;
    let (own, most) =
        if family == Family::V4 { (V4_HEADER, MAX_V4_ERROR) } else { (V6_HEADER, MAX_V6_ERROR) };
    let quoted = &packet[..header.length.min(most - own - ICMP_HEADER)];
    // Precedence "internetwork control", and the sender's own type of service. The identification only
    // has to differ between errors that might be fragmented together.
    let v4 = [0xc0 | packet[1] & 0x1e, packet[10], packet[11]];
    append(family, [from, to], v4, error.fields(family), quoted, out);
}

/// An echo request.
pub fn echo_request(
    family: Family,
    ends: [u128; 2],
    identifier: u16,
    sequence: u16,
    data: &[u8],
) -> Vec<u8> {
    let kind = if family == Family::V4 { 8 } else { 128 };
    let mut packet = Vec::new();
    append(
        family,
        ends,
        [0; 3],
        (kind, 0, u32::from(identifier) << 16 | u32::from(sequence)),
        data,
        &mut packet,
    );
    packet
}

/// Appends a whole message. IPv4 takes a type of service and an identification.
fn append(
    family: Family,
    [from, to]: [u128; 2],
    v4: [u8; 3],
    (kind, code, word): (u8, u8, u32),
    body: &[u8],
    out: &mut Vec<u8>,
) {
    let protocol = if family == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 };
    let flow = Flow { source: from, destination: to, ports: [0; 2], protocol, family };
    let length = ICMP_HEADER + body.len();
    start_packet(&flow, v4, length, out);
    let pseudo_header =
        if family == Family::V4 { 0 } else { checksum::pseudo_header(&flow, length) };
    let start = out.len();
    out.extend([kind, code, 0, 0]);
    out.extend(word.to_be_bytes());
    out.extend_from_slice(body);
    let message = &mut out[start..];
    put16(message, 2, !checksum::fold(pseudo_header + checksum::sum(message)));
}
