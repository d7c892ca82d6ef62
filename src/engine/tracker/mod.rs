//! The flow tracker: a lock-free hash table of fixed capacity, shared by all workers.
//!
//! Each bucket is a chain of entries. Three rules make it safe without locks:
//!
//! 1. Workers add only at a chain's head, with one compare-and-swap against the head that they
//!    searched from. So of two workers adding one key, the second fails, searches again and finds it.
//! 2. Only the ticking thread unlinks, and only entries that are [`Phase::Gone`]. An unlinked entry
//!    keeps its chain pointer, so a worker standing on it still reaches the rest.
//! 3. An unlinked entry is reused only after a grace period (see `grace`).
//!
//! Unlinking leaves no tombstone, so the table is as fast after any churn as when new.

mod entry;
mod grace;
mod lists;
mod state;

use std::collections::TryReserveError;
use std::hash::{BuildHasher, Hasher};

use crossbeam::utils::CachePadded;

pub use entry::{Entry, Key, Meter};
pub use grace::Guard;
pub use lists::List;
pub use state::{Phase, State};

use crate::memory::{self, prefetch};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use grace::Grace;
use lists::Stack;

/// The position of an entry.
pub type Index = u32;
/// No entry. Position zero holds one that is gone, matches no real key and chains to itself, which spares
/// look-ups a branch.
pub const NONE: Index = 0;

/// The most keys looked up at once.
pub const BATCH: usize = 64;

/// With this many buckets a flow, a look-up in a full table reads 1.125 entries on average.
const BUCKETS_PER_FLOW: usize = 4;
pub const BYTES_PER_FLOW: usize =
    size_of::<Entry>() + size_of::<Meter>() + BUCKETS_PER_FLOW * size_of::<AtomicU32>();

/// The table.
pub struct Tracker {
    heads: Box<[AtomicU32]>,
    entries: Box<[Entry]>,
    meters: Box<[Meter]>,
    hasher: ahash::RandomState,
    grace: Grace,
    free: CachePadded<Stack>,
    /// Flows that took a token since the last tick.
    begun: CachePadded<Stack>,
}

/// An entry claimed for a key that is not in the table. Dropping it gives the entry back.
pub struct Vacancy<'a> {
    tracker: &'a Tracker,
    key: &'a Key,
    bucket: &'a AtomicU32,
    /// The head of the chain that was searched.
    head: Index,
    index: Index,
}

/// What a search for one key comes to.
pub enum Search<'a> {
    /// The flow is tracked.
    Found(Index),
    /// It is not, and there is room.
    Vacant(Vacancy<'a>),
    /// It is not, and there is no room.
    Full,
}

/// Unlinked entries that wait to be reused. Only the ticking thread has one.
pub struct Limbo {
    retired: List,
    /// Those whose grace period is running, and the workers' counts at its start.
    waiting: List,
    counts: Box<[u64]>,
}

impl Tracker {
    /// An empty table for `capacity` flows and so many workers.
    pub fn new(capacity: u32, workers: usize, seed: [u64; 4]) -> Result<Self, TryReserveError> {
        let flows = capacity as usize;
        let free_entry = |index: usize| {
            let entry = Entry::default();
            entry.next.store(if index < flows { index as Index + 1 } else { NONE }, Relaxed);
            entry
        };
        Ok(Self {
            heads: memory::table(flows * BUCKETS_PER_FLOW, |_| AtomicU32::new(NONE))?,
            entries: memory::table(flows + 1, free_entry)?,
            meters: memory::table(flows + 1, |_| Meter::default())?,
            hasher: ahash::RandomState::with_seeds(seed[0], seed[1], seed[2], seed[3]),
            grace: Grace::new(workers),
            free: CachePadded::new(Stack::starting_at(1)),
            begun: CachePadded::new(Stack::starting_at(NONE)),
        })
    }

    /// Every entry, in use or not, by index.
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// An entry.
    #[inline]
    pub fn entry(&self, index: Index) -> &Entry {
        &self.entries[index as usize]
    }

    /// An entry's meter.
    #[inline]
    pub fn meter(&self, index: Index) -> &Meter {
        &self.meters[index as usize]
    }

    /// The secretly seeded hash.
    pub fn hasher(&self) -> &ahash::RandomState {
        &self.hasher
    }

