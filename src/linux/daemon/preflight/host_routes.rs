//! The host's routes, as the `packet` and `xdp` back ends meet them.

use std::sync::Arc;

use anyhow::{Context, Result};
use sapor_core::config::Config;

use crate::host::routing::{Fib, Roles};
use crate::host::{Host, Netlink};
use crate::router::{HostRoutes, Topology};

pub(in crate::daemon) fn read(config: &Config, host: &Host, netlink: &Netlink) -> Result<Arc<Fib>> {
    let mut roles = Roles::default();
    for (name, _) in config.interfaces() {
        let Some(index) = host.named(name).map(|found| found.index) else { continue };
        let has_link = config.links_in_use().iter().any(|(_, link)| link.interface == name);
        roles.ports.push(index);
        roles.links.extend(has_link.then_some(index));
        roles.uplinks.extend((!config.forwarder().lists(name)).then_some(index));
    }
    Ok(Arc::new(Fib::read(netlink, host, &roles).context("cannot read the host's routes")?))
}

/// One for each of the first few configured prefixes that they keep from the links.
pub(super) fn warnings(config: &Config, host: &Host) -> Vec<String> {
    let fib = Netlink::open().ok().and_then(|netlink| read(config, host, &netlink).ok());
    let routes = HostRoutes { fib: fib.unwrap_or_default(), closed: Vec::new() };
    let ports = config.interfaces().into_iter();
    let ports = ports.map(|(name, _)| (name, host.named(name).map(|found| found.index)));
    let topology = Topology::new(config, host, &routes, &ports.collect::<Vec<_>>());
    let refused =
        config.prefixes().map(|(to, _)| to).filter(|&to| topology.destinations.refuses(to));
    let fate = "so its packets are dropped as `host_route`; `ip rule` and `ip route` show how";
    let warning = |to| {
        format!("this host routes {to} into an interface that is not listed, or nowhere, {fate}")
    };
    refused.take(4).map(warning).collect()
}
