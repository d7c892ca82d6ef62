//! What each link has carried, from the table's counters.

use std::io;

use ahash::HashMap;

use super::layout::{self, Layout};
use super::shared::Mix;
use crate::config::LinkId;
use crate::controller::Odometer;
use crate::engine::Worker;
use crate::engine::live::{Class, Direction, count_bytes};
use crate::host::nftables::Nftables;
use crate::host::{Host, system};
use crate::io::kernel::counters::Reading;
use crate::io::kernel::ruleset::WRONG_SOURCE;
use crate::io::kernel::script::TABLE;

/// More than its probes carry between two ticks.
const OWN_TRICKLE: u64 = 1000;

pub(super) struct Meter {
    pub engine: Worker,
    nftables: Nftables,
    boot: String,
    /// The table that was last read, and its counters.
    handle: Option<u64>,
    last: HashMap<String, [u64; 2]>,
    /// By mark, the bytes for the host that were counted before the total that they are part of.
    early: HashMap<u32, u64>,
    /// By mark, the MTU that its counters were last read by.
    mtus: HashMap<u32, u64>,
    /// The packets forwarded out of the links, and those that were refused for their source.
    pub sent: u64,
    pub refused: u64,
}

impl Meter {
    pub fn new(engine: Worker, layout: Layout<'_>, host: &Host) -> io::Result<Self> {
        let nftables = Nftables::open()?;
        Ok(Self {
            engine,
            boot: system::boot(),
            handle: nftables.handle(TABLE)?,
            last: nftables.counters(TABLE)?,
            nftables,
            early: HashMap::default(),
            mtus: layout.links().map(|(_, link, mark)| (mark, layout::mtu(link, host))).collect(),
            sent: 0,
            refused: 0,
        })
    }

    pub fn odometer(&self, mark: u32) -> Option<Odometer> {
        let name = format!("{} {} {mark}", self.boot, self.handle?);
        Some(Odometer { name, bytes: Reading::new(&self.last, mark).total(*self.mtus.get(&mark)?) })
    }

    /// Tells the engine what has been counted since the last call, and gives whether connections have been busy.
    pub fn read(
        &mut self,
        layout: Layout<'_>,
        host: &Host,
        mixes: &[Mix],
        handle: Option<u64>,
    ) -> io::Result<bool> {
        let now = self.nftables.counters(TABLE)?;
        // Another table's counters may have come from a file.
        if std::mem::replace(&mut self.handle, handle) != handle {
            self.last = now;
            return Ok(true);
        }
        let refused =
            [&now, &self.last].map(|counters| counters.get(WRONG_SOURCE).map_or(0, |own| own[0]));
        self.refused += refused[0].saturating_sub(refused[1]);
        let mut any = refused[0] > refused[1];
        for (id, link, mark) in layout.links() {
            // An interface that has gone keeps its last.
            let mtu = self.mtus.entry(mark).or_insert(layout::mtu(link, host));
            *mtu = host.named(&link.interface).map_or(*mtu, |own| own.mtu as u64);
            let [now, before] = [&now, &self.last].map(|counters| Reading::new(counters, mark));
            // One that has gone back was reset: what it has is no news.
            let [forwarded, own_sent, received, own_received] =
                [0, 1, 2, 3].map(|at| now.bytes[at].saturating_sub(before.bytes[at]));
            let headers =
                [0, 1].map(|way| now.headers(*mtu)[way].saturating_sub(before.headers(*mtu)[way]));
            let early = self.early.entry(mark).or_default();
            let owed = *early + own_received;
            let own_received = owed.min(received);
            *early = owed - own_received;
            let [sent_mix, received_mix] = mixes.get(id.index()).copied().unwrap_or_default();
            self.count(id, Direction::Sent, forwarded + headers[0], own_sent, sent_mix);
            self.count(
                id,
                Direction::Received,
                received - own_received + headers[1],
                own_received,
                received_mix,
            );
            self.sent += now.forwarded_packets.saturating_sub(before.forwarded_packets);
            any |=
                forwarded > 0 || received > own_received || own_sent + own_received > OWN_TRICKLE;
        }
        self.last = now;
        Ok(any)
    }

    /// The counters cannot tell young flows from settled ones, so their bytes are parted as conntrack last showed
    /// them. While that showed none, no token stands for the host's own.
    fn count(
        &mut self,
        link: LinkId,
        way: Direction,
        forwarded: u64,
        own: u64,
        [of_young, of_all]: [u64; 2],
    ) {
        let untracked = if of_all == 0 { own } else { 0 };
        let of_flows = forwarded + own - untracked;
        let young =
            (u128::from(of_flows) * u128::from(of_young) / u128::from(of_all.max(1))) as u64;
        for (class, bytes) in [
            (Class::Young, young),
            (Class::Settled, of_flows - young),
            (Class::Untracked, untracked),
        ] {
            count_bytes(&mut self.engine, link, way, class, bytes);
        }
    }
}
