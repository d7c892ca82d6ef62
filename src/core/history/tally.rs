//! The uses of a part of a day. Each link's own *count* is the truth, and the data plane's *claims* say how to share it.

use std::collections::BTreeMap;

use ahash::HashMap;
use chrono::NaiveDate;

use super::directory::Identity;
use super::merging::sum;
use super::records::{Recorded, Use};
use super::roster::Roster;
use crate::accounts::Reason;

struct Share {
    counted: [u64; 2],
    /// More of the count, whose direction is not known.
    undirected: u64,
    claimed: [u64; 2],
    claims: HashMap<(Option<Identity>, Reason), [u64; 2]>,
    /// That of the bytes which no one claims.
    usual: Reason,
}

pub(super) struct Tally {
    pub day: NaiveDate,
    links: BTreeMap<String, Share>,
}

impl Tally {
    pub fn new(day: NaiveDate) -> Self {
        Self { day, links: BTreeMap::new() }
    }

    fn share(&mut self, link: &str, usual: Reason) -> &mut Share {
        let new = || Share {
            counted: [0; 2],
            undirected: 0,
            claimed: [0; 2],
            claims: HashMap::default(),
            usual,
        };
        self.links.entry(link.to_owned()).or_insert_with(new)
    }

    pub fn count(&mut self, link: &str, usual: Reason, bytes: [u64; 2]) {
        let share = self.share(link, usual);
        share.counted = sum(share.counted, bytes);
    }

    pub fn count_undirected(&mut self, link: &str, usual: Reason, bytes: u64) {
        self.share(link, usual).undirected += bytes;
    }

    /// Gives directions to some of those. The rest are taken to have been received, as most bytes are.
    pub fn direct(&mut self, link: &str, bytes: [u64; 2]) {
        let Some(share) = self.links.get_mut(link) else { return };
        for (counted, bytes) in share.counted.iter_mut().zip(bytes) {
            let moved = bytes.min(share.undirected);
            share.undirected -= moved;
            *counted += moved;
        }
    }

    /// What has been counted, and not claimed.
    pub fn unclaimed(&self, link: &str) -> [u64; 2] {
        let of =
            |share: &Share| [0, 1].map(|way| share.counted[way].saturating_sub(share.claimed[way]));
        self.links.get(link).map_or([0; 2], of)
    }

    pub fn claim(&mut self, link: &str, source: Option<Identity>, reason: Reason, bytes: [u64; 2]) {
        if let Some(share) = self.links.get_mut(link).filter(|_| bytes != [0; 2]) {
            share.claimed = sum(share.claimed, bytes);
            let claim = share.claims.entry((source, reason)).or_default();
            *claim = sum(*claim, bytes);
        }
    }

    /// Passes on the claims of sources that are no more.
    pub fn inherit(&mut self, heirs: &HashMap<Identity, Option<Identity>>) {
        for share in self.links.values_mut().filter(|_| !heirs.is_empty()) {
            for ((mut source, reason), bytes) in std::mem::take(&mut share.claims) {
                while let Some(&heir) = source.and_then(|source| heirs.get(&source)) {
                    source = heir;
                }
                let claim = share.claims.entry((source, reason)).or_default();
                *claim = sum(*claim, bytes);
            }
        }
    }

    /// Uses that add up to the counts. Claims that exceed those all shrink alike.
    pub fn settle(&self, roster: &Roster) -> Recorded {
        let mut totals = HashMap::<Identity, u64>::default();
        for (&(source, _), [sent, received]) in self.links.values().flat_map(|share| &share.claims)
        {
            source.inspect(|&source| *totals.entry(source).or_default() += sent + received);
        }
        let devices = roster.devices(totals);
        let ids: HashMap<_, _> =
            devices.iter().map(|(identity, device)| (*identity, &device.id)).collect();
        let mut uses = Vec::new();
        for (link, Share { counted, undirected, claimed, claims, usual }) in &self.links {
            let mut shares = BTreeMap::<(Option<&String>, Reason), [u64; 2]>::new();
            let mut rest = sum(*counted, [0, *undirected]);
            for (&(source, reason), bytes) in claims {
                let share = shares
                    .entry((source.and_then(|own| ids.get(&own).copied()), reason))
                    .or_default();
                for way in [0, 1] {
                    let whole = claimed[way].max(counted[way]).max(1);
                    let part = (u128::from(bytes[way]) * u128::from(counted[way])
                        / u128::from(whole)) as u64;
                    share[way] += part;
                    rest[way] = rest[way].saturating_sub(part);
                }
            }
            let share = shares.entry((None, *usual)).or_default();
            *share = sum(*share, rest);
            uses.extend(shares.into_iter().filter(|(_, bytes)| *bytes != [0; 2]).map(
                |((device, reason), bytes)| Use {
                    day: self.day,
                    link: link.clone(),
                    device: device.cloned(),
                    reason,
                    bytes,
                },
            ));
        }
        Recorded {
            uses,
            devices: devices.into_iter().map(|(_, device)| device).collect(),
            ..Recorded::default()
        }
    }
}
