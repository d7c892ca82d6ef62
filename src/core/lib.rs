//! Every decision that sapor makes, with no socket, clock, thread or random source, and nothing of Linux.
//! The package `sapor` exports what other programs may rely on.

pub mod accounts;
pub mod billing;
pub mod config;
pub mod controller;
pub mod engine;
pub mod fragments;
pub mod gateway;
pub mod history;
mod link_id;
pub mod memory;
pub mod policy;
pub mod prefix;
pub mod recall;
pub mod setup;
pub mod sync;
pub mod text;
pub mod units;
pub mod wire;
