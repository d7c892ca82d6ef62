//! The flow tracker: a lock-free hash table of fixed capacity, shared by all workers.
//!
//! Each bucket is a chain of entries, whose steps are kept apart from them (see `tags`). Three rules make it safe without locks:
//!
//! 1. Workers add only at a chain's head, with one compare-and-swap against the head that they
//!    searched from. So of two workers adding one key, the second fails, searches again and finds it.
//! 2. Only the ticking thread unlinks, and only entries that are [`Phase::Gone`]. An unlinked entry
//!    keeps its step to the next, so a worker that has got to it still reaches the rest.
//! 3. An unlinked entry is reused only after a grace period (see `grace`).
//!
//! Unlinking leaves no tombstone, so the table is as fast after any churn as when new.

mod entry;
mod free;
mod grace;
mod lists;
mod meter;
mod state;
mod tags;

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use crossbeam::utils::CachePadded;

pub use entry::{Entry, Index, Key, NONE};
pub use grace::Guard;
pub use lists::List;
pub use meter::{MAX_AGE_MILLIS, Meter, since};
pub use state::{Phase, State, Why};

use crate::memory::{Pages, prefetch};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::wire::Family;
use free::Free;
use grace::Grace;
use lists::Stack;
pub use tags::BATCH;
use tags::Steps;

/// How many keys before its use an entry is prefetched: about as many as can be on their way at once.
const AHEAD: usize = 16;

/// The buckets are in memory from the start, so a large table has only one for each flow. A small one has up to four,
/// as far as this many go.
const CHEAP_BUCKETS: usize = 1 << 20;
pub const BYTES_PER_FLOW: usize =
    size_of::<Entry>() + size_of::<Meter>() + 2 * size_of::<AtomicU32>();

pub struct Tracker {
    /// The first step of each bucket, and the step after each entry.
    heads: Pages<AtomicU32>,
    onward: Pages<AtomicU32>,
    steps: Steps,
    entries: Pages<Entry>,
    meters: Pages<Meter>,
    hasher: ahash::RandomState,
    grace: Grace,
    free: Free,
    /// Flows that took a token since the last tick.
    begun: CachePadded<Stack>,
}

/// An entry claimed for a key that is not in the table. Dropping it gives the entry back.
pub struct Vacancy<'a> {
    tracker: &'a Tracker,
    key: &'a Key,
    bucket: &'a AtomicU32,
    hash: u32,
    /// The head of the chain that was searched.
    head: u32,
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

/// Entries that wait to be reused. Only the ticking thread has one.
pub struct Limbo {
    /// The last few, which are still in their chains, and the place of the newest.
    linked: [Index; AHEAD],
    turn: usize,
    /// Those that are unlinked, by owner.
    retired: Box<[List]>,
    /// Those whose grace period is running, and the workers' counts at its start.
    waiting: Box<[List]>,
    counts: Box<[u64]>,
}

impl Tracker {
    /// An empty table for `capacity` flows and so many workers.
    pub fn new(capacity: u32, workers: usize, seed: [u64; 4]) -> std::io::Result<Self> {
        let flows = capacity as usize;
        Ok(Self {
            heads: Pages::scattered(CHEAP_BUCKETS.clamp(flows, 4 * flows))?,
            onward: Pages::new(flows + 1)?,
            steps: Steps::for_indexes_up_to(capacity),
            entries: Pages::new(flows + 1)?,
            meters: Pages::new(flows + 1)?,
            hasher: ahash::RandomState::with_seeds(seed[0], seed[1], seed[2], seed[3]),
            grace: Grace::new(workers),
            free: Free::new(capacity, workers)?,
            begun: CachePadded::default(),
        })
    }

    /// Every entry, in use or not, by index.
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The most flows that it holds.
    pub fn capacity(&self) -> u32 {
        self.entries.len() as u32 - 1
    }

    /// The entries that have ever been in use.
    pub fn used(&self) -> Range<Index> {
        self.free.used()
    }

    #[inline]
    pub fn entry(&self, index: Index) -> &Entry {
        &self.entries[index as usize]
    }

    #[inline]
    pub fn meter(&self, index: Index) -> &Meter {
        &self.meters[index as usize]
    }

    /// The secretly seeded hash.
    pub fn hasher(&self) -> &ahash::RandomState {
        &self.hasher
    }

