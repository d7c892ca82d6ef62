//! The counters of a link in sapor's table.

use std::collections::BTreeMap;

use ahash::HashMap;
use sapor_core::gateway::hidden_headers;
use sapor_core::wire::Family;

use super::script::{TABLE, is_plain};

/// What the host itself sends on any link, and receives.
pub const OWN: [&str; 2] = ["own_sent", "own_received"];

/// The packets that were about to leave a link with an address that is not for it.
pub const WRONG_SOURCE: &str = "wrong_source";

/// No rule counts in this one. It says which table the counts began in, as they are carried over from one to the next:
/// by that table's number, and by a checksum of the boot's name.
pub const ORIGIN: &str = "origin";

/// Each counter's packets and bytes, by its name.
pub type Counters = HashMap<String, [u64; 2]>;

/// The commands that make counters with these counts.
pub fn declarations(counters: &Counters) -> String {
    let plain: BTreeMap<_, _> = counters.iter().filter(|(name, _)| is_plain(name)).collect();
    let declare = |(name, [packets, bytes]): (&String, &[u64; 2])| {
        format!("add counter inet {TABLE} {name} {{ packets {packets} bytes {bytes} }}\n")
    };
    plain.into_iter().map(declare).collect()
}

/// The names of a link's counters: of all that it sends, and receives.
pub fn of_packets(mark: u32) -> [String; 2] {
    ["sent", "received"].map(|way| format!("{way}_{mark}"))
}

/// Those of the packets among them that are longer than its MTU: sent, and received.
pub fn of_super_packets(mark: u32, family: Family) -> [String; 2] {
    ["sent", "received"].map(|way| format!("super_{way}_ipv{}_{mark}", family.version()))
}

/// That of the connections that it has had without asking.
pub fn of_allowance(mark: u32) -> String {
    format!("allowed_{mark}")
}

/// The IP bytes that a link has sent and received, as its provider would count them: with the headers that the
/// segments of super-packets have on the wire, and not in the kernel.
pub fn bytes(counters: &Counters, mark: u32, mtu: u64) -> [u64; 2] {
    let read = |name: &String| counters.get(name).copied().unwrap_or_default();
    [0, 1].map(|way| {
        let headers = Family::BOTH
            .map(|family| hidden_headers(read(&of_super_packets(mark, family)[way]), family, mtu));
        read(&of_packets(mark)[way])[1] + headers[0] + headers[1]
    })
}
