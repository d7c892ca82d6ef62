//! Chooses a back end, and opens it.

use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::Plan;
use crate::config::{Config, Io, Problem};
use crate::host::guard::Guard;
use crate::host::{Interface, ethtool, system};
use crate::io::offload::Table;
use crate::io::xdp::{self, Steering};
use crate::io::{BackEnd, Counters, packet};
use crate::router::{Quirks, Topology};

pub(super) const NO_BPF: &str = "loading BPF needs CAP_BPF, outside any user namespace";

/// A back end, and the reason for it.
#[derive(Clone, Debug)]
pub struct Choice {
    /// `xdp`, or else `packet`.
    pub xdp: bool,
    /// The workers that it can keep busy.
    pub workers: usize,
    /// The reason, in words.
    pub why: String,
}

impl Choice {
    /// The back end's name in the configuration.
    pub fn name(&self) -> &'static str {
        if self.xdp { "xdp" } else { "packet" }
    }
}

/// What bears on the choice.
pub(super) struct Facts<'a> {
    may_load_bpf: bool,
    ports: Vec<PortFacts<'a>>,
}

struct PortFacts<'a> {
    interface: &'a Interface,
    /// The queues that can both receive and send.
    queues: usize,
    strips_vlan_tags: bool,
}

impl<'a> Facts<'a> {
    pub fn gather(ports: &'a [Interface]) -> Self {
        let facts = |interface: &'a Interface| {
            let (receive, send) = ethtool::queues(&interface.name);
            PortFacts {
                interface,
                queues: receive.min(send),
                strips_vlan_tags: ethtool::strips_vlan_tags(&interface.name),
            }
        };
        Self { may_load_bpf: system::may_load_bpf(), ports: ports.iter().map(facts).collect() }
    }

    /// What rules `xdp` out, and what would change that.
    fn obstacle(&self, workers: usize) -> Option<(String, String)> {
        if !self.may_load_bpf {
            return Some((NO_BPF.to_owned(), "run it as root".to_owned()));
        }
        let each = self.ports.iter().map(|port| port.queues.div_ceil(workers)).sum::<usize>();
        if each > xdp::MAX_QUEUES {
            let cause =
                format!("a worker would have {each} queues, and the limit is {}", xdp::MAX_QUEUES);
            return Some((
                cause,
                "add workers, or run `ethtool -L INTERFACE combined N`".to_owned(),
            ));
        }
        self.ports.iter().find_map(|port| {
            let Interface { name, mtu, kind, .. } = port.interface;
            if let Some(kind @ ("bridge" | "macvlan" | "ipvlan" | "vlan" | "vxlan")) =
                kind.as_deref()
            {
                Some((
                    format!("{name} is a {kind}, which has no XDP"),
                    "use the interface beneath it".to_owned(),
                ))
            } else if *mtu > xdp::MAX_MTU {
                let cause = format!("the MTU of {name} ({mtu}) does not fit an AF_XDP frame");
                Some((cause, format!("lower it to {}", xdp::MAX_MTU)))
            } else if port.strips_vlan_tags && !port.interface.is_veth() {
                Some((
                    format!("{name} strips VLAN tags before XDP sees them"),
                    format!("run `ethtool -K {name} rxvlan off`"),
                ))
            } else {
                None
            }
        })
    }
}

