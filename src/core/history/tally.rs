//! The uses of a part of a day. Each link's own *count* is the truth, and the data plane's *claims* say how to share it.

use ahash::HashMap;
use chrono::NaiveDate;

use super::directory::Identity;
use super::merging::add;
use super::records::{Recorded, Use};
use super::roster::{Roster, Successors};
use crate::accounts::Reason;

#[derive(Default)]
pub(super) struct LinkTally {
    pub counted: [u64; 2],
    /// More of the count, whose direction is not known. What stays here is taken to be received, as most bytes are.
    pub undirected: u64,
    claimed: [u64; 2],
    claims: HashMap<(Option<Identity>, Reason), [u64; 2]>,
    /// That of the bytes which no one claims.
    usual: Reason,
}

impl LinkTally {
    /// Gives directions to some of the bytes that have none.
    pub fn direct(&mut self, bytes: [u64; 2]) {
        for (counted, bytes) in self.counted.iter_mut().zip(bytes) {
            let moved = bytes.min(self.undirected);
            self.undirected -= moved;
            *counted += moved;
        }
    }

    pub fn unclaimed(&self, way: usize) -> u64 {
        self.counted[way].saturating_sub(self.claimed[way])
    }

    pub fn claim(&mut self, source: Option<Identity>, reason: Reason, bytes: [u64; 2]) {
        if bytes != [0; 2] {
            add(&mut self.claimed, bytes);
            add(self.claims.entry((source, reason)).or_default(), bytes);
        }
    }

    /// A claim's part of the count. Claims that exceed the count all shrink alike.
    fn grant(&self, way: usize, bytes: u64) -> u64 {
        let whole = self.claimed[way].max(self.counted[way]).max(1);
        (u128::from(bytes) * u128::from(self.counted[way]) / u128::from(whole)) as u64
    }
}

#[derive(Default)]
pub(super) struct Tally {
    pub day: NaiveDate,
    links: HashMap<String, LinkTally>,
}

impl Tally {
    pub fn new(day: NaiveDate) -> Self {
        Self { day, links: HashMap::default() }
    }

    pub fn link(&mut self, name: &str, usual: impl Fn() -> Reason) -> &mut LinkTally {
        let new = || LinkTally { usual: usual(), ..LinkTally::default() };
        self.links.entry(name.to_owned()).or_insert_with(new)
    }

    /// Passes on the claims of sources that are no more.
    pub fn reassign(&mut self, successors: &Successors) {
        for link in self.links.values_mut().filter(|_| !successors.is_empty()) {
            for ((mut source, reason), bytes) in std::mem::take(&mut link.claims) {
                while let Some(&next) = source.and_then(|source| successors.get(&source)) {
                    source = next;
                }
                add(link.claims.entry((source, reason)).or_default(), bytes);
            }
        }
    }

    /// Uses that add up to the counts.
    pub fn settle(&self, roster: &Roster) -> Recorded {
        let mut totals = HashMap::<Identity, u64>::default();
        for ((source, _), [sent, received]) in self.links.values().flat_map(|link| &link.claims) {
            source.inspect(|&source| *totals.entry(source).or_default() += sent + received);
        }
        let (listed, devices): (ahash::HashSet<_>, _) = roster.devices(&totals).into_iter().unzip();
        let mut recorded = Recorded { devices, ..Recorded::default() };
        for (name, link) in &self.links {
            let mut record = |source: Option<Identity>, reason, bytes| {
                let device = source.filter(|id| listed.contains(id)).map(|id| id.to_string());
                recorded.uses.push(Use {
                    day: self.day,
                    link: name.clone(),
                    device,
                    reason,
                    bytes,
                });
            };
            let mut rest = link.counted;
            for (&(source, reason), bytes) in &link.claims {
                let granted = [0, 1].map(|way| link.grant(way, bytes[way]));
                rest = [0, 1].map(|way| rest[way].saturating_sub(granted[way]));
                record(source, reason, granted);
            }
            add(&mut rest, [0, link.undirected]);
            record(None, link.usual, rest);
        }
        recorded.uses.retain(|used| used.bytes != [0; 2]);
        recorded.tidy();
        recorded
    }
}
