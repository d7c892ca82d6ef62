//! The host's own traffic by one link, which no worker sees. A table counts it and limits it, and outlasts the process.
//!
//! Only the table's rules take `nft`. Its quota and its set of closed families are changed over netlink, at once.

use std::io;

use sapor_core::accounts::{Reason, Spent};
use sapor_core::config::LinkId;
use sapor_core::wire::Family;

use super::script::{CARRIED, CLOSED, GRANT, RECEIVED, REFUSED, Shape};
use crate::daemon::data_plane::Held;
use crate::host::nftables::Nftables;
use crate::netlink::{Ignoring, family_code};

/// The next process counts all that it finds in the counter, so this is the most that a crash counts twice. Each reset is
/// an audit record, so they are not made at every tick.
const RESET_AT: u64 = 256 << 10;
/// With less than this left, a refused packet ends the quota, or its halves would be halved for ever.
const DREGS: u64 = 128 << 10;
/// A grant that is never used up.
const UNLIMITED: u64 = 1 << 62;

/// What a link, or the host's own traffic by it, may do.
#[derive(Clone, Copy, Default)]
pub(super) struct Allowed {
    pub bytes: Option<u64>,
    /// Whether it takes new connections of each family.
    pub is_open: [bool; 2],
}

pub(super) struct OwnTraffic {
    pub link: LinkId,
    _claim: Held,
    nftables: Nftables,
    /// What the table should be, and what the kernel has, if it has the table.
    pub shape: Shape,
    installed: Option<Shape>,
    /// What the whole link was allowed when it was last looked at, and the part that the host was last granted.
    pub allowed: Allowed,
    granted: Option<Allowed>,
    /// What is left of the bytes that were granted.
    pub unused: u64,
    /// The counters at their last reading.
    carried: u64,
    refused: u64,
    /// The bytes that the controller has yet to be told of.
    pub untold: u64,
    /// Those that have yet to be accounted for, and how much of the counter of received ones has been.
    unaccounted: u64,
    received: u64,
}

impl OwnTraffic {
    /// Takes on a table, with what it has counted since the last process.
    pub fn open(link: LinkId, shape: Shape, claim: Held) -> io::Result<Self> {
        let mut own = Self {
            link,
            _claim: claim,
            nftables: Nftables::open()?,
            shape,
            installed: None,
            allowed: Allowed::default(),
            granted: None,
            unused: 0,
            carried: 0,
            refused: 0,
            untold: 0,
            unaccounted: 0,
            received: 0,
        };
        own.received = own.nftables.counter(&own.shape.table, RECEIVED, false)?.unwrap_or(0);
        own.read().map(|()| own)
    }

    /// The bytes that have been read since the last call. Those whose direction is not known count as sent.
    pub fn take_spent(&mut self) -> Option<Spent> {
        let all = Some(std::mem::take(&mut self.unaccounted)).filter(|&bytes| bytes > 0)?;
        let counter = self.nftables.counter(&self.shape.table, RECEIVED, false).ok().flatten();
        let received = counter.unwrap_or(0).saturating_sub(self.received).min(all);
        self.received += received;
        let bytes = [all - received, received];
        Some(Spent { link: self.link, address: None, reason: Reason::Router, bytes })
    }

    pub fn read(&mut self) -> io::Result<()> {
        let reset = self.carried >= RESET_AT;
        let Some(carried) = self.nftables.counter(&self.shape.table, CARRIED, reset)? else {
            // Someone has flushed the ruleset.
            (self.installed, self.carried, self.received, self.refused) = (None, 0, 0, 0);
            return Ok(());
        };
        let more = carried.checked_sub(self.carried).unwrap_or(carried);
        self.carried = if reset { 0 } else { carried };
        self.untold += more;
        self.unaccounted += more;
        self.unused = self.unused.saturating_sub(more);
        let refused = self.nftables.counter(&self.shape.table, REFUSED, false)?.unwrap_or(0);
        if std::mem::replace(&mut self.refused, refused) < refused && self.granted.is_some() {
            let dregs = self.allowed.bytes.filter(|&left| left < DREGS);
            (self.unused, self.untold) = (0, self.untold.max(dregs.unwrap_or(0)));
        }
        Ok(())
    }

    fn left(&self) -> Option<u64> {
        self.allowed.bytes.map(|left| left.saturating_sub(self.untold))
    }

    /// Keeps the host's grant at about half of what the link has left.
    pub fn share(&mut self) -> io::Result<()> {
        let half = self.left().map(|left| left.div_ceil(2));
        let granted = self.granted.filter(|granted| granted.is_open == self.allowed.is_open);
        let is_fit = |granted: Allowed| match half.zip(granted.bytes) {
            Some((half @ 1.., 1..)) => self.unused.abs_diff(half) <= half / 2,
            _ => half == granted.bytes,
        };
        if granted.is_some_and(is_fit) { Ok(()) } else { self.grant(half) }
    }

    fn grant(&mut self, bytes: Option<u64>) -> io::Result<()> {
        // What passes meanwhile is not of the new grant.
        self.granted = None;
        if self.installed.is_some() {
            // If the table has just been flushed, the reading finds that out.
            self.tell_kernel(bytes).ignoring(&[libc::ENOENT])?;
            self.read()?;
        }
        self.granted = Some(Allowed { bytes, ..self.allowed });
        self.unused = bytes.unwrap_or(0);
        Ok(())
    }

    fn tell_kernel(&self, bytes: Option<u64>) -> io::Result<()> {
        let Self { nftables, shape: Shape { table, .. }, .. } = self;
        let closed = nftables.keys(table, CLOSED)?.concat();
        for (key, is_open) in Family::BOTH.map(family_code).into_iter().zip(self.allowed.is_open) {
            match (is_open, closed.contains(&key)) {
                (true, true) => nftables.remove_keys(table, CLOSED, &[[key]])?,
                (false, false) => nftables.add_keys(table, CLOSED, &[[key]])?,
                _ => {}
            }
        }
        nftables.set_quota(table, GRANT, bytes.unwrap_or(UNLIMITED).min(UNLIMITED), true)
    }

    /// What would bring the table into its shape, unless it is in it.
    pub fn script(&self) -> Option<String> {
        let first_grant = self.left().map_or(UNLIMITED, |_| self.unused.min(UNLIMITED));
        let script = || self.shape.script(self.installed.is_none().then_some(first_grant));
        (self.installed.as_ref() != Some(&self.shape)).then(script)
    }

    /// Takes note that `nft` has written some tables.
    pub fn note_written(&mut self, shapes: &[Shape]) {
        if let Some(shape) = shapes.iter().find(|shape| shape.table == self.shape.table) {
            (self.installed, self.granted) = (Some(shape.clone()), None);
        }
    }

    /// Grants the host all that the link has left, and gives what leaves in the counter just what the controller was
    /// not told.
    pub fn leave(&mut self) -> io::Result<Option<String>> {
        self.read()?;
        self.grant(self.left())?;
        let Self { shape: Shape { table, .. }, untold, .. } = self;
        let counter = format!(
            "flush table inet {table}
            delete counter inet {table} {CARRIED}
            add counter inet {table} {CARRIED} {{ packets 0 bytes {untold} }}\n"
        );
        Ok(self.installed.as_ref().map(|_| counter + &self.shape.script(None)))
    }
}
