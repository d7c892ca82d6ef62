//! The IPv4 (RFC 791) and IPv6 (RFC 8200) headers, read as a router reads them.
//!
//! Only a broken IP header makes a packet malformed. What follows it is the hosts' business: where
//! it is cut short or unknown, the packet still has a flow, without ports.

use super::{Family, Flow, Fragment, bytes, checksum, get16, protocol, put16};

pub(super) const V4_HEADER: usize = 20;
pub(super) const V6_HEADER: usize = 40;
pub(super) const DONT_FRAGMENT: u16 = 0x4000;
pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
pub(super) const OFFSET_MASK: u16 = 0x1fff;
const HOP_LIMIT: u8 = 64;
const ICMP_CHECKSUM: usize = 2;
/// RFC 8200 section 4.1 allows six before the transport header. Past this many, ports are not sought.
const MAX_EXTENSION_HEADERS: usize = 16;

/// What a router needs to know of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Its flow. A later fragment has no ports.
    pub flow: Flow,
    /// Which part of its datagram it is.
    pub fragment: Fragment,
    /// Its length by its own header, without the link's padding.
    pub length: usize,
    /// Where its payload starts, past options and extension headers. At most `length`.
    pub transport: usize,
    /// Its time to live.
    pub hop_limit: u8,
    /// Its class of service (RFC 2474).
    pub dscp: u8,
    /// Whether a router may fragment it.
    pub may_fragment: bool,
    /// Whether it has options for routers: IPv4 options, or a hop-by-hop header.
    pub has_options: bool,
}

/// Bytes that are not an IP packet: they end too soon, their version is not the frame's, the header's lengths contradict
/// each other, or its checksum is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Reads and checks a packet's IP header.
#[inline]
pub fn parse(family: Family, packet: &[u8]) -> Result<Header, Malformed> {
    let mut header = Header::default();
    header.read(family, packet).map(|()| header)
}

impl Header {
    /// Whether it is a whole datagram with neither options nor extension headers.
    #[inline]
    pub fn is_plain(&self) -> bool {
        let fixed = if self.flow.family == Family::V4 { V4_HEADER } else { V6_HEADER };
        self.transport == fixed && self.fragment == Fragment::Whole
    }

    /// [`parse`] in place. Moving a header that was just written stalls the processor, which cannot
    /// forward many narrow stores to one wide load.
    #[inline(always)]
    pub fn read(&mut self, family: Family, packet: &[u8]) -> Result<(), Malformed> {
        match family {
            Family::V4 => read_v4(self, packet)?,
            Family::V6 => read_v6(self, packet)?,
        }
        if !matches!(self.fragment, Fragment::Later(_)) {
            self.flow.ports = ports(&self.flow, &packet[self.transport..self.length]);
        }
        Ok(())
    }
}

#[inline]
fn read_v4(header: &mut Header, packet: &[u8]) -> Result<(), Malformed> {
    let fixed: &[u8; V4_HEADER] = packet.first_chunk().ok_or(Malformed)?;
    let transport = usize::from(fixed[0] & 0xf) * 4;
    let length = usize::from(get16(fixed, 2));
    if fixed[0] >> 4 != 4 || transport < V4_HEADER || !(transport..=packet.len()).contains(&length)
    {
        return Err(Malformed);
    }
    let has_options = transport > V4_HEADER;
    // The fixed length lets the compiler unroll the usual case.
    let sum = if has_options { checksum::sum(&packet[..transport]) } else { checksum::sum(fixed) };
    if checksum::fold(sum) != 0xffff {
        return Err(Malformed);
    }
    let (id, flags) = (get16(fixed, 4).into(), get16(fixed, 6));
    *header = Header {
        flow: Flow {
            source: u32::from_be_bytes(bytes(fixed, 12)).into(),
            destination: u32::from_be_bytes(bytes(fixed, 16)).into(),
            ports: [0, 0],
            protocol: fixed[9],
            family: Family::V4,
        },
        fragment: fragment(id, flags & OFFSET_MASK, flags & MORE_FRAGMENTS != 0),
        length,
        transport,
        hop_limit: fixed[8],
        dscp: fixed[1] >> 2,
        may_fragment: flags & DONT_FRAGMENT == 0,
        has_options,
    };
    Ok(())
}

