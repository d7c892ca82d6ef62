//! A packet's way out, once its next hop is chosen: or the error that goes back instead.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sapor_core::wire::offload::{Extent, Offload};
use sapor_core::wire::{self, ETHERNET, Family, Header, checksum, icmp, options, split};

use super::destinations::Destination;
use super::limiter::Limiter;
use super::view::KnownHop;
use super::waiting::Waiting;
use super::{Drops, Hop, Quirks, Reason, Requests, View};
use crate::io::{Frame, Outbox, Port};

/// A well-formed packet that is not for the host.
#[derive(Clone, Copy, Default)]
pub(super) struct Transit {
    pub header: Header,
    pub extent: Extent,
    /// Where it arrived.
    pub port: Port,
}

/// What all the packets of one batch share.
pub(super) struct Batch<'a> {
    pub view: &'a View,
    pub now: Duration,
    pub outbox: &'a mut Outbox,
}

pub(super) struct Output {
    pub quirks: Quirks,
    pub drops: Arc<Drops>,
    requests: Arc<Requests>,
    waiting: Waiting,
    limiter: Limiter,
}

impl Output {
    pub fn new(quirks: Quirks, requests: Arc<Requests>, drops: Arc<Drops>) -> Self {
        Self { quirks, drops, requests, waiting: Waiting::default(), limiter: Limiter::new() }
    }

    /// Sends a frame to `hop`. It is the batch's frame number `index`, or else has to be copied.
    #[inline(always)]
    pub fn forward(
        &mut self,
        batch: &mut Batch<'_>,
        transit: &Transit,
        frame: &mut Frame<'_>,
        index: Option<usize>,
        (hop, neighbour): (Hop, Option<&KnownHop>),
    ) {
        let view = batch.view;
        let header = &transit.header;
        let ports = &batch.view.topology.ports;
        let mtu = ports[hop.port].mtu;
        let too_long = transit.extent.longest > mtu;
        if too_long && !header.may_fragment {
            let error = Some(icmp::Error::TooBig(mtu as u32));
            return self.refuse(batch, transit, frame.bytes, Reason::TooBig, error);
        }
        let Some(neighbour) = neighbour else {
            return self.hold(batch, transit, frame, hop);
        };
        neighbour.note_use(hop, &self.requests);

        let length = ETHERNET + header.length;
        let (link_header, packet) = frame.bytes[..length].split_at_mut(ETHERNET);
        let own = ports[hop.port].mac;
        link_header.copy_from_slice(&wire::ethernet(neighbour.mac, own, hop.family));
        wire::decrement_hop_limit(header, packet);
        if header.has_options && hop.family == Family::V4 {
            stamp(view, transit, hop, packet);
        }
        if self.quirks.unmarked_checksums && ports[transit.port].is_software {
            checksum::finish_if_unfinished(header, packet);
        }
        if too_long || transit.extent.must_cut {
            let emit = |header: &[u8], payload: &[u8]| {
                let parts = [link_header, header, payload];
                let write =
                    |out: &mut Vec<u8>| parts.iter().for_each(|part| out.extend_from_slice(part));
                batch.outbox.build(hop.port, Offload::default(), write);
            };
            if !split::apart(header, &frame.offload, packet, mtu, emit) {
                self.drops.count(Reason::TooBig);
            }
        } else if let Some(index) = index {
            batch.outbox.forward(hop.port, index, length);
        } else {
            let bytes = &frame.bytes[..length];
            batch.outbox.build(hop.port, frame.offload, |out| out.extend_from_slice(bytes));
        }
    }

    /// Counts a drop, and reports `error` through the station that the frame came from: that one
    /// reaches the sender, which with several uplinks no route can promise.
    #[cold]
    pub fn refuse(
        &mut self,
        batch: &mut Batch<'_>,
        transit: &Transit,
        frame: &[u8],
        reason: Reason,
        error: Option<icmp::Error>,
    ) {
        self.drops.count(reason);
        let Transit { header, port, .. } = transit;
        let view = batch.view;
        let packet = &frame[ETHERNET..];
        let station = wire::sender(frame);
        let is_group = station[0] & 1 != 0;
        if let Some(error) = error
            && !is_group
            && icmp::may_answer(header, packet)
            && self.limiter.allows(error, header.flow.source, batch.now)
            && let Some(from) = view.topology.own_address(*port, header.flow.source().ip())
        {
            batch.outbox.build(*port, Offload::default(), |out| {
                let own = view.topology.ports[*port].mac;
                out.extend(wire::ethernet(station, own, header.flow.family));
                icmp::build(error, Family::split(from).1, header, packet, out);
            });
        }
    }

    #[cold]
    fn hold(&mut self, batch: &mut Batch<'_>, transit: &Transit, frame: &Frame<'_>, hop: Hop) {
        let of_link = batch.view.topology.is_of_link(hop);
        if !self.waiting.hold(hop, of_link, transit, frame, batch.now, &self.requests) {
            self.drops.count(Reason::NeighbourQueueFull);
        }
    }

    /// Sends the waiting packets whose next hop is now known. Those of a link that has gone down
    /// are dropped without a word, as their flows go on elsewhere.
    pub fn release(&mut self, batch: &mut Batch<'_>) {
        let view = batch.view;
        let is_down =
            |hop: &Hop| !view.topology.is_running(hop.port) && view.topology.is_of_link(*hop);
        for _ in self.waiting.take(|hop, _| is_down(hop)) {
            self.drops.count(Reason::NoNeighbour);
        }
        for mut held in self.waiting.take(|hop, _| view.neighbour(hop).is_some()) {
            let frame = &mut Frame { bytes: &mut held.bytes, offload: held.offload };
            self.forward(batch, &held.transit, frame, None, (held.hop, view.neighbour(&held.hop)));
        }
    }

    pub fn retry_next_hops(&mut self, batch: &mut Batch<'_>) {
        for held in self.waiting.take_expired(batch.now, &self.requests) {
            let error = Some(icmp::Error::HostUnreachable);
            self.refuse(batch, &held.transit, &held.bytes, Reason::NoNeighbour, error);
        }
    }
}

#[cold]
fn stamp(view: &View, transit: &Transit, hop: Hop, packet: &mut [u8]) {
    let topology = &view.topology;
    let own = |port: Port, peer: u128| match topology.own_address(port, Family::V4.join(peer)) {
        Some(IpAddr::V4(address)) => address,
        _ => Ipv4Addr::UNSPECIFIED,
    };
    let millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let way = |to: Ipv4Addr| topology.destinations.get(Family::V4, to.to_bits().into());
    let stamp = options::Stamp {
        arriving: own(transit.port, transit.header.flow.source),
        leaving: own(hop.port, hop.address),
        time: (millis % 86_400_000) as u32,
        is_own: &|address| way(address) == Destination::Kernel,
    };
    options::stamp(&mut packet[..transit.header.transport], &stamp);
}
