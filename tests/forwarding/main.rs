//! The real `sapor` binary between private network namespaces, judged by what arrives.
//!
//! These need root, and `ip` and a few other tools: `scripts/test` sees to both. Without them they fail.

/// Makes a test of each story for each of the back ends that `Rig::configure` knows by these names.
macro_rules! on_back_ends {
    ([$($io:ident),*] $stories:tt) => { $(on_back_ends!($io $stories);)* };
    ($io:ident [$($story:ident),* $(,)?]) => {
        mod $io { $(#[test] fn $story() { super::$story(stringify!($io)) })* }
    };
}

macro_rules! on_every_back_end {
    ($($stories:tt)*) => { on_back_ends!([packet, xdp, packet_offload, xdp_offload] [$($stories)*]); };
}

/// For stories that hardly depend on the back end: each half of each of the four is tried once.
macro_rules! on_two_back_ends {
    ($($stories:tt)*) => { mod on { use super::*; on_back_ends!([packet, xdp_offload] [$($stories)*]); } };
}

mod abuse;
mod accounts;
mod bench;
mod billing;
mod bulk;
mod changes;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod craft;
mod demo;
#[path = "../common/dns.rs"]
mod dns;
mod firewall;
mod gateway;
mod health;
mod hook;
mod host_routes;
mod interfaces;
mod like_linux;
mod limits;
#[path = "../common/released.rs"]
pub mod lists;
mod loops;
mod min_rate;
mod offload;
mod overflow;
mod own_policy;
mod probes;
mod programs;
mod quality;
mod recall;
mod recording;
mod released;
mod reload;
mod reports;
mod rig;
mod routing;
mod rules;
mod speed;
mod state;
mod tickets;
mod tiers;
mod traffic;
mod verify;
mod web;
mod wires;
mod workloads;
