//! The rows of the table.

use std::path::PathBuf;

use anyhow::Result;
use sapor_core::config::{Io, Policy};
use sapor_core::wire::Family::V4;
use sapor_lab::Node;
use sapor_lab::bench::Quirk::*;
use sapor_lab::bench::job::{Job, OUT, SPARE, far, next_hop};
use sapor_lab::bench::{Contender, Running};

use crate::process::run;
use crate::{bare, bare_bpf, testpmd};

/// The row that the others are compared with.
pub const REFERENCE: &str = "linux";
/// The same for those in a long loop.
pub const LONG_REFERENCE: &str = "linux-long";
/// Not every kernel has one.
pub const FLOWTABLE: &str = "flowtable";
/// The rows that run only if they are named.
pub const EXTRA: [&str; 6] =
    [FLOWTABLE, "offload-rules", "kernel-rules", "kernel-domain", "firewall", "firewall-rules"];
/// Conditions that no flow meets, so that they add only what every packet pays for them.
const RULES: [&str; 3] = ["mac = '02:00:5e:10:00:01'", "mark = 0x10", "domain = 'video.example'"];
/// An empty firewall, and then a flowtable in it.
const FIREWALL: [&str; 4] = [
    "nft add table inet fast",
    "nft add flowtable inet fast known { hook ingress priority 0 ; devices = { in, out } ; counter ; }",
    "nft add chain inet fast forward { type filter hook forward priority 0 ; }",
    "nft add rule inet fast forward flow add @known",
];

pub fn all() -> Vec<Contender> {
    // `SAPOR` names another build to measure.
    let program = std::env::var_os("SAPOR").unwrap_or(env!("CARGO_BIN_EXE_sapor").into());
    let program = PathBuf::from(program);
    let sapor = |name, io, offload| Contender::sapor(name, &program, io, offload, Policy::Ordered);
    let with_rules =
        |name, io, rules| Contender::with_rules(name, &program, io, Policy::Ordered, rules);
    let dpdk = [Spins, KeepsTtl, NeedsChecksums];
    let mut all = vec![
        Contender::linux(),
        Contender::linux_long(),
        Contender::new("conntrack", &[KeepsFlows, UsesConntrack], conntrack),
        Contender::new("testpmd", &dpdk, |node, _| testpmd::start(node)),
        Contender::new("testpmd-timer", &dpdk, |node, _| testpmd::start_coalesced(node)),
        Contender::new("bare-packet", &[], |node, _| bare::start(node, "packet")),
        Contender::new("bare-xdp", &[NeedsChecksums, BypassesTc], |node, _| {
            bare::start(node, "xdp")
        }),
        Contender::new("bare-tc", &[], |node, _| bare_bpf::start(node, "bare_tc")),
        Contender::new(
            "bare-redirect",
            &[NeedsChecksums, BypassesTc, RedirectsAtXdp],
            |node, _| bare_bpf::start(node, "bare_xdp"),
        ),
        sapor("packet", Io::Packet, false),
        sapor("xdp", Io::Xdp, false),
        // The default settings.
        sapor("offload", Io::Auto, true),
        sapor("xdp-offload", Io::Xdp, true),
        sapor("kernel", Io::Kernel, false),
        with_rules("offload-rules", (Io::Auto, true), &RULES[..1]),
        with_rules("kernel-rules", (Io::Kernel, false), &RULES[..2]),
        with_rules("kernel-domain", (Io::Kernel, false), &RULES),
        beside(&FIREWALL[..1], sapor("firewall", Io::Kernel, false)),
        beside(&FIREWALL[..1], with_rules("firewall-rules", (Io::Kernel, false), &RULES[..2])),
        beside(&FIREWALL, sapor(FLOWTABLE, Io::Kernel, false)),
    ];
    // `BASELINE` names one to measure beside it, in the same rounds.
    if let Some(program) = std::env::var_os("BASELINE") {
        let sapor = |name, io, offload| {
            Contender::sapor(name, program.as_ref(), io, offload, Policy::Ordered)
        };
        all.extend([
            sapor("xdp-baseline", Io::Xdp, false),
            sapor("offload-baseline", Io::Auto, true),
        ]);
    }
    all
}

/// The least that a multi-WAN tool does, and without NAT. Only marked packets find a route. Flows take marks in
/// turn, and those of mark 2 take the second link.
fn conntrack(node: &Node, job: Job) -> Result<Running> {
    let share = if job == Job::Overflow { 0.5 } else { job.flows().overflow };
    let mark = match share {
        0.0 => "1".to_owned(),
        _ => format!("numgen inc mod {} offset 1", share.recip().round()),
    };
    let route = |network, table| {
        format!("ip route add {} via {} table {table}", far(V4), next_hop(V4, network))
    };
    for command in [
        "nft add table ip wan",
        "nft add chain ip wan pin { type filter hook prerouting priority mangle ; }",
        // A flow that is never answered stays new, and must be given its link only once.
        &format!("nft add rule ip wan pin iif \"in\" ct mark 0 ct state new ct mark set {mark}"),
        "nft add rule ip wan pin iif \"in\" meta mark set ct mark",
        "ip rule add fwmark 1/1 table 100",
        &route(OUT, 100),
    ] {
        run(node, command)?;
    }
    if share > 0.0 {
        run(node, "ip rule add fwmark 2 table 101")?;
        run(node, &route(SPARE, 101))?;
    }
    let idle = job.idle().to_string();
    node.set(&[("ipv4/ip_forward", "1"), ("netfilter/nf_conntrack_udp_timeout", &idle)])?;
    Ok(Running::new(None, ()))
}

/// The same on a host where these commands have made a firewall.
fn beside(commands: &'static [&str], Contender { name, start, quirks }: Contender) -> Contender {
    Contender::new(&name, &quirks, move |node, job| {
        for command in commands {
            run(node, command)?;
        }
        start(node, job)
    })
}
