//! Ends connections that cannot stay on their link, and has the hosts inside find that out.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashSet;
use sapor_core::config::LinkId;
use sapor_core::gateway::{Connection, Ending, Layout, Place, SharedState};
use sapor_core::wire::{Family, Flow, protocol};

use crate::host::nftables::Nftables;
use crate::io::kernel::conntrack::{Conntrack, Handle};
use crate::io::kernel::script::TABLE;
use crate::io::kernel::{ruleset, sockets};
use crate::io::resets::Resets;

pub(super) struct Evictor {
    pub conntrack: Conntrack,
    shared: Arc<SharedState>,
    pub resets: Resets,
}

/// The flow of an element of [`ruleset::begun`], whose ports are padded to four bytes.
fn begun(family: Family, key: &[u8]) -> Option<Flow> {
    let end = |end: &[u8]| {
        let (address, port) = end.split_last_chunk::<4>()?;
        let address = address.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte));
        Some((address, u16::from_be_bytes([port[0], port[1]])))
    };
    let (from, to) = key.split_at(key.len() / 2);
    let ((source, from), (destination, to)) = (end(from)?, end(to)?);
    Some(Flow { source, destination, ports: [from, to], protocol: protocol::TCP, family })
}

impl Evictor {
    pub fn open(shared: Arc<SharedState>) -> io::Result<Self> {
        let resets = Resets::open(shared.layout().mask.0)?;
        Ok(Self { conntrack: Conntrack::open()?, shared, resets })
    }

    /// Tells the table of far ends before their connections are removed, and prods the inside ends after. Gives the
    /// number that are reset.
    fn around(
        &self,
        endings: &[Ending],
        remove: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<usize> {
        for (far, mark) in endings.iter().filter_map(|own| own.far) {
            self.resets.note_left(&far, mark);
        }
        remove()?;
        endings.iter().filter(|own| own.is_awaited).for_each(|own| self.resets.provoke(&own.flow));
        Ok(endings.iter().filter(|own| own.is_lost).count())
    }

    pub fn end_each(&self, layout: &Layout, rows: Vec<(Handle, Connection)>) -> io::Result<()> {
        rows.into_iter().try_for_each(|(handle, connection)| {
            let ending = self.shared.note_ending(layout, &connection);
            self.around(ending.as_slice(), || self.conntrack.remove(handle)).map(drop)
        })
    }

    /// Ends those that have these bits of the mark, of one family or of both, and gives how many were reset.
    pub fn end_marked(&self, bits: (u32, u32), family: Option<Family>) -> io::Result<usize> {
        let layout = self.shared.layout();
        let mut endings = Vec::new();
        self.conntrack.each(Some(bits), family, |row| {
            endings.extend(self.shared.note_ending(&layout, &row.connection))
        })?;
        self.around(&endings, || self.conntrack.remove_marked(bits, family))
    }

    /// Ends those of a link that have one of these addresses, which it has lost, and resets those that conntrack
    /// has forgotten. A stray acknowledgement does no harm to one that it still has.
    pub fn reset_broken(&self, link: LinkId, lost: &[IpAddr]) -> io::Result<()> {
        let layout = self.shared.layout();
        let mut flows = HashSet::from_iter(self.shared.awaited_on(link));
        if let Some(exit) = layout.exit_of(link) {
            let lost = lost.iter().copied().filter(|&own| layout.place(own) != Place::Here);
            self.end_with_addresses(&layout, exit.mark, &lost.collect::<Vec<_>>())?;
            let nftables = Nftables::open()?;
            for family in Family::BOTH {
                let keys = nftables.keys(TABLE, &ruleset::begun(exit.mark, family))?;
                flows.extend(keys.iter().filter_map(|key| begun(family, key)));
            }
        }
        flows.iter().for_each(|flow| self.resets.provoke(flow));
        Ok(())
    }

    /// Ends those of a link that are not the host's own.
    pub fn end_forwarded(&self, layout: &Layout, mark: u32) -> io::Result<()> {
        self.end_those(layout, mark, |connection| !connection.ends(layout).contains(&Place::Here))
    }

    fn end_those(
        &self,
        layout: &Layout,
        mark: u32,
        is_one: impl Fn(&Connection) -> bool,
    ) -> io::Result<()> {
        let mut rows = Vec::new();
        self.conntrack.each(Some(layout.bits(mark)), None, |row| {
            rows.extend(is_one(&row.connection).then(|| (row.handle(), row.connection)));
        })?;
        self.end_each(layout, rows)
    }

    fn end_with_addresses(&self, layout: &Layout, mark: u32, lost: &[IpAddr]) -> io::Result<()> {
        if lost.is_empty() {
            return Ok(());
        }
        let has_one = |flow: &Flow| lost.contains(&flow.destination().ip());
        self.end_those(layout, mark, |connection| connection.as_sent.iter().any(has_one))?;
        if let Err(error) = sockets::abort_from(lost, sockets::OPEN) {
            tracing::warn!(
                "cannot abort this host's own connections from an address that has gone: {error}"
            );
        }
        Ok(())
    }
}
