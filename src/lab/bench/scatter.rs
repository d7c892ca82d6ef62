//! Puts the programs of `scatter.bpf.c` on a loop's wire.
//!
//! A packet that kept its flow for all its hops would keep that flow's entry in the cache, however many flows there
//! were. So it becomes another flow's at each hop.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use sapor_core::wire::Family;
use sapor_linux::host::system;
use sapor_linux::io::bpf::{self, Program};
use sapor_linux::io::kernel::nft;

use super::job::Flows;
use crate::Node;

/// All that the programs do but scatter: in a user namespace, nftables may not rewrite packets either.
const PLAIN_WIRE: &str = "table netdev wire {
    chain out { type filter hook egress device out priority 0; meta l4proto != udp drop; meta protocol arp drop; }
    chain spare { type filter hook egress device spare priority 0; fwd to out; }
}";

/// Whether this process can have packets scattered, which is when it can offload too.
pub fn is_possible() -> bool {
    system::may_load_bpf() && !bpf::lacks_ingress_hook()
}

fn program(name: &'static str, flows: Flows, entrance: u32) -> Program<'static> {
    Program::new(include_bytes!("scatter.bpf.o"), name)
        .set("flows", flows.count / flows.sources())
        .set("is_ipv6", flows.family == Family::V6)
        .set("entrance", entrance)
}

/// Scatters what leaves by `out` or `spare`, and sends it all by `out`, for as long as the result lives.
pub fn at_egress(node: &Node, flows: Flows) -> Result<Vec<OwnedFd>> {
    if !is_possible() {
        let outcome = node.namespace.run(|| Ok(nft::run(PLAIN_WIRE, false)?));
        return outcome.map(|()| Vec::new()).context("without root, the loop needs nftables");
    }
    let attach = |(interface, name)| {
        let program = program(name, flows, node.interface("out")?.index);
        let index = node.interface(interface)?.index;
        node.namespace.run(|| Ok(program.attach_at_egress(index)?))
    };
    [("out", "scatter_at_tc"), ("spare", "join_at_tc")].into_iter().map(attach).collect()
}

/// Scatters what arrives at the links' far ends, at XDP or else at tc, and sends it on by `back`.
pub fn beyond(node: &Node, flows: Flows, at_xdp: bool) -> Result<Vec<OwnedFd>> {
    let name = if at_xdp { "relay_at_xdp" } else { "relay_at_tc" };
    let program = program(name, flows, node.interface("back")?.index);
    let attach = |interface| {
        let index = node.interface(interface)?.index;
        node.namespace.run(|| Ok(program.attach(index)?))
    };
    ["out-end", "spare-end"].into_iter().map(attach).collect()
}
