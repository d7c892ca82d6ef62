//! Chooses a back end.

use itertools::Itertools;
use sapor_core::config::{self, Config, Forwarder, Io, Problem};
use sapor_core::engine::Engine;

use crate::host::{Host, Interface, ethtool, firewall, system};
use crate::io::{bpf, packet, xdp};

/// A full flow table of the default size takes at most this part of the machine's memory.
const TABLE_PART: u64 = 16;
const NO_BPF: &str = "loading BPF needs CAP_BPF, outside any user namespace";

/// A back end, and the reason for it.
#[derive(Clone, Debug)]
pub struct Choice {
    /// Any but `auto`.
    pub io: Io,
    /// The workers that it can keep busy.
    pub workers: usize,
    pub why: String,
    /// Whether the kernel carries heavy flows.
    pub offload: bool,
}

/// An interface's queues that can both receive and send.
fn queues(port: &Interface) -> usize {
    let (receive, send) = ethtool::queues(&port.name);
    receive.min(send)
}

/// What rules `xdp` out, and what would change that.
pub(super) fn obstacle_to_xdp(ports: &[Interface], workers: usize) -> Option<(String, String)> {
    if !system::may_load_bpf() {
        return Some((NO_BPF.to_owned(), "run it as root".to_owned()));
    }
    let each = ports.iter().map(|port| queues(port).div_ceil(workers)).sum::<usize>();
    if each > xdp::MAX_QUEUES {
        let cause =
            format!("a worker would have {each} queues, and the limit is {}", xdp::MAX_QUEUES);
        return Some((cause, "add workers, or run `ethtool -L INTERFACE combined N`".to_owned()));
    }
    ports.iter().find_map(|port @ Interface { name, mtu, kind, .. }| {
        let beneath = "use the interface beneath it".to_owned();
        Some(match kind.as_deref() {
            // It hands the program to its ports, whose frames cannot reach a socket of its own.
            Some("bond") => (format!("{name} is a bond, which has no AF_XDP"), beneath),
            Some(kind) if bpf::lacks_xdp(port.index) => {
                (format!("{name} is a {kind}, which has no XDP"), beneath)
            }
            None if bpf::lacks_xdp(port.index) => {
                (format!("the driver of {name} has no XDP"), "use another card".to_owned())
            }
            _ if *mtu > xdp::MAX_MTU => (
                format!("the MTU of {name} ({mtu}) does not fit an AF_XDP frame"),
                format!("lower it to {}", xdp::MAX_MTU),
            ),
            _ if !port.is_veth() && ethtool::strips_vlan_tags(name) => (
                format!("{name} strips VLAN tags before XDP sees them"),
                format!("run `ethtool -K {name} rxvlan off`"),
            ),
            _ => return None,
        })
    })
}

/// What rules offload out, and what would change that.
fn obstacle_to_offload() -> Option<(String, &'static str)> {
    if !system::may_load_bpf() {
        Some((NO_BPF.to_owned(), "run it as root"))
    } else if bpf::lacks_ingress_hook() {
        Some(("this kernel has no tcx hook".to_owned(), "use Linux 6.6 or later"))
    } else {
        let error = packet::Ingress::verify_offload().err()?;
        Some((format!("the kernel refuses its program: {error}"), "run it as root"))
    }
}

/// Offload is on wherever it can be, unless the file says which.
fn choose_offload(forwarder: &Forwarder) -> Result<bool, Problem> {
    match (forwarder.may_offload().then(obstacle_to_offload), &forwarder.offload_at) {
        (Some(Some((cause, remedy))), Some(at)) => {
            let hint = format!("{remedy}, or set offload = false");
            Err(Problem::new(Some(at.clone()), format!("offload cannot be used: {cause}"), hint))
        }
        (obstacle, _) => Ok(matches!(obstacle, Some(None))),
    }
}

/// The flows that the machine has room for, unless a file gives it more.
pub(super) fn flow_room() -> u64 {
    system::memory() / TABLE_PART / Engine::BYTES_PER_FLOW as u64
}

/// A file with its interfaces under their first names, and a flow table that suits the machine.
pub(super) fn fit(file: Config, host: &Host) -> Result<Config, config::Error> {
    file.with_room_for(flow_room()).with_names(|name| host.first_name(name))
}

/// The configuration as it would run here. It has been made to [`fit`], and `auto` has become `kernel` if the
/// kernel forwards and the file suits that. An `auto` that is left is `packet`, for as long as there is no firewall.
pub(super) fn settle(file: &Config, host: &Host) -> Result<Config, config::Error> {
    let config = fit(file.clone(), host)?;
    let forwards = |(name, _): &(&str, _)| !system::forwarding_settings(name).is_empty();
    let may_be_kernel =
        config.forwarder().io == Io::Auto && config.interfaces().iter().any(forwards);
    Ok(may_be_kernel.then(|| config.on_kernel().ok()).flatten().unwrap_or(config))
}

