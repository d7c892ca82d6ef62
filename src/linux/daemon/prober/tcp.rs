//! Probes by TCP. One is answered when the far end accepts its SYN, and is then reset.

use std::net::IpAddr;

use libc::{BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD};
use sapor_core::config::{LinkId, MAX_LINKS};
use sapor_core::controller::ProbeRequest;
use sapor_core::wire::transport::{ACK, RST, SYN};
use sapor_core::wire::{Flow, protocol};

/// Probes take these ports in turn. Linux gives its sockets lower ones.
pub(in crate::daemon) const FIRST_PORT: u16 = 0xf000;

/// Takes the SYN-ACKs for those ports.
pub(super) const FILTER: [(u32, u32); 5] = [
    (BPF_LD | BPF_H | BPF_IND, 2),
    (BPF_JMP | BPF_JGE, FIRST_PORT as u32),
    (BPF_LD | BPF_B | BPF_IND, 13),
    (BPF_ALU | BPF_AND, (SYN | ACK | RST) as u32),
    (BPF_JMP | BPF_JEQ, (SYN | ACK) as u32),
];

fn own_port(sequence: u16, cookie: u32) -> u16 {
    FIRST_PORT | sequence.wrapping_add((cookie >> 16) as u16)
}

/// A probe's flow, and the sequence number of its SYN, which names the probe.
pub(super) fn opening(
    &ProbeRequest { link, sequence, to, .. }: &ProbeRequest,
    from: IpAddr,
    port: u16,
    cookie: u32,
) -> (Flow, u32) {
    let flow =
        Flow::new(protocol::TCP, (from, own_port(sequence, cookie)).into(), (to, port).into());
    (
        flow.unwrap_or_default(),
        cookie.wrapping_add((link.index() as u32) << 16 | u32::from(sequence)),
    )
}

/// The link and the number of the probe that a SYN-ACK is for.
pub(super) fn answered(segment: &[u8], cookie: u32) -> Option<(LinkId, u16)> {
    let &[_, _, high, low, _, _, _, _, ref acknowledged @ ..] = segment.first_chunk::<12>()?;
    let named = u32::from_be_bytes(*acknowledged).wrapping_sub(1).wrapping_sub(cookie);
    let (link, sequence) = (named >> 16, named as u16);
    (link < MAX_LINKS as u32 && u16::from_be_bytes([high, low]) == own_port(sequence, cookie))
        .then_some((LinkId::new(link as u8), sequence))
}
