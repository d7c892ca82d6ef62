//! Ends connections that cannot stay on their link, and has the hosts inside find that out.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashSet;
use parking_lot::Mutex;
use sapor_core::config::LinkId;
use sapor_core::wire::{Family, Flow, protocol};

use super::map::{Map, Place};
use super::shared::Shared;
use crate::host::nftables::Nftables;
use crate::io::kernel::conntrack::{Connection, Conntrack, Handle};
use crate::io::kernel::ruleset;
use crate::io::kernel::script::TABLE;
use crate::io::kernel::sockets;
use crate::io::kernel::stray_ack::StrayAcks;

/// So many of the host's own flows are remembered as moving.
const MAX_MOVING: usize = 1 << 14;

pub(super) struct Evictor {
    conntrack: Conntrack,
    moving: Arc<Mutex<VecDeque<Flow>>>,
    stray_acks: StrayAcks,
}

/// A connection to be ended, with its flow if a host inside may be waiting on it, or it is the host's own and can move.
pub(super) struct Eviction(Handle, Option<Flow>);

/// The packets of a connection's end that is inside, if that end could not carry on by another link.
/// One that was made to the host itself is left out, as it may be the operator's.
pub(super) fn inner_end(map: &Map, connection: &Connection<'_>) -> Option<Flow> {
    match map.ends(&connection.flow) {
        [Place::Here, Place::Routed { .. }] => connection.as_sent(false),
        _ if !map.breaks_on_moving => None,
        [_, Place::Routed { .. }] => connection.as_sent(false),
        [Place::Routed { .. }, Place::Inside] => connection.as_sent(true),
        _ => None,
    }
}

/// The flow of an element of [`ruleset::begun`], whose ports are padded to four bytes.
fn begun(family: Family, key: &[u8]) -> Option<Flow> {
    let end = |end: &[u8]| {
        let (address, port) = end.split_last_chunk::<4>()?;
        let address = address.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte));
        Some((address, u16::from_be_bytes([port[0], port[1]])))
    };
    let (from, to) = key.split_at(key.len() / 2);
    let ((source, from), (destination, to)) = (end(from)?, end(to)?);
    Some(Flow { source, destination, ports: [from, to], protocol: protocol::TCP, family })
}

impl Eviction {
    pub fn new(map: &Map, connection: &Connection<'_>) -> Self {
        let can_move = |flow: &Flow| {
            ![protocol::TCP, protocol::ICMP, protocol::ICMPV6].contains(&flow.protocol)
                && map.ends(flow)[0] == Place::Here
        };
        let flow =
            inner_end(map, connection).filter(|flow| connection.is_open_tcp || can_move(flow));
        Self(connection.handle(), flow)
    }
}

impl Evictor {
    pub fn open(shared: &Shared) -> io::Result<Self> {
        let stray_acks = StrayAcks::open(shared.map.read().mask)?;
        Ok(Self { conntrack: Conntrack::open()?, moving: shared.moving.clone(), stray_acks })
    }

    pub fn one(&self, Eviction(handle, flow): Eviction) -> io::Result<()> {
        self.around(flow.as_slice(), || self.conntrack.remove(handle)).map(drop)
    }

    /// Tells the table of UDP flows before they are removed, and has TCP ones reset after. Gives the number of those.
    fn around(&self, flows: &[Flow], remove: impl FnOnce() -> io::Result<()>) -> io::Result<usize> {
        let send = |protocol: u8| {
            flows
                .iter()
                .filter(|flow| flow.protocol == protocol)
                .map(|flow| self.stray_acks.send(flow))
                .count()
        };
        let mut moving = self.moving.lock();
        moving.extend(flows.iter().filter(|flow| flow.protocol != protocol::TCP));
        let excess = moving.len().saturating_sub(MAX_MOVING);
        moving.drain(..excess);
        drop(moving);
        send(protocol::UDP);
        remove().map(|()| send(protocol::TCP))
    }

    /// Ends those that have these bits of the mark, of one family or of both, and gives how many were reset.
    pub fn marked(&self, map: &Map, bits: (u32, u32), family: Option<Family>) -> io::Result<usize> {
        let mut flows = Vec::new();
        self.conntrack.each_marked(bits, family, |connection| {
            flows.extend(Eviction::new(map, &connection).1)
        })?;
        self.around(&flows, || self.conntrack.remove_marked(bits, family))
    }

    /// Ends those of a link that have one of these addresses, which it has lost, and resets those that conntrack
    /// has forgotten. A stray acknowledgement does no harm to one that it still has.
    pub fn broken(&self, shared: &Shared, link: LinkId, lost: &[IpAddr]) -> io::Result<()> {
        let map = shared.map.read().clone();
        let lost: Vec<IpAddr> =
            lost.iter().copied().filter(|&own| map.place(own) != Place::Here).collect();
        if let Some(exit) = map.exit(|exit| exit.link == link).filter(|_| !lost.is_empty()) {
            let mut evictions = Vec::new();
            self.conntrack.each_marked(
                (map.mask.place(exit.mark), map.mask.0),
                None,
                |connection| {
                    let mut views =
                        [false, true].into_iter().filter_map(|way| connection.as_sent(way));
                    if views.any(|flow| lost.contains(&flow.destination().ip())) {
                        evictions.push(Eviction::new(&map, &connection));
                    }
                },
            )?;
            evictions.into_iter().try_for_each(|eviction| self.one(eviction))?;
            if let Err(error) = sockets::abort_from(&lost, sockets::OPEN) {
                tracing::warn!(
                    "cannot abort this host's own connections from an address that has gone: {error}"
                );
            }
        }
        let mut flows: HashSet<Flow> =
            shared.awaited.lock().keys().filter(|own| own.0 == link).map(|own| own.1).collect();
        let nftables = Nftables::open()?;
        for exit in map.exits.iter().filter(|exit| exit.link == link) {
            for family in Family::BOTH {
                let keys = nftables.keys(TABLE, &ruleset::begun(exit.mark, family))?;
                flows.extend(keys.iter().filter_map(|key| begun(family, key)));
            }
        }
        flows.iter().for_each(|flow| self.stray_acks.send(flow));
        Ok(())
    }
}
