//! Which device has an address, and what it is called.

use std::net::IpAddr;

use ahash::HashMap;
use itertools::Itertools;

use super::leases::Leases;
use crate::wire::Mac;

/// A neighbour that answers for more IPv4 addresses is a router with proxy ARP, or a repeater, and speaks for others.
const MOST_ALIASES: usize = 8;

/// What a device is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Identity {
    Ethernet(Mac),
    Ip(IpAddr),
}

impl std::fmt::Display for Identity {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Ethernet(mac) => write!(out, "{:02x}", mac.iter().format(":")),
            Self::Ip(address) => address.fmt(out),
        }
    }
}

/// What the neighbour table and the leases say at one moment.
#[derive(Default)]
pub struct Directory {
    macs: HashMap<IpAddr, Mac>,
    names: HashMap<Identity, String>,
}

impl Directory {
    /// `at` is in seconds since 1970.
    pub fn new(neighbours: impl Iterator<Item = (IpAddr, Mac)>, leases: &Leases, at: i64) -> Self {
        let mut macs: HashMap<_, _> = neighbours.collect();
        let aliases =
            macs.iter().filter(|(address, _)| address.is_ipv4()).counts_by(|(_, &mac)| mac);
        macs.retain(|_, mac| aliases.get(mac).is_none_or(|&count| count <= MOST_ALIASES));
        let mut directory = Self { macs, ..Self::default() };
        let held = leases.0.iter().filter(|(_, lease)| lease.ends.is_none_or(|ends| ends > at));
        // Those of IPv4 come first, and so name a device that has both.
        for (&address, lease) in held {
            // A lease of IPv4 sees past a repeater. One of IPv6 may have the address of the host's other interface.
            if address.is_ipv4() || !directory.macs.contains_key(&address) {
                directory.macs.extend(lease.mac.map(|mac| (address, mac)));
            }
            if let Some(name) = &lease.name {
                directory.names.entry(directory.identify(address)).or_insert_with(|| name.clone());
            }
        }
        directory
    }

    pub(super) fn identify(&self, address: IpAddr) -> Identity {
        self.macs.get(&address).map_or(Identity::Ip(address), |&mac| Identity::Ethernet(mac))
    }

    pub(super) fn name(&self, identity: Identity) -> Option<&String> {
        self.names.get(&identity)
    }
}
