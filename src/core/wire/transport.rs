//! TCP and UDP packets of the router's own.

use super::{Family, Flow, ip};

/// Where a TCP header has these flags.
pub const FLAGS_AT: usize = 13;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const CWR: u8 = 0x80;
const WINDOW: u16 = 64_240;

/// A TCP segment with its sequence and acknowledgement numbers, and its IP header.
pub fn segment(flow: &Flow, numbers: [u32; 2], flags: u8, data: &[u8]) -> Vec<u8> {
    with_options(flow, numbers, flags, &[], data)
}

/// A SYN with Linux's options, in its order. Many a firewall drops one that has no MSS.
pub fn syn(flow: &Flow, sequence: u32, mtu: usize) -> Vec<u8> {
    let headers = if flow.family == Family::V4 { 40 } else { 60 };
    let [high, low] = (mtu.min(1500).saturating_sub(headers) as u16).to_be_bytes();
    let (mss, sack, scale) = ([2, 4, high, low], [4, 2], [1, 3, 3, 7]);
    let timestamps = [&[8, 10][..], &sequence.to_be_bytes(), &[0; 4]].concat();
    with_options(flow, [sequence, 0], SYN, &[&mss[..], &sack, &timestamps, &scale].concat(), &[])
}

fn with_options(flow: &Flow, numbers: [u32; 2], flags: u8, options: &[u8], data: &[u8]) -> Vec<u8> {
    let numbers = numbers.map(u32::to_be_bytes);
    let words = 5 + options.len() as u8 / 4;
    let header = [numbers.as_flattened(), &[words << 4, flags], &WINDOW.to_be_bytes(), &[0; 4]];
    packet(flow, &[&header.concat(), options, data].concat())
}

/// A UDP datagram, with its IP header.
pub fn datagram(flow: &Flow, data: &[u8]) -> Vec<u8> {
    let length = (8 + data.len() as u16).to_be_bytes();
    packet(flow, &[&length, &[0; 2], data].concat())
}

/// `rest` is what follows the ports.
fn packet(flow: &Flow, rest: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    ip::build(flow, [0; 3], &[flow.ports.map(u16::to_be_bytes).as_flattened(), rest], &mut packet);
    packet
}