pub(super) fn choose(config: &Config, facts: &Facts<'_>) -> Result<Choice, Problem> {
    let workers = config.forwarder().workers;
    let packet = |why: String| Ok(Choice { xdp: false, workers, why });
    let software = facts
        .ports
        .iter()
        .find_map(|port| Some((&port.interface.name, port.interface.kind.as_ref()?)));
    let narrowest =
        facts.ports.iter().filter(|port| port.queues < workers).min_by_key(|port| port.queues);
    let too_few = narrowest.map(|port| {
        format!(
            "{} has fewer queues ({}) than workers ({workers})",
            port.interface.name, port.queues
        )
    });
    match (config.forwarder().io, facts.obstacle(workers), software, too_few) {
        (Io::Packet, ..) => packet("as configured".to_owned()),
        (Io::Xdp, Some((cause, remedy)), ..) => {
            let hint = format!("{remedy}, or set io = \"packet\"");
            Err(Problem::new(config.forwarder().io_at.clone(), format!("xdp cannot be used: {cause}"), hint))
        }
        (Io::Xdp, None, _, too_few) => Ok(Choice {
            xdp: true,
            workers: narrowest.map_or(workers, |port| port.queues),
            why: too_few.map_or("as configured".to_owned(), |too_few| {
                format!("as configured, but {too_few}, and each worker needs its own; `ethtool -L` adds queues")
            }),
        }),
        (Io::Auto, _, Some((name, kind)), _) => {
            packet(format!("{name} is a {kind}, whose 64 KiB TCP packets only this back end carries whole"))
        }
        (Io::Auto, Some((cause, _)), ..) | (Io::Auto, _, _, Some(cause)) => packet(format!("xdp is ruled out: {cause}")),
        (Io::Auto, None, None, None) => {
            Ok(Choice { xdp: true, workers, why: "every interface is hardware that may support it".to_owned() })
        }
    }
}

/// The problem, if the kernel would forward what the `packet` back end does.
pub(super) fn doubling(config: &Config, ports: &[Interface]) -> Option<Problem> {
    let of_ports = config
        .interfaces()
        .into_iter()
        .filter(|(name, _)| ports.iter().any(|port| port.name == *name));
    let (mut first, mut settings) = (None, Vec::new());
    for (name, at) in of_ports {
        for setting in system::forwarding_settings(name) {
            first.get_or_insert((name, at.clone()));
            // sysctl takes slashes, which a name with a dot in it needs.
            let setting =
                if setting.contains('.') { setting } else { setting.replace('/', ".") } + "=0";
            if !settings.contains(&setting) {
                settings.push(setting);
            }
        }
    }
    let (name, at) = first?;
    let cause =
        format!("kernel forwarding is on for {name}, so its packets would be forwarded twice");
    Some(Problem::new(Some(at), cause, format!("turn it off: sysctl -w {}", settings.join(" "))))
}

/// What a back end keeps in the kernel, for as long as this lives.
pub(super) enum Hooks {
    Guard { _rules: Option<Guard> },
    Screen(packet::Screen),
    Xdp(Steering),
}

impl Hooks {
    /// Tells the programs which destinations the kernel keeps, and the ports' addresses.
    pub fn update(&mut self, kept: &[IpNet], topology: &Topology) -> std::io::Result<()> {
        match self {
            Self::Guard { .. } => Ok(()),
            Self::Screen(screen) => screen.update(kept),
            Self::Xdp(steering) => steering.update(kept, topology.stations()),
        }
    }

