//! SAPOR's decisions, free of I/O. The engine has no socket, clock, thread or random source: it is
//! given packets and the time, which is a [`Duration`] since any fixed start.
//!
//! A new *flow* takes a *token* from a *link* of its route, as the route's *policy* says, and stays on that
//! link. Each link's *budget* of tokens follows from its *target* and its mean flow rate.
//!
//! Each forwarding thread owns a [`Worker`]. One thread owns the [`Engine`] and calls
//! [`Engine::tick`] at every multiple of the configured `interval`. Neither ever waits for another.
//!
//! ```
//! use std::time::Duration;
//! use sapor::config::{Config, LinkId};
//! use sapor::engine::{Engine, Flow, Packet, Verdict};
//!
//! let config: Config = r#"
//!     flows.max = 100
//!     link = [
//!       { name = "fibre", interface = "wan0", via = "198.18.1.2", capacity = "1Gbit", tokens = 1 },
//!       { name = "lte", interface = "wan1", via = "198.18.2.2", capacity = "20Mbit" },
//!     ]
//!     route = [{ to = "0.0.0.0/0", links = ["fibre", "lte"] }]
//! "#.parse()?;
//! let (_engine, mut workers) = Engine::new(&config, [1, 2, 3, 4])?;
//!
//! let from_port = |port| {
//!     let flow = Flow::new(17, ([198, 18, 0, 2], port).into(), ([198, 19, 0, 1], 53).into());
//!     Packet::new(flow.unwrap(), 100)
//! };
//! let mut verdicts = Vec::new();
//! workers[0].route(Duration::ZERO, &[from_port(1), from_port(2), from_port(1)], &mut verdicts);
//! assert_eq!(verdicts, [0, 1, 0].map(|link| Verdict::Link(LinkId::new(link))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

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
#[cfg(not(feature = "internals"))]
pub(crate) mod live;
#[cfg(feature = "internals")]
#[doc(hidden)]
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
#[cfg(not(feature = "internals"))]
pub(crate) use tracker::Key;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use tracker::{BATCH, Key, Phase, Search, State, Tracker};
pub use worker::{Packet, Verdict, Worker};

pub use crate::wire::Flow;
