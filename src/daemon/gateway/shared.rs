//! What the gateway's threads have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::map::Map;
use crate::config::LinkId;
use crate::daemon::clock::Clock;
use crate::engine::Flow;
use crate::io::kernel::heartbeat::Heartbeat;
use crate::wire::Family;

/// The bytes that a link's connections sent and received between two readings: for each, those of young
/// flows, and all.
pub(super) type Mix = [[u64; 2]; 2];

pub(super) struct Shared {
    /// Those who answer hold it for a batch. So whoever takes it to write knows that every verdict so
    /// far has reached conntrack, and that further first packets wait in the kernel.
    pub map: RwLock<Arc<Map>>,
    /// Conntrack is worth reading until then, as packets have been forwarded.
    pub busy_until: Mutex<Duration>,
    /// For each link, what the last reading found.
    pub mixes: Mutex<Vec<Mix>>,
    /// The links on which a connection has made headway, and a time after which it did.
    pub headway: Mutex<HashMap<(LinkId, Family), Duration>>,
    /// For each family, the links whose connections are to be ended as they are found.
    pub given_up: [AtomicU64; 2],
    /// The TCP connections that a host inside may be waiting on, as that host sends them, and when each was last
    /// known of. Conntrack cannot be asked when the time comes: it forgets them with their link's address.
    pub awaited: Mutex<HashMap<(LinkId, Flow), Duration>>,
    pub heartbeat: Heartbeat,
    pub clock: Clock,
}
