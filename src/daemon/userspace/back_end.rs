//! Opens a back end, and keeps its side in the kernel.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::config::{Config, Io};
use crate::daemon::Plan;

use crate::host::guard::Guard;
use crate::host::{Interface, ethtool, system};
use crate::io::offload::Table;
use crate::io::{BackEnd, Counters, Port, Sockets, packet, xdp};
use crate::router::{Quirks, Topology};

/// What a back end keeps in the kernel, for as long as this lives.
pub(super) struct Hooks {
    workers: usize,
    kind: Kind,
}

enum Kind {
    /// `packet`, with a program at tc.
    TcDrop(packet::TcDrop),
    /// `packet`, with nftables rules for the interfaces of these numbers.
    Guard(packet::Tap, Vec<u32>, Option<Guard>),
    Xdp(xdp::Ports),
}

impl Hooks {
    /// The number of workers, if the back end is `xdp`.
    pub fn xdp_workers(&self) -> Option<usize> {
        matches!(self.kind, Kind::Xdp(_)).then_some(self.workers)
    }

    /// Whether a port's interface now has queues that it has no sockets for.
    pub fn is_outgrown(&self, port: Port, name: &str) -> bool {
        let Kind::Xdp(ports) = &self.kind else { return false };
        ports.queues(port).is_some_and(|opened| ethtool::queues(name).0 > opened)
    }

    /// The frames that have arrived on such queues.
    pub fn strays(&self) -> u64 {
        if let Kind::Xdp(ports) = &self.kind { ports.strays() } else { 0 }
    }

    /// Tells them which destinations the kernel keeps, the ports' addresses, and which interfaces are open.
    pub fn update(&mut self, kept: &[IpNet], topology: &Topology, open: &[u32]) -> io::Result<()> {
        match &mut self.kind {
            Kind::Guard(_, guarded, rules) if guarded != open => {
                (*rules, *guarded) = (guard(open), open.to_vec())
            }
            Kind::Guard(..) => {}
            Kind::TcDrop(tc_drop) => tc_drop.update(kept)?,
            Kind::Xdp(ports) => ports.update(kept, topology.stations())?,
        }
        Ok(())
    }

    /// Opens each worker's sockets on a port that has none.
    pub fn open(
        &mut self,
        port: Port,
        interface: &Interface,
        offload: Option<&mut Table>,
    ) -> io::Result<Vec<Sockets>> {
        let open = |tap: packet::Tap| packet::open_port(port, interface.index, self.workers, tap);
        let sockets = match &mut self.kind {
            Kind::Guard(tap, ..) => open(*tap)?,
            Kind::TcDrop(tc_drop) => {
                tc_drop.attach(port, interface.index).and_then(|()| open(packet::Tap::First))?
            }
            Kind::Xdp(ports) => ports.open(port, &device(interface), offload.as_deref())?,
        };
        if let Some(table) = offload {
            table.attach(port, interface.index, self.xdp_workers().is_some())?;
        }
        Ok(sockets)
    }

    pub fn close(&mut self, port: Port, offload: Option<&mut Table>) {
        match &mut self.kind {
            Kind::Guard(..) => {}
            Kind::TcDrop(tc_drop) => tc_drop.detach(port),
            Kind::Xdp(ports) => ports.close(port),
        }
        if let Some(table) = offload {
            table.detach(port);
        }
    }
}

/// Keeps the kernel off the packets that the `packet` back end has taken, the cheapest way it can.
fn for_packet(indexes: &[u32], kept: &[IpNet], tap: packet::Tap) -> Kind {
    if tap == packet::Tap::First && system::may_load_bpf() {
        match packet::TcDrop::install(indexes, kept) {
            Ok(tc_drop) => return Kind::TcDrop(tc_drop),
            Err(error) => tracing::debug!(%error, "no tc program, so nftables is used"),
        }
    }
    Kind::Guard(tap, indexes.to_vec(), guard(indexes))
}

