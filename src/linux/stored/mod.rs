//! What the state and the history share: where their files are, and how those are written.

pub mod files;
mod paths;
pub mod sqlite;
mod write_error;

pub use paths::{Paths, is_in_memory, socket};
pub use write_error::WriteError;
