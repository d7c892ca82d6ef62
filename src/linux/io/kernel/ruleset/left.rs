//! The chains that keep the far end of an ended connection from beginning it again on the link that it has left.
//!
//! sapor tells the table of one by a UDP packet like the far end's, with the link's mark in the place of its length.

use sapor_core::gateway::Exit;
use sapor_core::wire::Family;

use super::Ruleset;
use crate::io::kernel::script::header;

/// Longer than a tunnel's keep-alives are apart.
const SECONDS: u32 = 30;

fn set(exit: &Exit, family: Family) -> String {
    format!("left_ipv{}_{}", family.version(), exit.mark)
}

fn key(family: Family) -> String {
    format!("{0} saddr . th sport . {0} daddr . th dport", header(family))
}

impl Ruleset {
    /// For each link the chain that binds an inbound connection to it, and the chain that takes sapor's packets.
    pub(super) fn left(&self) -> String {
        let (mut chains, mut notes) = (String::new(), String::new());
        for exit @ &Exit { mark, .. } in &self.exits {
            chains += &format!("chain inbound_{mark}\n");
            for family in Family::BOTH {
                let (set, key) = (set(exit, family), key(family));
                let end = format!("ipv{}_addr . inet_service", family.version());
                chains += &format!(
                    "set {set} {{ type {end} . {end}; flags dynamic, timeout; size 65535; timeout {SECONDS}s; }}
                     ct state new {key} @{set} drop\n"
                );
                notes += &format!("udp length {mark} update @{set} {{ {key} }}\n");
            }
            chains += &format!("{}\n", self.set("ct", mark));
        }
        format!("{chains}chain note_left\n{notes}drop")
    }
}