    /// Starts a worker's batch. Each worker number belongs to one thread, and has one guard at most.
    #[inline]
    pub fn enter(&self, worker: usize) -> Guard<'_> {
        self.grace.enter(worker)
    }

    /// The head of the chain that a key belongs in.
    #[inline]
    pub fn bucket(&self, Key(words): &Key) -> &AtomicU32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u128(u128::from(words[0]) | u128::from(words[1]) << 64);
        hasher.write_u128(u128::from(words[2]) | u128::from(words[3]) << 64);
        hasher.write_u64(words[4]);
        // Scales the hash to any length without a division.
        &self.heads[((u128::from(hasher.finish()) * self.heads.len() as u128) >> 64) as usize]
    }

    /// Looks up at most [`BATCH`] keys, giving each one's newest entry, or [`NONE`].
    ///
    /// Each pass over the batch prefetches what the next one reads, so the cache misses overlap.
    #[inline]
    pub fn find_batch(&self, _: &Guard<'_>, keys: &[Key], found: &mut [Index; BATCH]) {
        let mut buckets = [&self.heads[0]; BATCH];
        for (bucket, key) in buckets.iter_mut().zip(keys) {
            *bucket = self.bucket(key);
            prefetch(*bucket);
        }
        for (index, bucket) in found.iter_mut().zip(&buckets[..keys.len()]) {
            *index = bucket.load(Acquire);
            prefetch(self.entries.as_ptr().wrapping_add(*index as usize));
        }
        let mut searching: [u8; BATCH] = std::array::from_fn(|at| at as u8);
        let mut count = keys.len();
        while count > 0 {
            for turn in 0..std::mem::take(&mut count) {
                let at = usize::from(searching[turn % BATCH]) % BATCH;
                let entry = self.entry(found[at]);
                let (hit, next) = (entry.has_key(&keys[at]), entry.chain.load(Acquire));
                // Which keys hit is random, so this is written without a branch to mispredict.
                found[at] = std::hint::select_unpredictable(hit, found[at], next);
                prefetch(self.entries.as_ptr().wrapping_add(found[at] as usize));
                searching[count % BATCH] = at as u8;
                count += usize::from(!hit & (next != NONE));
            }
        }
    }

    /// The live entry for `key` in the chain from `index`. A key's newest entry comes first, and
    /// was added only when the others were gone.
    #[inline]
    fn find_from(&self, mut index: Index, key: &Key) -> Option<Index> {
        while index != NONE {
            let entry = self.entry(index);
            if entry.has_key(key) {
                return (entry.state().phase() != Phase::Gone).then_some(index);
            }
            index = entry.chain.load(Acquire);
        }
        None
    }

    /// Finds a flow, or claims an entry for it.
    #[inline]
    pub fn search<'a>(&'a self, _: &'a Guard<'_>, key: &'a Key) -> Search<'a> {
        let bucket = self.bucket(key);
        let head = bucket.load(Acquire);
        if let Some(index) = self.find_from(head, key) {
            return Search::Found(index);
        }
        match self.free.pop(&self.entries) {
            Some(index) => Search::Vacant(Vacancy { tracker: self, key, bucket, head, index }),
            None => self.find_from(bucket.load(Acquire), key).map_or(Search::Full, Search::Found),
        }
    }

    /// Hands a flow that has just taken a token, and so is on no list, to the ticking thread.
    #[inline]
    pub fn begin(&self, index: Index, now: u64) {
        let meter = self.meter(index);
        meter.began.store(now as u32, Relaxed);
        meter.measured.store(now as u32, Relaxed);
        self.entry(index).sent.store(0, Relaxed);
        self.begun.push(&self.entries, index);
    }

    /// The flows handed over since the last call.
    pub fn take_begun(&self) -> List {
        self.begun.take_all()
    }

    /// An empty limbo for this table.
    pub fn limbo(&self) -> Limbo {
        Limbo {
            retired: List::default(),
            waiting: List::default(),
            counts: vec![0; self.grace.workers()].into(),
        }
    }

    /// Unlinks an entry that is gone and on no list.
    pub fn retire(&self, limbo: &mut Limbo, index: Index) {
        let entry = self.entry(index);
        let after = entry.chain.load(Relaxed);
        let unlinked = self.bucket(&entry.key()).compare_exchange(index, after, AcqRel, Acquire);
        if let Err(head) = unlinked {
            // Workers change nothing but the head, so the rest of the chain is this thread's.
            let mut before = self.entry(head);
            while before.chain.load(Relaxed) != index {
                before = self.entry(before.chain.load(Relaxed));
            }
            before.chain.store(after, Release);
        }
        limbo.retired.push(&self.entries, index);
    }

    /// Frees the retired entries that no worker can still see. It does not wait for the others.
    pub fn reclaim(&self, limbo: &mut Limbo) {
        loop {
            if limbo.waiting.is_empty() {
                if limbo.retired.is_empty() {
                    return;
                }
                limbo.waiting = std::mem::take(&mut limbo.retired);
                self.grace.begin(&mut limbo.counts);
            }
            if !self.grace.is_over(&limbo.counts) {
                return;
            }
            self.free.push_all(&self.entries, std::mem::take(&mut limbo.waiting));
        }
    }
}

impl Vacancy<'_> {
    /// Adds the flow and gives its index, or `None` if another worker added it first.
    #[inline]
    pub fn fill(mut self, state: State) -> Option<Index> {
        let entry = self.tracker.entry(self.index);
        entry.fill(self.key, state);
        loop {
            entry.chain.store(self.head, Relaxed);
            match self.bucket.compare_exchange(self.head, self.index, AcqRel, Acquire) {
                Ok(_) => return Some(std::mem::replace(&mut self.index, NONE)),
                Err(head) => self.head = head,
            }
            if self.tracker.find_from(self.head, self.key).is_some() {
                entry.fill(self.key, State::GONE);
                return None;
            }
        }
    }
}

impl Drop for Vacancy<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.index != NONE {
            self.tracker.free.push(&self.tracker.entries, self.index);
        }
    }
}
