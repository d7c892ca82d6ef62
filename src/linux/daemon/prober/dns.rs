//! Probes by DNS. Each link asks from a port of its own.

use std::net::SocketAddr;

use sapor_core::controller::ProbeRequest;
use sapor_core::wire::{Flow, dns, protocol, transport};

pub(super) fn request(
    probe: &ProbeRequest,
    from: SocketAddr,
    port: u16,
    name: &str,
    cookie: u32,
) -> Vec<u8> {
    let flow = Flow::new(protocol::UDP, from, (probe.to, port).into()).unwrap_or_default();
    transport::datagram(&flow, &dns::query(probe.sequence ^ cookie as u16, name))
}

/// The number of the probe that a message answers.
pub(super) fn answered(message: &[u8], cookie: u32) -> Option<u16> {
    dns::answered(message).map(|id| id ^ cookie as u16)
}
