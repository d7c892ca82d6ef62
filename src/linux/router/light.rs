//! A worker's part in offloading light flows: it gives each a cell after its first packet, and a way after its second.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use arc_swap::ArcSwap;
use sapor_core::config::LinkId;
use sapor_core::engine::{Class, Direction, Worker, class_when_carried};

use super::requests::Requests;
use super::view::{Crossing, EgressPath, Topology, View};
use crate::io::Port;
use crate::io::offload::cells::{CLOCK_SHIFT, Cells, Print};

/// All that the packets of many flows have in common on their way through the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Way {
    /// Where they arrive, the link that they arrive by, and the link that the engine chose.
    pub port: Port,
    pub from: Option<LinkId>,
    pub link: Option<LinkId>,
    pub path: EgressPath,
}

/// The ways that are open. A change that could give a flow another way closes its old one, and puts another of these in place.
pub struct Ways {
    pub cells: Arc<Cells>,
    /// That which they hold for.
    pub topology: Arc<Topology>,
    pub numbers: HashMap<Way, u16>,
    /// Whether another could be opened.
    pub has_room: bool,
    /// One more than that of the last.
    pub edition: u32,
}

/// What the workers and the control thread have in common.
pub struct LightFlows {
    pub ways: ArcSwap<Ways>,
    pub wanted: Arc<Requests<Way>>,
    /// The programs' clock less the engine's, in nanoseconds.
    pub clock_offset: u64,
}

/// What is to be done once a packet has left.
#[derive(Clone, Copy)]
pub(super) enum Errand {
    Add(Print),
    GiveBack { print: Print, ticket: u16, way: u16, edition: u32, class: Class },
}

impl LightFlows {
    /// A time of the engine's on the programs' clock, in nanoseconds.
    pub fn nanos(&self, time: Duration) -> u64 {
        (time.as_nanos() as u64).wrapping_add(self.clock_offset)
    }

    /// That for a packet which has had its verdict. The ways must have been loaded before this is called, so that whatever
    /// changes after the engine has been asked here closes the one that is chosen.
    #[inline]
    pub(super) fn errand(
        &self,
        ways: &Ways,
        (engine, view): (&Worker, &View),
        crossing: &Crossing,
        ticket: Option<u16>,
    ) -> Option<Errand> {
        let &Crossing { flow, dscp, port, from, link, .. } = crossing;
        let print = ways.cells.print(&flow);
        let packet = (&flow, view.topology.origin(port, dscp));
        let class = match (link, from) {
            (Some(link), None) => class_when_carried(engine, packet, (link, Direction::Sent))?,
            (None, Some(from)) if view.topology.ports[port].sole_link.is_some() => {
                class_when_carried(engine, packet, (from, Direction::Received))?
            }
            (None, None) => Class::Untracked,
            // A cell has only one class, and a program cannot tell apart the links that share a port.
            _ => return None,
        };
        let way =
            Way { port, from, link, path: view.path(crossing).filter(|path| path.exit.fits())? };
        let number = ways.numbers.get(&way).filter(|_| Arc::ptr_eq(&ways.topology, &view.topology));
        if number.is_none() && ways.has_room {
            self.wanted.push(way);
        }
        match ticket {
            Some(ticket) => Some(Errand::GiveBack {
                print,
                ticket,
                way: *number?,
                edition: ways.edition,
                class,
            }),
            None => Some(Errand::Add(print)),
        }
    }

    #[inline]
    pub(super) fn run(&self, ways: &Ways, errand: Errand, now: Duration) {
        match errand {
            Errand::Add(print) => ways.cells.add(print, self.nanos(now) >> CLOCK_SHIFT),
            // Its way may have been closed since, and its number given to another. The next ticket makes it good.
            Errand::GiveBack { edition, .. } if edition != ways.edition => {}
            Errand::GiveBack { print, ticket, way, class, .. } => {
                ways.cells.give_back(print, ticket, way, class)
            }
        }
    }
}
