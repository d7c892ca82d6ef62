//! Whether the host has a firewall that forwarded packets would meet in Linux's own forwarding.

use std::io;

use super::nftables::{self, Nftables, kind};
use super::{link_tables, nfta, xtables};
use crate::netlink::{Attributes, bytes, text};

const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_PREFIX: u16 = 2;

/// A base chain on the way of forwarded packets.
struct Chain {
    family: u8,
    table: String,
    name: String,
    drops: bool,
}

fn integer(value: Option<&[u8]>) -> Option<u32> {
    bytes(value).map(u32::from_be_bytes)
}

/// The `kernel` back end's two, a link's, or a guard's.
fn is_sapors(table: &str) -> bool {
    ["sapor", "sapor_stand_in"].contains(&table)
        || table.starts_with(link_tables::PREFIX)
        || table.strip_prefix("sapor-").is_some_and(|number| number.parse::<u32>().is_ok())
}

/// Whether a forwarder in userspace takes its packets past a hook. They still meet those of a bridge, and of an
/// interface's egress.
fn is_bypassed(family: u8, hook: Attributes<'_>, ports: &[&str]) -> bool {
    let [number, device, devices] = hook.get([nfta::HOOK_HOOKNUM, NFTA_HOOK_DEV, NFTA_HOOK_DEVS]);
    let mut devices = Attributes::within(devices).each().chain(device.map(|name| (0, name)));
    let is_port = |(kind, device): (u16, &[u8])| {
        let name = nftables::name(Some(device));
        ports
            .iter()
            .any(|port| *port == name || (kind == NFTA_DEVICE_PREFIX && port.starts_with(&name)))
    };
    let Some(number) = integer(number) else { return false };
    match (family.into(), number as i32) {
        (libc::NFPROTO_NETDEV, libc::NF_NETDEV_INGRESS)
        | (libc::NFPROTO_INET, libc::NF_INET_INGRESS) => devices.any(is_port),
        (libc::NFPROTO_INET | libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6, number) => {
            ![libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT].contains(&number)
        }
        _ => false,
    }
}

impl Nftables {
    fn firewall(&self, ports: &[&str]) -> io::Result<Option<String>> {
        let add = |all: &mut Vec<Chain>, [family, ..]: [u8; 4], chain: Attributes<'_>| {
            let [table, name, hook, policy] = chain.get([
                nfta::CHAIN_TABLE,
                nfta::CHAIN_NAME,
                nfta::CHAIN_HOOK,
                NFTA_CHAIN_POLICY,
            ]);
            if is_bypassed(family, Attributes::within(hook), ports)
                && !is_sapors(&nftables::name(table))
            {
                let drops = integer(policy) == Some(libc::NF_DROP as u32);
                all.push(Chain {
                    family,
                    table: nftables::name(table),
                    name: nftables::name(name),
                    drops,
                });
            }
        };
        let tables = self.tables()?;
        for Chain { family, table, name, drops } in
            self.0.dump(kind(libc::NFT_MSG_GETCHAIN), [0; 4], &[], add)?
        {
            let which = [text(nfta::RULE_TABLE, &table), text(nfta::RULE_CHAIN, &name)];
            let has_rules = || {
                self.0.dump(kind(libc::NFT_MSG_GETRULE), [family, 0, 0, 0], &which, |any, _, _| {
                    *any = true
                })
            };
            let is_dormant = tables
                .iter()
                .any(|own| own.is_dormant && own.family == family && own.name == table);
            if !is_dormant && (drops || has_rules()?) {
                return Ok(Some(format!("the chain {name:?} of the nftables table {table:?}")));
            }
        }
        Ok(None)
    }
}

/// Names a chain, if any has a rule or a policy for packets that are forwarded between these interfaces.
pub fn find(ports: &[&str]) -> io::Result<Option<String>> {
    let is_lacking = |error: &io::Error| {
        matches!(
            error.raw_os_error(),
            Some(libc::EPROTONOSUPPORT | libc::EOPNOTSUPP | libc::EINVAL)
        )
    };
    match Nftables::open().and_then(|nftables| nftables.firewall(ports)) {
        Ok(None) => xtables::firewall(),
        // This kernel has no nftables.
        Err(error) if is_lacking(&error) => xtables::firewall(),
        outcome => outcome,
    }
}
