//! What a contender is set up for, and the addresses that all rigs have.
//!
//! A contender is given a node with the interfaces `in` and `out`, and for some jobs `spare`. It cannot tell how they
//! are wired. It sends what is for [`far`] to the next hop on `out` or `spare`, and replies to the client on `in`.

use std::net::IpAddr;

use ipnet::IpNet;
use sapor_core::wire::{Family, Mac};

use crate::server_address;
use crate::topology::address;

pub const CLIENT_MAC: Mac = [2, 0, 0, 0, 0, 2];
pub const IN_MAC: Mac = [2, 0, 0, 0, 0, 1];
/// Both links have the same two.
pub const OUT_MAC: Mac = [2, 0, 0, 0, 1, 1];
pub const NEXT_HOP_MAC: Mac = [2, 0, 0, 0, 1, 2];

/// The forwarder's interfaces, by the numbers of their networks. It is host 1 on each, and its neighbour host 2.
pub const IN: u8 = 0;
pub const OUT: u8 = 1;
pub const SPARE: u8 = 2;

pub fn next_hop(family: Family, network: u8) -> IpAddr {
    address(family, network, 2).addr()
}

/// The destinations beyond the links.
pub fn far(family: Family) -> IpNet {
    prefix(server_address(family), 16)
}

/// Where packets come from. No forwarder has a route back, so "time exceeded" does not join a loop.
pub(super) fn sources(family: Family) -> IpNet {
    prefix(address(family, 128, 0).addr(), 15)
}

fn prefix(address: IpAddr, host_bits: u8) -> IpNet {
    IpNet::new_assert(address, IpNet::from(address).max_prefix_len() - host_bits).trunc()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// It has one link, and forgets a silent flow after a second.
    Forward,
    /// The same, but flows overflow from a slow `out` to `spare`.
    Overflow,
    /// It has both links, and knows these flows from first to last.
    Among(Flows),
}

/// Flows that are all made known before anything is measured.
#[derive(Clone, Copy, PartialEq)]
pub struct Flows {
    pub count: u32,
    pub family: Family,
    /// The share of them that `out` has no tokens for.
    pub overflow: f64,
    /// The cores that carry them.
    pub workers: usize,
}

impl Flows {
    /// So many of IPv4, on one link and one core.
    pub const fn new(count: u32) -> Self {
        Self { count, family: Family::V4, overflow: 0.0, workers: 1 }
    }

    /// How many addresses they come from, each with as many. `packet` shares UDP among workers by address.
    pub(super) fn sources(&self) -> u32 {
        let wanted = if self.workers == 1 { 1 } else { 32 * self.workers as u32 };
        (1..=wanted).rfind(|&sources| self.count.is_multiple_of(sources)).unwrap_or(1)
    }
}

impl Job {
    /// The flows that a loop carries.
    pub const fn flows(self) -> Flows {
        match self {
            Self::Among(flows) => flows,
            Self::Forward | Self::Overflow => Flows::new(1000),
        }
    }

    pub(super) fn remembers(self) -> bool {
        matches!(self, Self::Among(_))
    }

    /// The seconds for which a silent flow is remembered.
    pub fn idle(self) -> u32 {
        if self.remembers() { 3600 } else { 1 }
    }
}
