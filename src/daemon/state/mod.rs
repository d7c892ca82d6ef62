//! What outlasts the process: each flow's link, and each link's mode and use.

mod checkpoint;
mod format;
mod place;
mod writer;

pub(super) use checkpoint::{Checkpoint, restore};
pub(super) use place::obstacle;
pub(super) use writer::StateWriter;
