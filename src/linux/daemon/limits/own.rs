//! The host's own traffic by one link, which no worker sees. A table counts it and limits it, and outlasts the process.

use std::io;

use super::script::{CARRIED, REFUSED, Script, Shape};
use crate::daemon::data_plane::Held;
use crate::host::nftables::Nftables;
use crate::io::kernel::nft;

/// The next process counts all that it finds in the counter, so this is the most that a crash counts twice. Each reset is
/// an audit record, so they are not made at every tick.
const RESET_AT: u64 = 256 << 10;
/// With less than this left, a refused packet ends the quota, or its halves would be halved for ever.
const DREGS: u64 = 128 << 10;

pub(super) struct OwnTraffic {
    pub table: String,
    _claim: Held,
    /// What the kernel has, with the bytes that it was granted, if it has the table.
    installed: Option<(Shape, Option<u64>)>,
    /// What is left of those bytes.
    pub unused: u64,
    /// The counters at their last reading.
    carried: u64,
    refused: u64,
    /// The bytes that the controller has yet to be told of.
    pub untold: u64,
    /// What the link had left when it was last looked at.
    left: Option<u64>,
}

impl OwnTraffic {
    pub fn new(table: String, claim: Held) -> Self {
        Self {
            table,
            _claim: claim,
            installed: None,
            unused: 0,
            carried: 0,
            refused: 0,
            untold: 0,
            left: None,
        }
    }

    pub fn read(&mut self, nftables: &Nftables) -> io::Result<()> {
        let reset = self.carried >= RESET_AT;
        let Some(carried) = nftables.counter(&self.table, CARRIED, reset)? else {
            // Someone has flushed the ruleset.
            (self.installed, self.carried, self.refused) = (None, 0, 0);
            return Ok(());
        };
        let more = carried.checked_sub(self.carried).unwrap_or(carried);
        self.carried = if reset { 0 } else { carried };
        self.untold += more;
        self.unused = self.unused.saturating_sub(more);
        let refused = nftables.counter(&self.table, REFUSED, false)?.unwrap_or(0);
        if std::mem::replace(&mut self.refused, refused) < refused && self.installed.is_some() {
            self.unused = 0;
            self.untold = self.untold.max(self.left.filter(|&left| left < DREGS).unwrap_or(0));
        }
        Ok(())
    }

    /// Keeps the table in its shape, with about half of what the link has `left`.
    pub fn follow(
        &mut self,
        nftables: &Nftables,
        shape: Shape,
        left: Option<u64>,
    ) -> io::Result<()> {
        self.left = left;
        let grant = left.map(|left| left.saturating_sub(self.untold).div_ceil(2));
        let is_fit = |(own, granted): &(Shape, Option<u64>)| {
            *own == shape
                && match grant.zip(*granted) {
                    Some((half @ 1.., 1..)) => self.unused.abs_diff(half) <= half / 2,
                    _ => grant == *granted,
                }
        };
        if self.installed.as_ref().is_some_and(is_fit) {
            return Ok(());
        }
        nft::run(&Script { shape: &shape, grant }.to_string(), false)?;
        // What passed meanwhile was not of the new grant.
        self.installed = None;
        self.read(nftables)?;
        self.installed = Some((shape, grant));
        self.unused = grant.unwrap_or(0);
        Ok(())
    }

    /// Leaves the host all that the link has left, and in the counter just what the controller was not told.
    pub fn leave(&mut self, nftables: &Nftables) -> io::Result<()> {
        self.read(nftables)?;
        let Some((shape, _)) = &self.installed else { return Ok(()) };
        let Self { table, untold, .. } = self;
        let script = Script { shape, grant: self.left.map(|left| left.saturating_sub(*untold)) };
        let counter = format!("add counter inet {table} {CARRIED} {{ packets 0 bytes {untold} }}");
        nft::run(
            &format!("delete table inet {table}\nadd table inet {table}\n{counter}\n{script}"),
            false,
        )
    }
}
