//! The rule that sends packets to a queue in userspace, unless no one is listening.
//!
//! Not every kernel has nftables' own `queue`, so this is iptables' `NFQUEUE` target in an nftables rule,
//! which the `nft` program cannot write.

use std::io;
use std::ops::Range;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};

use super::nfta;
use super::nftables::{Nftables, expression};
use crate::netlink::{attribute, nest, number, text};

const NFQ_FLAG_BYPASS: u16 = 1;

/// Has a chain of an `inet` table share its packets among the queues by their addresses, or with no queues
/// do nothing.
pub fn set(nftables: &Nftables, table: &str, chain: &str, queues: Range<u16>) -> io::Result<()> {
    let chain = [text(nfta::RULE_TABLE, table), text(nfta::RULE_CHAIN, chain)];
    nftables.commit(libc::NFPROTO_INET, libc::NFT_MSG_DELRULE, 0, &chain)?;
    if queues.is_empty() {
        return Ok(());
    }
    // `struct xt_NFQ_info_v3`.
    let settings = [queues.start, queues.len() as u16, NFQ_FLAG_BYPASS, 0].map(u16::to_ne_bytes);
    let target = [
        text(nfta::TARGET_NAME, "NFQUEUE"),
        number(nfta::TARGET_REV, 3),
        attribute(nfta::TARGET_INFO, settings.as_flattened()),
    ];
    let rule = [chain.concat(), nest(nfta::RULE_EXPRESSIONS, &[expression("target", &target)])];
    nftables.commit(libc::NFPROTO_INET, libc::NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, &rule)
}
