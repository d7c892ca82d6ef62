//! What is remembered of the past: the links' events and loads, and who used them and why. It holds no destination.
//! `docs/reference/history.md` describes it.

mod listing;
mod merging;
mod records;
mod spent;
pub mod summary;

pub use listing::{LISTED, unlisted};
pub use merging::{HOUR_SECONDS, STOPPED};
pub use records::{Device, Event, Outage, Recorded, STEP_SECONDS, Step, Terms, Use};
pub use spent::{Reason, Spent};

pub use crate::billing::{DailyUse, Forecast, Savings, Tariff, period_of, start_of};
