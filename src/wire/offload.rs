//! Work that a sender left for the network card: an unfinished checksum, and the cutting of a
//! *super-packet* into segments. `AF_PACKET` describes both in a `virtio_net_hdr` before the frame.

use super::{ETHERNET, Fragment, Header, bytes, checksum, protocol};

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
}

/// How a super-packet is cut.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    /// The length of the IP and transport headers, which every segment repeats.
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
        let (start, field) = (self.field(6).checked_sub(ETHERNET)?, self.field(8));
        let inside = start >= header.transport && start + field + 2 <= header.length;
        (self.0[0] & NEEDS_CHECKSUM != 0 && inside).then_some((start, field))
    }

    /// The cut of a plain TCP or UDP super-packet. The header cannot describe a tunnel's.
    pub(super) fn cut(&self, header: &Header, packet: &[u8]) -> Option<Cut> {
        let transport = &packet[header.transport..header.length];
        let own = match (self.0[1] & !SEGMENT_ECN, header.flow.protocol) {
            (SEGMENT_TCP_V4 | SEGMENT_TCP_V6, protocol::TCP) => {
                Some(usize::from(transport.get(12)? >> 4) * 4).filter(|&length| length >= 20)?
            }
            (SEGMENT_UDP, protocol::UDP) => 8,
            _ => return None,
        };
        let plain = self.unfinished(header).is_none_or(|at| {
            Some(at)
                == checksum::field_of(header.flow.protocol).map(|field| (header.transport, field))
        });
        let cut = Cut { headers: header.transport + own, payload: self.field(4) };
        let whole = header.fragment == Fragment::Whole && own < transport.len();
        (plain && whole && cut.payload > 0).then_some(cut)
    }

    /// What the packet amounts to on the wire, or `None` for a super-packet that cannot be cut.
    #[inline]
    pub fn extent(&self, header: &Header, packet: &[u8]) -> Option<Extent> {
        if !self.is_super_packet() {
            return Some(Extent { longest: header.length, bytes: header.length });
        }
        let cut = self.cut(header, packet)?;
        let payload = header.length - cut.headers;
        Some(Extent {
            longest: cut.headers + cut.payload.min(payload),
            bytes: payload + cut.headers * payload.div_ceil(cut.payload),
        })
    }
}
