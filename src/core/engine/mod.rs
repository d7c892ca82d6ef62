//! SAPOR's decisions, free of I/O. The engine has no socket, clock, thread or random source: it is
//! given packets and the time, which is a [`Duration`] since any fixed start.
//!
//! A new *flow* takes a *token* from a *link* of its route, as the route's *policy* says, and stays on that
//! link. Each link's *budget* of tokens follows from its *target* and its mean flow rate.
//!
//! Each forwarding thread owns a [`Worker`]. One thread owns the [`Engine`] and calls
//! [`Engine::tick`] at every multiple of the configured `interval`. Neither ever waits for another.

mod budget;
mod classifier;
mod connection;
mod eviction;
mod expiry;
mod explain;
mod failback;
mod grade;
mod ledger;
mod lending;
mod link_state;
pub mod live;
mod matcher;
mod measure;
mod owner;
mod pin;
mod policy;
mod routes;
mod shared;
mod survey;
mod tracker;
mod untracked;
mod worker;

pub use grade::{Grade, Grades};
pub use owner::{Engine, LinkStatus, OutOfMemory};
pub use survey::Survey;
pub use tracker::{BATCH, Key, Phase, Search, State, Tracker};
pub use worker::{Packet, Verdict, Worker};

pub use crate::wire::Flow;
