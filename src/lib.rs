//! SAPOR, the Scheme for Alternative Packet Overflow Routing: fill a route's default link up to a
//! target bandwidth, and send further new flows to alternate links.
//!
//! The library offers the [`engine`] that makes every decision, the [`config`] that it is built
//! from, the teletraffic [`model`]s that plan its targets, and the [`simulation`] of a policy of your own. The
//! forwarder itself is the `sapor` command.

// The feature makes private modules public, and there an item has a comment only if its name is not enough.
#![cfg_attr(feature = "internals", allow(missing_docs))]

#[cfg(not(target_os = "linux"))]
compile_error!("sapor runs on Linux only");

pub mod config;
pub mod engine;
pub mod model;
pub mod simulation;
pub mod units;

mod capture;
mod cli;
mod controller;
mod daemon;
mod fragments;
mod host;
mod io;
mod lab;
mod memory;
mod netlink;
mod plan;
mod prefix;
mod progress;
mod report;
mod router;
mod save;
mod sim;
mod sync;
mod text;
mod wire;
mod workload;

/// The `sapor` binary's entry point. Not an API.
#[doc(hidden)]
pub use cli::main;

/// Private modules, for this repository's tests, benchmarks and fuzzer. Not an API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($module:ident),*) => {$(
            pub mod $module {
                pub use crate::$module::*;
            }
        )*};
    }
    open!(capture, controller, sim, host, io, lab, memory, prefix, report, router, wire, workload);
    pub use crate::config::profile::ProfileFile;
    pub use crate::daemon::restore_state;
}
