//! DPDK's `dpdk-testpmd` over `AF_XDP`, rewriting Ethernet addresses between the two ports.

use std::thread::sleep;

use anyhow::{Context, Result, ensure};
use sapor_lab::Node;
use sapor_lab::bench::rig::Rig;
use sapor_lab::bench::{Loop, Running, cores, rate};
use sapor_linux::io::xdp::coalesce::Pollers;

use crate::line::PORTS;
use crate::process;

/// DPDK writes under `/run`, and libxdp pins its programs in the BPF file system. In a mount
/// namespace with its own of each, nothing outlasts the process.
const PRIVATELY: &str = "mount -n -t tmpfs none /run && mount -n -t bpf none /sys/fs/bpf \
                         && exec stdbuf -oL dpdk-testpmd \"$@\"";
const ENVIRONMENT: &str = "--no-huge --no-pci --no-telemetry -m 128";
/// Preferred busy polling is about a tenth slower on veth. Debian's build refuses `shared_umem`,
/// but ports with one pool of buffers already pass them on without a copy.
const PORT: &str = "busy_budget=0";
/// Bursts of 32 to 256 are within a few percent, and 512 overflows a veth's ring. Locking its memory
/// would count every driver that it links as resident.
const FORWARDING: &str = "--forward-mode=mac --burst=64 --total-num-mbufs=16384 --no-mlockall";
/// It would also start with no ports, if it could not open them.
const READY: &str = "nb forwarding ports=2";

pub fn start(node: &Node) -> Result<Running> {
    let cores: Vec<String> = cores::allowed()?.iter().map(usize::to_string).collect();
    // It wants a main thread, which sleeps, beside the one that forwards.
    let mut environment = format!("{ENVIRONMENT} --lcores=(0,1)@({})", cores.join(","));
    let mut forwarding = FORWARDING.to_owned();
    for (port, (name, neighbour)) in PORTS.into_iter().enumerate() {
        environment += &format!(" --vdev=net_af_xdp{port},iface={name},{PORT}");
        let neighbour = neighbour.map(|byte| format!("{byte:02x}")).join(":");
        forwarding += &format!(" --eth-peer={port},{neighbour}");
    }
    let mut command = vec!["unshare", "--mount", "sh", "-c", PRIVATELY, "sh"];
    command.extend(environment.split(' ').chain(["--"]).chain(forwarding.split(' ')));
    process::start(node, &command, READY)
}

/// With the kernel polling the veths by a timer all the time, as `xdp` has it do when it is behind.
/// testpmd does not ask for that, but its user can.
pub fn start_coalesced(node: &Node) -> Result<Running> {
    let running = start(node)?;
    for (name, _) in PORTS {
        let index = node.interface(name)?.index;
        node.namespace.run(|| Ok(Pollers::of(index)?.coalesce(0, true)?))?;
    }
    Ok(running)
}

/// The rate of a loop that is filled once and never empties, as testpmd keeps the TTL. Its hops cannot be counted
/// off, so only the losses that the interfaces see are found.
pub fn measure(rig: &mut Rig<Loop>, bytes: usize) -> Result<f64> {
    let injector = &mut rig.wiring.injectors[0];
    while injector.injected() < rate::CIRCLING {
        injector.inject_plain(1, &[bytes], u8::MAX)?;
    }
    let rate = rate::observe(injector, |_, _| {
        sleep(rate::VISIT_EVERY);
        Ok(())
    })?;
    let dropped = dropped(&rig.forwarder)?;
    ensure!(dropped == 0, "{dropped} packets were lost in the loop");
    ensure!(rate > 0.0, "nothing goes round the loop");
    Ok(rate)
}

fn dropped(node: &Node) -> Result<u64> {
    let table = process::read(node, "/proc/thread-self/net/dev")?;
    let mut dropped = 0;
    for (_, counters) in table.lines().filter_map(|line| line.split_once(':')) {
        // Eight counters for each direction, of which the fourth is its drops.
        for count in counters.split_whitespace().skip(3).step_by(8) {
            dropped += count.parse::<u64>().context("cannot read the interfaces' drops")?;
        }
    }
    Ok(dropped)
}
