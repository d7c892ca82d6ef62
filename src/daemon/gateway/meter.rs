//! What each link has carried, from the table's counters.

use std::io;

use ahash::HashMap;

use super::layout::Layout;
use super::shared::Mix;
use crate::engine::Worker;
use crate::engine::live::{Class, Direction, count_bytes};
use crate::host::nftables::Nftables;
use crate::io::kernel::ruleset::{self, TABLE, WRONG_SOURCE};

pub(super) struct Meter {
    pub engine: Worker,
    nftables: Nftables,
    last: HashMap<String, [u64; 2]>,
    /// By mark, the bytes for the host that were counted before the total that they are part of.
    early: HashMap<u32, u64>,
    /// The packets forwarded out of the links, and those that were refused for their source.
    pub sent: u64,
    pub refused: u64,
}

impl Meter {
    pub fn new(engine: Worker) -> io::Result<Self> {
        let nftables = Nftables::open()?;
        let last = nftables.counters(TABLE)?;
        Ok(Self { engine, last, nftables, early: HashMap::default(), sent: 0, refused: 0 })
    }

    /// Tells the engine what has been counted since the last call, and gives whether any of it was
    /// forwarded. The counters cannot tell young flows from settled ones, so
    /// their bytes are parted as conntrack last showed them.
    pub fn read(&mut self, layout: Layout<'_>, mixes: &[Mix]) -> io::Result<bool> {
        let now = self.nftables.counters(TABLE)?;
        let more = |name: &str| {
            let [now, before] =
                [&now, &self.last].map(|counters| counters.get(name).copied().unwrap_or_default());
            // One that has gone back was reset, or restored from a file: what it has is no news.
            [0, 1].map(|at| now[at].saturating_sub(before[at]))
        };
        let mut any = false;
        for (link, _, mark) in layout.links() {
            let [[packets, forwarded], [_, own_sent], [_, received], [_, own_received]] =
                ruleset::counters(mark).map(|name| more(&name));
            let early = self.early.entry(mark).or_default();
            let owed = *early + own_received;
            let own_received = owed.min(received);
            *early = owed - own_received;
            let mix = mixes.get(link.index()).copied().unwrap_or_default();
            for (direction, of_flows, own) in [
                (Direction::Sent, forwarded, own_sent),
                (Direction::Received, received - own_received, own_received),
            ] {
                let [of_young, of_all] = mix[direction as usize].map(u128::from);
                let young = (u128::from(of_flows) * of_young / of_all.max(1)) as u64;
                count_bytes(&mut self.engine, link, direction, Class::Young, young);
                count_bytes(&mut self.engine, link, direction, Class::Settled, of_flows - young);
                count_bytes(&mut self.engine, link, direction, Class::Untracked, own);
            }
            self.sent += packets;
            any |= forwarded > 0 || received > own_received;
        }
        self.refused += more(WRONG_SOURCE)[0];
        self.last = now;
        Ok(any)
    }
}
