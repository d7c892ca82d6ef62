//! What a policy is, whether it is built in or another program's, and what it is shown of the links.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::link_id::LinkId;
use crate::units::Rate;
use crate::wire::Flow;

/// A way to choose a new flow's link.
///
/// It runs on the packet path, so it should not wait or allocate. It is asked again about the same flow if another
/// worker has meanwhile taken the token that it chose.
pub trait Policy: Send {
    /// Gives the position in `links` of the one that takes a flow, whether or not that has a free token.
    /// `None` says that all are full, and leaves the flow to its route's `when_full`.
    ///
    /// `links` are those of the flow's route that are in use, the default link first, and there is at least one. In a
    /// tier, the one with the most room comes first. `now` is the time of their last measurement, counted from the
    /// start of the run.
    fn choose(&mut self, now: Duration, flow: &Flow, links: &[Link]) -> Option<usize>;
}

/// A link as a [`Policy`] sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Link {
    /// Which link of the configuration it is.
    pub id: LinkId,
    /// Its tier among those that are shown, from 0.
    pub tier: u8,
    /// The flows that hold its tokens.
    pub flows: u32,
    /// What is left of its budget.
    pub free_tokens: u32,
    /// The tokens that this flow should leave free: the link's `reserve`, if the flow would be overflow there.
    pub reserve: u32,
    /// What it can send.
    pub capacity: Rate,
    /// What it sends.
    pub upload: Load,
    /// What it receives.
    pub download: Load,
    /// Whether the load of the last `threshold_window` has reached a target.
    pub is_above_target: bool,
    /// The median round trip of its latest probes, if any were answered.
    pub latency: Option<Duration>,
    /// The share of its latest probes that were lost, if it has any.
    pub loss: Option<f64>,
    /// Its `price` for a gigabyte, or zero.
    pub price: f64,
}

/// One direction of a [`Link`], as of the last `interval`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Load {
    /// The load of about the last quarter of a second.
    pub latest: Rate,
    /// The load of about the last five seconds.
    pub sustained: Rate,
    /// The target. A link without `download` has none for what it receives.
    pub target: Option<Rate>,
}

impl Link {
    /// Whether it has a token for this flow.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.free_tokens > self.reserve
    }
}

/// Makes the policy of one route, for one worker.
#[derive(Clone)]
pub struct Maker(Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>);

impl Maker {
    pub fn new<P: Policy + 'static>(make: impl Fn() -> P + Send + Sync + 'static) -> Self {
        Self(Arc::new(move || Box::new(make())))
    }

    pub fn make(&self) -> Box<dyn Policy> {
        self.0()
    }
}

impl fmt::Debug for Maker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Maker")
    }
}
