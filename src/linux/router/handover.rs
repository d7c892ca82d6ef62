//! A worker's part in offloading: it hands flows over to the kernel, and returns the tickets of the packets that the
//! kernel has left to it, once those have gone. A light flow gets a cell after its first packet, and a way after its second.

use std::sync::Arc;
use std::time::Duration;

use sapor_core::accounts::{Account, Reason};
use sapor_core::config::LinkId;
use sapor_core::engine::{
    Class, Direction, Origin, Worker, account_for, class_when_carried, keeps_accounts, reason_of,
    spend,
};
use sapor_core::wire::{Flow, Fragment, Header, protocol};

use super::heavy::HeavyHitters;
use super::light::{LightFlows, Way, Ways};
use super::requests::Requests;
use super::view::{Crossing, View};
use crate::io::offload::cells::{CLOCK_SHIFT, Print};
use crate::io::offload::{Order, Ticket, Tickets};

/// While an interface sends nothing, further errands are thrown away. Later ones make them good.
const MAX_ERRANDS: usize = 1 << 14;

/// What is to be done once a packet has left.
enum Errand {
    Heavy(Ticket, Order),
    Add(Print),
    GiveBack {
        print: Print,
        ticket: u16,
        way: u16,
        edition: u32,
        class: Class,
        account: Option<Account>,
    },
}

/// Counts bytes that the host's own routes send by a link.
#[inline]
pub fn bypass(engine: &mut Worker, flow: &Flow, link: LinkId, bytes: u32) {
    engine.bypass(link, bytes);
    spend(engine, account_for(flow, link, Direction::Sent, Reason::Default), bytes.into());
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
        let heavy_hitters = HeavyHitters::new();
        Self { heavy_hitters, heavy_flows, tickets, light, errands: Default::default() }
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

    /// Takes in an ordinary packet of any other flow, which has had its verdict and may have a light flow's ticket. The ways
    /// must have been loaded before, so that whatever changes after the engine has been asked here closes the one that is chosen.
    #[inline]
    pub(super) fn offer(
        &mut self,
        now: Duration,
        ways: &Ways,
        (engine, view): (&Worker, &View),
        crossing: &Crossing,
        ticket: Option<u16>,
    ) -> Option<()> {
        let &Crossing { flow, dscp, sender, port, from, link, .. } = crossing;
        if self.heavy_hitters.count(now, &flow) {
            self.heavy_flows.push(*crossing);
        }
        let print = ways.cells.print(&flow);
        let packet = (&flow, view.topology.origin(port, dscp, sender));
        let class = match (link, from) {
            (Some(link), None) => class_when_carried(engine, packet, (link, Direction::Sent))?,
            (None, Some(from)) if view.topology.ports[port].sole_link.is_some() => {
                class_when_carried(engine, packet, (from, Direction::Received))?
            }
            (None, None) => Class::Untracked,
            // A cell has only one class, and a program cannot tell apart the links that share a port.
            _ => return None,
        };
        let path = view.path(crossing).filter(|path| path.exit.fits())?;
        // The engine accounts for the flows that it asks about, and any other's cell has one account.
        let account = match (from, path.bypassed) {
            _ if !keeps_accounts(engine) => None,
            (Some(_), Some(_)) => return None,
            _ if class != Class::Untracked || ticket.is_none() => None,
            (Some(link), None) => {
                let request = flow.reversed();
                let reason = reason_of(engine, &request, Origin::Unknown, link);
                Some(account_for(&request, link, Direction::Received, reason))
            }
            (None, link) => {
                link.map(|own| account_for(&flow, own, Direction::Sent, Reason::Default))
            }
        };
        let way = Way { port, from, link, path };
        let number = ways.numbers.get(&way).filter(|_| Arc::ptr_eq(&ways.topology, &view.topology));
        if number.is_none() && ways.has_room {
            self.light.wanted.push(way);
        }
        let edition = ways.edition;
        self.note(match ticket {
            Some(ticket) => {
                Errand::GiveBack { print, ticket, way: *number?, edition, class, account }
            }
            None => Errand::Add(print),
        });
        Some(())
    }

    #[inline]
    pub(super) fn run_errands(
        &mut self,
        now: Duration,
        engine: &Worker,
        mut pass_mark: impl FnMut() -> bool,
    ) {
        while self.errands.iter().any(|errands| !errands.is_empty()) && pass_mark() {
            let (ways, clock) = (self.light.ways.load(), self.light.nanos(now) >> CLOCK_SHIFT);
            for errand in self.errands[0].drain(..) {
                match errand {
                    Errand::Heavy(ticket, order) => self.tickets.give_back(ticket, order, now),
                    Errand::Add(print) => ways.cells.add(print, clock),
                    // Its way may have been closed since, and its number given to another. The next ticket makes it good.
                    Errand::GiveBack { edition, .. } if edition != ways.edition => {}
                    Errand::GiveBack { print, ticket, way, class, account, .. } => {
                        let due = ways.cells.give_back(print, ticket, way, (class, account));
                        due.inspect(|&(account, bytes)| spend(engine, account, bytes));
                    }
                }
            }
            self.errands.swap(0, 1);
        }
    }
}
