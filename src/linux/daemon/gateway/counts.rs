//! Reads the table's counters.

use std::io;

use ahash::HashMap;
use sapor_core::controller::Odometer;
use sapor_core::gateway::{Counted, Layout, Reading};

use crate::host::nftables::{Nftables, STAND_IN_TABLE};
use crate::host::system;
use crate::io::kernel::counters::{self, Counters, ORIGIN, OWN, WRONG_SOURCE};
use crate::io::kernel::script::TABLE;
use crate::stored::files::crc32;

/// The counters of a table, with their [`ORIGIN`]. There are none if it is not there.
pub(super) fn counters_of(nftables: &Nftables, table: &str) -> io::Result<Counters> {
    let mut counters = nftables.counters(table)?;
    let boot = u64::from(crc32(&system::BOOT));
    // One of another boot has come from a saved ruleset.
    if !counters.is_empty() && counters.get(ORIGIN).is_none_or(|&[_, own]| own != boot) {
        counters.extend(nftables.handle(table)?.map(|own| (ORIGIN.to_owned(), [own, boot])));
    }
    Ok(counters)
}

pub(super) struct CounterReader {
    nftables: Nftables,
    last: Counters,
    /// By mark, the MTU that its counters were last read by.
    mtus: HashMap<u32, u64>,
    /// By mark, the bytes that a link sent and received while the counts were being carried to another table.
    pub missed: HashMap<u32, [u64; 2]>,
    /// The packets forwarded out of the links, and those that were refused for their source.
    pub sent: u64,
    pub refused: u64,
}

impl CounterReader {
    pub fn open(layout: &Layout) -> io::Result<Self> {
        let nftables = Nftables::open()?;
        let mut last = counters_of(&nftables, TABLE)?;
        // A crash may have left only the stand-in.
        if last.is_empty() {
            last = counters_of(&nftables, STAND_IN_TABLE)?;
        }
        let mtus = layout.exits.iter().map(|exit| (exit.mark, exit.mtu)).collect();
        Ok(Self { nftables, last, mtus, missed: HashMap::default(), sent: 0, refused: 0 })
    }

    pub fn odometer(&self, mark: u32) -> Option<Odometer> {
        let name = format!("{} {} {mark}", *system::BOOT, self.last.get(ORIGIN)?[0]);
        let [sent, received] = counters::bytes(&self.last, mark, *self.mtus.get(&mark)?);
        Some(Odometer { name, bytes: sent + received })
    }

    /// What has been counted since the last call.
    pub fn read(&mut self, layout: &Layout, has_flowtable: bool) -> io::Result<Reading> {
        let now = counters_of(&self.nftables, TABLE)?;
        let before = std::mem::replace(&mut self.last, now);
        // The counters of a table that has not taken over from the last may have come from a file.
        if before.get(ORIGIN) != self.last.get(ORIGIN) {
            return Ok(Reading { has_forwarded: true, has_flowtable, ..Reading::default() });
        }
        // One that has gone back was reset: what it has is no news.
        let since = |new: [u64; 2], old: [u64; 2]| [0, 1].map(|at| new[at].saturating_sub(old[at]));
        let value = |of: &Counters, name: &str| of.get(name).copied().unwrap_or_default();
        let more = |name: &str| since(value(&self.last, name), value(&before, name));
        let mut packets = [0; 2];
        let links = layout.exits.iter().map(|exit| {
            // An interface that has gone keeps its last.
            let mtu = self.mtus.entry(exit.mark).or_insert(exit.mtu);
            *mtu = if exit.index.is_some() { exit.mtu } else { *mtu };
            let bytes_in = |own| counters::bytes(own, exit.mark, *mtu);
            let carried = since(bytes_in(&self.last), bytes_in(&before));
            let mut bytes = self.missed.remove(&exit.mark).unwrap_or_default();
            for (way, name) in counters::of_packets(exit.mark).iter().enumerate() {
                packets[way] += more(name)[0];
                bytes[way] += carried[way];
            }
            (exit.link, Counted { bytes, allowed: more(&counters::of_allowance(exit.mark))[0] })
        });
        let links = links.collect();
        let [own_sent, own_received] = OWN.map(more);
        let [refused, _] = more(WRONG_SOURCE);
        let forwarded = since(packets, [own_sent[0], own_received[0]]);
        self.sent += forwarded[0];
        self.refused += refused;
        let has_forwarded = forwarded != [0; 2] || refused > 0;
        let own_bytes = own_sent[1] + own_received[1];
        Ok(Reading { links, has_forwarded, own_bytes, has_flowtable, is_last: false })
    }
}
