//! The rule that sends packets to a queue in userspace.
//!
//! It is nftables' own `queue` where the kernel has that, and otherwise iptables' `NFQUEUE` target in an
//! nftables rule, which the `nft` program cannot write.

use std::io;
use std::ops::Range;

use libc::NFPROTO_INET;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};

use super::nfta;
use super::nftables::{Nftables, expression, rules};
use crate::netlink::{Attribute, Request, attribute, be32, nest, text};

/// The flag of either.
const BYPASS: u16 = 1;
const TARGET: &str = "NFQUEUE";
const TARGET_REVISION: i32 = 3;

/// Has a chain of an `inet` table share its packets among the queues by their addresses, or with no queues
/// do nothing. While no one is listening they are dropped, unless they `may_bypass`.
pub fn set(
    nftables: &Nftables,
    table: &str,
    chain: &str,
    queues: Range<u16>,
    may_bypass: bool,
) -> io::Result<()> {
    nftables.commit(rules(NFPROTO_INET, libc::NFT_MSG_DELRULE, table, chain))?;
    if queues.is_empty() {
        return Ok(());
    }
    let add = |expression: Attribute| {
        let rule = rules(NFPROTO_INET, libc::NFT_MSG_NEWRULE, table, chain);
        let expressions = nest(nfta::RULE_EXPRESSIONS, &[expression]);
        nftables.commit(rule.flags(NLM_F_CREATE | NLM_F_APPEND).with([expressions]))
    };
    let settings = [queues.start, queues.len() as u16, if may_bypass { BYPASS } else { 0 }];
    let kinds = [nfta::QUEUE_NUM, nfta::QUEUE_TOTAL, nfta::QUEUE_FLAGS];
    let own = [0, 1, 2].map(|at| attribute(kinds[at], &settings[at].to_be_bytes()));
    add(expression("queue", &own)).or_else(|_| {
        load_target(nftables)?;
        // `struct xt_NFQ_info_v3`, and its padding.
        let info = [settings.map(u16::to_ne_bytes).as_flattened(), &[0; 2]].concat();
        let target = [
            text(nfta::TARGET_NAME, TARGET),
            be32(nfta::TARGET_REV, TARGET_REVISION),
            attribute(nfta::TARGET_INFO, &info),
        ];
        add(expression("target", &target))
    })
}

/// Whether the kernel has iptables' target. A rule of the family `inet` would not have its module loaded.
pub fn load_target(nftables: &Nftables) -> io::Result<()> {
    let which = [
        text(nfta::COMPAT_NAME, TARGET),
        be32(nfta::COMPAT_REV, TARGET_REVISION),
        be32(nfta::COMPAT_TYPE, 1),
    ];
    let get = (libc::NFNL_SUBSYS_NFT_COMPAT << 8) as u16;
    nftables.0.change(Request::new(get, &[libc::NFPROTO_IPV4 as u8, 0, 0, 0]).with(which))
}
