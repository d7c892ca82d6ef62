//! A device's Ethernet address, as people write it.

use super::Mac;

/// That of a packet which came in no Ethernet frame. No device has it.
pub const NONE: Mac = [0; 6];
pub const HINT: &str = r#"give the six bytes of one device, like "02:00:5e:10:00:01", "02-00-5E-10-00-01", "0200.5e10.0001" or "02005e100001""#;

/// Reads six groups, three, two or one. Only six may lack their leading zeros, as BSD's `arp` prints them.
pub fn named(text: &str) -> Option<Mac> {
    let groups: Vec<&str> = text.split([':', '-', '.', ' ']).collect();
    let digits = 12 / groups.len();
    let is_whole = |group: &&str| {
        (group.len() == digits || (digits == 2 && group.len() == 1))
            && group.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    if ![1, 2, 3, 6].contains(&groups.len()) || !groups.iter().all(is_whole) {
        return None;
    }
    let hex: String = groups.iter().map(|group| format!("{group:0>digits$}")).collect();
    let [_, _, mac @ ..] = u64::from_str_radix(&hex, 16).ok()?.to_be_bytes();
    // A group's address is never a sender's.
    (mac != NONE && mac[0] & 1 == 0).then_some(mac)
}

pub fn name(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
