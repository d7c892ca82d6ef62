//! What a client may ask.

use std::path::PathBuf;

use sapor_core::controller::Mode;
use serde::{Deserialize, Serialize};

use crate::daemon::report::{Filter, Question};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// For a `Status`.
    Status,
    /// For a `Status` without its grades and routes, which take a reading of the whole table.
    Figures,
    /// For a `Listing` in parts, the last of which has no flows.
    Flows(Filter),
    /// To send flows back. The answer is the same, of those that went.
    Move(Filter),
    /// To read its file again, which must be `file` if that is given. The answer is `Reloaded`.
    Reload { file: Option<PathBuf>, dry_run: bool },
    /// To set a link's mode. The answer is its `LinkReport`.
    Link { name: String, mode: Mode },
    /// To set a link's use in its billing month. The answer is the same.
    Used { name: String, bytes: u64 },
    /// For an `Explanation`.
    Explain(Question),
    /// For the text of a traffic profile, and a warning if that is too thin to plan from.
    Profile { busiest: bool },
}
