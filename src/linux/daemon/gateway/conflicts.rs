//! What on a host stands in the way of a gateway, and what the gateway would install there.

use std::net::IpAddr;
use std::sync::Arc;

use sapor_core::config::{Config, Link, Problem, Remedy};
use sapor_core::controller::Uplink;
use sapor_core::gateway::{Layout, Mask};
use sapor_core::text;
use sapor_core::wire::Family;

use super::install::Installation;
use super::{site, table};
use crate::daemon::interfaces;
use crate::host::routing::Routing;
use crate::host::system::{self, CapabilitySet};
use crate::host::{Host, Netlink};
use crate::io::kernel::nft;
use crate::io::kernel::ruleset::Surroundings;
use crate::io::kernel::script::TABLE;

/// An interface's own setting goes with it, as when a PPP session ends.
const LOOSE_EVERYWHERE: &str = "net.ipv4.conf.all.rp_filter=2";

/// What is in the way of a start, how the links would be attached, and what would be installed.
pub(in crate::daemon) fn foresee(
    config: &Config,
    host: &Host,
) -> (Vec<Problem>, Vec<Uplink>, Option<String>) {
    let foresee = || {
        let routing = Routing::read(&Netlink::open()?)?;
        let layout = site::first_layout(config, host, &routing)?;
        let mut problems = problems(config, host, &routing);
        if problems.is_empty()
            && system::has(CapabilitySet::NET_ADMIN)
            && system::make_ambient(CapabilitySet::NET_ADMIN).is_ok()
            && let Err(error) = table::try_out(&layout)
        {
            let cause = format!("this kernel would not take sapor's nftables table: {error:#}");
            let hint = "use a kernel with nftables' ct, fib, NAT and queue, as Debian's has";
            problems.push(Problem::new(config.forwarder().io_at.clone(), cause, hint));
        }
        anyhow::Ok((problems, layout.uplinks(), Some(installation(&layout, host, &routing))))
    };
    let hint = "`sapor clean` removes what an earlier run has left";
    foresee().unwrap_or_else(|error| {
        (vec![Problem::new(None, format!("{error:#}"), hint)], Vec::new(), None)
    })
}

/// What keeps a configuration from running. None of its interfaces need be there.
pub(super) fn problems(config: &Config, host: &Host, routing: &Routing) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (name, at) in config.interfaces() {
        let is_listed = config.forwarder().interfaces.iter().any(|listed| listed == name);
        match interfaces::named(host, name, at.clone()) {
            // A modem, a PPP session or a bridge may come later.
            Err(_) if host.named(name).is_none() => {}
            Err(problem) => problems.push(problem),
            Ok(_) if !is_listed && system::reverse_path_filter(name) == 1 => problems.push(Problem::new(
                Some(at),
                format!("strict reverse-path filtering on {name} would drop replies that the default route does not lead back to"),
                format!("make it loose: sysctl -w {}=2", system::sysctl_name(&format!("net/ipv4/conf/{name}/rp_filter"))),
            ).with(Remedy::Settings(vec![LOOSE_EVERYWHERE.to_owned()]))),
            Ok(_) => {}
        }
    }
    for (_, link) in config.links_in_use() {
        let Some(interface) = host.named(&link.interface) else { continue };
        // One that is no neighbour yet may become one, with a lease or as a backup router takes over.
        let is_near = |via: &IpAddr| interface.addresses.iter().any(|one| one.subnet.contains(via));
        for (&via, at) in link.via.iter().zip(&link.via_at).filter(|(via, _)| is_near(via)) {
            problems.extend(interfaces::next_hop(host, interface, via, at));
        }
    }
    let families = Family::BOTH.into_iter().filter(|&family| config.is_routed(family));
    problems.extend(families.filter_map(|family| forwarding(config, host, family)));
    problems.extend(clashes(config, routing));
    if nft::program().is_none() {
        let at = config.forwarder().io_at.clone();
        let hint = "install the package nftables";
        let problem = Problem::new(at, "the program `nft` is not installed", hint);
        problems.push(problem.with(Remedy::Package("nftables")));
    }
    if host.named("lo").is_some_and(|lo| lo.addresses.iter().all(|one| !one.own.is_ipv4())) {
        let command = "ip link set lo up";
        let problem =
            Problem::new(None, "the loopback interface is down", format!("run `{command}`"));
        problems.push(problem.with(Remedy::Command(command.to_owned())));
    }
    problems
}

