//! The *tickets* that keep an offloaded flow's packets in order.
//!
//! Each packet that a program leaves to userspace gets its flow's next ticket. A worker returns the ticket once it
//! has sent the packet, and the program carries packets only while the last ticket issued has been returned. A
//! ticket that is lost with its packet is made good by the next.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32};
use std::time::Duration;

use bytemuck::Zeroable;
use sapor_core::memory::Pages;
use sapor_core::wire::Mac;

use super::slot::{NONE, Slot};

/// Starts every ticket. It is a unicast address, which no macvlan on the interface takes a copy of.
const TICKET_MARK: [u8; 2] = [0x56, 0xa7];
/// A flow that is this long, and this many packets, without a moment at which it has no packet
/// waiting, may never have one.
const MAX_LATE_MILLIS: u32 = 100;
const MAX_LATE_PACKETS: u16 = 64;

/// A packet's place in its flow.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    slot: u16,
    number: u16,
}

impl Ticket {
    /// Its number, if its flow is light, and so has no slot.
    #[inline]
    pub fn of_light_flow(self) -> Option<u16> {
        (self.slot == NONE).then_some(self.number)
    }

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

/// How long a flow's tickets have each come back after another was issued.
#[derive(Zeroable)]
pub(super) struct Lateness {
    since: AtomicU32,
    tickets: AtomicU16,
    was_overtaken: AtomicBool,
}

/// Where workers return tickets.
pub struct Tickets {
    pub(super) slots: Pages<Slot>,
    /// For each slot.
    pub(super) lateness: Pages<Lateness>,
}

impl Tickets {
    /// Forgets a slot's last flow.
    pub(super) fn clear(&self, slot: u16) {
        let lateness = &self.lateness[usize::from(slot)];
        lateness.tickets.store(0, Relaxed);
        lateness.was_overtaken.store(false, Relaxed);
    }

    /// Returns the ticket of a packet that has been sent or dropped.
    pub fn give_back(&self, ticket: Ticket, order: Order, now: Duration) {
        let Some(slot) = self.slots.get(usize::from(ticket.slot)) else { return };
        let lateness = &self.lateness[usize::from(ticket.slot)];
        let issued = slot.issued.load(Acquire);
        let now = now.as_millis() as u32;
        if slot.returned.load(Relaxed) == issued {
            return;
        }
        let late = lateness.tickets.load(Relaxed);
        if late == 0 {
            lateness.since.store(now, Relaxed);
        }
        let is_overdue = order == Order::Loose
            && late >= MAX_LATE_PACKETS
            && now.wrapping_sub(lateness.since.load(Relaxed)) >= MAX_LATE_MILLIS
            && !lateness.was_overtaken.swap(true, Relaxed);
        let (returned, late) = match order {
            Order::Fragment => (NONE, 0),
            _ if issued == ticket.number || is_overdue => (issued, 0),
            _ => (NONE, late.saturating_add(1)),
        };
        lateness.tickets.store(late, Relaxed);
        slot.returned.store(returned, Release);
    }
}
