//! What is remembered of the past: the links' events and loads, and who used them and why. It holds no destination.
//! `docs/reference/history.md` describes it.

mod directory;
mod leases;
mod merging;
mod recorder;
mod records;
mod roster;
pub mod summary;
mod tally;

pub use crate::accounts::{Reason, Spent};
pub use directory::Directory;
pub use leases::{Lease, Leases};
pub use recorder::{Moment, Recorder};
pub use records::{Device, Event, HOUR_SECONDS, Recorded, STEP_SECONDS, STOPPED, Step, Terms, Use};
pub use roster::{LISTED, take_unlisted};
