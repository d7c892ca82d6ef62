//! A policy of your own, in every command. `examples/nearest.rs` is a whole program.
//!
//! ```no_run
//! use std::{process::ExitCode, time::Duration};
//! use sapor::policy::{self, Flow, Link, Policy};
//!
//! struct Last;
//!
//! impl Policy for Last {
//!     fn choose(&mut self, _now: Duration, _flow: &Flow, links: &[Link]) -> Option<usize> {
//!         links.iter().rposition(Link::has_room)
//!     }
//! }
//!
//! fn main() -> Result<ExitCode, policy::NameError> {
//!     policy::register("last", || Last)?;
//!     Ok(sapor::main())
//! }
//! ```

use sapor_core::config;
pub use sapor_core::config::NameError;
use sapor_core::policy::Maker;
pub use sapor_core::policy::{Link, Load, Policy};
pub use sapor_core::wire::Flow;

/// Lets a route's `policy` and the flag `--policy` name a policy, in this process. It gives the name as a
/// [`Builder`](crate::config::Builder) takes it.
///
/// `make` is called for each route in each worker, and again at a reload. A forwarder ends if a policy panics, or
/// chooses a position that is not in its list.
pub fn register<P: Policy + 'static>(
    name: &'static str,
    make: impl Fn() -> P + Send + Sync + 'static,
) -> Result<config::Policy, NameError> {
    config::register_policy(name, Maker::new(make))
}
