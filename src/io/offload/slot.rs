//! The record of an offloaded flow, in memory that the program and the process share, and the
//! *tickets* that keep its packets in order.
//!
//! The kernel must not carry a packet while an earlier one of its flow still waits for a worker. So
//! each packet that the program leaves to userspace gets the flow's next ticket, written over its
//! Ethernet destination. A worker returns the ticket once it has sent the packet, and the program
//! carries packets only while the last ticket issued has been returned. A ticket that is lost with its
//! packet is made good by the next.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use crate::io::sys::Mapping;
use crate::wire::Mac;

/// Starts every ticket. It is a unicast address, which no macvlan on the interface takes a copy of.
pub(super) const TICKET_MARK: [u8; 2] = [0x56, 0xa7];
/// No ticket has this number.
const NOT_RETURNED: u32 = u32::MAX;
/// A flow that is this long, and this many packets, without a moment at which it has no packet
/// waiting, may never have one.
const PATIENCE_MILLIS: u32 = 100;
const PATIENCE_PACKETS: u32 = 64;

/// How the packets of a flow leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    /// The interface's number.
    pub interface: u32,
    /// Its MTU.
    pub mtu: u32,
    /// The next hop's Ethernet address, and the interface's own.
    pub stations: [Mac; 2],
}

/// One cache line for each flow.
#[repr(C, align(64))]
pub(super) struct Slot {
    /// Written by the program. The time is the coarse monotonic clock's, in nanoseconds.
    pub bytes: AtomicU64,
    pub packets: AtomicU64,
    pub seen: AtomicU64,
    pub issued: AtomicU32,
    /// Written by the flow's worker.
    pub returned: AtomicU32,
    late_tickets: AtomicU32,
    late_since: AtomicU32,
    was_overtaken: AtomicU32,
    /// The [`Exit`]. An interface of zero closes the slot.
    pub interface: AtomicU32,
    pub mtu: AtomicU32,
    pub stations: [AtomicU32; 3],
}

impl Slot {
    /// Readies a slot that no flow is using. The kernel carries nothing until a ticket has come back,
    /// behind all the packets that were waiting before.
    pub fn open(&self, exit: &Exit, now: u64) {
        let words = exit.stations.as_flattened().as_chunks().0;
        for (word, bytes) in self.stations.iter().zip(words) {
            word.store(u32::from_ne_bytes(*bytes), Relaxed);
        }
        self.mtu.store(exit.mtu, Relaxed);
        self.seen.store(now, Relaxed);
        self.returned.store(NOT_RETURNED, Relaxed);
        self.late_tickets.store(0, Relaxed);
        self.was_overtaken.store(0, Relaxed);
        // Far from any ticket of the last flow's that a worker may still hold.
        self.issued.fetch_xor(0x8000, Relaxed);
        self.interface.store(exit.interface, Release);
    }

    pub fn close(&self) {
        self.interface.store(0, Release);
    }
}

/// A packet's place in its flow.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    slot: u16,
    number: u16,
}

impl Ticket {
    /// The ticket on a frame that arrived at the station `own`, if it has one.
    #[inline]
    pub fn on(frame: &[u8], own: &Mac) -> Option<Self> {
        let to @ &[a, b, c, d, e, f]: &Mac = frame.first_chunk()?;
        ([a, b] == TICKET_MARK && to != own)
            .then(|| Self { slot: u16::from_ne_bytes([c, d]), number: u16::from_ne_bytes([e, f]) })
    }
}

/// What bears on the return of a packet's ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Its flow would suffer from any reordering.
    Strict,
    /// Its flow may be reordered once, if the kernel could not take it over otherwise.
    Loose,
    /// The rest of its datagram follows without tickets, so the flow's next packet must queue too.
    Fragment,
}

/// All the slots.
pub struct Slots {
    mapping: Mapping,
    count: usize,
}

impl Slots {
    /// Maps an array of so many slots.
    pub(super) fn map(array: impl AsFd, count: usize) -> io::Result<Self> {
        Ok(Self { mapping: Mapping::of(array, 0, count * size_of::<Slot>())?, count })
    }

    pub(super) fn all(&self) -> &[Slot] {
        let start = self.mapping.at(0, self.count * size_of::<Slot>());
        // SAFETY: the mapping starts at a page and lives as long as this. A slot is all atomics, so
        // any bytes are one, and the kernel may write them at any time.
        unsafe { std::slice::from_raw_parts(start.cast(), self.count) }
    }

    /// Returns the ticket of a packet that has been sent or dropped.
    pub fn give_back(&self, ticket: Ticket, order: Order, now: Duration) {
        let Some(slot) = self.all().get(usize::from(ticket.slot)) else { return };
        let issued = slot.issued.load(Acquire);
        let now = now.as_millis() as u32;
        if slot.returned.load(Relaxed) == issued {
            return;
        }
        let late = slot.late_tickets.load(Relaxed);
        if late == 0 {
            slot.late_since.store(now, Relaxed);
        }
        let out_of_patience = order == Order::Loose
            && late >= PATIENCE_PACKETS
            && now.wrapping_sub(slot.late_since.load(Relaxed)) >= PATIENCE_MILLIS
            && slot.was_overtaken.swap(1, Relaxed) == 0;
        let (returned, late) = match order {
            Order::Fragment => (NOT_RETURNED, 0),
            _ if issued == u32::from(ticket.number) || out_of_patience => (issued, 0),
            _ => (NOT_RETURNED, late.saturating_add(1)),
        };
        slot.late_tickets.store(late, Relaxed);
        slot.returned.store(returned, Release);
    }
}
