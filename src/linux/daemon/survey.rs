//! Looks at the host for `sapor init`, touching nothing.

use std::fs;
use std::io;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use sapor_core::setup::{self, DefaultRoute, RouteKind, Survey, System};
use sapor_core::wire::Family;

use super::gateway::SAVED_RULESETS;
use crate::host::routing::{Route, Routing};
use crate::host::{Host, Interface, Netlink, system};
use crate::io::kernel::nft;

const SERVICES: [&str; 4] = [
    "/etc/systemd/system/sapor.service",
    "/usr/lib/systemd/system/sapor.service",
    "/lib/systemd/system/sapor.service",
    "/etc/init.d/sapor",
];
const NETWORKD: [&str; 2] =
    ["/etc/systemd/networkd.conf", "/etc/systemd/networkd.conf.d/sapor.conf"];

pub fn survey(host: &Host) -> io::Result<Survey> {
    let routing = Routing::read(&Netlink::open()?)?;
    let interfaces = host.interfaces.iter().filter(|own| own.name != "lo");
    let listings = ["inet", "ip", "ip6"].into_iter().map(|family| nft::list_family(family).ok());
    let saved_ruleset = SAVED_RULESETS.into_iter().find(|path| exists(path));
    let resolver = |line: &str| line.strip_prefix("nameserver")?.trim().parse().ok();
    let spares_routes =
        |path| text(path).lines().any(|line| line.starts_with("ManageForeignRoutes=no"));
    let mut started = fs::read_dir("/etc/rc.d").into_iter().flatten().flatten();
    Ok(Survey {
        interfaces: interfaces.map(|own| interface(own, host, &routing)).collect(),
        taken_metrics: routing
            .main()
            .filter(|own| own.is_default())
            .map(|own| own.metric)
            .collect(),
        ruleset: listings.collect::<Option<_>>().filter(|_| !system::has_legacy_iptables()),
        saved_ruleset: saved_ruleset.unwrap_or(SAVED_RULESETS[0]).to_owned(),
        resolvers: text("/etc/resolv.conf").lines().filter_map(resolver).collect(),
        system: match ["/run/systemd/system", "/etc/openwrt_release"].map(exists) {
            [true, _] => System::Systemd,
            [_, true] => System::OpenWrt,
            _ => System::Other,
        },
        has_service: SERVICES.into_iter().any(exists),
        networkd_removes_routes: exists("/run/systemd/netif/state")
            && !NETWORKD.into_iter().any(spares_routes),
        flow_room: Some(super::choice::flow_room()),
        has_mwan3: started.any(|own| own.file_name().to_string_lossy().ends_with("mwan3")),
    })
}

fn exists(path: &str) -> bool {
    Path::new(path).exists()
}

fn text(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// A command is given only for a route that it can make again whole, and that is all of its interface's.
fn kind_of(route: &Route, interface: &str, routing: &Routing) -> RouteKind {
    let defaults = || routing.main().filter(|own| own.is_default_of(route.family()));
    let beside =
        |one: &Route| defaults().filter(|own| own.interface == one.interface).collect::<Vec<_>>();
    let is_plain = |own: &Route| {
        let has_own_family = own.via.is_none_or(|via| Family::of(via) == own.family());
        let has_details = own.details.iter().any(|value| !value.is_empty());
        has_own_family
            && !has_details
            && !own.form.is_special
            && !own.form.is_advertised
            && beside(own).len() == 1
    };
    let is_plain_hop = |own: &Route| own.form.is_multipath && own.source.is_none() && is_plain(own);
    if system::accept_ra(interface) > 0 && beside(route).iter().all(|own| own.form.is_advertised) {
        RouteKind::Advertised
    } else if !route.form.is_multipath && is_plain(route) {
        RouteKind::Plain
    } else if defaults().filter(|own| own.metric == route.metric).all(is_plain_hop) {
        RouteKind::Multipath
    } else {
        RouteKind::Other
    }
}

fn interface(own: &Interface, host: &Host, routing: &Routing) -> setup::Interface {
    let routes = routing.main().filter(|route| route.interface == Some(own.index));
    let default = |family| {
        let best = routes.clone().filter(|route| route.is_default_of(family));
        let best = best.min_by_key(|route| route.metric)?;
        let Route { metric, via, source, form, .. } = *best;
        let kind = kind_of(best, &own.name, routing);
        Some(DefaultRoute { metric, via, source, is_onlink: form.is_onlink, kind })
    };
    // A DHCP client without a lease may give it one that is link-local, and call that global.
    let is_link_local = |own| matches!(own, IpAddr::V4(own) if own.is_link_local());
    let addresses = own.addresses.iter().filter(|one| one.global && !is_link_local(one.own));
    let peers = addresses.clone().filter(|one| !one.subnet.contains(&one.own));
    let hops =
        routes.clone().filter_map(|route| route.via).chain(peers.map(|one| one.subnet.addr()));
    setup::Interface {
        name: own.name.clone(),
        kind: own.kind.clone(),
        is_ethernet: own.mac.is_some(),
        is_running: own.running,
        controller: own.controller.and_then(|index| Some(host.numbered(index)?.name.clone())),
        addresses: addresses
            .clone()
            .flat_map(|one| IpNet::new(one.own, one.subnet.prefix_len()))
            .collect(),
        is_leased: addresses.clone().any(|one| one.own.is_ipv4() && one.expires),
        defaults: Family::BOTH.map(default),
        router: hops.into_iter().find(IpAddr::is_ipv4),
    }
}
