//! What has been learned of the rules' domains: each one's addresses, and the other names that it is an alias of.
//!
//! Every domain has room of its own, so no flood of names takes another's. The kernel's table has a copy, which
//! outlasts the process.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ahash::{HashMap, HashSet};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::config::{Config, DomainId};
use crate::wire::dns::{self, Data, Record};

/// The room of all domains together, and the most that one has.
const ROOM: usize = 1 << 16;
const MOST_OF_ONE: usize = 1 << 12;
/// Programs go on using an address past its TTL. It is kept for so long after that, and after its last connection.
const GRACE: Duration = Duration::from_secs(3600);
/// Caches keep nothing for longer (RFC 8767).
const LONGEST_TTL: u32 = 7 * 86_400;
/// The kernel keeps no times, so what only it has is kept for so long.
const RESTORED_FOR: Duration = Duration::from_secs(86_400);
/// A connection's address is noted as used this often.
const NOTED_EVERY: Duration = Duration::from_secs(10);
const LONGEST_CHAIN: usize = 32;

/// One thing that belongs to a domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Learned {
    Address(IpAddr),
    /// A name's [digest](dns::digest). A client that has an alias in its cache asks only for that.
    Alias(u128),
}

/// One of those, with its domain.
pub type Element = (DomainId, Learned);
/// The same, with how long it is to be kept.
pub type Lesson = (DomainId, Learned, Duration);

#[derive(Default)]
struct Times {
    used_at: Duration,
    forgotten_at: Duration,
    /// The longest that one use has had it kept, in whole [`GRACE`]s, so that it seldom grows.
    span: Duration,
}

#[derive(Default)]
struct Room {
    times: HashMap<Learned, Times>,
    by_use: BTreeSet<(Duration, Learned)>,
}

#[derive(Default)]
pub struct Domains {
    ids: HashMap<String, DomainId>,
    rooms: HashMap<DomainId, Room>,
    holders: HashMap<Learned, Vec<DomainId>>,
    /// What has come or gone since the kernel was last told.
    pub changes: HashSet<Element>,
    /// It grows whenever one comes or goes, or its span grows.
    pub edition: u64,
}

impl Domains {
    /// Keeps what is known of the domains that a configuration has.
    pub fn configure(&mut self, config: &Config) {
        self.ids = config.domains().map(|own| (own.name.clone(), own.id)).collect();
        let kept: HashSet<DomainId> = self.ids.values().copied().collect();
        self.forget_if(|id, _| !kept.contains(&id));
        self.rooms.retain(|id, _| kept.contains(id));
        kept.iter().for_each(|&id| _ = self.rooms.entry(id).or_default());
        kept.iter().for_each(|&id| self.make_room(id, 0));
    }

    /// The domains of an address or an alias.
    pub fn of(&self, learned: Learned) -> &[DomainId] {
        self.holders.get(&learned).map_or(&[], Vec::as_slice)
    }

