//! A worker's part in offloading: it finds the flows that are heavy, and returns the tickets of
//! packets that the kernel has left to it.

use std::sync::Arc;
use std::time::Duration;

use sapor_core::config::LinkId;
use sapor_core::wire::{Flow, Fragment, Header, protocol};

use super::Requests;
use crate::io::Port;
use crate::io::offload::{Order, Ticket, Tickets};

/// A flow with this many packets within one second of the clock is heavy. Handing a flow over and
/// taking it back cost about as much as forwarding a few packets.
pub const HEAVY_PACKETS: u8 = 16;
/// While an interface sends nothing, further tickets are thrown away. Later ones make them good.
const MAX_TICKETS: usize = 1 << 14;
const CANDIDATES: usize = 1 << 14;

/// A flow that the kernel should carry.
#[derive(Clone, Copy, Debug)]
pub struct Heavy {
    /// The flow.
    pub flow: Flow,
    /// That of the packet which made it heavy.
    pub dscp: u8,
    /// Where it arrives.
    pub port: Port,
    /// The link that it arrives by, if any.
    pub from: Option<LinkId>,
    /// The link that the engine chose, unless the flow needs none chosen.
    pub link: Option<LinkId>,
    /// Whether its sender leaves checksums for a card to finish.
    pub may_be_unfinished: bool,
}

/// Part of a flow's hash, and its lead over the other flows that share its place.
#[derive(Clone, Copy, Default)]
struct Candidate {
    tag: u16,
    lead: u8,
}

/// One worker's counts and tickets.
pub struct HeavyHitters {
    candidates: Box<[Candidate]>,
    hasher: ahash::RandomState,
    heavy_flows: Arc<Requests<Heavy>>,
    returns: Arc<Tickets>,
    /// The tickets of packets from before the back end's mark, and from since.
    tickets: [Vec<(Ticket, Order)>; 2],
}

impl HeavyHitters {
    /// Heavy flows are reported to `heavy_flows`.
    pub fn new(heavy_flows: Arc<Requests<Heavy>>, returns: Arc<Tickets>) -> Self {
        Self {
            candidates: vec![Candidate::default(); CANDIDATES].into(),
            hasher: ahash::RandomState::new(),
            heavy_flows,
            returns,
            tickets: Default::default(),
        }
    }

    /// Keeps a packet's ticket until the packet has gone.
    #[inline]
    pub(super) fn keep(&mut self, ticket: Ticket, header: &Header) {
        let order = match (header.fragment, header.flow.protocol) {
            (Fragment::Whole, protocol::TCP) => Order::Strict,
            (Fragment::Whole, _) => Order::Loose,
            _ => Order::Fragment,
        };
        if self.tickets[1].len() < MAX_TICKETS {
            self.tickets[1].push((ticket, order));
        }
    }

    #[inline]
    pub(super) fn return_tickets(&mut self, now: Duration, mut pass_mark: impl FnMut() -> bool) {
        while self.tickets.iter().any(|tickets| !tickets.is_empty()) && pass_mark() {
            self.tickets[0]
                .drain(..)
                .for_each(|(ticket, order)| self.returns.give_back(ticket, order, now));
            self.tickets.swap(0, 1);
        }
    }

    /// Counts a packet that is being forwarded. A flow is reported about once a second.
    ///
    /// Each place holds a majority vote, so a flood of short flows wins nothing. Hashing in the second
    /// starts every count afresh, and parts the flows that were in each other's way.
    #[inline]
    pub(super) fn count(&mut self, now: Duration, header: &Header, heavy: impl FnOnce() -> Heavy) {
        if !header.is_plain() || !matches!(header.flow.protocol, protocol::TCP | protocol::UDP) {
            return;
        }
        let hash = self.hasher.hash_one((header.flow, now.as_secs()));
        let candidate = &mut self.candidates[hash as usize % CANDIDATES];
        let tag = (hash >> 48) as u16;
        if candidate.tag != tag {
            candidate.lead = candidate.lead.saturating_sub(1);
            if candidate.lead == 0 {
                *candidate = Candidate { tag, lead: 1 };
            }
        } else if candidate.lead < HEAVY_PACKETS {
            candidate.lead += 1;
            if candidate.lead == HEAVY_PACKETS {
                self.heavy_flows.push(heavy());
            }
        }
    }
}
