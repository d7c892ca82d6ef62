//! An *allowance*: so many new connections that the table may put on a link without asking.
//!
//! It is an element of a set, with a rate limit whose burst is its size. A transaction would take milliseconds, so
//! it is granted by a packet, like the heartbeat: the port names the element, and the length gives the size.

use std::time::Duration;

use sapor_core::wire::Family;

/// The table has a rule for each size.
pub const SIZES: [u32; 8] = [16, 32, 128, 512, 2048, 8192, 32_768, 131_072];
/// Unless it is renewed.
pub const LASTS: Duration = Duration::from_secs(2);
/// No service is likely to be listening here, should the table be missing.
const FIRST_PORT: u16 = 768;

/// The port for a link's connections of one family.
pub fn port(mark: u32, family: Family) -> u16 {
    FIRST_PORT.wrapping_add((2 * mark) as u16 + family as u16)
}

/// The name of the counter of the connections that a link has had without asking.
pub fn counter(mark: u32) -> String {
    format!("allowed_{mark}")
}

/// The largest size that is no more than this, or zero.
pub fn round_down(connections: u32) -> u32 {
    SIZES.into_iter().rfind(|&size| size <= connections).unwrap_or(0)
}

/// The bytes of data in the packet that grants a size. A heartbeat has none.
pub fn length_for(size: u32) -> usize {
    1 + SIZES.partition_point(|&own| own <= size)
}