    /// The domains that a name is, or is below, or is an alias of.
    pub fn of_name<'a>(&'a self, name: &'a str) -> impl Iterator<Item = DomainId> {
        let above = std::iter::successors(Some(name), |own| Some(own.split_once('.')?.1));
        above
            .filter_map(|own| self.ids.get(own))
            .chain(self.of(Learned::Alias(dns::digest(name))))
            .copied()
    }

    /// The domains that an address has been learned for, or would be by an answer for a name.
    pub fn of_destination(&self, address: IpAddr, name: Option<&str>) -> Vec<DomainId> {
        let named = name.into_iter().flat_map(|name| self.of_name(name));
        named.chain(self.of(Learned::Address(address)).iter().copied()).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = Element> {
        self.holders.iter().flat_map(|(&learned, ids)| ids.iter().map(move |&id| (id, learned)))
    }

    /// What an answer teaches. Only the records count that are of the name which was asked for, or of its aliases.
    pub(super) fn lessons(&self, asked: &str, records: &[Record]) -> Vec<Lesson> {
        let mut by_name = records.iter().into_group_map_by(|record| &*record.name);
        let mut names = vec![(asked, Vec::new())];
        let mut lessons = Vec::new();
        for _ in 0..LONGEST_CHAIN {
            let Some((name, mut ids)) = names.pop() else { break };
            ids = ids.into_iter().chain(self.of_name(name)).sorted().dedup().collect();
            for Record { ttl, data, .. } in by_name.remove(name).unwrap_or_default() {
                let learned = match data {
                    // A resolver that blocks a name gives these.
                    Data::Address(own) if own.is_unspecified() || own.is_loopback() => continue,
                    Data::Address(address) => Learned::Address(*address),
                    Data::Alias(next) => {
                        names.push((next, ids.clone()));
                        Learned::Alias(dns::digest(next))
                    }
                };
                let ttl = Duration::from_secs(LONGEST_TTL.min(*ttl).into());
                lessons.extend(ids.iter().map(|&id| (id, learned, ttl + GRACE)));
            }
        }
        lessons
    }

    pub fn learn(&mut self, (id, learned, time): Lesson, now: Duration) {
        if !self.of(learned).contains(&id) {
            self.changes.insert((id, learned));
            if !self.rooms.contains_key(&id) {
                return;
            }
            self.make_room(id, 1);
            self.holders.entry(learned).or_default().push(id);
        }
        let room = self.rooms.entry(id).or_default();
        let Times { used_at, forgotten_at, span } = room.times.entry(learned).or_default();
        room.by_use.remove(&(*used_at, learned));
        room.by_use.insert((now, learned));
        (*used_at, *forgotten_at) = (now, (now + time).max(*forgotten_at));
        if time > *span {
            *span = Duration::from_secs(time.as_secs().next_multiple_of(GRACE.as_secs()));
            self.edition += 1;
        }
    }

    /// All that is known, the least lately used first, as another process would learn it. While this one goes on, any may
    /// yet be used at its last moment, so each has its whole span.
    pub fn to_save(&self, stopped_at: Option<Duration>) -> Vec<Lesson> {
        let time = move |own: &Times| {
            stopped_at.map_or(own.span, |at| own.forgotten_at.saturating_sub(at))
        };
        let rooms = self.rooms.iter().flat_map(|(&id, room)| {
            room.by_use.iter().map(move |&(_, own)| (id, own, time(&room.times[&own])))
        });
        rooms.collect()
    }

    /// Takes in what the kernel has kept.
    pub fn restore(&mut self, mut elements: Vec<Element>, now: Duration) {
        elements.retain(|(id, learned)| !self.of(*learned).contains(id));
        elements.into_iter().for_each(|(id, learned)| self.learn((id, learned, RESTORED_FOR), now));
    }

    /// Notes that there is a connection to an address.
    pub(super) fn note_use(&mut self, address: IpAddr, now: Duration) {
        let learned = Learned::Address(address);
        for at in 0..self.of(learned).len() {
            let id = self.of(learned)[at];
            if self.rooms[&id].times[&learned].used_at + NOTED_EVERY <= now {
                self.learn((id, learned, GRACE), now);
            }
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.forget_if(|_, until| until <= now);
    }

    /// Forgets what a domain has used least lately, until it has room for so many more.
    fn make_room(&mut self, id: DomainId, more: usize) {
        let most = MOST_OF_ONE.min(ROOM / self.rooms.len());
        while let by_use = &self.rooms[&id].by_use
            && let Some(&(_, oldest)) = by_use.first().filter(|_| by_use.len() + more > most)
        {
            self.forget(id, oldest);
        }
    }

    fn forget_if(&mut self, is_over: impl Fn(DomainId, Duration) -> bool) {
        let over =
            self.all().filter(|(id, own)| is_over(*id, self.rooms[id].times[own].forgotten_at));
        over.collect_vec().into_iter().for_each(|(id, learned)| self.forget(id, learned));
    }

    fn forget(&mut self, id: DomainId, learned: Learned) {
        let room = self.rooms.entry(id).or_default();
        room.times.remove(&learned).map(|own| room.by_use.remove(&(own.used_at, learned)));
        let ids = self.holders.entry(learned).or_default();
        ids.retain(|&own| own != id);
        if ids.is_empty() {
            self.holders.remove(&learned);
        }
        self.changes.insert((id, learned));
        self.edition += 1;
    }
}
