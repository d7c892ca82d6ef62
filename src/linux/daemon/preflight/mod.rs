//! Checks a configuration against the host, touching nothing.

pub(super) mod host_routes;

use std::net::IpAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::fs::Access;
use sapor_core::config::{self, Config, Io, Link, LinkId, Problem, Span};
use sapor_core::controller::Uplink;
use sapor_core::engine::Engine;

use super::access::{may, may_create};
use super::choice::{self, Choice};
use super::gateway::{self, conflicts};
use super::interfaces::{named, next_hop};
use super::limits;
use super::rule_warnings::of_rules;
use super::state;
use crate::host::system::{self, CapabilitySet};
use crate::host::{Host, Interface, ethtool};
use crate::stored;

/// What a forwarder would do on this host.
pub struct Plan {
    /// The configuration, with its back end and its interfaces' names settled.
    pub config: Config,
    /// The interfaces, in the order of their ports.
    pub ports: Vec<Interface>,
    pub choice: Choice,
    /// How each link would be attached.
    pub uplinks: Vec<Uplink>,
    /// The commands that stand for what the `kernel` back end would install.
    pub installation: Option<String>,
    /// What is allowed, and probably not meant.
    pub warnings: Vec<String>,
}

/// Finds everything that would keep the configuration from running here.
pub fn check(file: &Config, host: &Host, with_control: bool) -> Result<Plan, config::Error> {
    let config = &choice::settle(file, host)?;
    let (mut problems, ports, uplinks, installation);
    if config.forwarder().io == Io::Kernel {
        (problems, uplinks, installation) = conflicts::foresee(config, host);
        ports = present(config, host).into_iter().cloned().collect();
    } else {
        (ports, problems) = check_links(config, None, host, None);
        let running = |name: &str| host.named(name).filter(|own| own.running).map(|own| own.index);
        let uplink = |link: &Link| Uplink::fixed(link, running(&link.interface));
        uplinks = config.links().iter().map(uplink).collect();
        installation = None;
        problems.extend(limits::obstacle(config, host));
    }
    if privileges().is_none()
        && (config.forwarder().io == Io::Auto || !problems.is_empty())
        && let Some(problem) = choice::firewall(config)
    {
        problems.push(problem);
        problems.extend(config.on_kernel().err().map_or(Vec::new(), config::Error::into_problems));
    }
    problems.extend(memory(config));
    problems.extend(privileges());
    if with_control && privileges().is_none() {
        problems.extend(control_path(config).into_iter().chain(state::obstacle(config)));
    }
    let choice = choice::choose(config, &ports).map_err(|problem| problems.push(problem));
    if choice.as_ref().is_ok_and(|choice| choice.io == Io::Packet) {
        problems.extend(choice::doubling(config, &ports));
    }
    let choice = choice.ok().filter(|_| problems.is_empty());
    let choice = choice.ok_or_else(|| config.error(problems))?;
    let mut warnings = warnings(config, host);
    if choice.io == Io::Kernel {
        warnings.extend(gateway::firewall_warnings(config));
    }
    Ok(Plan { config: config.clone(), ports, choice, uplinks, installation, warnings })
}

/// The problems and the warnings of a configuration for `kernel`, but for those of whoever would run it.
pub fn findings(config: &Config, host: &Host) -> (Vec<Problem>, Vec<String>) {
    let (mut problems, ..) = conflicts::foresee(config, host);
    problems.extend(memory(config));
    (problems, [warnings(config, host), gateway::firewall_warnings(config)].concat())
}

/// The interfaces that are not `running` yet, and what is wrong with them and with new next hops.
pub(super) fn check_links(
    config: &Config,
    running: Option<&Config>,
    host: &Host,
    xdp_workers: Option<usize>,
) -> (Vec<Interface>, Vec<Problem>) {
    let mut ports = Vec::new();
    let mut problems = Vec::new();
    for (name, at) in config.interfaces_added_to(running) {
        match port(host, name, at, xdp_workers) {
            Ok(interface) => ports.push(interface.clone()),
            Err(problem) => problems.push(problem),
        }
    }
    for link in config.links() {
        let is_known = |via: &IpAddr| {
            let mut old_links = running.iter().flat_map(|running| running.links());
            old_links.any(|old| old.interface == link.interface && old.via.contains(via))
        };
        if let Some(interface) = host.named(&link.interface).filter(|own| own.mac.is_some()) {
            let hops = link.via.iter().zip(&link.via_at).filter(|(via, _)| !is_known(via));
            problems.extend(hops.filter_map(|(&via, at)| next_hop(host, interface, via, at)));
        }
    }
    (ports, problems)
}

/// Those of a configuration's interfaces that the host has.
fn present<'a>(config: &Config, host: &'a Host) -> Vec<&'a Interface> {
    config.interfaces().into_iter().filter_map(|(name, _)| host.named(name)).collect()
}