fn forwarding(config: &Config, host: &Host, family: Family) -> Option<Problem> {
    let own = if family == Family::V4 { "net/ipv4" } else { "net/ipv6" };
    let is_on = |name| system::forwarding_settings(name).iter().any(|path| path.starts_with(own));
    let mut off = config.interfaces();
    off.retain(|(name, _)| host.named(name).is_some() && !is_on(name));
    let (name, at) = off.first().cloned()?;
    let of = |name: &str, key: &str| system::sysctl_name(&format!("{own}/conf/{name}/{key}"));
    let mut settings = Vec::new();
    // Forwarding would cost these their advertised default routes.
    for (_, Link { interface, .. }) in config.links_in_use() {
        if family == Family::V6 && system::accept_ra(interface) == 1 {
            settings.push(of(interface, "accept_ra") + "=2");
        }
    }
    match family {
        Family::V4 if is_on("all") => {
            settings.extend(off.iter().map(|(name, _)| of(name, "forwarding") + "=1"))
        }
        Family::V4 => settings.push("net.ipv4.ip_forward=1".to_owned()),
        Family::V6 => settings.push("net.ipv6.conf.all.forwarding=1".to_owned()),
    }
    let cause = format!("the kernel's IPv{} forwarding is off for {name}", family.version());
    let words: Vec<String> = settings.iter().map(|setting| text::for_shell(setting)).collect();
    let hint = format!("turn it on: sysctl -w {}", words.join(" "));
    Some(Problem::new(Some(at), cause, hint).with(Remedy::Settings(settings)))
}

/// Others' use of the marks and tables that sapor would take.
fn clashes(config: &Config, routing: &Routing) -> Vec<Problem> {
    let kernel = config.kernel();
    let mask = Mask(kernel.mark_mask);
    let tables = kernel.first_table..kernel.first_table + mask.most();
    let rules = routing.rules.iter().filter(|rule| !rule.is_ours);
    // A rule that compares the whole mark lays claim only to the bits that it wants set.
    let claim = |(value, own): (u32, u32)| if own == u32::MAX { value } else { own };
    let by_mark = rules.clone().find(|rule| rule.selector.mark.is_some_and(|mark| claim(mark) & mask.0 != 0)).map(|rule| {
        let cause = format!("the routing rule of priority {} uses bits of the mark mask {:#x}", rule.priority, mask.0);
        Problem::new(kernel.at.clone(), cause, "set `mark_mask` in [kernel] to bits that nothing else uses; `ip rule` shows some that are")
    });
    let mut used = routing.tables.iter().copied().chain(rules.map(|rule| rule.table));
    let by_table = used.find(|table| tables.contains(table)).map(|table| {
        let own = format!("{} to {}", tables.start, tables.end - 1);
        let cause = format!("the routing table {table} is someone else's, and sapor may use {own}");
        let hint = "set `first_table` in [kernel] to the start of a free range";
        Problem::new(kernel.at.clone(), cause, hint)
    });
    by_mark.into_iter().chain(by_table).collect()
}

/// The commands and the script that would do what the gateway does at its start.
fn installation(layout: &Arc<Layout>, host: &Host, routing: &Routing) -> String {
    let mut lines = Vec::new();
    for exit in &layout.exits {
        let name = &layout.config.link(exit.link).name;
        let (bits, table) = (layout.mask.place(exit.mark), layout.table(exit.mark));
        lines.push(format!("# The link {name:?} has the mark {bits:#x} and the table {table}."));
    }
    let wanted = Installation::wanted(layout, host, routing, Surroundings::default().at_rest());
    for route in &wanted.routes {
        let interface = route.interface.and_then(|index| host.numbered(index));
        let name = text::for_shell(interface.map_or("", |interface| &interface.name));
        lines.push(route.command(&name));
    }
    lines.extend(wanted.rules.iter().map(ToString::to_string));
    let script = table::script_at_rest(layout);
    lines.push(format!("nft --file - <<'END'\nadd table inet {TABLE}\n{script}END\n"));
    lines.join("\n")
}
