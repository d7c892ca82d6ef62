//! The chains that show sapor the LAN's DNS queries and their answers, if a rule has a `domain`.

use super::{DISGUISE, JOINED, LAST, Ruleset};
use crate::io::kernel::heartbeat::{READER_LASTS, READER_PORT};
use crate::io::kernel::learned;
use crate::io::kernel::script::when;

/// The chain that they end in, which the script leaves as it is.
pub const LOOKUP_CHAIN: &str = "dns_to_sapor";
/// The key in the set `alive` of the thread that reads them.
const READER: &str = "meta mark & 0 | 1";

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

    /// Both are seen as the client has them, outside any NAT: a query before conntrack, and an answer after everything.
    pub(super) fn lookups(&self) -> String {
        let (outside, first, last) = (self.outside(), JOINED - 1, LAST + 1);
        let queue = format!("meta l4proto {{ tcp, udp }} {READER} @alive goto {LOOKUP_CHAIN}");
        let chains = format!(
            "chain {LOOKUP_CHAIN}
             chain dns_queries {{ type filter hook prerouting priority {first}; }}
                th dport 53 iifname != {outside} iifname != \"lo\" {queue}
             chain dns_answer
                oifname {outside} accept
                oifname \"lo\" accept
                # Only the router's own and those from a link: a host of the LAN has no say.
                meta iif | {DISGUISE} == {DISGUISE} {queue}
                iifname {outside} {queue}
             chain dns_answers {{ type filter hook postrouting priority {last}; }}
                th sport 53 goto dns_answer"
        );
        when(self.layout.has_domains, learned::sets()) + &when(self.reads_lookups(), chains)
    }
}
