//! Which devices are kept when there are too many.

use std::cmp::Reverse;

/// A day lists so many of its devices for their age, and so many more for their bytes.
pub const LISTED: usize = 256;

/// Those of `devices` that are neither among the `kept` oldest nor among the `kept` heaviest of the others. A flood of
/// sources is younger than the devices that were there before it, and lighter than any that matters.
pub fn unlisted<T>(
    mut devices: Vec<T>,
    kept: usize,
    birth_and_bytes: impl Fn(&T) -> (u64, u64),
) -> Vec<T> {
    devices.sort_by_key(|device| birth_and_bytes(device).0);
    let mut younger = devices.split_off(kept.min(devices.len()));
    younger.sort_by_key(|device| Reverse(birth_and_bytes(device).1));
    younger.split_off(kept.min(younger.len()))
}
