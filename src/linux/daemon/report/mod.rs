//! What a running forwarder tells of itself.

mod explanation;
mod flows;
mod metrics;
mod reporter;
mod status;

pub use explanation::{Explanation, Question};
pub(super) use flows::Lister;
pub use flows::{Filter, FlowReport, Listing, REASONS};
pub(super) use metrics::metrics;
pub(super) use reporter::Reporter;
pub use status::{Full, LinkReport, Reloaded, Status};
