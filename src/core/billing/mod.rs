//! Billing months, what one is expected to come to, and what sapor saves in it. The controller and the history both reckon so.

mod calendar;
mod forecast;
mod savings;

pub use calendar::{FIRST_PLAUSIBLE_YEAR, period_of, start_of};
pub(crate) use forecast::for_overflow;
pub use forecast::{DailyUse, Forecast, Tariff};
pub(crate) use savings::Carrying;
pub use savings::Savings;
