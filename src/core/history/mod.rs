//! What is remembered of the past: the links' events and loads, and who used them and why. It holds no destination.
//! `docs/reference/history.md` describes it.

mod calendar;
mod forecast;
mod listing;
mod merging;
mod records;
mod savings;
mod spent;
pub mod summary;

pub use calendar::{period_of, start_of};
pub(crate) use forecast::for_overflow;
pub use forecast::{DailyUse, Forecast, Tariff};
pub use listing::{LISTED, unlisted};
pub use merging::{HOUR_SECONDS, STOPPED};
pub use records::{Device, Event, Outage, Recorded, STEP_SECONDS, Step, Terms, Use};
pub(crate) use savings::Carrying;
pub use savings::Savings;
pub use spent::{Reason, Spent};
