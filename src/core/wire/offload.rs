//! Work that a sender left for the network card: an unfinished checksum, and the cutting of a
//! *super-packet* into segments. `AF_PACKET` describes both in a `virtio_net_hdr` before the frame.

use super::{ETHERNET, Fragment, Header, bytes, checksum, protocol, tunnel};

/// The length of a `virtio_net_hdr`.
pub const LENGTH: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const SEGMENT_TCP_V4: u8 = 1;
const SEGMENT_TCP_V6: u8 = 4;
const SEGMENT_UDP: u8 = 5;
const SEGMENT_ECN: u8 = 0x80;

/// A `virtio_net_hdr`. The default leaves no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload(pub [u8; LENGTH]);

/// What a packet amounts to on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The length of its longest segment, which the MTU must hold.
    pub longest: usize,
    /// The IP bytes of all its segments.
    pub bytes: usize,
    /// Whether it is a tunnel's super-packet, which the header cannot describe to a card.
    pub must_cut: bool,
}

/// How a super-packet is cut.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    /// The IP header above the TCP or UDP that is cut, and where it starts: past zero in a tunnel.
    pub carrier: Header,
    pub start: usize,
    /// The length of all the headers, which every segment repeats.
    pub headers: usize,
    /// The payload of each segment but the last.
    pub payload: usize,
}

impl Offload {
    #[inline]
    fn field(&self, at: usize) -> usize {
        u16::from_ne_bytes(bytes(&self.0, at)).into()
    }

    #[inline]
    pub(super) fn is_super_packet(&self) -> bool {
        self.0[1] != 0
    }

    /// Where the unfinished checksum's cover starts in the packet, and its field within that cover.
    pub(super) fn unfinished(&self, header: &Header) -> Option<(usize, usize)> {
        let start = self.field(6).checked_sub(ETHERNET)?;
        let field = self.field(8);
        let inside = start >= header.transport && start + field + 2 <= header.length;
        (self.0[0] & NEEDS_CHECKSUM != 0 && inside).then_some((start, field))
    }

    /// The cut of a TCP or UDP super-packet, bare or in a known tunnel.
    pub(super) fn cut(&self, header: &Header, packet: &[u8]) -> Option<Cut> {
        let cut_of = |(start, carrier): (usize, Header)| {
            let transport = &packet[start + carrier.transport..header.length];
            let own = match (self.0[1] & !SEGMENT_ECN, carrier.flow.protocol) {
                (SEGMENT_TCP_V4 | SEGMENT_TCP_V6, protocol::TCP) => {
                    Some(usize::from(transport.get(12)? >> 4) * 4).filter(|&length| length >= 20)?
                }
                (SEGMENT_UDP, protocol::UDP) => 8,
                _ => return None,
            };
            let checksum = (start + carrier.transport, checksum::field_of(carrier.flow.protocol)?);
            let is_meant = self.unfinished(header).is_none_or(|unfinished| unfinished == checksum);
            let cut = Cut { carrier, start, headers: checksum.0 + own, payload: self.field(4) };
            let whole = carrier.fragment == Fragment::Whole && own < transport.len();
            (is_meant && whole && cut.payload > 0).then_some(cut)
        };
        cut_of((0, *header)).or_else(|| cut_of(tunnel::inner(header, packet)?))
    }

    /// Whether it is a super-packet whose checksum is only that of its first segment, as `rx-gro-list` makes
    /// them. The kernel has verified the segments, and takes no such packet back.
    #[inline]
    pub fn is_list(&self) -> bool {
        self.is_super_packet() && self.0[0] & NEEDS_CHECKSUM == 0
    }

    /// Makes such a frame an ordinary super-packet, by leaving its checksums unfinished.
    #[cold]
    pub fn unlist(&mut self, frame: &mut [u8]) -> Option<()> {
        let (family, packet) = super::packet_in(frame)?;
        let header = super::parse(family, packet).ok()?;
        self.cut(&header, packet).filter(|cut| cut.start == 0)?;
        let start = ETHERNET + header.transport;
        let field = checksum::field_of(header.flow.protocol)?;
        let seed = checksum::pseudo_header(&header.flow, header.length - header.transport);
        super::put16(frame, start + field, checksum::fold(seed));
        self.0[0] = NEEDS_CHECKSUM;
        self.0[6..]
            .copy_from_slice([start as u16, field as u16].map(u16::to_ne_bytes).as_flattened());
        Some(())
    }

    /// What the packet amounts to on the wire, or `None` for a super-packet that cannot be cut.
    #[inline]
    pub fn extent(&self, header: &Header, packet: &[u8]) -> Option<Extent> {
        if !self.is_super_packet() {
            return Some(Extent { longest: header.length, bytes: header.length, must_cut: false });
        }
        let cut = self.cut(header, packet)?;
        let payload = header.length - cut.headers;
        Some(Extent {
            longest: cut.headers + cut.payload.min(payload),
            bytes: payload + cut.headers * payload.div_ceil(cut.payload),
            must_cut: cut.start > 0,
        })
    }
}
