//! The chains that show sapor the LAN's DNS queries and their answers, if a rule has a `domain`.
//!
//! An answer that sapor is not there to read would give a client an address that no rule holds for. So the table then
//! drops those that name a domain whose rule forbids a link, and lets the others pass.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use sapor_core::wire::dns;

use super::{JOINED, Ruleset};
use crate::io::kernel::heartbeat::{READER_LASTS, READER_PORT};
use crate::io::kernel::learned;
use crate::io::kernel::script::{listed, when};

/// The chain that they end in, which the script leaves as it is.
pub const LOOKUP_CHAIN: &str = "dns_to_sapor";
/// The key in the set `alive` of the thread that reads them.
const READER: &str = "meta mark & 0 | 1";
/// The places where a name may begin, from a UDP question's to the last that every kernel can load from.
const NAME_OFFSETS: std::ops::RangeInclusive<usize> = 20..=255;
/// Clears the bit of each of 16 bytes that tells a letter's case.
const ANY_CASE: u128 = u128::from_be_bytes([0xdf; 16]);

/// The values of the 16 bytes at which a name begins. They make a prefix, as IPv6's addresses do.
fn start_of(name: &str) -> Ipv6Net {
    let mut bytes = dns::encoded(name);
    let length = 8 * bytes.len().min(16) as u8;
    bytes.resize(16, 0);
    let start = bytes.into_iter().fold(0, |start, byte| start << 8 | u128::from(byte));
    Ipv6Net::new_assert(Ipv6Addr::from(start & ANY_CASE), length)
}

impl Ruleset {
    fn reads_lookups(&self) -> bool {
        self.layout.has_domains && !self.surroundings.is_unattended
    }

    /// The rule that takes that thread's heartbeats.
    pub(super) fn note_reader(&self) -> String {
        let (is_sapors, millis) =
            (self.is("meta", "==", self.layout.mask.no_link()), READER_LASTS.as_millis());
        let note = format!("update @alive {{ {READER} timeout {millis}ms }}");
        when(
            self.reads_lookups(),
            format!("{is_sapors} ip daddr 127.0.0.1 udp dport {READER_PORT} {note} drop"),
        )
    }

    /// The rule for a packet that is about to leave, after any NAT, by no link.
    pub(super) fn find_answers(&self) -> String {
        let rule = "th sport 53 meta l4proto { tcp, udp } oifname != \"lo\" goto dns_answer";
        when(self.layout.has_domains, rule.to_owned())
    }

    /// A query is seen before conntrack, so that it and its answer have the addresses that the client gave.
    pub(super) fn lookups(&self) -> String {
        let (outside, first) = (self.outside(), JOINED - 1);
        let queue = when(self.reads_lookups(), format!("{READER} @alive jump {LOOKUP_CHAIN}"));
        let queries = format!(
            "chain {LOOKUP_CHAIN}
             chain dns_queries {{ type filter hook prerouting priority {first}; }}
                th dport 53 meta l4proto {{ tcp, udp }} iifname != {outside} iifname != \"lo\" {queue}"
        );
        let (sets, queries) = (learned::sets(), when(self.reads_lookups(), queries));
        let (held, drops) = self.hold_answers().unwrap_or_default();
        when(
            self.layout.has_domains,
            format!("{sets}{held}\n{queries}\nchain dns_answer\n{queue}\n{drops}"),
        )
    }

    /// The set of the names whose answers may not pass unread, and the rules that look for one at each offset.
    fn hold_answers(&self) -> Option<(String, String)> {
        let starts: Vec<Ipv6Net> = self.layout.limited_domains().map(start_of).collect();
        starts.first()?;
        let range = |own: Ipv6Net| {
            format!("{:#x}-{:#x}", u128::from(own.network()), u128::from(own.broadcast()))
        };
        let ranges = listed(Ipv6Net::aggregate(&starts).into_iter().map(range));
        let set = format!(
            "set held {{ typeof @th,0,128; flags interval; }}\nflush held\nelement held {ranges}"
        );
        let rule =
            |offset: usize| format!("@th,{},128 & {ANY_CASE:#x} == @held drop\n", 8 * offset);
        Some((set, NAME_OFFSETS.map(rule).collect()))
    }
}
