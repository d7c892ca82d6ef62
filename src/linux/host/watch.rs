//! A copy of the host's state that follows the kernel's announcements.

use std::io;
use std::os::fd::OwnedFd;

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM};
use rustix::event::epoll;

use super::qdiscs::Qdisc;
use super::routing::Route;
use super::{Host, Neighbours};
use crate::netlink::{Ignoring, Message, Netlink};

/// Past this many datagrams in one go, the caller gets its turn.
const MAX_DATAGRAMS: usize = 4096;
const XFRMNLGRP_POLICY: u32 = 4;

/// The host, its neighbours, and a descriptor that becomes readable when either changes.
pub struct Watch {
    /// Interfaces and addresses.
    pub host: Host,
    pub neighbours: Neighbours,
    /// For requests.
    pub netlink: Netlink,
    events: Netlink,
    /// Of these, it matters only that they have said something.
    ipsec: Option<Netlink>,
    nftables: Option<Netlink>,
    /// It is readable when any of the three is.
    pub set: OwnedFd,
}

/// What [`Watch::catch_up`] found.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// An interface or an address changed.
    pub host: bool,
    /// The interfaces that left the namespace, even if they are back.
    pub deleted: Vec<u32>,
    /// The routes that others have added or removed, and for each whether it was added.
    pub routes: Vec<(Route, bool)>,
    /// Others have changed a routing rule, or an IPsec policy.
    pub rules: bool,
    pub nftables: bool,
    pub neighbours: bool,
    pub qdiscs: bool,
    /// No announcement is left to read.
    pub drained: bool,
}

fn subscribe(set: &OwnedFd, protocol: isize, groups: &[u32]) -> io::Result<Netlink> {
    let netlink = Netlink::of(protocol)?;
    netlink.socket.set_non_blocking(true)?;
    netlink.socket.set_rx_buf_sz(4 << 20)?;
    groups.iter().try_for_each(|&group| netlink.socket.add_membership(group))?;
    epoll::add(set, &netlink.socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    Ok(netlink)
}

/// Throws waiting announcements away, and counts them. An overrun counts as one.
fn discard(netlink: &Netlink, buffer: &mut Vec<u8>) -> usize {
    let is_news = |_: &usize| {
        !netlink.receive(buffer).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    };
    (0..MAX_DATAGRAMS).take_while(is_news).count()
}

impl Watch {
    /// Subscribes first and then reads, so that no change falls between the two.
    pub fn open() -> io::Result<Self> {
        let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        rustix::io::ioctl_fionbio(&set, true)?;
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        let events = subscribe(&set, NETLINK_ROUTE, &groups)?;
        let netlink = Netlink::open()?;
        let (host, neighbours) = (Host::read(&netlink)?, Neighbours::read(&netlink)?);
        Ok(Self { host, neighbours, netlink, events, ipsec: None, nftables: None, set })
    }

    /// From now on, also follows what a forwarder in userspace would bypass, as far as the kernel has it.
    pub fn follow_filters(&mut self) -> io::Result<()> {
        let optional = |protocol, group| {
            subscribe(&self.set, protocol, &[group]).map(Some).ignoring(&[libc::EPROTONOSUPPORT])
        };
        self.ipsec = optional(NETLINK_XFRM, XFRMNLGRP_POLICY)?;
        self.nftables = optional(NETLINK_NETFILTER, libc::NFNLGRP_NFTABLES as u32)?;
        Ok(())
    }

    /// Takes in the waiting announcements.
    pub fn catch_up(&mut self) -> io::Result<Changes> {
        let mut changes = Changes::default();
        let mut overrun = false;
        let mut buffer = Vec::new();
        for turn in 0.. {
            // After an overrun, what is left is older than the dump below, and must not follow it.
            if turn >= MAX_DATAGRAMS && !overrun {
                break;
            }
            match self.events.receive(&mut buffer) {
                Ok(messages) => messages.for_each(|message| self.apply(message, &mut changes)),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => overrun = true,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    changes.drained = true;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        let [policies, tables] = [&self.ipsec, &self.nftables]
            .map(|own| own.as_ref().map_or(0, |socket| discard(socket, &mut buffer)));
        changes.rules |= policies > 0;
        changes.nftables = tables > 0;
        changes.drained &= policies.max(tables) < MAX_DATAGRAMS;
        if overrun {
            self.neighbours = Neighbours::read(&self.netlink)?;
            changes.host = true;
            changes.neighbours = true;
        }
        if changes.host {
            self.host = Host::read(&self.netlink)?;
        } else if changes.qdiscs {
            self.host.qdiscs = Qdisc::read_all(&self.netlink)?;
        }
        Ok(changes)
    }

    fn apply(&mut self, Message { kind, port, body, .. }: Message<'_>, changes: &mut Changes) {
        let is_anothers = port != self.netlink.port;
        match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                for route in Route::parse(body).unwrap_or_default() {
                    changes.host |= route.table == u32::from(libc::RT_TABLE_LOCAL);
                    let is_added = kind == libc::RTM_NEWROUTE;
                    changes.routes.extend(is_anothers.then_some((route, is_added)));
                }
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                self.neighbours.apply(body, kind == libc::RTM_NEWNEIGH);
                changes.neighbours = true;
            }
            libc::RTM_NEWQDISC | libc::RTM_DELQDISC => changes.qdiscs = true,
            libc::RTM_NEWRULE | libc::RTM_DELRULE => changes.rules |= is_anothers,
            // A bridge says the same of a port that leaves it, under its own family.
            libc::RTM_DELLINK if body.bytes() == Some([libc::AF_UNSPEC as u8]) => {
                changes.host = true;
                changes.deleted.extend(body.skip(4).ne32());
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                changes.host = true;
            }
            _ => {}
        }
    }
}