/// What is allowed, and probably not meant.
pub(super) fn warnings(config: &Config, host: &Host) -> Vec<String> {
    let ports = present(config, host);
    let mut warnings = choice::warnings(config, host, &ports);
    if config.forwarder().interfaces.is_empty() {
        warnings.push("only the links' own interfaces are forwarded between; list the LAN's as `interfaces` in [forwarder]".to_owned());
    }
    let routes = config.routes().iter().filter(|route| !route.to.is_empty());
    let is_used = |link: &LinkId| routes.clone().any(|route| route.links.contains(link));
    let unused = config.links_in_use().into_iter().filter(|(link, _)| !is_used(link));
    warnings.extend(unused.map(|(_, link)| format!("no route uses the link {}", link.name)));
    warnings.extend(of_rules(config, host));
    for (id, link) in config.links_in_use() {
        let is_near = link.probe.as_ref().is_some_and(|probe| probe.to.is_empty());
        if is_near && config.routes_that_judge(id).next().is_some() {
            warnings.push(format!("`max_loss` and `max_delay` see {} only as far as its next hop; if that is your own modem, give its `probe` a `to`", link.name));
        }
    }
    let lans = ports.iter().filter(|port| {
        config.forwarder().lists(&port.name)
            && config.links().iter().all(|link| link.interface != port.name)
    });
    let is_inside = |to: &&IpAddr| {
        host.interfaces
            .iter()
            .flat_map(|own| &own.addresses)
            .any(|one| one.global && one.own == **to)
            || lans
                .clone()
                .flat_map(|lan| &lan.addresses)
                .any(|one| one.global && one.subnet.contains(*to))
    };
    for (_, Link { name, probe, .. }) in config.links_in_use() {
        let inside = probe.iter().flat_map(|probe| &probe.to).filter(is_inside);
        warnings.extend(inside.map(|to| format!("the link {name} is probed at {to}, which is this host or on its LAN, and so cannot answer by that link; name a host beyond it")));
    }
    for (prefix, _) in config.prefixes() {
        let has_it = |port: &&Interface| port.addresses.iter().any(|one| one.subnet == prefix);
        if let Some(Interface { name, .. }) = ports.iter().copied().find(has_it) {
            warnings.push(format!("{prefix} is connected to {name}, so its route is not used"));
        }
    }
    if config.forwarder().io == Io::Kernel {
        warnings.extend(gateway::warnings(config, host));
    } else {
        warnings.extend(host_routes::warnings(config, host));
        for (_, Link { interface, via, probe, .. }) in config.links_in_use() {
            let mut targets = probe.iter().flat_map(|probe| &probe.to);
            let has_far_target = targets.any(|to| to.is_ipv4() && !via.contains(to));
            if has_far_target && system::reverse_path_filter(interface) > 0 {
                warnings.push(format!("reverse-path filtering is on for {interface}, and drops the answers to probes from addresses that the kernel has no route to by it"));
            }
        }
    }
    // Whoever names /tmp or /run means it. A file that was written for another kind of host does not.
    if let Some(state) = &config.forwarder().state
        && state.starts_with("/var/lib")
        && stored::is_in_memory(state)
    {
        warnings.push(format!("{} is in memory, so a power cut would lose the quotas' use and the history; remove `state` from [forwarder]", state.display()));
    }
    if let Some(program) = config.forwarder().on_change.first()
        && !(Path::new(program).is_file() && may(Path::new(program), Access::EXEC_OK))
    {
        warnings.push(format!("on_change names {program:?}, which is not a program that can be run; to give arguments, write a list"));
    }
    warnings
}

/// An interface that can be forwarded on: by `xdp` with so many workers, if that is settled.
pub(super) fn port<'a>(
    host: &'a Host,
    name: &str,
    at: Span,
    xdp_workers: Option<usize>,
) -> Result<&'a Interface, Problem> {
    let refuse = |cause: String, hint: String| Err(Problem::new(Some(at.clone()), cause, hint));
    let interface = named(host, name, at.clone())?;
    if interface.mac.is_none() {
        let hint = r#"the packet and xdp back ends cannot use PPP or tunnel interfaces; io = "kernel" can"#;
        return refuse(format!("{name} is not an Ethernet interface"), hint.to_owned());
    }
    // Linux turns it off by itself only where it does the forwarding.
    if interface.kind.is_none() && ethtool::has_lro(name) {
        let cause = format!("{name} merges arriving packets (LRO), which cannot then be forwarded");
        return refuse(cause, format!("run `ethtool -K {name} lro off`"));
    }
    let obstacle = |workers| choice::obstacle_to_xdp(std::slice::from_ref(interface), workers);
    if let Some((cause, hint)) = xdp_workers.and_then(obstacle) {
        return refuse(format!("xdp cannot be used: {cause}"), hint);
    }
    Ok(interface)
}

fn privileges() -> Option<Problem> {
    let needed =
        [("CAP_NET_RAW", CapabilitySet::NET_RAW), ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN)];
    let missing = needed.into_iter().filter(|&(_, needed)| !system::has(needed));
    let missing: Vec<&str> = missing.map(|(name, _)| name).collect();
    let hint = "run it as root, or grant them once: sudo setcap cap_net_raw,cap_net_admin+ep $(command -v sapor)";
    (!missing.is_empty())
        .then(|| Problem::new(None, format!("this process lacks {}", missing.join(" and ")), hint))
}

fn memory(config: &Config) -> Option<Problem> {
    let each = Engine::BYTES_PER_FLOW as u64;
    let (needed, there) = (u64::from(config.flows().max) * each, system::memory());
    (needed > there / 4 * 3).then(|| {
        let [needed, there] = [needed, there].map(|bytes| bytes >> 20);
        let cause = format!("the flow table needs {needed} MiB, and the machine has {there} MiB");
        let hint = format!("lower `max` in [flows]: each flow takes {each} bytes");
        Problem::new(config.flows().max_at.clone(), cause, hint)
    })
}

fn control_path(config: &Config) -> Option<Problem> {
    let path = &stored::socket(&config.forwarder().control);
    let cause = if path.symlink_metadata().is_ok_and(|found| !found.file_type().is_socket()) {
        format!("{} exists and is not a socket", path.display())
    } else {
        format!("the control socket cannot be made in {}", may_create(path).err()?.display())
    };
    let hint =
        "set `control` in [forwarder] to a free path in a directory that this user can write";
    Some(Problem::new(config.forwarder().control_at.clone(), cause, hint))
}
