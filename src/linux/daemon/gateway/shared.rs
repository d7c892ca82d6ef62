//! What the gateway's threads have in common.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use ahash::HashMap;
use parking_lot::{Mutex, RwLock};
use sapor_core::config::{LinkId, MAX_LINKS};
use sapor_core::controller::Event;
use sapor_core::engine::Flow;
use sapor_core::wire::Family;

use super::map::Map;
use crate::daemon::clock::Clock;
use crate::io::kernel::heartbeat::Heartbeat;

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
    /// What each sent, and received.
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
        for (own, more) in self.links.as_flattened_mut().iter_mut().zip(other.links.as_flattened())
        {
            own.all += more.all;
            own.sampled += more.sampled;
            own.young += more.young;
        }
    }
}

pub(super) struct Shared {
    /// Those who answer hold it for a batch. So whoever takes it to write knows that every verdict so
    /// far has reached conntrack, and that further first packets wait in the kernel.
    pub map: RwLock<Arc<Map>>,
    /// Conntrack is worth reading until then, as packets have been forwarded.
    pub busy_until: Mutex<Duration>,
    /// The connections that the engine would not keep at this time have been ended.
    pub read_since: Mutex<Duration>,
    /// What the readings have found that the meter has yet to take.
    pub tally: Mutex<Option<Tally>>,
    /// For each link, the connections that have begun within an allowance since conntrack was read.
    pub unseen: [AtomicU32; MAX_LINKS],
    /// What the last reading has shown of the flows that are answered, until the controller is told.
    pub exchanges: Mutex<Vec<Event>>,
    /// For each family, the links whose connections are to be ended as they are found.
    pub given_up: [AtomicU64; 2],
    /// For each family, the links that may take no connection but those that the engine gives them.
    pub closed: [AtomicU64; 2],
    /// The TCP connections that a host inside may be waiting on, as that host sends them, and when each was last
    /// known of. Conntrack cannot be asked when the time comes: it forgets them with their link's address.
    pub awaited: Mutex<HashMap<(LinkId, Flow), Duration>>,
    /// The latest of the host's own flows that were ended so that they would move, as a tunnel's is.
    pub moving: Arc<Mutex<VecDeque<Flow>>>,
    pub heartbeat: Heartbeat,
    pub clock: Clock,
}

/// Whether a link is in a set of one family.
pub(super) fn holds(sets: &[AtomicU64; 2], family: Family, link: LinkId) -> bool {
    sets[family as usize].load(Relaxed) >> link.index() & 1 != 0
}