    /// Starts a worker's batch. Each worker number belongs to one thread.
    #[inline]
    pub fn enter(&self, worker: usize) -> Guard<'_> {
        self.grace.enter(worker)
    }

    /// The head of the chain that a key belongs in, and the part of its hash that gives its tag.
    #[inline]
    pub fn bucket(&self, key: &Key) -> (&AtomicU32, u32) {
        let Key([source, source_high, destination, destination_high, rest]) = *key;
        let pair = |low: u64, high: u64| u128::from(low) | u128::from(high) << 64;
        let mut hasher = self.hasher.build_hasher();
        if key.family() == Family::V4 {
            hasher.write_u128(pair(source | destination << 32, rest));
        } else {
            hasher.write_u128(pair(source, source_high));
            hasher.write_u128(pair(destination, destination_high));
            hasher.write_u64(rest);
        }
        let hash = hasher.finish();
        // Scales the hash to any length without a division.
        (&self.heads[((u128::from(hash) * self.heads.len() as u128) >> 64) as usize], hash as u32)
    }

    /// Looks up at most [`BATCH`] keys. In their order, it gives `each` a key's position and its
    /// newest entry, or [`NONE`].
    ///
    /// Whatever is read was prefetched some keys before, so the cache misses overlap each other, and
    /// the work that `each` does.
    #[inline]
    pub fn find_batch(&self, _: &Guard<'_>, keys: &[Key], mut each: impl FnMut(usize, Index)) {
        if let [key] = keys {
            let (bucket, hash) = self.bucket(key);
            return each(0, self.newest_from(bucket.load(Acquire), hash, key));
        }
        let count = keys.len().min(BATCH);
        let steps = self.steps;
        let mut buckets = [&self.heads[0]; BATCH];
        let mut hashes = [0; BATCH];
        let mut next = [NONE; BATCH];
        for at in 0..count {
            (buckets[at], hashes[at]) = self.bucket(&keys[at]);
            prefetch(buckets[at]);
        }
        for at in 0..count {
            next[at] = buckets[at].load(Acquire);
        }
        let entries = &*self.entries;
        let fetch_entry =
            |step: u32| prefetch(entries.as_ptr().wrapping_add(steps.index(step) as usize));
        let mut passing = steps.passing(&next, &hashes);
        while passing != 0 {
            for at in members(passing) {
                prefetch(self.onward.as_ptr().wrapping_add(steps.index(next[at]) as usize));
            }
            for at in members(std::mem::take(&mut passing)) {
                next[at] = self.onward[steps.index(next[at]) as usize].load(Acquire);
                passing |= u64::from(steps.passes(next[at], hashes[at])) << at;
            }
        }
        next[..AHEAD].iter().copied().for_each(fetch_entry);
        for first in (0..count).step_by(AHEAD) {
            let end = count.min(first + AHEAD);
            // In a burst, so that their page walks overlap too.
            if end < count {
                next[end..][..AHEAD].iter().copied().for_each(fetch_entry);
            }
            for at in first..end {
                let index = steps.index(next[at]);
                let key = &keys[at];
                let found = index == NONE || entries[index as usize].has_key(key);
                each(at, if found { index } else { self.newest_from(next[at], hashes[at], key) });
            }
        }
    }

    /// The first entry for `key` in the chain from `step`, or [`NONE`].
    #[inline(never)]
    fn newest_from(&self, mut step: u32, hash: u32, key: &Key) -> Index {
        loop {
            let index = self.steps.index(step);
            if index == NONE || (!self.steps.passes(step, hash) && self.entry(index).has_key(key)) {
                return index;
            }
            step = self.onward[index as usize].load(Acquire);
        }
    }

    /// The live entry for `key` in the chain from `step`. A key's newest entry comes first, and was
    /// added only when the others were gone.
    #[inline]
    fn find_from(&self, step: u32, hash: u32, key: &Key) -> Option<Index> {
        Some(self.newest_from(step, hash, key))
            .filter(|&index| index != NONE && self.entry(index).state().phase() != Phase::Gone)
    }

    /// Finds a flow, or claims an entry for it.
    #[inline]
    pub fn search<'a>(&'a self, guard: &'a Guard<'_>, key: &'a Key) -> Search<'a> {
        let (bucket, hash) = self.bucket(key);
        let head = bucket.load(Acquire);
        if let Some(index) = self.find_from(head, hash, key) {
            return Search::Found(index);
        }
        if let Some(index) = self.free.take(&self.entries, guard.worker) {
            return Search::Vacant(Vacancy { tracker: self, key, bucket, hash, head, index });
        }
        self.find_from(bucket.load(Acquire), hash, key).map_or(Search::Full, Search::Found)
    }

    /// A key's entry, or [`NONE`].
    pub fn find(&self, guard: &Guard<'_>, key: &Key) -> Index {
        let mut found = NONE;
        self.find_batch(guard, std::slice::from_ref(key), |_, index| found = index);
        found
    }

    /// The state of the flow that a search found, or [`State::GONE`].
    #[inline]
    pub fn state_of(&self, search: &Search<'_>) -> State {
        if let Search::Found(index) = *search { self.entry(index).state() } else { State::GONE }
    }

    /// Hands a flow that has just taken a token, and so is on no list, to the ticking thread.
    #[inline]
    pub fn begin(&self, index: Index, now: u64) {
        let entry = self.entry(index);
        entry.began.store(now as u32, Relaxed);
        entry.bytes.iter().for_each(|count| count.store(0, Relaxed));
        self.meter(index).restart(now as u32);
        self.begun.push(&self.entries, index);
    }

    /// The flows handed over since the last call.
    pub fn take_begun(&self) -> List {
        self.begun.take_all()
    }

    pub fn limbo(&self) -> Limbo {
        Limbo {
            linked: [NONE; AHEAD],
            turn: 0,
            retired: self.free.lists(),
            waiting: self.free.lists(),
            counts: vec![0; self.grace.workers()].into(),
        }
    }

    /// Whether an entry is in its chain. It has its state a moment before that, and may never get there.
    /// For the ticking thread, a yes stays true.
    pub fn is_linked(&self, index: Index) -> bool {
        let mut at = self.steps.index(self.bucket(&self.entry(index).key()).0.load(Acquire));
        while at != index && at != NONE {
            at = self.steps.index(self.onward[at as usize].load(Acquire));
        }
        at != NONE
    }

    /// Takes an entry that is gone and on no list. It is unlinked a few calls later, when its bucket
    /// has been fetched, or by [`Tracker::reclaim`].
    pub fn retire(&self, limbo: &mut Limbo, index: Index) {
        prefetch(self.bucket(&self.entry(index).key()).0);
        prefetch(&raw const self.onward[index as usize]);
        limbo.turn = (limbo.turn + 1) % AHEAD;
        let due = std::mem::replace(&mut limbo.linked[limbo.turn], index);
        self.unlink(limbo, due);
    }

    fn unlink(&self, limbo: &mut Limbo, index: Index) {
        if index == NONE {
            return;
        }
        let (bucket, hash) = self.bucket(&self.entry(index).key());
        let own = self.steps.to(index, hash);
        let after = self.onward[index as usize].load(Relaxed);
        if let Err(mut step) = bucket.compare_exchange(own, after, AcqRel, Acquire) {
            // Workers change nothing but the head, so the rest of the chain is this thread's.
            let mut before = bucket;
            while step != own {
                before = &self.onward[self.steps.index(step) as usize];
                step = before.load(Relaxed);
            }
            before.store(after, Release);
        }
        limbo.retired[self.free.owner(index)].push(&self.entries, index);
    }

    /// Tells the table how many flows it holds, so that it grows no further while much of it is spare.
    pub fn weigh(&self, flows: u32) {
        self.free.weigh(flows);
    }

    /// Frees the retired entries that no worker can still see. It does not wait for the others.
    pub fn reclaim(&self, limbo: &mut Limbo) {
        for index in std::mem::take(&mut limbo.linked) {
            self.unlink(limbo, index);
        }
        loop {
            if limbo.waiting.iter().all(List::is_empty) {
                if limbo.retired.iter().all(List::is_empty) {
                    return;
                }
                std::mem::swap(&mut limbo.waiting, &mut limbo.retired);
                self.grace.begin(&mut limbo.counts);
            }
            if !self.grace.is_over(&limbo.counts) {
                return;
            }
            self.free.give_back_all(&self.entries, &mut limbo.waiting);
        }
    }
}

/// Clears the lowest bit that is set, and gives its position.
#[inline]
pub(super) fn take_lowest(bits: &mut u64) -> Option<usize> {
    let lowest = (*bits != 0).then(|| bits.trailing_zeros() as usize);
    *bits &= bits.wrapping_sub(1);
    lowest
}

/// The positions of the bits that are set.
#[inline]
pub(super) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || take_lowest(&mut set))
}

impl Vacancy<'_> {
    /// Adds the flow and gives its index, or `None` if another worker added it first.
    #[inline]
    pub fn fill(mut self, state: State) -> Option<Index> {
        let entry = self.tracker.entry(self.index);
        entry.fill(self.key, state);
        loop {
            self.tracker.onward[self.index as usize].store(self.head, Relaxed);
            let step = self.tracker.steps.to(self.index, self.hash);
            match self.bucket.compare_exchange(self.head, step, AcqRel, Acquire) {
                Ok(_) => return Some(std::mem::replace(&mut self.index, NONE)),
                Err(head) => self.head = head,
            }
            if self.tracker.find_from(self.head, self.hash, self.key).is_some() {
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
            self.tracker.free.give_back(&self.tracker.entries, self.index);
        }
    }
}
