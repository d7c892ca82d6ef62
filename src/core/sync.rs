//! The atomics that the engine is built from. `tests/races.rs` compiles the engine's own source
//! against loom's instead, by putting another module in this one's place.

pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
