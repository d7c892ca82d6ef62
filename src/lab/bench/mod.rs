//! What a packet costs: for `sapor bench`, and for `bench/peers`, which adds other forwarders and measures.
//!
//! A *contender* is a forwarder, and a row of a table. Each is set up for one *job* in a *rig* of its own. They take
//! turns for many short *rounds*, so that a noisy machine's slow spells fall on all alike.

mod circuit;
mod compare;
mod contender;
pub mod cores;
pub mod generator;
pub mod job;
mod latency;
pub mod rate;
pub mod rig;
pub mod scatter;

pub use circuit::Loop;
pub use compare::{BackEnd, Figures, Point, Row, compare};
pub use contender::{Contender, Quirk, Running, conntrack_room};
