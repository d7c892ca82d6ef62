//! A link's *quota object*: the bytes that the table lets it carry, both ways together, whether or not sapor runs.
//!
//! The packet that passes them puts the link's mark in the set [`SPENT`], and from then on the table drops all but
//! what keeps the link alive.

use std::io;

use sapor_core::gateway::{Exit, HEADERS};

use super::script::TABLE;
use crate::host::nftables::Nftables;

/// The set of the marks of the links that have no bytes left.
pub const SPENT: &str = "spent";
/// The object refuses the packet that would pass its limit, so that is one super-packet beyond what is left. The
/// link's use then does reach its quota.
const LAST_PACKET: u64 = 1 << 16;
/// A limit that is never reached, and that can be added to.
const UNLIMITED: u64 = 1 << 62;

pub fn name(exit: &Exit) -> String {
    format!("left_{}", exit.mark)
}

/// The bytes that the object should have in hand, for so many that are left to the link. It does not see the headers
/// that a super-packet gains on the wire, so it is given that much less.
fn in_hand(left: Option<u64>, mtu: u64) -> u64 {
    match left {
        None => UNLIMITED,
        Some(0) => 0,
        Some(left) => (left - left / mtu.max(HEADERS[1]) * HEADERS[1]).min(UNLIMITED) + LAST_PACKET,
    }
}

/// The command that makes the object.
pub fn declaration(exit: &Exit, left: Option<u64>) -> String {
    let bytes = in_hand(left, exit.mtu);
    format!("add quota inet {TABLE} {} {{ over {bytes} bytes }}\n", name(exit))
}

/// Gives the object another limit, if it is far enough out to be worth a transaction. Its limit and its count are from
/// when so many bytes were `left`.
pub fn correct(
    nftables: &Nftables,
    exit: &Exit,
    [limit, counted]: [u64; 2],
    left: Option<u64>,
) -> io::Result<()> {
    let (has, wanted) = (limit.saturating_sub(counted), in_hand(left, exit.mtu));
    if (wanted - wanted / 16..=wanted + wanted / 256).contains(&has) {
        return Ok(());
    }
    // One that is at its limit hides how far past that it has counted, and so counts afresh.
    let limit = if has == 0 { wanted } else { counted + wanted };
    nftables.set_quota(TABLE, &name(exit), limit, has == 0)?;
    nftables.remove_keys(TABLE, SPENT, &[exit.mark.to_ne_bytes()])
}
