//! Probes by ping.

use std::net::IpAddr;

use libc::{BPF_B, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_W};
use sapor_core::config::{LinkId, MAX_LINKS};
use sapor_core::controller::ProbeRequest;
use sapor_core::wire::{Family, icmp};

/// These bits of an echo's identifier are its link, and the others change with each run.
const LINK_BITS: u16 = MAX_LINKS as u16 - 1;
/// As much as `ping` sends. Some providers drop echoes that have less.
const DATA: usize = 56;

/// Takes the replies whose data starts with the cookie.
pub(super) fn filter(family: Family, cookie: u32) -> [(u32, u32); 4] {
    let reply = if family == Family::V4 { 0 } else { 129 };
    [
        (BPF_LD | BPF_B | BPF_IND, 0),
        (BPF_JMP | BPF_JEQ, reply),
        (BPF_LD | BPF_W | BPF_IND, 8),
        (BPF_JMP | BPF_JEQ, cookie),
    ]
}

pub(super) fn request(probe: &ProbeRequest, from: IpAddr, cookie: u32) -> Vec<u8> {
    let &ProbeRequest { link, run, sequence, to, .. } = probe;
    let identifier =
        run.wrapping_add(cookie as u16).wrapping_mul(LINK_BITS + 1) | link.index() as u16;
    let mut data: [u8; DATA] = std::array::from_fn(|at| at as u8);
    data[..4].copy_from_slice(&cookie.to_be_bytes());
    icmp::echo_request(from, to, [identifier, sequence], &data)
}

/// The link and the number of the probe that a reply is for.
pub(super) fn answered(reply: &[u8]) -> Option<(LinkId, u16)> {
    let &[.., identifier, high, low] = reply.first_chunk::<8>()?;
    Some((LinkId::new(identifier & LINK_BITS as u8), u16::from_be_bytes([high, low])))
}
