//! What is remembered of the past: the links' events and loads, and who used them and why. It holds no destination.
//! `docs/reference/history.md` describes it.

mod directory;
mod leases;
mod listing;
mod merging;
mod recorder;
mod records;
mod roster;
pub mod summary;
mod tally;

pub use crate::accounts::{Reason, Spent};
pub use directory::Directory;
pub use leases::{Lease, Leases};
pub use listing::{LISTED, unlisted};
pub use merging::{HOUR_SECONDS, STOPPED};
pub use recorder::{Moment, Recorder};
pub use records::{Device, Event, Outage, Recorded, STEP_SECONDS, Step, Terms, Use};

pub use crate::billing::{DailyUse, Forecast, Savings, Tariff, period_of, start_of};
