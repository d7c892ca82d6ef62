//! SAPOR, the Scheme for Alternative Packet Overflow Routing: fill a route's default link up to a
//! target bandwidth, and send further new flows to alternate links.
//!
//! The library offers the [`engine`] that makes every decision, the [`config`] that it is built
//! from, the teletraffic [`model`]s that plan its targets, and the [`simulation`] of workloads. A program that
//! registers a [`policy`] of its own and calls [`main`] is the whole `sapor` command with that policy.

#![warn(missing_docs)]

mod cli;
pub mod policy;
pub mod simulation;

pub use cli::main;

/// Validated settings. A [`Config`](config::Config) is read from a file or made by a [`Builder`](config::Builder), and
/// has passed every check that needs no host; `docs/reference/configuration.md` describes the keys.
pub mod config {
    pub use sapor_core::config::{
        Budget, Builder, Config, Error, FlowKey, Flows, Forwarder, Io, Link, LinkId, Policy, Route,
        Rule, WhenFull,
    };
}

/// SAPOR's decisions, free of I/O. The engine has no socket, clock, thread or random source: it is
/// given packets and the time, which is a `Duration` since any fixed start.
///
/// A new *flow* takes a *token* from a *link* of its route, as the route's *policy* says, and stays on that
/// link. Each link's *budget* of tokens follows from its *target* and its mean flow rate.
///
/// Each forwarding thread owns a [`Worker`](engine::Worker). One thread owns the [`Engine`](engine::Engine) and calls
/// `tick` at every multiple of the configured `interval`. Neither ever waits for another.
///
/// ```
/// use std::time::Duration;
/// use sapor::config::{Config, LinkId};
/// use sapor::engine::{Engine, Flow, Packet, Verdict};
///
/// let config: Config = r#"
///     flows.max = 100
///     link = [
///       { name = "fibre", interface = "wan0", via = "198.18.1.2", capacity = "1Gbit", tokens = 1 },
///       { name = "lte", interface = "wan1", via = "198.18.2.2", capacity = "20Mbit" },
///     ]
///     route = [{ to = "0.0.0.0/0", links = ["fibre", "lte"] }]
/// "#.parse()?;
/// let (_engine, mut workers) = Engine::new(&config, [1, 2, 3, 4])?;
///
/// let from_port = |port| {
///     let flow = Flow::new(17, ([198, 18, 0, 2], port).into(), ([198, 19, 0, 1], 53).into());
///     Packet::new(flow.unwrap(), 100)
/// };
/// let mut verdicts = Vec::new();
/// workers[0].route(Duration::ZERO, &[from_port(1), from_port(2), from_port(1)], &mut verdicts);
/// assert_eq!(verdicts, [0, 1, 0].map(|link| Verdict::Link(LinkId::new(link))));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub mod engine {
    pub use sapor_core::engine::{
        Engine, Flow, Grade, Grades, LinkStatus, OutOfMemory, Packet, Survey, Verdict, Worker,
    };
}

/// Teletraffic models: pure functions from traffic and capacity to blocking and loss. `docs/reference/models.md` says
/// which answers what.
///
/// ```
/// use sapor::model::{Cv, Erlangs, Slots, blocking, erlang};
///
/// let (offered, target) = (Erlangs::new(500.0)?, Slots::new(450.0)?);
/// assert!((erlang::blocking(offered, target) - 0.1139).abs() < 1e-4);
/// // Flows of unequal rates overflow a little more often.
/// assert!((blocking::hayward(offered, target, Cv::new(0.5)?) - 0.1165).abs() < 1e-3);
/// # Ok::<(), sapor::model::Error>(())
/// ```
pub mod model {
    pub use sapor_plan::model::{
        Cv, Erlangs, Error, Slots, blocking, buffer, erlang, multirate, mutual, overflow, rare,
    };
}

/// Quantities, so that bits cannot be passed for bytes.
pub mod units {
    pub use sapor_core::units::{Rate, RateError};
}
