//! What the gateway's threads have in common.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::map::Map;
use crate::daemon::clock::Clock;
use crate::io::kernel::heartbeat::Heartbeat;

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
    pub heartbeat: Heartbeat,
    pub clock: Clock,
}
