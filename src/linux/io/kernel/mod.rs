//! The `kernel` back end: Linux carries every packet, and shows userspace only a connection's first.

pub mod conntrack;
pub mod counters;
pub mod heartbeat;
pub mod learned;
pub mod nft;
pub mod queue;
pub mod quota;
pub mod ruleset;
pub mod script;
pub mod sockets;
pub mod tap;
