//! The rule that sends packets to a queue in userspace, unless no one is listening.
//!
//! Not every kernel has nftables' own `queue`, so this is iptables' `NFQUEUE` target in an nftables rule,
//! which the `nft` program cannot write.

use std::io;
use std::ops::Range;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};

use super::nftables::{Nftables, step};
use crate::netlink::{attribute, nest, number, text};

const BYPASS: u16 = 1;

/// Has a chain of an `inet` table share its packets among the queues by their addresses, or with no queues
/// do nothing.
pub fn set(nftables: &Nftables, table: &str, chain: &str, queues: Range<u16>) -> io::Result<()> {
    let table = text(1, table);
    let chain = text(2, chain);
    // `struct xt_NFQ_info_v3`.
    let settings = [queues.start, queues.len() as u16, BYPASS, 0].map(u16::to_ne_bytes);
    let target =
        step("target", &[text(1, "NFQUEUE"), number(2, 3), attribute(3, settings.as_flattened())]);
    nftables.commit(
        libc::NFPROTO_INET,
        libc::NFT_MSG_DELRULE,
        0,
        &[table.clone(), chain.clone()],
    )?;
    if queues.is_empty() {
        return Ok(());
    }
    nftables.commit(
        libc::NFPROTO_INET,
        libc::NFT_MSG_NEWRULE,
        NLM_F_CREATE | NLM_F_APPEND,
        &[table, chain, nest(4, &[target])],
    )
}
