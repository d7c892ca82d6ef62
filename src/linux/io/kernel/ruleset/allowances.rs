//! The chains that grant [allowances](allowance) and spend them.

use std::fmt;

use ipnet::IpNet;
use sapor_core::wire::Family;

use super::{Exit, Ruleset, Side};
use crate::io::kernel::allowance::{self, LASTS, SIZES};
use crate::io::kernel::script::{TABLE, chain, listed};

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
        let exceptions = match IpNet::aggregate(exceptions) {
            none if none.is_empty() => String::new(),
            prefixes => format!(" {header} daddr != {}", listed(prefixes)),
        };
        Some(format!(
            "{header} daddr < {groups}{exceptions} fib daddr . mark oifname \"{}\" \
             th dport & 0 | {} @allowance counter name {} {} {}\n",
            exit.interface,
            allowance::port(exit.mark, family),
            allowance::counter(exit.mark),
            self.set("meta", exit.mark),
            if self.breaks_on_moving {
                format!("goto begun_{}", exit.mark)
            } else {
                "accept".to_owned()
            },
        ))
    }

    fn notes(f: &mut fmt::Formatter<'_>, mark: u32) -> fmt::Result {
        let mut notes = String::new();
        for (family, header) in Family::BOTH.into_iter().zip(["ip", "ip6"]) {
            let (set, end) =
                (begun(mark, family), format!("ipv{}_addr . inet_service", family.version()));
            writeln!(
                f,
                "add set inet {TABLE} {set} {{ type {end} . {end}; {FLAGS} timeout 10s; }}"
            )?;
            notes += &format!(
                "add @{set} {{ {header} saddr . tcp sport . {header} daddr . tcp dport }}\n"
            );
        }
        let why = "# Conntrack forgets these with their link's address, perhaps before sapor has read of them.";
        chain(f, &format!("begun_{mark}"), &[why, &notes, "accept"])
    }

    pub(super) fn allowances(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\nadd set inet {TABLE} allowance {{ type inet_service; {FLAGS} }}")?;
        let mut lent = self.exits.iter().filter(|exit| exit.allows_all_but != [None, None]);
        lent.try_for_each(|exit| Self::notes(f, exit.mark))?;
        // The packet that adds an element takes one of its burst.
        let grants = SIZES.map(|size| {
            format!(
                "udp length {} add @allowance {{ th dport timeout {}s limit rate 1/minute burst {} packets }}\n",
                UDP_HEADER + allowance::length_for(size),
                LASTS.as_secs(),
                size + 1
            )
        });
        chain(f, "grant", &["delete @allowance { th dport }", &grants.concat(), "drop"])?;
        let exits = self.exits.iter().filter(|_| !self.company.is_unattended);
        let rules = exits.flat_map(|exit| Family::BOTH.map(|family| self.allow(exit, family)));
        chain(
            f,
            "first",
            &[&rules.flatten().collect::<String>(), &format!("goto {}", Side::Forwarded.chain())],
        )
    }
}
