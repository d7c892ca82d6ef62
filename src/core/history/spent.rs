//! Whose bytes have crossed a link, and why. The engine, which lies below the history, says so in the same words.

pub use crate::accounts::{Reason, Spent};
