//! What each link has carried, from the table's counters.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::HashMap;
use sapor_core::config::LinkId;
use sapor_core::controller::Odometer;
use sapor_core::engine::{Class, Direction, Worker, count_admitted, count_bytes};

use super::bypassed::Bypassed;
use super::layout::{self, Layout};
use super::shared::{Carried, Shared, Tally};
use super::table::{self, Table};
use crate::host::nftables::Nftables;
use crate::host::{Host, system};
use crate::io::kernel::allowance;
use crate::io::kernel::counters::{self, Counters, ORIGIN, OWN};
use crate::io::kernel::ruleset::WRONG_SOURCE;
use crate::io::kernel::script::TABLE;

/// More than its probes carry between two ticks.
const OWN_TRICKLE: u64 = 1000;

pub(super) struct Meter {
    pub engine: Worker,
    nftables: Nftables,
    boot: String,
    /// The table that was last read, the one that its counts began in, and its counters.
    handle: Option<u64>,
    origin: Option<u64>,
    last: Counters,
    /// By mark, the MTU that its counters were last read by.
    mtus: HashMap<u32, u64>,
    pub read_at: Duration,
    /// The latest that conntrack has shown.
    tally: Tally,
    /// For each link and direction, while there is a flowtable.
    bypassed: HashMap<LinkId, [Bypassed; 2]>,
    /// The packets forwarded out of the links, and those that were refused for their source.
    pub sent: u64,
    pub refused: u64,
}

impl Meter {
    pub fn new(engine: Worker, layout: Layout<'_>, host: &Host) -> io::Result<Self> {
        let nftables = Nftables::open()?;
        let last = table::counters(&nftables)?;
        Ok(Self {
            engine,
            boot: system::boot(),
            handle: None,
            origin: last.get(ORIGIN).map(|&[own, _]| own),
            last,
            nftables,
            mtus: layout.links().map(|(_, link, mark)| (mark, layout::mtu(link, host))).collect(),
            read_at: Duration::ZERO,
            tally: Tally::default(),
            bypassed: HashMap::default(),
            sent: 0,
            refused: 0,
        })
    }

    pub fn odometer(&self, mark: u32) -> Option<Odometer> {
        let name = format!("{} {} {mark}", self.boot, self.origin?);
        let [sent, received] = counters::bytes(&self.last, mark, *self.mtus.get(&mark)?);
        Some(Odometer { name, bytes: sent + received })
    }

    /// Tells the engine what has been counted since the last call, and gives whether connections may have been busy.
    pub fn read(
        &mut self,
        layout: Layout<'_>,
        host: &Host,
        shared: &Shared,
        table: &mut Table,
    ) -> io::Result<bool> {
        let has_flowtable = table.company().has_flowtable;
        let is_same = std::mem::replace(&mut self.handle, table.handle) == table.handle;
        let now = match is_same {
            true => self.nftables.counters(TABLE)?,
            false => table::counters(&self.nftables)?,
        };
        let origin = now.get(ORIGIN).map(|&[own, _]| own);
        // The counters of a table that has not taken over from the last may have come from a file.
        if !is_same && std::mem::replace(&mut self.origin, origin) != origin {
            self.last = now;
            return Ok(true);
        }
        for (mark, bytes) in table.missed.drain(..) {
            for (id, ..) in layout.links().filter(|&(.., own)| own == mark) {
                count_bytes(&mut self.engine, id, Direction::Sent, Class::Untracked, bytes[0]);
                count_bytes(&mut self.engine, id, Direction::Received, Class::Untracked, bytes[1]);
            }
        }
        let before = std::mem::replace(&mut self.last, now);
        let more = |name: &str| {
            let [now, before] =
                [&self.last, &before].map(|own| own.get(name).copied().unwrap_or_default());
            // One that has gone back was reset: what it has is no news.
            [0, 1].map(|at| now[at].saturating_sub(before[at]))
        };
        let elapsed = shared.clock.now() - self.read_at;
        self.read_at += elapsed;
        let is_tallied = shared.tally.lock().take().map(|tally| self.tally = tally).is_some();
        self.bypassed.retain(|_, _| has_flowtable);
        let mut packets = [0; 2];
        for (id, link, mark) in layout.links() {
            // An interface that has gone keeps its last.
            let mtu = self.mtus.entry(mark).or_insert(layout::mtu(link, host));
            *mtu = host.named(&link.interface).map_or(*mtu, |own| own.mtu as u64);
            let [now, before] = [&self.last, &before].map(|own| counters::bytes(own, mark, *mtu));
            let carried = self.tally.links[id.index()];
            for way in [Direction::Sent, Direction::Received] {
                let at = way as usize;
                packets[at] += more(&counters::of_packets(mark)[at])[0];
                let mut bytes = now[at].saturating_sub(before[at]);
                if has_flowtable {
                    let bypassed = &mut self.bypassed.entry(id).or_default()[at];
                    bytes = bypassed.add_to(bytes, elapsed);
                    if is_tallied {
                        bypassed.compare(carried[at].all, self.tally.span);
                    }
                }
                count(&mut self.engine, id, way, bytes, carried[at]);
            }
            let [allowed, _] = more(&allowance::counter(mark));
            count_admitted(&mut self.engine, id, allowed);
            shared.unseen[id.index()].fetch_add(allowed as u32, Relaxed);
        }
        let own = OWN.map(more);
        let [refused, _] = more(WRONG_SOURCE);
        let forwarded = [0, 1].map(|at| packets[at].saturating_sub(own[at][0]));
        self.sent += forwarded[0];
        self.refused += refused;
        Ok(has_flowtable
            || forwarded != [0; 2]
            || refused > 0
            || own[0][1] + own[1][1] > OWN_TRICKLE)
    }
}

/// The counters cannot tell young flows from settled ones, so their bytes are parted as conntrack last showed
/// them. While that showed none, no token stands for them.
fn count(
    engine: &mut Worker,
    link: LinkId,
    way: Direction,
    bytes: u64,
    Carried { young: of_young, sampled: of_all, .. }: Carried,
) {
    let young = (u128::from(bytes) * u128::from(of_young) / u128::from(of_all.max(1))) as u64;
    count_bytes(engine, link, way, Class::Young, young);
    count_bytes(
        engine,
        link,
        way,
        if of_all == 0 { Class::Untracked } else { Class::Settled },
        bytes - young,
    );
}
