//! Whose bytes have crossed a link, and why.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::LinkId;

/// Why bytes took their link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// It is a default link of their route.
    Default,
    /// An earlier link was full.
    Overflow,
    /// An earlier link was down, draining, spent or poor.
    Outage,
    /// A rule put them there.
    Rule,
    /// They are the router's own, as probes are.
    Router,
}

/// Some IP bytes that have crossed a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spent {
    pub link: LinkId,
    /// The end that is inside. There is none for the router's own, or if it is not known.
    pub address: Option<IpAddr>,
    pub reason: Reason,
    /// Sent and received.
    pub bytes: [u64; 2],
}
