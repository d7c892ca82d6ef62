//! What the two ends of the control socket say.

use std::path::PathBuf;

use sapor_core::controller::Mode;
use serde::{Deserialize, Serialize};

use crate::daemon::report::{Filter, FlowReport, Question};

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Status,
    /// The status, without what takes a reading of the whole table.
    Figures,
    Flows(Filter),
    /// `file` is the one that the client has in mind, if any.
    Reload {
        file: Option<PathBuf>,
        dry_run: bool,
    },
    Link {
        name: String,
        mode: Mode,
    },
    Explain(Question),
    Profile {
        busiest: bool,
    },
}

/// Flows, and how many matched. A listing without a limit comes in parts, the last of them empty.
#[derive(Default, Serialize, Deserialize)]
pub struct Listing {
    pub matched: u64,
    pub flows: Vec<FlowReport>,
}
