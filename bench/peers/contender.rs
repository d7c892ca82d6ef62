//! The rows of the table, and how each is started.
//!
//! A contender is given a node with the interfaces `in` and `out`, and cannot tell how they are
//! wired. It sends what is for [`FAR`] to [`NEXT_HOP`] on `out`, and replies to the client on `in`.

use std::any::Any;

use Quirk::*;
use anyhow::Result;
use sapor_lab::{Forwarder, Node};

use crate::rig::{FAR, NEXT_HOP, SPARE_HOP, run};
use crate::{bare, bare_bpf, testpmd};

pub struct Contender {
    pub name: &'static str,
    pub start: fn(&Node, Job) -> Result<Running>,
    quirks: &'static [Quirk],
}

/// What a contender is set up for.
#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// It forgets a silent flow after a second.
    Forward,
    /// It remembers one for minutes.
    Remember,
    /// It shares flows between `out` and a second link.
    Overflow,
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
    /// It sends frames into a veth's short ring, which the far end has only with GRO on.
    RedirectsAtXdp,
    /// It can have no more flows than the machine's limit.
    UsesConntrack,
    /// Not every kernel has one, so it runs only if it is named.
    NeedsFlowtable,
    /// It can do [`Job::Overflow`].
    HasTwoLinks,
}

/// A contender at work, until this is dropped.
pub struct Running {
    /// Its process, unless it is all in the kernel.
    pub pid: Option<u32>,
    _keep: Box<dyn Any>,
}

/// The row that the others are compared with.
pub const REFERENCE: &str = "linux";

pub static CONTENDERS: &[Contender] = &[
    Contender { name: REFERENCE, start: |node, _| route_in_kernel(node, "main"), quirks: &[] },
    Contender {
        name: "conntrack",
        start: conntrack,
        quirks: &[NeedsWarming, UsesConntrack, HasTwoLinks],
    },
    Contender {
        name: "testpmd",
        start: |node, _| testpmd::start(node),
        quirks: &[Spins, KeepsTtl, NeedsChecksums],
    },
    Contender {
        name: "testpmd-timer",
        start: |node, _| testpmd::start_coalesced(node),
        quirks: &[Spins, KeepsTtl, NeedsChecksums],
    },
    Contender { name: "bare-packet", start: |node, _| bare::start(node, "packet"), quirks: &[] },
    Contender {
        name: "bare-xdp",
        start: |node, _| bare::start(node, "xdp"),
        quirks: &[NeedsChecksums],
    },
    Contender { name: "bare-tc", start: |node, _| bare_bpf::start(node, "bare_tc"), quirks: &[] },
    Contender {
        name: "bare-redirect",
        start: |node, _| bare_bpf::start(node, "bare_xdp"),
        quirks: &[NeedsChecksums, RedirectsAtXdp],
    },
    Contender {
        name: "packet",
        start: |node, job| sapor(node, job, "forwarder.offload = false"),
        quirks: &[HasTwoLinks],
    },
    Contender {
        name: "xdp",
        start: |node, job| sapor(node, job, "forwarder.io = 'xdp'\nforwarder.offload = false"),
        quirks: &[HasTwoLinks],
    },
    // The default settings.
    Contender {
        name: "offload",
        start: |node, job| sapor(node, job, ""),
        quirks: &[NeedsWarming, HasTwoLinks],
    },
    Contender {
        name: "xdp-offload",
        start: |node, job| sapor(node, job, "forwarder.io = 'xdp'\nforwarder.offload = true"),
        quirks: &[NeedsWarming, RedirectsAtXdp, HasTwoLinks],
    },
    Contender {
        name: "kernel",
        start: gateway,
        quirks: &[NeedsWarming, UsesConntrack, HasTwoLinks],
    },
    Contender {
        name: "flowtable",
        start: gateway_with_flowtable,
        quirks: &[NeedsWarming, UsesConntrack, NeedsFlowtable],
    },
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

/// The seconds for which a silent flow is remembered.
fn memory(job: Job) -> &'static str {
    if job == Job::Remember { "600" } else { "1" }
}

fn set_conntrack_memory(node: &Node, job: Job) -> Result<()> {
    node.set(&[("netfilter/nf_conntrack_udp_timeout", memory(job))])
}

/// The least that a multi-WAN tool does. Only marked packets find a route.
fn conntrack(node: &Node, job: Job) -> Result<Running> {
    let mark = if job == Job::Overflow { "numgen inc mod 2 offset 1" } else { "1" };
    for command in [
        "nft add table ip wan",
        "nft add chain ip wan pin { type filter hook prerouting priority mangle ; }",
        // A flow that is never answered stays new, and must be given its link only once.
        &format!("nft add rule ip wan pin iif \"in\" ct mark 0 ct state new ct mark set {mark}"),
        "nft add rule ip wan pin iif \"in\" meta mark set ct mark",
        "ip rule add fwmark 1 table 100",
    ] {
        run(node, command)?;
    }
    if job == Job::Overflow {
        run(node, "ip rule add fwmark 2 table 101")?;
        run(node, &format!("ip route add {FAR} via {SPARE_HOP} table 101"))?;
    }
    set_conntrack_memory(node, job)?;
    route_in_kernel(node, "100")
}

/// Without NAT, like [`conntrack`]. The host's default route leads nowhere, so nothing can pass without a mark.
fn gateway(node: &Node, job: Job) -> Result<Running> {
    node.set(&[("ipv4/ip_forward", "1")])?;
    run(node, "ip route add default via 198.18.1.3")?;
    // Or the loop would have ICMP errors in it.
    run(node, "ip route add blackhole 198.18.0.0/16")?;
    let running = sapor(node, job, "forwarder.io = 'kernel'")?;
    set_conntrack_memory(node, job).map(|()| running)
}

fn gateway_with_flowtable(node: &Node, job: Job) -> Result<Running> {
    for command in [
        "nft add table inet fast",
        "nft add flowtable inet fast known { hook ingress priority 0 ; devices = { in, out } ; counter ; }",
        "nft add chain inet fast forward { type filter hook forward priority 0 ; }",
        "nft add rule inet fast forward flow add @known",
    ] {
        run(node, command)?;
    }
    gateway(node, job)
}

fn sapor(node: &Node, job: Job, settings: &str) -> Result<Running> {
    let link = |name: &str, via: &str, capacity: &str| {
        format!(
            "{{ name = '{name}', interface = '{name}', via = '{via}', capacity = '{capacity}', probe = false }}"
        )
    };
    let (links, names) = match job {
        Job::Overflow => (
            [link("out", NEXT_HOP, "250Mbit"), link("spare", SPARE_HOP, "100Gbit")].join(", "),
            "'out', 'spare'",
        ),
        _ => (link("out", NEXT_HOP, "100Gbit"), "'out'"),
    };
    let config = format!(
        "forwarder.interfaces = 'in'
        {settings}
        flows.idle = '{}s'
        link = [{links}]
        route = [{{ to = '{FAR}', links = [{names}] }}]",
        memory(job)
    );
    // `SAPOR` names another build to measure.
    let program = std::env::var_os("SAPOR").unwrap_or(env!("CARGO_BIN_EXE_sapor").into());
    let forwarder = Forwarder::start(node, program.as_ref(), &config)?;
    Ok(Running::new(Some(forwarder.pid), forwarder))
}
