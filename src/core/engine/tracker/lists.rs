//! Lists threaded through the entries themselves, so that none of them allocates. An entry is on
//! at most one.

use super::{Entry, Index, NONE};
use crate::memory::prefetch;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// A list that one thread owns.
#[derive(Clone, Copy, Default)]
pub struct List {
    first: Index,
    last: Index,
}

impl List {
    pub fn is_empty(&self) -> bool {
        self.first == NONE
    }

    /// The entry that [`List::pop`] would give, or [`NONE`].
    #[inline]
    pub fn first(&self) -> Index {
        self.first
    }

    #[inline]
    pub fn push(&mut self, entries: &[Entry], index: Index) {
        entries[index as usize].next.store(self.first, Relaxed);
        if self.is_empty() {
            self.last = index;
        }
        self.first = index;
    }

    /// Takes the first entry off, and starts loading the one after it.
    #[inline]
    pub fn pop(&mut self, entries: &[Entry]) -> Option<Index> {
        let index = Some(self.first).filter(|&first| first != NONE)?;
        self.first = entries[index as usize].next.load(Relaxed);
        prefetch(&raw const entries[self.first as usize]);
        Some(index)
    }
}

/// A lock-free stack (Treiber's). The top shares its word with a count of changes, so that a pop
/// fails if its entry was taken and put back meanwhile.
#[derive(Default)]
pub(super) struct Stack(AtomicU64);

fn replacing(top: u64, index: Index) -> u64 {
    (top >> 32).wrapping_add(1) << 32 | u64::from(index)
}

impl Stack {
    #[inline]
    pub fn push(&self, entries: &[Entry], index: Index) {
        self.push_all(entries, List { first: index, last: index });
    }

    #[inline]
    pub fn push_all(&self, entries: &[Entry], list: List) {
        let _ = self.0.fetch_update(Release, Relaxed, |top| {
            entries[list.last as usize].next.store(top as Index, Relaxed);
            Some(replacing(top, list.first))
        });
    }

    #[inline]
    pub fn pop(&self, entries: &[Entry]) -> Option<Index> {
        let popped = self.0.fetch_update(Acquire, Acquire, |top| {
            let mut rest = List { first: top as Index, last: NONE };
            rest.pop(entries).map(|_| replacing(top, rest.first))
        });
        popped.ok().map(|top| top as Index)
    }

    /// Empties a stack that is never popped. The list is good only for popping.
    pub fn take_all(&self) -> List {
        List { first: self.0.swap(NONE.into(), Acquire) as Index, last: NONE }
    }
}
