//! The entries that are not in use.
//!
//! The table is cut into a *region* for each worker, which takes from its own until that runs out.
//! A processor fetches the lines beside the one that it needs, so workers whose flows lay side by
//! side would keep taking each other's.

use crossbeam::utils::CachePadded;

use super::lists::{List, Stack};
use super::{Entry, Index, NONE};
use crate::sync::Ordering::Relaxed;

pub(super) struct Free {
    stacks: Box<[CachePadded<Stack>]>,
    /// The entries in a region.
    size: Index,
}

impl Free {
    /// Every entry but [`NONE`], in so many regions.
    pub fn new(entries: &[Entry], regions: usize) -> Self {
        let last = entries.len() as Index - 1;
        let size = last.div_ceil(regions as Index);
        for index in (1..last).filter(|index| index % size != 0) {
            entries[index as usize].next.store(index + 1, Relaxed);
        }
        let first = |region: Index| Some(region * size + 1).filter(|&first| first <= last);
        let stack = |region| Stack::starting_at(first(region).unwrap_or(NONE)).into();
        Self { stacks: (0..regions as Index).map(stack).collect(), size }
    }

    #[inline]
    pub fn region(&self, index: Index) -> usize {
        ((index - 1) / self.size) as usize
    }

    /// An empty list for each region.
    pub fn lists(&self) -> Box<[List]> {
        vec![List::default(); self.stacks.len()].into()
    }

    #[inline]
    pub fn take(&self, entries: &[Entry], worker: usize) -> Option<Index> {
        let (before, from_own) = self.stacks.split_at(worker);
        from_own.iter().chain(before).find_map(|stack| stack.pop(entries))
    }

    #[inline]
    pub fn give_back(&self, entries: &[Entry], index: Index) {
        self.stacks[self.region(index)].push(entries, index);
    }

    /// Empties a list for each region.
    pub fn give_back_all(&self, entries: &[Entry], lists: &mut [List]) {
        for (stack, list) in self.stacks.iter().zip(lists).filter(|(_, list)| !list.is_empty()) {
            stack.push_all(entries, std::mem::take(list));
        }
    }
}