    /// Keeps the kernel off the packets that the `packet` back end has taken, the cheapest way it can.
    fn for_packet(indexes: &[u32], kept: &[IpNet], tap: packet::Tap) -> Self {
        if tap == packet::Tap::First && system::may_load_bpf() {
            match packet::Screen::install(indexes, kept) {
                Ok(screen) => return Self::Screen(screen),
                Err(error) => tracing::debug!(%error, "no tc program, so nftables is used"),
            }
        }
        let rules = Guard::install(indexes).inspect_err(|error| {
            tracing::warn!(
                "cannot add an nftables rule ({error}), so the kernel will tell IPv6 senders that their \
                 destinations are unreachable; any IPv6 default route in the kernel stops that"
            );
        });
        Self::Guard { _rules: rules.ok() }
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
    let refused = |error: std::io::Error| {
        let hint = "it needs Linux 6.6 or later and the right to load BPF; or set offload = false";
        let cause = format!("the kernel refused the offload program: {error}");
        config.error(vec![Problem::new(config.forwarder().offload_at.clone(), cause, hint)])
    };
    // Each of the engine's flows may have a reply that is heavy too.
    let table = config.forwarder().offload.then(|| Table::new(2 * config.flows().max as usize));
    let mut table = table.transpose().map_err(refused)?;
    let opened = open_chosen(config, plan, table.as_ref(), counters)?;
    if let Some(table) = &mut table {
        let under_xdp = matches!(opened.hooks, Hooks::Xdp(_));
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
    let mut choice = plan.choice.clone();
    if choice.xdp {
        match open_xdp(plan, offload, counters) {
            Err(error) if config.forwarder().io == Io::Auto => {
                if let Some(problem) = doubling(config, &plan.ports) {
                    return Err(config.error(vec![problem]).into());
                }
                choice.why = format!("xdp failed: {error}");
            }
            Err(error) => {
                let hint = "it needs a driver with native XDP, no other XDP program on the interface, and \
                            CAP_IPC_LOCK for its buffers; io = \"packet\" needs none of them";
                let problem =
                    Problem::new(config.forwarder().io_at.clone(), error.to_string(), hint);
                return Err(config.error(vec![problem]).into());
            }
            Ok(opened) => return Ok(opened),
        }
    }
    let indexes: Vec<u32> = plan.ports.iter().map(|port| port.index).collect();
    let tap = if offload.is_some() { packet::Tap::AfterTc } else { packet::Tap::First };
    let hooks = Hooks::for_packet(&indexes, &plan.kept, tap);
    let parts = packet::open(&indexes, choice.workers, tap, counters)
        .context("cannot open the packet sockets")?;
    tracing::info!(workers = parts.len(), "back end packet: {}", choice.why);
    let quirks =
        Quirks { unmarked_checksums: false, kernel_has_copy: matches!(hooks, Hooks::Guard { .. }) };
    Ok(Opened { name: "packet", parts, quirks, hooks })
}

fn open_xdp(
    plan: &Plan,
    offload: Option<&Table>,
    counters: &Arc<Counters>,
) -> std::io::Result<Opened> {
    let device = |port: &Interface| xdp::Device {
        index: port.index,
        name: port.name.clone(),
        mtu: port.mtu,
        queues: ethtool::queues(&port.name).0,
        veth: port.is_veth(),
    };
    let devices: Vec<xdp::Device> = plan.ports.iter().map(device).collect();
    let xdp::Opened { workers, steering, zero_copy } =
        xdp::open(&devices, plan.choice.workers, offload, counters)?;
    tracing::info!(workers = workers.len(), zero_copy, "back end xdp: {}", plan.choice.why);
    let quirks = Quirks { unmarked_checksums: true, kernel_has_copy: false };
    Ok(Opened { name: "xdp", parts: workers, quirks, hooks: Hooks::Xdp(steering) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn auto(workers: usize, interface: &Interface, change: fn(&mut Facts<'_>)) -> Choice {
        let config = format!(
            "forwarder.workers = {workers}
            link = [{{ name = 'a', interface = 'eth0', via = '198.18.1.2', capacity = '1Gbit' }}]
            route = [{{ to = '0.0.0.0/0', links = 'a' }}]"
        );
        let port = PortFacts { interface, queues: 2, strips_vlan_tags: false };
        let mut facts = Facts { may_load_bpf: true, ports: vec![port] };
        change(&mut facts);
        choose(&config.parse().unwrap(), &facts).unwrap()
    }

    #[test]
    fn auto_takes_xdp_on_hardware_unless_something_speaks_against_it() {
        let card = Interface { name: "eth0".into(), mtu: 1500, ..Interface::default() };
        assert!(auto(2, &card, |_| {}).xdp);
        for (choice, reason) in [
            (auto(3, &card, |_| {}), "fewer queues"),
            (auto(1, &card, |facts| facts.may_load_bpf = false), "CAP_BPF"),
            (auto(1, &card, |facts| facts.ports[0].queues = 64), "64 queues"),
            (auto(1, &card, |facts| facts.ports[0].strips_vlan_tags = true), "VLAN"),
            (auto(1, &Interface { mtu: 9000, ..card.clone() }, |_| {}), "MTU"),
            (auto(1, &Interface { kind: Some("veth".into()), ..card.clone() }, |_| {}), "veth"),
        ] {
            assert!(!choice.xdp && choice.why.contains(reason), "{choice:?}");
        }
    }
}
