//! What the engine is told of a packet.

use super::classifier::Origin;
use super::pin::Stage;
use crate::config::LinkId;
use crate::wire::{Flow, Fragment, protocol};

/// What the engine is told of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub flow: Flow,
    pub fragment: Fragment,
    pub bytes: u32,
    pub origin: Origin,
    /// Whether it has the SYN flag, if it is TCP. An earlier connection with the same ports then has no say in its link.
    pub is_syn: bool,
    /// The link whose next hop has sent it, which it never leaves by.
    pub came_by: Option<LinkId>,
}

impl Packet {
    /// A packet of `flow` with so many IP bytes. It matches no route that asks for an `interface` or a `dscp`.
    #[inline]
    pub fn new(flow: Flow, bytes: u32) -> Self {
        Self {
            flow,
            fragment: Fragment::Whole,
            bytes,
            origin: Origin::Unknown,
            is_syn: false,
            came_by: None,
        }
    }

    #[inline]
    pub(super) fn stage(&self) -> Stage {
        match (self.flow.protocol, self.is_syn) {
            (protocol::TCP, true) => Stage::Opening,
            (protocol::TCP, false) => Stage::Continuing,
            _ => Stage::Unknown,
        }
    }

    /// This packet, from an origin.
    #[inline]
    pub fn from(self, origin: Origin) -> Self {
        Self { origin, ..self }
    }
}
