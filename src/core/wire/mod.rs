//! Parsing, rewriting and building of IP packets. Nothing here keeps state or does I/O.
//!
//! A *frame* starts at its Ethernet header and a *packet* at its IP header. [`parse`] accepts any
//! bytes; a function that takes a [`Header`] relies on it having come from the same packet, and
//! then cannot panic.

pub mod checksum;
pub mod dns;
pub mod dscp;
mod flow;
pub mod icmp;
mod ip;
pub mod mac;
pub mod offload;
pub mod options;
pub mod split;
pub mod transport;
mod tunnel;

pub use flow::{Family, Flow, Fragment};
pub use ip::{Header, decrement_hop_limit, parse};

/// An Ethernet address.
pub type Mac = [u8; 6];

/// The length of an untagged Ethernet header.
pub const ETHERNET: usize = 14;

/// IP protocol numbers.
pub mod protocol {
    #![allow(missing_docs)]
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const DCCP: u8 = 33;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
    pub const UDP_LITE: u8 = 136;

    /// Those that have ports.
    pub const WITH_PORTS: [u8; 5] = [TCP, UDP, DCCP, SCTP, UDP_LITE];

    pub const NAMES: [(&str, u8); 7] = [
        ("icmp", ICMP),
        ("tcp", TCP),
        ("udp", UDP),
        ("gre", GRE),
        ("esp", 50),
        ("icmp6", ICMPV6),
        ("sctp", SCTP),
    ];

    /// The protocol of a name in either case, or of a number.
    pub fn named(text: &str) -> Option<u8> {
        let named = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        named.map(|&(_, number)| number).or(text.parse().ok())
    }

    /// A protocol's name, or else its number.
    pub fn name(number: u8) -> String {
        let known = NAMES.iter().find(|&&(_, own)| own == number);
        known.map_or(number.to_string(), |&(name, _)| name.to_owned())
    }
}

/// The family of the packet in a frame, and the packet.
#[inline]
pub fn packet_in(frame: &[u8]) -> Option<(Family, &[u8])> {
    match frame.split_first_chunk::<ETHERNET>()? {
        ([.., 0x08, 0x00], packet) => Some((Family::V4, packet)),
        ([.., 0x86, 0xdd], packet) => Some((Family::V6, packet)),
        _ => None,
    }
}

/// An Ethernet header.
#[inline]
pub fn ethernet(to: Mac, from: Mac, family: Family) -> [u8; ETHERNET] {
    let mut header = [0; ETHERNET];
    header[..6].copy_from_slice(&to);
    header[6..12].copy_from_slice(&from);
    put16(&mut header, 12, if family == Family::V4 { 0x0800 } else { 0x86dd });
    header
}

/// The station that sent a frame which holds a whole Ethernet header.
#[inline]
pub fn sender(frame: &[u8]) -> Mac {
    bytes(frame, 6)
}

#[inline]
fn bytes<const N: usize>(data: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&data[at..at + N]);
    bytes
}

#[inline]
fn get16(data: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(bytes(data, at))
}

#[inline]
fn put16(data: &mut [u8], at: usize, value: u16) {
    data[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
