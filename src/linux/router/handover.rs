//! A worker's part in offloading: it hands flows over to the kernel, and returns the tickets of the packets that the
//! kernel has left to it, once those have gone.

use std::sync::Arc;
use std::time::Duration;

use sapor_core::engine::Worker;
use sapor_core::wire::{Fragment, Header, protocol};

use super::heavy::HeavyHitters;
use super::light::{self, LightFlows, Ways};
use super::requests::Requests;
use super::view::{Crossing, View};
use crate::io::offload::{Order, Ticket, Tickets};

/// While an interface sends nothing, further errands are thrown away. Later ones make them good.
const MAX_ERRANDS: usize = 1 << 14;

enum Errand {
    Heavy(Ticket, Order),
    Light(light::Errand),
}

pub struct Handover {
    heavy_hitters: HeavyHitters,
    heavy_flows: Arc<Requests<Crossing>>,
    tickets: Arc<Tickets>,
    pub(super) light: Arc<LightFlows>,
    /// For the packets from before the back end's mark, and from since.
    errands: [Vec<Errand>; 2],
}

impl Handover {
    /// Heavy flows are reported to `heavy_flows`.
    pub fn new(
        heavy_flows: Arc<Requests<Crossing>>,
        tickets: Arc<Tickets>,
        light: Arc<LightFlows>,
    ) -> Self {
        Self {
            heavy_hitters: HeavyHitters::new(),
            heavy_flows,
            tickets,
            light,
            errands: Default::default(),
        }
    }

    #[inline]
    fn note(&mut self, errand: Errand) {
        if self.errands[1].len() < MAX_ERRANDS {
            self.errands[1].push(errand);
        }
    }

    /// Keeps the ticket of a heavy flow's packet until the packet has gone.
    #[inline]
    pub(super) fn keep(&mut self, ticket: Ticket, header: &Header) {
        let order = match (header.fragment, header.flow.protocol) {
            (Fragment::Whole, protocol::TCP) => Order::Strict,
            (Fragment::Whole, _) => Order::Loose,
            _ => Order::Fragment,
        };
        self.note(Errand::Heavy(ticket, order));
    }

    /// Takes in an ordinary packet of any other flow, which may have a light flow's ticket.
    #[inline]
    pub(super) fn offer(
        &mut self,
        now: Duration,
        ways: &Ways,
        router: (&Worker, &View),
        crossing: &Crossing,
        ticket: Option<u16>,
    ) {
        if self.heavy_hitters.count(now, &crossing.flow) {
            self.heavy_flows.push(*crossing);
        }
        if let Some(errand) = self.light.errand(ways, router, crossing, ticket) {
            self.note(Errand::Light(errand));
        }
    }

    #[inline]
    pub(super) fn run_errands(&mut self, now: Duration, mut pass_mark: impl FnMut() -> bool) {
        while self.errands.iter().any(|errands| !errands.is_empty()) && pass_mark() {
            let ways = self.light.ways.load();
            for errand in self.errands[0].drain(..) {
                match errand {
                    Errand::Heavy(ticket, order) => self.tickets.give_back(ticket, order, now),
                    Errand::Light(errand) => self.light.run(&ways, errand, now),
                }
            }
            self.errands.swap(0, 1);
        }
    }
}