/// The problem, if the file leaves the back end open and the host has a firewall, which only `kernel` keeps to.
pub(super) fn firewall(config: &Config) -> Option<Problem> {
    let ports: Vec<&str> = config.interfaces().into_iter().map(|(name, _)| name).collect();
    let cause = match config.forwarder().is_auto.then(|| firewall::find(&ports))? {
        Ok(None) => return None,
        Ok(Some(chain)) => {
            format!("this host has a firewall ({chain}), and only the kernel back end keeps to it")
        }
        Err(error) => format!("cannot tell whether this host has a firewall: {error}"),
    };
    let hint = "turn the kernel's forwarding on (sysctl -w net.ipv4.ip_forward=1) and mend anything else that is reported; \
                or, to bypass the firewall, set io = \"packet\" in [forwarder]";
    Some(Problem::new(config.forwarder().io_at.clone(), cause, hint))
}

pub(super) fn choose(config: &Config, ports: &[Interface]) -> Result<Choice, Problem> {
    let Forwarder { io, workers, ref io_at, .. } = *config.forwarder();
    let mut choice = Choice { io, workers, why: "as configured".to_owned(), offload: false };
    if io == Io::Auto {
        choice.io = Io::Packet;
        choice.why = "it works on any Ethernet, keeps to its qdisc, and resets no card".to_owned();
    } else if config.forwarder().is_auto {
        let why = "the kernel's forwarding is on, and it keeps to the host's firewall and routes";
        choice.why = why.to_owned();
    } else if io == Io::Xdp {
        if let Some((cause, remedy)) = obstacle_to_xdp(ports, workers) {
            let hint = format!("{remedy}, or set io = \"packet\"");
            return Err(Problem::new(io_at.clone(), format!("xdp cannot be used: {cause}"), hint));
        }
        let fewest = ports.iter().map(|port| (queues(port), &port.name)).min();
        if let Some((queues, name)) = fewest.filter(|&(queues, _)| queues < workers) {
            choice.workers = queues;
            choice.why = format!(
                "as configured, but {name} has fewer queues ({queues}) than workers ({workers}), and each \
                 worker needs its own; `ethtool -L` adds queues"
            );
        }
    }
    Ok(Choice { offload: choose_offload(config.forwarder())?, ..choice })
}

/// What the back end cannot do on these interfaces, or under this kernel.
pub(super) fn warnings(config: &Config, host: &Host, ports: &[&Interface]) -> Vec<String> {
    let mut warnings = Vec::new();
    let io = config.forwarder().io;
    if io == Io::Xdp {
        warnings.extend(ports.iter().filter_map(|Interface { name, index, .. }| {
            let qdisc = host.shaper_of(*index)?;
            Some(format!("xdp sends past the qdisc {qdisc} of {name}; io = \"packet\" keeps to it"))
        }));
        if ports.iter().any(|port| port.is_veth()) && !xdp::sees_tags_on_veth() {
            warnings.push("this kernel (before 6.8, or without BTF) hides a veth's VLAN tags from XDP, so tagged frames count as untagged; run `ethtool -K PEER txvlan off` at the other end".to_owned());
        }
    } else if io != Io::Kernel && system::is_before([6, 2]) {
        warnings.push("this kernel (before 6.2) cannot hand UDP super-packets to the packet back end; leave `rx-gro-list` and `rx-udp-gro-forwarding` off, and at the other end of a veth run `ethtool -K PEER tx-udp-segmentation off`".to_owned());
    }
    warnings
}

/// The problem, if the kernel would forward what the `packet` back end does.
pub(super) fn doubling(config: &Config, ports: &[Interface]) -> Option<Problem> {
    let mut of_ports = config.interfaces();
    of_ports.retain(|(name, _)| ports.iter().any(|port| port.name == *name));
    of_ports.retain(|(name, _)| !system::forwarding_settings(name).is_empty());
    let (name, at) = of_ports.first().cloned()?;
    let settings = of_ports.iter().flat_map(|(name, _)| system::forwarding_settings(name));
    let cause =
        format!("kernel forwarding is on for {name}, so its packets would be forwarded twice");
    let settings = settings.map(|own| system::sysctl_name(&own) + "=0").unique().join(" ");
    let hint = format!(
        "turn it off: sysctl -w {settings}; or, on a router with NAT or a firewall, set io = \"kernel\""
    );
    Some(Problem::new(Some(at), cause, hint))
}
