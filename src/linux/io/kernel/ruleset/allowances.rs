//! The chains that grant [allowances](heartbeat) and spend them.

use sapor_core::gateway::{ALLOWANCE_LASTS, ALLOWANCE_SIZES, Exit};
use sapor_core::wire::Family;

use super::{Ruleset, Side};
use crate::io::kernel::script::{among, when};
use crate::io::kernel::{counters, heartbeat};

const UDP_HEADER: usize = 8;
const FLAGS: &str = "flags dynamic, timeout; size 65535;";

/// The set of the TCP connections that have lately begun on a link without asking. An element is an address and a port
/// of the source, and then of the destination.
pub fn begun(mark: u32, family: Family) -> String {
    format!("begun_ipv{}_{mark}", family.version())
}

impl Ruleset {
    /// A rule for the connections of one family that the host itself would route by a link.
    fn allow(&self, exit: &Exit, family: Family) -> Option<String> {
        let exceptions = exit.allows_all_but[family as usize].as_ref()?;
        let (header, groups) = [("ip", "224.0.0.0"), ("ip6", "fe80::")][family as usize];
        let exceptions = among(family, "daddr !=", exceptions).map(|test| format!(" {test}"));
        let exceptions = exceptions.unwrap_or_default();
        let Exit { mark, interface, .. } = exit;
        let (port, counter) = (heartbeat::port(*mark, family), counters::of_allowance(*mark));
        let verdict = match self.layout.breaks_on_moving {
            true => &format!("goto begun_{mark}"),
            false => "accept",
        };
        Some(format!(
            "{header} daddr < {groups}{exceptions} fib daddr . mark oifname \"{interface}\" \
             th dport & 0 | {port} @allowance counter name {counter} {} {verdict}\n",
            self.set("meta", *mark),
        ))
    }

    pub(super) fn allowances(&self) -> String {
        let notes =
            self.for_each(|exit| when(exit.allows_all_but != [None, None], notes(exit.mark)));
        let seconds = ALLOWANCE_LASTS.as_secs();
        // The packet that adds an element takes one of its burst.
        let grants = ALLOWANCE_SIZES.map(|size| {
            let length = UDP_HEADER + heartbeat::length_for(size);
            let limit = format!("limit rate 1/minute burst {} packets", size + 1);
            format!(
                "udp length {length} add @allowance {{ th dport timeout {seconds}s {limit} }}\n"
            )
        });
        let exits = self.exits.iter().filter(|_| !self.surroundings.is_unattended);
        let spend = exits.flat_map(|exit| Family::BOTH.map(|family| self.allow(exit, family)));
        let (grants, spend) = (grants.concat(), spend.flatten().collect::<String>());
        let limits = Side::Forwarded.chain();
        format!(
            "set allowance {{ type inet_service; {FLAGS} }}
             {notes}
             chain grant
                delete @allowance {{ th dport }}
                {grants}
                drop
             chain first
                {spend}
                goto {limits}"
        )
    }
}

fn notes(mark: u32) -> String {
    let [v4, v6] = Family::BOTH.map(|family| begun(mark, family));
    format!(
        "set {v4} {{ type ipv4_addr . inet_service . ipv4_addr . inet_service; {FLAGS} timeout 10s; }}
         set {v6} {{ type ipv6_addr . inet_service . ipv6_addr . inet_service; {FLAGS} timeout 10s; }}
         chain begun_{mark}
            # Conntrack forgets these with their link's address, perhaps before sapor has read of them.
            add @{v4} {{ ip saddr . tcp sport . ip daddr . tcp dport }}
            add @{v6} {{ ip6 saddr . tcp sport . ip6 daddr . tcp dport }}
            accept"
    )
}
