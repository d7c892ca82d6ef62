//! Adds up what a journal has.

use std::collections::BTreeMap;
use std::net::IpAddr;

use sapor_core::accounts::{Reason, Spent};

/// The bytes sent and received, by link, address and reason.
pub type Sums = BTreeMap<(usize, Option<IpAddr>, Reason), [u64; 2]>;

pub fn sums(all: Vec<Spent>) -> Sums {
    let mut sums = Sums::new();
    for Spent { link, address, reason, bytes } in all {
        let sum = sums.entry((link.index(), address, reason)).or_default();
        *sum = [sum[0] + bytes[0], sum[1] + bytes[1]];
    }
    sums
}
