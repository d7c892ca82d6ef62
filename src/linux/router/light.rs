//! What workers and the control thread both know of the light flows' ways.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use arc_swap::ArcSwap;
use sapor_core::config::LinkId;

use super::requests::Requests;
use super::view::{EgressPath, Topology};
use crate::io::Port;
use crate::io::offload::cells::Cells;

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

impl LightFlows {
    /// A time of the engine's on the programs' clock, in nanoseconds.
    pub fn nanos(&self, time: Duration) -> u64 {
        (time.as_nanos() as u64).wrapping_add(self.clock_offset)
    }
}
