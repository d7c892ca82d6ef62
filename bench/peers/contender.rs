//! The rows of the table, and how each is started.
//!
//! A contender is given a node with the interfaces `in` and `out`, and cannot tell how they are
//! wired. It sends what is for [`FAR`] to [`NEXT_HOP`] on `out`, and replies to the client on `in`.

use std::any::Any;

use anyhow::Result;
use sapor::internals::lab::{Forwarder, Node};

use crate::rig::{FAR, NEXT_HOP, run};
use crate::{bare, bare_tc, testpmd};

pub struct Contender {
    pub name: &'static str,
    pub start: fn(&Node) -> Result<Running>,
    quirks: &'static [Quirk],
}

/// Something that a contender needs allowed for.
#[derive(PartialEq)]
pub enum Quirk {
    /// It polls without rest, so it is stopped between its turns.
    Spins,
    /// It leaves the TTL alone, so packets never leave the loop.
    KeepsTtl,
    /// It cannot carry an unfinished checksum, so the hosts must finish theirs.
    NeedsChecksums,
    /// It forgets silent flows, or takes them back from the kernel, so each turn warms them all.
    NeedsWarming,
}

/// A contender at work, until this is dropped.
pub struct Running {
    /// Its process, unless it is all in the kernel.
    pub pid: Option<u32>,
    _keep: Box<dyn Any>,
}

/// Has conntrack remember a silent flow for as long as sapor does.
const FORGET_SOON: (&str, &str) = ("netfilter/nf_conntrack_udp_timeout", "1");

/// The row that the others are compared with.
pub const REFERENCE: &str = "linux";

pub static CONTENDERS: &[Contender] = &[
    Contender { name: REFERENCE, start: linux, quirks: &[] },
    Contender { name: "conntrack", start: conntrack, quirks: &[Quirk::NeedsWarming] },
    Contender {
        name: "testpmd",
        start: testpmd::start,
        quirks: &[Quirk::Spins, Quirk::KeepsTtl, Quirk::NeedsChecksums],
    },
    Contender {
        name: "testpmd-timer",
        start: testpmd::start_coalesced,
        quirks: &[Quirk::Spins, Quirk::KeepsTtl, Quirk::NeedsChecksums],
    },
    Contender { name: "bare-packet", start: |node| bare::start(node, "packet"), quirks: &[] },
    Contender {
        name: "bare-xdp",
        start: |node| bare::start(node, "xdp"),
        quirks: &[Quirk::NeedsChecksums],
    },
    Contender { name: "bare-tc", start: bare_tc::start, quirks: &[] },
    Contender { name: "packet", start: |node| sapor(node, "packet", false), quirks: &[] },
    Contender { name: "xdp", start: |node| sapor(node, "xdp", false), quirks: &[] },
    Contender {
        name: "offload",
        start: |node| sapor(node, "packet", true),
        quirks: &[Quirk::NeedsWarming],
    },
    Contender { name: "kernel", start: gateway, quirks: &[Quirk::NeedsWarming] },
];

impl Contender {
    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }
}

impl Running {
    /// `keep` is whatever must live for the contender to go on.
    pub fn new(pid: Option<u32>, keep: impl Any) -> Self {
        Self { pid, _keep: Box::new(keep) }
    }
}

fn route_in_kernel(node: &Node, table: &str) -> Result<Running> {
    node.set(&[("ipv4/ip_forward", "1")])?;
    run(node, &format!("ip route add {FAR} via {NEXT_HOP} table {table}"))?;
    Ok(Running::new(None, ()))
}

fn linux(node: &Node) -> Result<Running> {
    route_in_kernel(node, "main")
}

/// The least that a multi-WAN tool does. Only marked packets find a route.
fn conntrack(node: &Node) -> Result<Running> {
    for command in [
        "nft add table ip wan",
        "nft add chain ip wan pin { type filter hook prerouting priority mangle ; }",
        // A flow that is never answered stays new, and must be given its link only once.
        "nft add rule ip wan pin iif \"in\" ct mark 0 ct state new ct mark set 1",
        "nft add rule ip wan pin iif \"in\" meta mark set ct mark",
        "ip rule add fwmark 1 table 100",
    ] {
        run(node, command)?;
    }
    node.set(&[FORGET_SOON])?;
    route_in_kernel(node, "100")
}

/// Without NAT, like [`conntrack`]. No route but sapor's leads to the far side, so nothing can pass unasked.
fn gateway(node: &Node) -> Result<Running> {
    node.set(&[("ipv4/ip_forward", "1")])?;
    let running = sapor(node, "kernel", false)?;
    node.set(&[FORGET_SOON]).map(|()| running)
}

fn sapor(node: &Node, io: &str, offload: bool) -> Result<Running> {
    let config = format!(
        "forwarder.interfaces = 'in'
        forwarder.io = '{io}'
        forwarder.offload = {offload}
        flows.max = 1_000_000
        link = [{{ name = 'out', interface = 'out', via = '{NEXT_HOP}', capacity = '100Gbit', probe = false }}]
        route = [{{ to = '{FAR}', links = 'out' }}]"
    );
    // `SAPOR` names another build to measure.
    let program = std::env::var_os("SAPOR").unwrap_or(env!("CARGO_BIN_EXE_sapor").into());
    let forwarder = Forwarder::start(node, program.as_ref(), &config)?;
    Ok(Running::new(Some(forwarder.pid), forwarder))
}
