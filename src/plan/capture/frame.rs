//! From a captured frame, of any common link type, to its IP header.

use sapor_core::recall::Glimpse;
use sapor_core::wire::{self, Family, Header, checksum};

/// Enough for any real chain of extension headers.
const HEADERS: usize = 512;
const NO_NEXT_HEADER: u8 = 59;

/// What a frame holds.
pub(super) enum Content {
    /// An IP packet, whose `length` is the whole packet's however little was captured.
    Ip(Header, Option<Glimpse>),
    /// One of this length that is snapped within its addresses, and so has no flow.
    Nameless(usize),
    BadIp,
    Other,
    UnknownLink,
}

fn field(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Reads a frame of this `LINKTYPE`, of which `snapped` bytes were not captured.
pub(super) fn content(link_type: u16, frame: &[u8], snapped: usize) -> Content {
    let typed = |at: usize, payload: usize| by_ether_type(field(frame, at)?, frame.get(payload..)?);
    let packet = match link_type {
        // BSD loopback, whose family numbers vary by system and byte order.
        0 | 108 => frame.get(4..).and_then(by_version),
        1 => typed(12, 14),
        9 | 50 => ppp(frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame)),
        // Raw IP, under its old numbers and its new.
        12 | 14 | 101 | 228 | 229 => by_version(frame),
        51 => by_ether_type(0x8864, frame),
        // Cisco HDLC, and Linux's two cooked headers.
        104 => typed(2, 4),
        113 => typed(14, 16),
        239 => nflog(frame),
        276 => typed(0, 20),
        _ => return Content::UnknownLink,
    };
    packet.map_or(Content::Other, |packet| read_ip(packet, snapped).unwrap_or(Content::BadIp))
}

fn by_version(packet: &[u8]) -> Option<&[u8]> {
    matches!(packet.first()? >> 4, 4 | 6).then_some(packet)
}

fn by_ether_type(mut ether_type: u16, mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        (ether_type, rest) = match ether_type {
            0x0800 | 0x86dd => return Some(rest),
            0x8100 | 0x88a8 | 0x9100 => (field(rest, 2)?, rest.get(4..)?),
            0x8864 => return ppp(rest.get(6..)?),
            // MPLS does not say what follows its last label: IP, or a control word and Ethernet.
            0x8847 | 0x8848 => match rest.split_first_chunk::<4>()? {
                (label, after) if label[2] & 1 == 0 => (ether_type, after),
                (_, after) if after.first()? >> 4 == 0 => (field(after, 16)?, after.get(18..)?),
                (_, after) => return by_version(after),
            },
            // A length, and then SNAP.
            0..=1500 if rest.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => {
                (field(rest, 6)?, rest.get(8..)?)
            }
            _ => return None,
        };
    }
}

/// Netfilter's log has attributes, each with a length and a type in the byte order of the host that captured it.
fn nflog(frame: &[u8]) -> Option<&[u8]> {
    const PAYLOAD: u16 = 9;
    let mut rest = frame.get(4..)?;
    // The first attribute's type is a small number.
    let number = if *rest.get(2)? == 0 { u16::from_be_bytes } else { u16::from_le_bytes };
    loop {
        let (&[a, b, c, d], value) = rest.split_first_chunk()?;
        if number([c, d]) == PAYLOAD {
            return by_version(value);
        }
        rest = rest.get(usize::from(number([a, b])).max(4).next_multiple_of(4)..)?;
    }
}

fn ppp(frame: &[u8]) -> Option<&[u8]> {
    match frame {
        [0, 0x21 | 0x57, packet @ ..] | [0x21 | 0x57, packet @ ..] => Some(packet),
        _ => None,
    }
}

/// Has the forwarder's own parser read a captured packet, so that both see the same flow. A capture
/// may be snapped, and taken before the card filled in the checksum or even the length; so the parser
/// gets a copy of the headers, with those fields made to fit.
fn read_ip(packet: &[u8], snapped: usize) -> Option<Content> {
    let (family, fixed, length_at, uncounted) = match packet.first()? >> 4 {
        4 => (Family::V4, usize::from(packet[0] & 15) * 4, 2, 0),
        6 => (Family::V6, 40, 4, 40),
        _ => return None,
    };
    let length = match usize::from(field(packet, length_at)?) {
        0 if family == Family::V4 || packet.get(6) != Some(&NO_NEXT_HEADER) => {
            packet.len() + snapped
        }
        stated => stated + uncounted,
    };
    if fixed < 20 || length < fixed {
        return None;
    } else if packet.len() < uncounted.max(20) {
        return (snapped > 0).then_some(Content::Nameless(length));
    }
    let mut copy = [0; HEADERS];
    let kept = packet.len().min(length).min(HEADERS);
    copy[..kept].copy_from_slice(&packet[..kept]);
    let copy = &mut copy[..kept.max(fixed)];
    let fitted = (copy.len() - uncounted) as u16;
    copy[length_at..][..2].copy_from_slice(&fitted.to_be_bytes());
    if family == Family::V4 {
        checksum::refresh_v4(copy);
    }
    let header = wire::parse(family, copy).or_else(|_| {
        // The hop-by-hop header was snapped.
        copy[6] = NO_NEXT_HEADER;
        wire::parse(family, copy)
    });
    let header = Header { length, ..header.ok()? };
    Some(Content::Ip(header, Glimpse::of(&header, packet)))
}
