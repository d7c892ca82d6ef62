//! What the gateway's parts have in common. Each may be on a thread of its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::connection::Connection;
use super::domains::Domains;
use super::layout::{Layout, Place};
use crate::config::{LinkId, MAX_LINKS};
use crate::controller::Event;
use crate::engine::{SharedLinkSet, SharedSetup};
use crate::wire::{Flow, protocol};

/// So many of the host's own flows are remembered as moving.
const MAX_MOVING: usize = 1 << 14;

/// A layout, and the engine's setup for the same configuration.
#[derive(Clone)]
pub struct InForce {
    pub layout: Arc<Layout>,
    pub setup: SharedSetup,
}

/// A connection that is being ended.
pub struct Ending {
    /// As its inside end sends it.
    pub flow: Flow,
    /// As its far end sends it, and its link's mark, if that end could begin it again there.
    pub far: Option<(Flow, u32)>,
    /// Whether its inside end may be waiting on it, and whether it cannot go on by another link.
    pub is_awaited: bool,
    pub is_lost: bool,
}

pub struct SharedState {
    /// A placer holds it for a batch.
    pub(super) in_force: RwLock<InForce>,
    pub(super) notes: Mutex<Notes>,
    /// No other lock is taken while this is held.
    pub domains: Mutex<Domains>,
    /// For each family, the links whose connections are to be ended as they are found.
    pub(super) given_up: [SharedLinkSet; 2],
    /// And those that may take no connection but those that the engine gives them.
    pub(super) closed: [SharedLinkSet; 2],
    /// The TCP connections that a host inside may be waiting on, as that host sends them, and when each was last
    /// known of. Conntrack cannot be asked when the time comes: it forgets them with their link's address.
    pub(super) awaited: Mutex<HashMap<(LinkId, Flow), Duration>>,
    /// The latest of the host's own flows that were ended so that they would move, as a tunnel's is.
    pub(super) moving: Mutex<VecDeque<Flow>>,
}

/// What the scanner and the controller's thread tell each other. No verdict needs it.
#[derive(Default)]
pub(super) struct Notes {
    /// Conntrack is worth a scan until then, as packets have been forwarded.
    pub busy_until: Duration,
    /// The connections that the engine would not keep at this time have been ended.
    pub enforced_at: Duration,
    /// What the scans have found that has yet to be counted.
    pub tally: Option<Tally>,
    /// For each link, the connections that have begun within an allowance since the last scan.
    pub unseen: HashMap<LinkId, u32>,
    /// What the last scan has shown of the flows that are answered, until the controller is told.
    pub exchanges: Vec<Event>,
    pub bytes_left: Vec<Option<u64>>,
}

/// The bytes of a link's connections in one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct Carried {
    pub all: u64,
    /// Of the connections that the engine is shown, and of the young ones among those.
    pub sampled: u64,
    pub young: u64,
}

/// What conntrack has shown in a span of time.
pub(super) struct Tally {
    pub span: Duration,
    /// What each link sent, and received.
    pub links: [[Carried; 2]; MAX_LINKS],
}

impl Default for Tally {
    fn default() -> Self {
        Self { span: Duration::ZERO, links: [Default::default(); MAX_LINKS] }
    }
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.span += other.span;
        for (own, more) in self.links.iter_mut().flatten().zip(other.links.as_flattened()) {
            own.all += more.all;
            own.sampled += more.sampled;
            own.young += more.young;
        }
    }
}

impl SharedState {
    pub(super) fn new(in_force: InForce) -> Self {
        let mut domains = Domains::default();
        domains.configure(&in_force.layout.config);
        Self {
            domains: Mutex::new(domains),
            in_force: RwLock::new(in_force),
            notes: Mutex::default(),
            given_up: Default::default(),
            closed: Default::default(),
            awaited: Mutex::default(),
            moving: Mutex::default(),
        }
    }

    pub fn in_force(&self) -> InForce {
        self.in_force.read().clone()
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.in_force.read().layout.clone()
    }

    /// When this returns, every verdict by the last layout has been given.
    pub fn put_in_force(&self, next: InForce) {
        let config = next.layout.config.clone();
        let last = std::mem::replace(&mut *self.in_force.write(), next);
        if !Arc::ptr_eq(&last.layout.config, &config) {
            self.domains.lock().configure(&config);
        }
    }

    /// Returns when every batch of verdicts that had begun has been given.
    pub fn wait_for_verdicts(&self) {
        drop(self.in_force.write());
    }

    /// The bytes that the kernel should hold a link to, if any. One that the controller has yet to know has none left.
    pub fn bytes_left(&self, link: LinkId) -> Option<u64> {
        self.notes.lock().bytes_left.get(link.index()).copied().unwrap_or(Some(0))
    }

    /// Notes that a connection is about to be ended, and says what that takes besides its removal.
    pub fn note_ending(&self, layout: &Layout, connection: &Connection) -> Option<Ending> {
        let ends = connection.ends(layout);
        let (is_own, &Connection { as_sent, is_open_tcp, .. }) =
            (ends[0] == Place::Here, connection);
        let broken = connection.inner_end(layout, ends);
        let flow = broken.or((ends[0] == Place::Inside).then_some(as_sent[0]))?;
        let has_ports = protocol::WITH_PORTS.contains(&flow.protocol);
        let can_move =
            is_own && ![protocol::TCP, protocol::ICMP, protocol::ICMPV6].contains(&flow.protocol);
        if can_move {
            let mut moving = self.moving.lock();
            moving.push_front(flow);
            moving.truncate(MAX_MOVING);
        }
        let is_reached = can_move || (ends[0] == Place::Inside && as_sent[1] == flow.reversed());
        Some(Ending {
            flow,
            far: (has_ports && is_reached).then(|| (as_sent[1], layout.mask.read(connection.mark))),
            is_awaited: is_open_tcp,
            is_lost: is_open_tcp && broken.is_some(),
        })
    }

    /// The TCP connections of a link that a host inside may be waiting on, whether or not conntrack still has them.
    pub fn awaited_on(&self, link: LinkId) -> Vec<Flow> {
        self.awaited.lock().keys().filter(|own| own.0 == link).map(|own| own.1).collect()
    }
}
