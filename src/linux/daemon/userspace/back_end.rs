//! Opens a back end, and keeps its side in the kernel.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sapor_core::config::Io;

use crate::daemon::Plan;
use crate::host::guard::Guard;
use crate::host::{Interface, ethtool, system};
use crate::io::offload::OffloadTable;
use crate::io::{BackEnd, Counters, Port, Sockets, packet, xdp};
use crate::router::{Quirks, Topology};

pub(super) const NO_OFFLOAD: &str =
    "the kernel refused offload, which `offload = false` does without";
const XDP_NEEDS: &str = "it needs a driver with native XDP, no other XDP program on the interface, and \
                         CAP_IPC_LOCK for its buffers; io = \"packet\" needs none of them";

/// What a back end keeps in the kernel, for as long as this lives.
pub(super) enum Hooks {
    /// `packet`, with a program at tc.
    Ingress(packet::Ingress),
    /// `packet`, with nftables rules for the interfaces of these numbers.
    Guard(Vec<u32>, Option<Guard>),
    Xdp(xdp::Ports),
}

impl Hooks {
    /// Opens the back end on the plan's ports, and gives each worker's part.
    pub fn install(
        plan: &Plan,
        kept: &[IpNet],
        offload: Option<&OffloadTable>,
        counters: &Arc<Counters>,
    ) -> Result<(Self, Vec<Box<dyn BackEnd>>)> {
        let (config, workers, why) = (&plan.config, plan.choice.workers, &plan.choice.why);
        if plan.choice.io == Io::Xdp {
            let devices: Vec<xdp::Device> = plan.ports.iter().map(device).collect();
            let at = config.forwarder().io_at.clone();
            let (parts, ports) = xdp::open(&devices, workers, offload, counters)
                .map_err(|error| config.refuse(at, error.to_string(), XDP_NEEDS))?;
            tracing::info!(workers, zero_copy = ports.zero_copy, "back end xdp: {why}");
            return Ok((Self::Xdp(ports), parts));
        }
        let indexes: Vec<u32> = plan.ports.iter().map(|port| port.index).collect();
        let hooks = for_packet(&indexes, kept, offload)?;
        let parts = packet::open(&indexes, workers, tap(offload), counters)
            .context("cannot open the packet sockets")?;
        tracing::info!(workers, "back end packet: {why}");
        Ok((hooks, parts))
    }

    pub fn quirks(&self) -> Quirks {
        Quirks {
            unmarked_checksums: matches!(self, Self::Xdp(_)),
            kernel_has_copy: matches!(self, Self::Guard(..)),
        }
    }

    /// The frames that have arrived on such queues.
    pub fn strays(&self) -> u64 {
        if let Self::Xdp(ports) = self { ports.steering.strays() } else { 0 }
    }

    /// Tells them which destinations the kernel keeps, the ports' addresses, and which interfaces are open.
    pub fn update(&mut self, kept: &[IpNet], topology: &Topology, open: &[u32]) -> io::Result<()> {
        let macs = topology.interfaces().map(|own| own.mac.unwrap_or_default());
        match self {
            Self::Guard(guarded, rules) if guarded != open => {
                (*rules, *guarded) = (guard(open), open.to_vec())
            }
            Self::Guard(..) => {}
            Self::Ingress(ingress) => ingress.kept.update(kept)?,
            Self::Xdp(ports) => ports.steering.update(kept, macs)?,
        }
        Ok(())
    }

    /// Opens each worker's sockets on a port that has none.
    pub fn open(
        &mut self,
        port: Port,
        interface: &Interface,
        workers: usize,
        offload: Option<&OffloadTable>,
    ) -> io::Result<Vec<Sockets>> {
        match self {
            Self::Guard(..) => {}
            Self::Ingress(ingress) => ingress.attach(port, interface.index, offload)?,
            Self::Xdp(ports) => return ports.open(port, &device(interface), offload),
        }
        packet::open_port(port, interface.index, workers, tap(offload))
    }

    pub fn close(&mut self, port: Port) {
        match self {
            Self::Guard(..) => {}
            Self::Ingress(ingress) => ingress.detach(port),
            Self::Xdp(ports) => ports.steering.detach(port),
        }
    }
}

fn tap(offload: Option<&OffloadTable>) -> packet::Tap {
    offload.map_or(packet::Tap::First, |_| packet::Tap::AfterTc)
}

/// Keeps the kernel off the packets that the `packet` back end has taken, the cheapest way it can.
fn for_packet(indexes: &[u32], kept: &[IpNet], offload: Option<&OffloadTable>) -> Result<Hooks> {
    match system::may_load_bpf().then(|| packet::Ingress::install(indexes, kept, offload)) {
        Some(Ok(ingress)) => return Ok(Hooks::Ingress(ingress)),
        Some(Err(error)) if offload.is_some() => return Err(error).context(NO_OFFLOAD),
        Some(Err(error)) => tracing::debug!(%error, "no tc program, so nftables is used"),
        None => {}
    }
    Ok(Hooks::Guard(indexes.to_vec(), guard(indexes)))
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
        is_software: port.kind.is_some(),
        veth: port.is_veth(),
        may_coalesce: port.is_veth() && !ethtool::may_have_gro(&port.name),
    }
}
