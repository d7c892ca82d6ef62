//! Ends connections that cannot stay on their link, and has the hosts inside find that out.

use std::io;

use super::map::{Map, Place};
use crate::io::kernel::Mask;
use crate::io::kernel::conntrack::{Connection, Conntrack, Handle};
use crate::io::kernel::stray_ack::StrayAcks;
use crate::wire::{Family, Flow};

pub(super) struct Evictor {
    conntrack: Conntrack,
    stray_acks: StrayAcks,
}

/// A connection to be ended, with its flow if a host inside may be waiting on it.
pub(super) struct Eviction(Handle, Option<Flow>);

fn awaited(map: &Map, Connection { flow, is_open_tcp, .. }: &Connection<'_>) -> Option<Flow> {
    (*is_open_tcp && map.place(flow.source().ip()) == Some(Place::Inside)).then_some(*flow)
}

impl Eviction {
    pub fn new(map: &Map, connection: &Connection<'_>) -> Self {
        Self(connection.handle(), awaited(map, connection))
    }
}

impl Evictor {
    pub fn open(mask: Mask) -> io::Result<Self> {
        Ok(Self { conntrack: Conntrack::open()?, stray_acks: StrayAcks::open(mask)? })
    }

    pub fn one(&self, Eviction(handle, flow): Eviction) -> io::Result<()> {
        self.conntrack.remove(handle)?;
        flow.iter().for_each(|flow| self.stray_acks.send(flow));
        Ok(())
    }

    /// Ends those that have these bits of the mark, of one family or of both.
    pub fn marked(&self, map: &Map, bits: (u32, u32), family: Option<Family>) -> io::Result<()> {
        let mut flows = Vec::new();
        self.conntrack
            .each_marked(bits, family, |connection| flows.extend(awaited(map, &connection)))?;
        self.conntrack.remove_marked(bits, family)?;
        flows.iter().for_each(|flow| self.stray_acks.send(flow));
        Ok(())
    }
}