#[inline]
fn read_v6(header: &mut Header, packet: &[u8]) -> Result<(), Malformed> {
    let fixed: &[u8; V6_HEADER] = packet.first_chunk().ok_or(Malformed)?;
    if fixed[0] >> 4 != 6 {
        return Err(Malformed);
    }
    let length = V6_HEADER + usize::from(get16(fixed, 4));
    let packet = packet.get(..length).ok_or(Malformed)?;
    *header = Header {
        flow: Flow {
            source: u128::from_be_bytes(bytes(fixed, 8)),
            destination: u128::from_be_bytes(bytes(fixed, 24)),
            ports: [0, 0],
            protocol: fixed[6],
            family: Family::V6,
        },
        fragment: Fragment::Whole,
        length,
        transport: V6_HEADER,
        hop_limit: fixed[7],
        dscp: (get16(fixed, 0) >> 6) as u8 & 0x3f,
        may_fragment: false,
        has_options: fixed[6] == protocol::HOP_BY_HOP,
    };
    for _ in 0..MAX_EXTENSION_HEADERS {
        let Some(extension) = extension(header.flow.protocol, &packet[header.transport..]) else {
            break;
        };
        if header.flow.protocol == protocol::FRAGMENT {
            let field = get16(extension, 2);
            let id = u32::from_be_bytes(bytes(extension, 4));
            header.fragment = fragment(id, field >> 3, field & 1 != 0);
        }
        header.flow.protocol = extension[0];
        header.transport += extension.len();
        if matches!(header.fragment, Fragment::Later(_)) {
            break;
        }
    }
    // Routers read the hop-by-hop header, so it must be whole. This refuses jumbograms too.
    if header.has_options && header.transport == V6_HEADER {
        return Err(Malformed);
    }
    Ok(())
}

/// The extension header at the start of `rest`, if `kind` is one and it is whole.
#[inline]
pub(super) fn extension(kind: u8, rest: &[u8]) -> Option<&[u8]> {
    use protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
    let units = || rest.get(1).map(|&units| usize::from(units));
    match kind {
        HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => rest.get(..(units()? + 1) * 8),
        AUTHENTICATION => rest.get(..(units()? + 2) * 4),
        FRAGMENT => rest.get(..8),
        _ => None,
    }
}

#[inline]
fn fragment(id: u32, offset: u16, more: bool) -> Fragment {
    match (offset, more) {
        (0, false) => Fragment::Whole,
        (0, true) => Fragment::First(id),
        _ => Fragment::Later(id),
    }
}

#[inline]
fn ports(flow: &Flow, transport: &[u8]) -> [u16; 2] {
    use protocol::{DCCP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};
    match (flow.protocol, transport) {
        (TCP | UDP | DCCP | SCTP | UDP_LITE, &[a, b, c, d, ..]) => {
            [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])]
        }
        (ICMP, &[0 | 8, _, _, _, a, b, ..]) | (ICMPV6, &[128 | 129, _, _, _, a, b, ..]) => {
            [u16::from_be_bytes([a, b]); 2]
        }
        _ => [0, 0],
    }
}

/// Takes one from a hop limit that is above zero, keeping the IPv4 checksum right (RFC 1141).
#[inline]
pub fn decrement_hop_limit(header: &Header, packet: &mut [u8]) {
    match header.flow.family {
        Family::V4 => {
            packet[8] -= 1;
            let sum = u32::from(get16(packet, 10)) + 0x0100;
            // Carrying at 0xffff too gives the 0x0000 that a fresh sum would (RFC 1624).
            put16(packet, 10, (sum + u32::from(sum >= 0xffff)) as u16);
        }
        Family::V6 => packet[7] -= 1,
    }
}

/// Appends a TCP, UDP or ICMP packet of the router's own, and fills in its checksums. The `payload` comes in parts,
/// from the transport header on. IPv4 takes a type of service and an identification.
pub(super) fn build(flow: &Flow, v4: [u8; 3], payload: &[&[u8]], out: &mut Vec<u8>) {
    let [service, identification @ ..] = v4;
    let length: usize = payload.iter().map(|part| part.len()).sum();
    let ends = [flow.source, flow.destination];
    let start = out.len();
    if flow.family == Family::V4 {
        out.extend([0x45, service]);
        out.extend(((V4_HEADER + length) as u16).to_be_bytes());
        out.extend(identification);
        out.extend([0, 0, HOP_LIMIT, flow.protocol, 0, 0]);
        out.extend(ends.into_iter().flat_map(|address| (address as u32).to_be_bytes()));
        checksum::refresh_v4(&mut out[start..]);
    } else {
        out.extend([0x60, 0, 0, 0]);
        out.extend((length as u16).to_be_bytes());
        out.extend([flow.protocol, HOP_LIMIT]);
        out.extend(ends.into_iter().flat_map(u128::to_be_bytes));
    }
    let start = out.len();
    payload.iter().for_each(|part| out.extend_from_slice(part));
    let payload = &mut out[start..];
    let pseudo_header =
        if flow.protocol == protocol::ICMP { 0 } else { checksum::pseudo_header(flow, length) };
    let sum = !checksum::fold(pseudo_header + checksum::sum(payload));
    // To UDP, zero would say that there is none.
    let sum = if sum == 0 && flow.protocol == protocol::UDP { 0xffff } else { sum };
    put16(payload, checksum::field_of(flow.protocol).unwrap_or(ICMP_CHECKSUM), sum);
}
