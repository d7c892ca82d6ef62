//! The sources that have been seen lately, in bounded room, and which of them are listed as devices.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use ahash::HashMap;
use itertools::Itertools;

use super::directory::{Directory, Identity};
use super::records::Device;

/// A day lists so many of its devices for their age, and so many more for their bytes.
pub const LISTED: usize = 256;
/// A source is a device once it has carried this, which a forged one seldom does.
const LEAST_BYTES: u64 = 10_000;
/// With so many sources, a new one must be heavy or a neighbour to join, and with twice as many none can.
const CROWD: usize = 4096;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(86_400);

/// Leaves the `kept` oldest and the `kept` heaviest of the others, and gives the rest. A flood of sources is younger
/// than the devices that were there before it, and lighter than any that matters.
pub fn take_unlisted<T>(all: &mut Vec<T>, kept: usize, rank: impl Fn(&T) -> (u64, u64)) -> Vec<T> {
    let (birth, bytes) = (|item: &T| rank(item).0, |item: &T| Reverse(rank(item).1));
    all.sort_by_key(birth);
    all.get_mut(kept..).unwrap_or_default().sort_by_key(bytes);
    all.split_off(all.len().min(2 * kept))
}

struct Source {
    /// Its place in the order of joining.
    birth: u64,
    bytes: u64,
    seen: Duration,
    address: IpAddr,
    name: Option<String>,
    is_asked_for: bool,
}

/// Sources that are no more, and the one that each has become, if any.
pub(super) type Successors = HashMap<Identity, Option<Identity>>;

#[derive(Default)]
pub(super) struct Roster {
    sources: HashMap<Identity, Source>,
    births: u64,
    directory: Directory,
}

impl Roster {
    /// Gives whose the bytes are, if there is room to know.
    pub fn add(&mut self, address: IpAddr, bytes: u64, seen: Duration) -> Option<Identity> {
        let identity = self.directory.identify(address);
        let is_likely = bytes >= LEAST_BYTES || matches!(identity, Identity::Ethernet(_));
        let room = if is_likely { 2 * CROWD } else { CROWD };
        if self.sources.len() >= room && !self.sources.contains_key(&identity) {
            return None;
        }
        self.births += 1;
        let birth = self.births;
        self.join(
            identity,
            Source { birth, bytes, seen, address, name: None, is_asked_for: false },
        );
        Some(identity)
    }

    fn join(&mut self, identity: Identity, new: Source) {
        let known = self.sources.entry(identity).or_insert(Source { bytes: 0, ..new });
        known.birth = known.birth.min(new.birth);
        known.bytes = known.bytes.saturating_add(new.bytes);
        known.seen = known.seen.max(new.seen);
        if new.address.is_ipv4() || known.address.is_ipv6() {
            known.address = new.address;
        }
    }

    /// Takes in a newer directory, and makes room.
    pub fn revise(&mut self, directory: Directory, now: Duration) -> Successors {
        let mut gone = Successors::default();
        let resolved = self.sources.extract_if(
            |&old, _| matches!(old, Identity::Ip(address) if directory.identify(address) != old),
        );
        for (old, source) in resolved.sorted_by_key(|(_, source)| (source.seen, source.birth)) {
            let new = directory.identify(source.address);
            self.join(new, source);
            gone.insert(old, Some(new));
        }
        let (idle, mut active): (Vec<_>, _) =
            self.sources.iter().partition(|(_, source)| now > source.seen + FORGOTTEN_AFTER);
        let crowd =
            take_unlisted(&mut active, CROWD / 4, |(_, source)| (source.birth, source.bytes));
        gone.extend(idle.into_iter().chain(crowd).map(|(&identity, _)| (identity, None)));
        self.sources.retain(|identity, _| !gone.contains_key(identity));
        for (&identity, source) in &mut self.sources {
            source.name = directory.name(identity).cloned().or(source.name.take());
        }
        self.directory = directory;
        gone
    }

    /// Devices whose Ethernet addresses are not known, each once.
    pub fn unresolved(&mut self) -> impl Iterator<Item = IpAddr> {
        self.sources.iter_mut().filter_map(|(identity, source)| {
            let is_due = matches!(identity, Identity::Ip(_)) && source.bytes >= LEAST_BYTES;
            (is_due && !std::mem::replace(&mut source.is_asked_for, true)).then_some(source.address)
        })
    }

    /// Those to list, of some sources with their bytes. The oldest comes first.
    pub fn devices(&self, bytes: &HashMap<Identity, u64>) -> Vec<(Identity, Device)> {
        let mut all = Vec::from_iter(&self.sources);
        all.retain(|(identity, source)| {
            source.bytes >= LEAST_BYTES && bytes.contains_key(identity)
        });
        take_unlisted(&mut all, LISTED, |(identity, source)| (source.birth, bytes[identity]));
        all.sort_by_key(|(_, source)| source.birth);
        let device = |(&identity, Source { address, name, .. }): (&Identity, &Source)| {
            (identity, Device { id: identity.to_string(), address: *address, name: name.clone() })
        };
        all.into_iter().map(device).collect()
    }
}
