//! The Internet checksum (RFC 1071).

use super::ip::{self, V6_HEADER};
use super::{Family, Flow, Fragment, Header, bytes, get16, protocol, put16, tunnel};

/// The unfolded sum of `data`, in the machine's byte order, which the sum does not depend on.
#[inline]
pub fn sum(data: &[u8]) -> u64 {
    let (words, rest) = data.as_chunks::<4>();
    let tail: [u8; 4] = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    let word = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(word).sum::<u64>() + word(&tail)
}

/// Folds a [`sum`] into the number that a header field would hold, not yet inverted.
#[inline]
pub fn fold(sum: u64) -> u16 {
    let (folded, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let folded = folded + u32::from(carry);
    u16::from_be((folded.wrapping_add(folded.rotate_left(16)) >> 16) as u16)
}

/// The unfolded sum of a flow's pseudo-header, for so many bytes of transport header and payload.
#[inline]
pub fn pseudo_header(flow: &Flow, length: usize) -> u64 {
    let rest = length as u32 + u32::from(flow.protocol);
    sum(&flow.source.to_be_bytes())
        + sum(&flow.destination.to_be_bytes())
        + sum(&rest.to_be_bytes())
}

/// Recomputes the checksum of the IPv4 header that starts `packet`.
pub fn refresh_v4(packet: &mut [u8]) {
    put16(packet, 10, 0);
    let length = usize::from(packet[0] & 0xf) * 4;
    put16(packet, 10, !fold(sum(&packet[..length])));
}

/// Finishes a checksum whose field, `offset` bytes into `covered`, holds the pseudo-header's sum.
pub fn finish(covered: &mut [u8], offset: usize) {
    let checksum = !fold(sum(covered));
    // UDP reads zero as "none", so it gets zero's other form. TCP's field is 16 bytes in.
    put16(covered, offset, if checksum == 0 && offset != 16 { 0xffff } else { checksum });
}

/// Where the checksum is in a TCP or UDP header.
#[inline]
pub(super) fn field_of(protocol: u8) -> Option<usize> {
    match protocol {
        protocol::TCP => Some(16),
        protocol::UDP => Some(6),
        _ => None,
    }
}

/// Finishes a TCP or UDP checksum that holds only the pseudo-header's sum, for a back end that is
/// not told which are unfinished. A finished one that happens to hold that value comes out the same.
#[inline]
pub fn finish_if_unfinished(header: &Header, packet: &mut [u8]) {
    if let Some((start, inner)) = tunnel::inner(header, packet) {
        finish_own(&inner, &mut packet[start..]);
    }
    finish_own(header, packet);
}

/// Whether [`finish_if_unfinished`] may have work to do on the packets of this one's flow.
pub fn may_be_unfinished(header: &Header, packet: &[u8]) -> bool {
    tunnel::inner(header, packet).is_some() || unfinished_field(header, packet).is_some()
}

#[inline]
fn finish_own(header: &Header, packet: &mut [u8]) {
    if let Some(field) = unfinished_field(header, packet) {
        finish(&mut packet[header.transport..header.length], field);
    }
}

#[inline]
fn unfinished_field(header: &Header, packet: &[u8]) -> Option<usize> {
    let length = header.length - header.transport;
    let field = field_of(header.flow.protocol)?;
    if header.fragment != Fragment::Whole || length < field + 2 {
        return None;
    }
    let mut flow = header.flow;
    if flow.family == Family::V6 && header.transport > V6_HEADER {
        flow.destination =
            final_destination(&packet[..header.transport]).unwrap_or(flow.destination);
    }
    (get16(packet, header.transport + field) == fold(pseudo_header(&flow, length))).then_some(field)
}

/// The address that a routing header puts in the pseudo-header (RFC 8200 section 8.1). Mobile IPv6
/// (type 2) and segment routing (type 4) both list it first.
#[cold]
fn final_destination(headers: &[u8]) -> Option<u128> {
    let mut kind = headers[6];
    let mut rest = &headers[V6_HEADER..];
    loop {
        let extension = ip::extension(kind, rest)?;
        if let (protocol::ROUTING, [_, 2..=255, 2 | 4, 1..=255, ..]) = (kind, extension) {
            return Some(u128::from_be_bytes(bytes(extension, 8)));
        }
        kind = extension[0];
        rest = &rest[extension.len()..];
    }
}
