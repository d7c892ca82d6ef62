//! Whether the host has a firewall that forwarded packets would meet in Linux's own forwarding.

use std::io;

use super::nftables::{self, GATEWAY_TABLE, GUARD_PREFIX, LINK_PREFIX, Nftables, STAND_IN_TABLE};
use super::{nfta, xtables};
use crate::netlink::{Ignoring, Value};

fn is_sapors(table: &str) -> bool {
    [GATEWAY_TABLE, STAND_IN_TABLE].contains(&table)
        || table.starts_with(LINK_PREFIX)
        || table.strip_prefix(GUARD_PREFIX).is_some_and(|number| number.parse::<u32>().is_ok())
}

/// Whether a forwarder in userspace takes its packets past a hook. They still meet those of a bridge, and of an
/// interface's egress.
fn is_bypassed(family: i32, hook: Value<'_>, ports: &[&str]) -> bool {
    let [number, device, devices] = hook.get([nfta::HOOK_HOOKNUM, nfta::HOOK_DEV, nfta::HOOK_DEVS]);
    let is_port = |(kind, device): (u16, Value<'_>)| match (kind, device.text()) {
        (nfta::DEVICE_PREFIX, Some(prefix)) => ports.iter().any(|port| port.starts_with(&prefix)),
        (_, name) => name.is_some_and(|name| ports.contains(&&*name)),
    };
    let Some(number) = number.be32() else { return false };
    match (family, number as i32) {
        (libc::NFPROTO_NETDEV, libc::NF_NETDEV_INGRESS)
        | (libc::NFPROTO_INET, libc::NF_INET_INGRESS) => {
            devices.each().chain([(0, device)]).any(is_port)
        }
        (libc::NFPROTO_INET | libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6, number) => {
            ![libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT].contains(&number)
        }
        _ => false,
    }
}

fn in_nftables(ports: &[&str]) -> io::Result<Option<String>> {
    let nftables = Nftables::open()?;
    let every = nftables::request(libc::NFPROTO_UNSPEC, libc::NFT_MSG_GETCHAIN);
    let bypassed = nftables.dump(every, |family, chain| {
        let [table, name, hook, policy] =
            chain.get([nfta::CHAIN_TABLE, nfta::CHAIN_NAME, nfta::CHAIN_HOOK, nfta::CHAIN_POLICY]);
        let drops = policy.be32() == Some(libc::NF_DROP as u32);
        is_bypassed(family, hook, ports).then_some((family, table.text()?, name.text()?, drops))
    })?;
    let tables = nftables.tables()?;
    for (family, table, name, drops) in bypassed {
        let rules = nftables::rules(family, libc::NFT_MSG_GETRULE, &table, &name);
        let is_dormant =
            tables.iter().any(|own| own.is_dormant && own.family == family && own.name == table);
        if !is_sapors(&table) && !is_dormant && (drops || nftables.count(rules)? > 0) {
            return Ok(Some(format!("the chain {name:?} of the nftables table {table:?}")));
        }
    }
    Ok(None)
}

/// Names a chain, if any has a rule or a policy for packets that are forwarded between these interfaces.
pub fn find(ports: &[&str]) -> io::Result<Option<String>> {
    // A kernel may have no nftables.
    match in_nftables(ports).ignoring(&[libc::EPROTONOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL])? {
        None => xtables::firewall(),
        found => Ok(found),
    }
}
