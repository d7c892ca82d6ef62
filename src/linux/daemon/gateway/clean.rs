//! The claim to a namespace's table and rules, and their removal.

use std::os::unix::net::UnixDatagram;

use anyhow::{Context, Result, ensure};

use super::install::Installation;
use crate::daemon::{data_plane, limits};
use crate::host::Netlink;
use crate::host::nftables::{Nftables, STAND_IN_TABLE};
use crate::host::routing::Routing;
use crate::host::system::{self, CapabilitySet};
use crate::io::kernel::conntrack::Conntrack;
use crate::io::kernel::script::TABLE;

/// Only one process may look after the table and the rules of a network namespace.
pub(super) fn claim() -> Result<UnixDatagram> {
    ensure!(
        system::has(CapabilitySet::NET_ADMIN),
        "this takes CAP_NET_ADMIN\n hint: try it with sudo"
    );
    system::make_ambient(CapabilitySet::NET_ADMIN)
        .context("cannot pass CAP_NET_ADMIN on to `nft`")?;
    data_plane::claim("kernel")?
        .context("a sapor is running with io = \"kernel\" here\n hint: stop it first")
}

/// Removes all that a forwarder has left installed, and the connections that depend on it. Gives the numbers of
/// nftables tables, rules and routes that there were.
pub fn clean() -> Result<[usize; 3]> {
    let _claim = claim()?;
    let netlink = Netlink::open()?;
    let remove = || {
        let nothing = Installation::default();
        let stale = nothing.add(&netlink, &Routing::read(&netlink)?)?;
        let nftables = Nftables::open()?;
        let had_table = nftables.remove(TABLE)? | nftables.remove(STAND_IN_TABLE)?;
        let conntrack = Conntrack::open()?;
        for bits in stale.orphans(&nothing) {
            conntrack.remove_marked(bits, None)?;
        }
        stale.remove(&netlink)?;
        let tables = usize::from(had_table) + limits::remove_tables()?;
        std::io::Result::Ok([tables, stale.rules.len(), stale.routes.len()])
    };
    remove().context("cannot remove everything")
}
