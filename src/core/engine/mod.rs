//! SAPOR's decisions, free of I/O. The engine has no socket, clock, thread or random source: it is
//! given packets and the time, which is a [`Duration`] since any fixed start.
//!
//! A new *flow* takes a *token* from a *link* of its route, as the route's *policy* says, and stays on that
//! link. Each link's *budget* of tokens follows from its *target* and its mean flow rate.
//!
//! Each forwarding thread owns a [`Worker`]. One thread owns the [`Engine`] and calls
//! [`Engine::tick`] at every multiple of the configured `interval`. Neither ever waits for another.

mod accountant;
mod accounting;
mod budget;
mod carrier;
mod choice;
mod classifier;
mod connection;
mod eviction;
mod expiry;
mod explain;
mod facts;
mod failback;
mod gauges;
mod grade;
mod ledger;
mod lending;
mod link_state;
mod links;
mod matcher;
mod measure;
mod owner;
mod packet;
mod pin;
mod policies;
mod quality;
mod reason;
mod reload;
mod returning;
mod routes;
mod shared;
mod survey;
mod tiers;
mod tracker;
mod untracked;
mod worker;

pub use accounting::{
    count_bytes, count_lost, flush_accounts, keep_accounts, keeps_accounts, placed_by, reason_of,
    spend,
};
pub use budget::{Budget, Limit, NEARLY_FULL, OVERBOOKING, SUSTAINED_SECONDS, Speed};
pub use carrier::{Carrier, News, class_when_carried, sound_links};
pub use choice::Verdict;
pub use classifier::{Classifier, Interfaces, Match, Origin};
pub use connection::{
    Fate, Sample, SavedFlow, expect_samples, link_in_place_of, needs_placing, release_shared_key,
    take_route,
};
pub use eviction::limit_pins;
pub use explain::explain;
pub use facts::Facts;
pub use failback::awaits_move;
pub use grade::{Grade, Grades};
pub use ledger::{Class, Direction};
pub use lending::{count_admitted, spare_tokens, withhold};
pub use link_state::{LinkSet, LinkState, Quality, Reachability, Restraint, SharedLinkSet};
pub use links::LinkStatus;
pub use measure::{FlowRecord, Spending, Tracked};
pub use owner::{Engine, OutOfMemory};
pub use packet::Packet;
pub use reason::account_for;
pub use reload::{SharedSetup, check_flows_again};
pub use survey::{FlowDump, FlowInfo, Survey};
pub use tracker::{BATCH, Key, Phase, Search, State, Tracker, Why};
pub use worker::Worker;

pub use crate::wire::Flow;
