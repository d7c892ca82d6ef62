//! A link's *quota object*: the bytes that the table lets it carry, both ways together, whether or not sapor runs.
//!
//! The packet that passes them puts the link's mark in the set [`SPENT`], and from then on the table drops all but
//! what keeps the link alive.

use super::counters::HEADERS;
use super::script::TABLE;

/// The set of the marks of the links that have no bytes left.
pub const SPENT: &str = "spent";
/// The object refuses the packet that would pass its limit, so that is one super-packet beyond what is left. The
/// link's use then does reach its quota.
const LAST_PACKET: u64 = 1 << 16;
/// A limit that is never reached, and that can be added to.
const UNLIMITED: u64 = 1 << 62;

pub fn name(mark: u32) -> String {
    format!("left_{mark}")
}

/// The bytes that the object should have in hand, for so many that are left to the link. It does not see the headers
/// that a super-packet gains on the wire, so it is given that much less.
pub fn in_hand(left: Option<u64>, mtu: u64) -> u64 {
    match left {
        None => UNLIMITED,
        Some(0) => 0,
        Some(left) => (left - left / mtu.max(HEADERS[1]) * HEADERS[1]).min(UNLIMITED) + LAST_PACKET,
    }
}

/// The command that makes the object.
pub fn declaration(mark: u32, in_hand: u64) -> String {
    format!("add quota inet {TABLE} {} {{ over {in_hand} bytes }}\n", name(mark))
}
