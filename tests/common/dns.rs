//! DNS messages, written byte by byte from RFC 1035 and RFC 9460.

use std::net::IpAddr;

pub fn name(name: &str) -> Vec<u8> {
    let labels =
        name.split_terminator('.').map(|own| [&[own.len() as u8], own.as_bytes()].concat());
    labels.flatten().chain([0]).collect()
}

pub fn query(id: u16, asked: &str) -> Vec<u8> {
    [&id.to_be_bytes()[..], &[1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &name(asked), &[0, 1, 0, 1]].concat()
}

/// With a TTL of 5 s. An empty owner is a pointer to the question's name.
pub fn record(owner: &str, kind: u8, data: &[u8]) -> Vec<u8> {
    let owner = if owner.is_empty() { vec![0xc0, 12] } else { name(owner) };
    [&owner[..], &[0, kind, 0, 1, 0, 0, 0, 5], &(data.len() as u16).to_be_bytes(), data].concat()
}

pub fn address(owner: &str, address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(own) => record(owner, 1, &own.octets()),
        IpAddr::V6(own) => record(owner, 28, &own.octets()),
    }
}

pub fn answer(id: u16, asked: &str, records: &[Vec<u8>]) -> Vec<u8> {
    let mut message = [query(id, asked), records.concat()].concat();
    message[2] |= 0x80;
    message[6..8].copy_from_slice(&(records.len() as u16).to_be_bytes());
    message
}
