//! Whose bytes have crossed a link, and why.
//!
//! Each thread that learns of bytes adds them to [`Accounts`] of its own, with no lock and no allocation, and flushes those
//! into one bounded [`Journal`] now and then. An account that must make room for another is written there early. Only when
//! the journal is crowded too does it lose its address, and it is always the lightest of its row that must.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::RandomState;
use crossbeam::queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use strum::{Display, VariantArray};

use crate::config::LinkId;
use crate::wire::Family;

/// The accounts with an address that one thread keeps, and how many of them share a row.
const SLOTS: usize = 1 << 14;
const ROW: usize = 4;
/// The records that may wait. Half of this room is for flushes alone.
const RECORDS: usize = 1 << 15;
/// An account's weight halves in so many flushes.
const HALF_LIFE: u32 = 64;
/// The low bits of an account's last word tell apart those that have no address.
const TAG_BITS: u32 = 10;

/// Why bytes took their link. The history's store numbers these in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[derive(Default, Display, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Reason {
    /// It is a default link of their route.
    #[default]
    Default,
    /// An earlier link was full.
    Overflow,
    /// An earlier link was down, draining, spent or poor.
    Outage,
    /// A rule put them there.
    Rule,
    /// They are the router's own, as probes are.
    Router,
}

/// Some IP bytes that have crossed a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spent {
    pub link: LinkId,
    /// The end that is inside. There is none for the router's own, or if it is not known.
    pub address: Option<IpAddr>,
    pub reason: Reason,
    /// Sent and received.
    pub bytes: [u64; 2],
}

/// One direction of one address's bytes on a link, for a reason. The last word has, from its lowest bit: whether they
/// are received (1 bit), the reason (3), the link (6), and one more than the family, or zero without an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account(pub [u64; 3]);

impl Account {
    #[inline]
    pub fn new(link: LinkId, is_received: bool, reason: Reason) -> Self {
        Self([0, 0, u64::from(is_received) | (reason as u64) << 1 | (link.index() as u64) << 4])
    }

    /// This account, which has no address yet, of one.
    #[inline]
    pub fn of(self, family: Family, address: u128) -> Self {
        Self([address as u64, (address >> 64) as u64, self.0[2] | (family as u64 + 1) << TAG_BITS])
    }

    fn unaddressed(self) -> Self {
        Self([0, 0, self.0[2] % (1 << TAG_BITS)])
    }

    fn spent(self, bytes: u64) -> Spent {
        let [low, high, tag] = self.0;
        let family = (tag >> TAG_BITS).checked_sub(1).map(|at| Family::BOTH[at as usize]);
        Spent {
            link: LinkId::new((tag >> 4 & 63) as u8),
            address: family.map(|own| own.join(u128::from(low) | u128::from(high) << 64)),
            reason: Reason::VARIANTS[(tag >> 1 & 7) as usize],
            bytes: if tag & 1 == 0 { [bytes, 0] } else { [0, bytes] },
        }
    }
}

/// What all threads have flushed, until it is taken.
#[derive(Clone)]
pub struct Journal {
    records: Arc<ArrayQueue<(Account, u64)>>,
    hasher: RandomState,
}

impl Journal {
    /// Keep the hasher's keys secret from whoever sends the packets.
    pub fn new(hasher: RandomState) -> Self {
        Self { records: Arc::new(ArrayQueue::new(RECORDS)), hasher }
    }

    /// For one more thread.
    pub fn accounts(&self) -> Accounts {
        let slots = vec![Slot::default(); SLOTS + (1 << TAG_BITS)].into_boxed_slice();
        let due = Vec::with_capacity(slots.len());
        Accounts { journal: self.clone(), slots, due, flushes: 0 }
    }

    /// An account may come more than once.
    pub fn take(&self) -> Vec<Spent> {
        let records = (0..self.records.len()).map_while(|_| self.records.pop());
        records.map(|(account, bytes)| account.spent(bytes)).collect()
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    account: Account,
    /// Since it was last flushed.
    bytes: u64,
    /// Its weight at that time, and the number of that flush.
    weight: u32,
    flushed: u32,
}

impl Slot {
    /// Its bytes, of which the older count for less.
    fn weight(&self, flushes: u32) -> u64 {
        let halvings = (flushes / HALF_LIFE).wrapping_sub(self.flushed / HALF_LIFE);
        self.bytes + u64::from(self.weight.checked_shr(halvings).unwrap_or(0))
    }
}

/// One thread's. Dropping them flushes them.
pub struct Accounts {
    journal: Journal,
    /// The rows, and then a slot for each account that has no address.
    slots: Box<[Slot]>,
    /// The slots that have bytes, in the order in which they came to.
    due: Vec<u16>,
    flushes: u32,
}

impl Accounts {
    #[inline]
    pub fn add(&mut self, account: Account, bytes: u64) {
        if bytes == 0 {
            return;
        }
        let [low, high, tag] = account.0;
        if tag >> TAG_BITS == 0 {
            return self.add_unaddressed(account, bytes);
        }
        let first = self.journal.hasher.hash_one((low, high, tag)) as usize % (SLOTS / ROW) * ROW;
        match self.slots[first..first + ROW].iter().position(|slot| slot.account == account) {
            Some(at) => self.add_at(first + at, bytes),
            None => self.open(first, account, bytes),
        }
    }

    #[inline]
    fn add_at(&mut self, at: usize, bytes: u64) {
        if self.slots[at].bytes == 0 {
            self.due.push(at as u16);
        }
        self.slots[at].bytes += bytes;
    }

    fn add_unaddressed(&mut self, account: Account, bytes: u64) {
        let at = SLOTS + account.0[2] as usize;
        self.slots[at].account = account;
        self.add_at(at, bytes);
    }

    /// Gives an account the slot of the lightest in its row.
    #[inline(never)]
    fn open(&mut self, first: usize, account: Account, bytes: u64) {
        let weight = |&at: &usize| self.slots[at].weight(self.flushes);
        let at = (first..first + ROW).min_by_key(weight).unwrap_or(first);
        let old =
            std::mem::replace(&mut self.slots[at], Slot { account, bytes, ..Slot::default() });
        let records = &self.journal.records;
        if old.bytes == 0 {
            self.due.push(at as u16);
        } else if records.len() >= RECORDS / 2 || records.push((old.account, old.bytes)).is_err() {
            self.add_unaddressed(old.account.unaddressed(), old.bytes);
        }
    }

    /// Writes to the journal what has been added. Whatever finds no room there comes first the next time.
    pub fn flush(&mut self) {
        let Self { journal, slots, due, flushes } = self;
        *flushes = flushes.wrapping_add(1);
        let is_written = |&&at: &&u16| {
            let slot = &mut slots[usize::from(at)];
            let weight = slot.weight(*flushes).try_into().unwrap_or(u32::MAX);
            let written = journal.records.push((slot.account, slot.bytes));
            written.map(|()| *slot = Slot { bytes: 0, weight, flushed: *flushes, ..*slot }).is_ok()
        };
        let written = due.iter().take_while(is_written).count();
        due.drain(..written);
    }
}

impl Drop for Accounts {
    fn drop(&mut self) {
        self.flush();
    }
}
