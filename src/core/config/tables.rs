//! The settings of each table but `[[link]]` and `[kernel]`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::{Io, Rule, Span};
use crate::units::Rate;

pub const DEFAULT_CONTROL: &str = "/run/sapor/control.sock";

/// How packets are moved, and by how many threads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Forwarder {
    /// Interfaces forwarded between, besides the links' own.
    pub interfaces: Vec<String>,
    /// The back end. In place of `auto`, it is `kernel` if the file needs that.
    pub io: Io,
    /// Whether the file leaves the back end open.
    pub is_auto: bool,
    /// The number of forwarding threads.
    pub workers: usize,
    /// Whether the file demands that the kernel carry the flows that prove heavy. If it says nothing of that,
    /// the kernel does so where it can.
    pub offload: bool,
    /// The path of the control socket.
    pub control: PathBuf,
    pub state: Option<PathBuf>,
    /// A program and its arguments, or nothing.
    pub on_change: Vec<String>,
    pub state_at: Option<Span>,
    pub interfaces_at: Vec<Span>,
    pub io_at: Option<Span>,
    pub offload_at: Option<Span>,
    pub control_at: Option<Span>,
}

impl Forwarder {
    /// Whether offload is to be used where the host allows it.
    pub fn may_offload(&self) -> bool {
        self.offload || (self.offload_at.is_none() && self.io != Io::Kernel)
    }
}

/// How many flows are tracked, and for how long.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flows {
    /// The flow table's capacity.
    pub max: u32,
    /// The silence after which a flow gives back its token.
    pub idle: Duration,
    /// The silence after which a flow's link is forgotten. At least `idle`. If the file gives none, it is `idle`, and
    /// a paused connection is remembered for longer, except under the paper's rule.
    pub pin: Duration,
    pub is_pin_given: bool,
    pub max_at: Option<Span>,
}

/// How token budgets are recomputed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Budget {
    /// The rule that turns a link's measurements into tokens.
    pub rule: Rule,
    /// The time between recomputations.
    pub interval: Duration,
    /// The mean flow rate that a link assumes until it has measured its own.
    pub flow_rate: Rate,
    /// The time over which the `threshold` policy averages a link's load.
    pub threshold_window: Duration,
}

/// Where metrics are served.
#[derive(Clone, Debug)]
pub struct Metrics {
    pub listen: SocketAddr,
    pub at: Span,
}