fn guard(indexes: &[u32]) -> Option<Guard> {
    let rules = Guard::install(indexes).inspect_err(|error| {
        tracing::warn!(
            "cannot add an nftables rule ({error}), so the kernel will tell IPv6 senders that their \
             destinations are unreachable; any IPv6 default route in the kernel stops that"
        );
    });
    rules.ok()
}

fn device(port: &Interface) -> xdp::Device {
    xdp::Device {
        index: port.index,
        name: port.name.clone(),

        queues: ethtool::queues(&port.name).0,
        veth: port.is_veth(),
        may_coalesce: port.is_veth() && !ethtool::may_have_gro(&port.name),
    }
}

pub(super) struct Opened {
    pub name: &'static str,
    pub parts: Vec<Box<dyn BackEnd>>,
    pub quirks: Quirks,
    pub hooks: Hooks,
}

/// Opens the back end, and the kernel's table if flows are to be offloaded.
pub(super) fn open(
    config: &Config,
    plan: &Plan,
    counters: &Arc<Counters>,
) -> Result<(Opened, Option<Table>)> {
    let refused = |error: io::Error| {
        let hint = "it needs Linux 6.6 or later and the right to load BPF; or set offload = false";
        let cause = format!("the kernel refused the offload program: {error}");
        config.refuse(config.forwarder().offload_at.clone(), cause, hint)
    };
    // Each of the engine's flows may have a reply that is heavy too.
    let table = config.forwarder().offload.then(|| Table::new(2 * config.flows().max as usize));
    let mut table = table.transpose().map_err(refused)?;
    let opened = open_chosen(config, plan, table.as_ref(), counters)?;
    if let Some(table) = &mut table {
        let under_xdp = opened.hooks.xdp_workers().is_some();
        for (port, interface) in plan.ports.iter().enumerate() {
            table.attach(port, interface.index, under_xdp).map_err(refused)?;
        }
        tracing::info!("the kernel will carry heavy flows");
    }
    Ok((opened, table))
}

fn open_chosen(
    config: &Config,
    plan: &Plan,
    offload: Option<&Table>,
    counters: &Arc<Counters>,
) -> Result<Opened> {
    let choice = &plan.choice;
    if choice.io == Io::Xdp {
        return open_xdp(plan, offload, counters).map_err(|error| {
            let hint = "it needs a driver with native XDP, no other XDP program on the interface, and \
                        CAP_IPC_LOCK for its buffers; io = \"packet\" needs none of them";
            config.refuse(config.forwarder().io_at.clone(), error.to_string(), hint).into()
        });
    }
    let indexes: Vec<u32> = plan.ports.iter().map(|port| port.index).collect();
    let tap = if offload.is_some() { packet::Tap::AfterTc } else { packet::Tap::First };
    let kind = for_packet(&indexes, &plan.kept, tap);
    let parts = packet::open(&indexes, choice.workers, tap, counters)
        .context("cannot open the packet sockets")?;
    tracing::info!(workers = parts.len(), "back end packet: {}", choice.why);
    let quirks =
        Quirks { unmarked_checksums: false, kernel_has_copy: matches!(kind, Kind::Guard(..)) };
    Ok(Opened { name: "packet", parts, quirks, hooks: Hooks { workers: choice.workers, kind } })
}

fn open_xdp(plan: &Plan, offload: Option<&Table>, counters: &Arc<Counters>) -> io::Result<Opened> {
    let devices: Vec<xdp::Device> = plan.ports.iter().map(device).collect();
    let (parts, ports) = xdp::open(&devices, plan.choice.workers, offload, counters)?;
    let workers = parts.len();
    let zero_copy = ports.zero_copy;
    tracing::info!(workers, zero_copy, "back end xdp: {}", plan.choice.why);
    let quirks = Quirks { unmarked_checksums: true, kernel_has_copy: false };
    Ok(Opened { name: "xdp", parts, quirks, hooks: Hooks { workers, kind: Kind::Xdp(ports) } })
}
