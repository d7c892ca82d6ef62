//! When an unlinked entry may be used again: once every worker that might still be looking at it
//! has finished its batch. A worker that stalls delays that, and nothing else.

use crossbeam::utils::CachePadded;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

/// The low bits of a count are the guards that its worker holds, and the others the times that it has left.
const STAY: u64 = 1 << 16;

/// A count for each worker.
pub(super) struct Grace(Box<[CachePadded<AtomicU64>]>);

/// A worker's stay in the table. No entry that it finds is reused until this is dropped.
pub struct Guard<'a> {
    pub(super) worker: usize,
    count: &'a AtomicU64,
}

impl Grace {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    pub fn enter(&self, worker: usize) -> Guard<'_> {
        let count = &*self.0[worker];
        count.store(count.load(Relaxed) + 1, Release);
        // Pairs with the fence in `begin`: either that sees this worker inside, or this worker
        // sees the unlinking that came before it.
        fence(SeqCst);
        Guard { worker, count }
    }

    /// Starts a grace period for everything unlinked so far.
    pub fn begin(&self, counts: &mut [u64]) {
        fence(SeqCst);
        for (then, now) in counts.iter_mut().zip(&self.0) {
            *then = now.load(Acquire);
        }
    }

    pub fn workers(&self) -> usize {
        self.0.len()
    }

    /// Whether every worker that [`Grace::begin`] found inside has left since.
    pub fn is_over(&self, counts: &[u64]) -> bool {
        self.0
            .iter()
            .zip(counts)
            .all(|(now, &then)| then % STAY == 0 || now.load(Acquire) / STAY != then / STAY)
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        let count = self.count.load(Relaxed) - 1;
        self.count
            .store(count.wrapping_add(if count.is_multiple_of(STAY) { STAY } else { 0 }), Release);
    }
}
