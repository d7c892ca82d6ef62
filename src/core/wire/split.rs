//! Cutting a packet up: segmentation, as a network card does it, and IPv4 fragmentation (RFC 791
//! section 3.2).

use super::ip::{MORE_FRAGMENTS, OFFSET_MASK, V4_HEADER, V6_HEADER};
use super::offload::{Cut, Offload};
use super::transport::{CWR, FIN, FLAGS_AT, PSH};
use super::{Family, Header, bytes, checksum, get16, options, protocol, put16};

const GRE_HAS_CHECKSUM: u8 = 0x80;

/// Cuts a packet into pieces of at most `mtu` bytes, and gives each one's header and payload to
/// `emit`. Work left for the network card is done first, as no card can do it afterwards. Only an
/// IPv4 packet may have segments longer than `mtu`.
///
/// Returns false, having emitted nothing, if there is no way to do it.
pub fn apart(
    header: &Header,
    offload: &Offload,
    packet: &mut [u8],
    mtu: usize,
    mut emit: impl FnMut(&[u8], &[u8]),
) -> bool {
    let packet = &mut packet[..header.length];
    if header.flow.family == Family::V4 {
        let offset = usize::from(get16(packet, 6) & OFFSET_MASK) * 8;
        if mtu < header.transport + 8 || offset + header.length - header.transport > 0xffff {
            return false;
        }
    }
    let mut fit = |packet: &[u8]| match packet.split_at(header.transport) {
        (header, payload) if packet.len() <= mtu => emit(header, payload),
        (header, payload) => fragment(header, payload, mtu, &mut emit),
    };
    if offload.is_super_packet() {
        return offload.cut(header, packet).map(|cut| segment(header, packet, &cut, fit)).is_some();
    }
    if let Some((start, field)) = offload.unfinished(header) {
        checksum::finish(&mut packet[start..], field);
    }
    fit(packet);
    true
}

fn fragment(original: &[u8], mut rest: &[u8], mtu: usize, emit: &mut impl FnMut(&[u8], &[u8])) {
    let mut buffer = [0; 60];
    let header = &mut buffer[..original.len()];
    header.copy_from_slice(original);
    let mut flags = get16(header, 6);
    let room = mtu - header.len();
    while !rest.is_empty() {
        // Offsets count in eights, so only the last piece may fill the room exactly.
        let (piece, after) = rest.split_at(if rest.len() <= room { rest.len() } else { room & !7 });
        put16(header, 2, (original.len() + piece.len()) as u16);
        put16(header, 6, if after.is_empty() { flags } else { flags | MORE_FRAGMENTS });
        checksum::refresh_v4(header);
        emit(header, piece);
        options::blank_uncopied(&mut header[V4_HEADER..]);
        flags = flags.wrapping_add((piece.len() / 8) as u16);
        rest = after;
    }
}

fn segment(outer: &Header, packet: &[u8], cut: &Cut, mut emit: impl FnMut(&[u8])) {
    let (headers, payload) = packet.split_at(cut.headers);
    let count = payload.len().div_ceil(cut.payload);
    let mut segment = Vec::with_capacity(cut.headers + cut.payload);
    for (index, piece) in payload.chunks(cut.payload).enumerate() {
        segment.clear();
        segment.extend_from_slice(headers);
        segment.extend_from_slice(piece);
        if cut.carrier.flow.protocol == protocol::TCP {
            let tcp = &mut segment[cut.start + cut.carrier.transport..];
            let sequence =
                u32::from_be_bytes(bytes(tcp, 4)).wrapping_add((index * cut.payload) as u32);
            tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
            if index > 0 {
                tcp[FLAGS_AT] &= !CWR;
            }
            if index + 1 < count {
                tcp[FLAGS_AT] &= !(FIN | PSH);
            }
        }
        seal(&cut.carrier, &mut segment[cut.start..], index, false);
        if cut.start > 0 {
            seal(outer, &mut segment, index, true);
        }
        emit(&segment);
    }
}

/// Puts right the lengths, the identification and the checksums of segment number `index`.
fn seal(header: &Header, segment: &mut [u8], index: usize, is_tunnel: bool) {
    let length = segment.len();
    if header.flow.family == Family::V4 {
        put16(segment, 2, length as u16);
        put16(segment, 4, get16(segment, 4).wrapping_add(index as u16));
        checksum::refresh_v4(segment);
    } else {
        put16(segment, 4, (length - V6_HEADER) as u16);
    }
    let transport = &mut segment[header.transport..];
    let length = length - header.transport;
    let pseudo_header = checksum::fold(checksum::pseudo_header(&header.flow, length));
    let (field, seed) = match header.flow.protocol {
        protocol::TCP => (16, pseudo_header),
        protocol::UDP => {
            put16(transport, 4, length as u16);
            if is_tunnel && get16(transport, 6) == 0 {
                return;
            }
            (6, pseudo_header)
        }
        protocol::GRE if transport[0] & GRE_HAS_CHECKSUM != 0 => (4, 0),
        _ => return,
    };
    put16(transport, field, seed);
    checksum::finish(transport, field);
}
