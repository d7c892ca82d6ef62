//! IPv4 fragmentation (RFC 791 section 3.2), of plain packets and of super-packets.

use super::ip::{MORE_FRAGMENTS, OFFSET_MASK, V4_HEADER};
use super::offload::{Cut, Offload};
use super::{Header, bytes, checksum, get16, options, protocol, put16};

const TCP_FIN: u8 = 0x01;
const TCP_PSH: u8 = 0x08;
const TCP_CWR: u8 = 0x80;

/// Cuts an IPv4 packet into fragments of at most `mtu` bytes, and gives each one's header and
/// payload to `emit`. Work left for the network card is done first, as no card can do it afterwards.
///
/// Returns false, having emitted nothing, if there is no way to do it.
pub fn fragment(
    header: &Header,
    offload: &Offload,
    packet: &mut [u8],
    mtu: usize,
    mut emit: impl FnMut(&[u8], &[u8]),
) -> bool {
    let packet = &mut packet[..header.length];
    let room = mtu.saturating_sub(header.transport) & !7;
    let end = usize::from(get16(packet, 6) & OFFSET_MASK) * 8 + header.length - header.transport;
    if room == 0 || end > usize::from(u16::MAX) {
        return false;
    }
    if !offload.is_super_packet() {
        if let Some((start, field)) = offload.unfinished(header) {
            checksum::finish(&mut packet[start..], field);
        }
        cut_up(packet, header.transport, mtu, &mut emit);
        return true;
    }
    let Some(cut) = offload.cut(header, packet) else { return false };
    segment(header, packet, cut, |segment| cut_up(segment, header.transport, mtu, &mut emit));
    true
}

fn cut_up(packet: &[u8], header_length: usize, mtu: usize, emit: &mut impl FnMut(&[u8], &[u8])) {
    let mut buffer = [0; 60];
    let header = &mut buffer[..header_length];
    header.copy_from_slice(&packet[..header_length]);
    let (mut flags, mut rest) = (get16(packet, 6), &packet[header_length..]);
    let room = mtu - header_length;
    while !rest.is_empty() {
        // Offsets count in eights, so only the last piece may fill the room exactly.
        let (piece, after) = rest.split_at(if rest.len() <= room { rest.len() } else { room & !7 });
        put16(header, 2, (header_length + piece.len()) as u16);
        put16(header, 6, if after.is_empty() { flags } else { flags | MORE_FRAGMENTS });
        checksum::refresh_v4(header);
        emit(header, piece);
        options::blank_uncopied(&mut header[V4_HEADER..]);
        (flags, rest) = (flags.wrapping_add((piece.len() / 8) as u16), after);
    }
}

/// Does what a card does with an IPv4 super-packet, but for the IP checksum.
fn segment(header: &Header, packet: &[u8], cut: Cut, mut emit: impl FnMut(&[u8])) {
    let (headers, payload) = packet.split_at(cut.headers);
    let count = payload.len().div_ceil(cut.payload);
    let mut segment = Vec::with_capacity(cut.headers + cut.payload);
    for (index, piece) in payload.chunks(cut.payload).enumerate() {
        segment.clear();
        segment.extend_from_slice(headers);
        segment.extend_from_slice(piece);
        put16(&mut segment, 4, get16(headers, 4).wrapping_add(index as u16));
        let transport = &mut segment[header.transport..];
        let length = transport.len();
        let field = if header.flow.protocol == protocol::TCP {
            let first = u32::from_be_bytes(bytes(transport, 4));
            let sequence = first.wrapping_add((index * cut.payload) as u32);
            transport[4..8].copy_from_slice(&sequence.to_be_bytes());
            if index > 0 {
                transport[13] &= !TCP_CWR;
            }
            if index + 1 < count {
                transport[13] &= !(TCP_FIN | TCP_PSH);
            }
            16
        } else {
            put16(transport, 4, length as u16);
            6
        };
        put16(transport, field, checksum::fold(checksum::pseudo_header(&header.flow, length)));
        checksum::finish(transport, field);
        emit(&segment);
    }
}
