//! The counters of a link in sapor's table.

use ahash::HashMap;

use crate::wire::Family;

/// The headers that each segment of a super-packet has on the wire, if it is TCP with timestamps.
const HEADERS: [u64; 2] = [52, 72];

/// The names of a link's counters: what it forwards out, what the host sends on it, all that it receives,
/// and the part of that which is for the host.
pub fn of_packets(mark: u32) -> [String; 4] {
    ["forwarded", "own_sent", "received", "own_received"].map(|what| format!("{what}_{mark}"))
}

/// Those of the packets among them that are longer than its MTU: sent, and received.
pub fn of_super_packets(mark: u32, family: Family) -> [String; 2] {
    ["sent", "received"].map(|way| format!("super_{way}_ipv{}_{mark}", family.version()))
}

/// A link's counts at one moment. The bytes are IP bytes.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub forwarded_packets: u64,
    /// For each of [`of_packets`].
    pub bytes: [u64; 4],
    /// The packets and bytes of each family's [`of_super_packets`].
    super_packets: [[[u64; 2]; 2]; 2],
}

impl Reading {
    pub fn new(counters: &HashMap<String, [u64; 2]>, mark: u32) -> Self {
        let read = |name: String| counters.get(&name).copied().unwrap_or_default();
        let counts = of_packets(mark).map(read);
        Self {
            forwarded_packets: counts[0][0],
            bytes: counts.map(|[_, bytes]| bytes),
            super_packets: Family::BOTH.map(|family| of_super_packets(mark, family).map(read)),
        }
    }

    /// The bytes of headers, sent and received, that super-packets have on the wire and not in the kernel.
    pub fn headers(&self, mtu: u64) -> [u64; 2] {
        let of_family = |[packets, bytes]: [u64; 2], headers: u64| {
            let segments =
                bytes.saturating_sub(packets * headers) / mtu.saturating_sub(headers).max(1);
            segments.saturating_sub(packets) * headers
        };
        [0, 1].map(|way| {
            (0..2).map(|family| of_family(self.super_packets[family][way], HEADERS[family])).sum()
        })
    }

    /// All that a provider would count.
    pub fn total(&self, mtu: u64) -> u64 {
        self.bytes[..3].iter().chain(&self.headers(mtu)).sum()
    }
}
