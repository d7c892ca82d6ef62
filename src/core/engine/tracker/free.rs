//! The entries that are not in use.
//!
//! The table is given out from its start, so that it takes memory only as it fills. It goes in *blocks*, each of
//! which belongs to the worker that first needed it. A processor fetches the lines beside the one that it needs, so
//! workers whose flows lay side by side would keep taking each other's. They borrow from each other only when much lies
//! spare, or else traffic that shifts between workers would leave each with room for all of it.

use std::ops::Range;

use crossbeam::utils::CachePadded;

use super::lists::{List, Stack};
use super::{Entry, Index};
use crate::memory::Pages;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU32};

/// A block has at most so many entries, and at most this part of the table.
const LARGEST_BLOCK: Index = 256;
const FEWEST_BLOCKS: Index = 1024;
/// The table stops growing when this part of it is spare, beyond a block for each worker.
const SPARE_PART: Index = 16;

pub(super) struct Free {
    /// For each worker.
    stacks: Box<[CachePadded<Stack>]>,
    /// The worker of each block, and how many blocks have one.
    owners: Pages<AtomicU32>,
    owned: CachePadded<AtomicU32>,
    /// Whether a worker that has run out borrows before it takes a block. A stale value costs only memory or speed.
    has_plenty: CachePadded<AtomicBool>,
    /// The logarithm of a block's size.
    block_bits: u32,
    capacity: Index,
}

impl Free {
    /// So many entries, which follow [`NONE`](super::NONE).
    pub fn new(capacity: Index, workers: usize) -> std::io::Result<Self> {
        let block_bits = (capacity / FEWEST_BLOCKS).clamp(1, LARGEST_BLOCK).ilog2();
        Ok(Self {
            stacks: (0..workers).map(|_| CachePadded::default()).collect(),
            owners: Pages::new(capacity.div_ceil(1 << block_bits) as usize)?,
            owned: CachePadded::default(),
            has_plenty: CachePadded::default(),
            block_bits,
            capacity,
        })
    }

    /// The entries of the blocks before this one.
    #[inline]
    fn before(&self, block: u32) -> Range<Index> {
        1..1 + self.capacity.min(block << self.block_bits)
    }

    /// The entries that have been given out.
    pub fn used(&self) -> Range<Index> {
        self.before(self.owned.load(Relaxed))
    }

    #[inline]
    pub fn owner(&self, index: Index) -> usize {
        self.owners[(index as usize - 1) >> self.block_bits].load(Relaxed) as usize
    }

    /// An empty list for each worker.
    pub fn lists(&self) -> Box<[List]> {
        vec![List::default(); self.stacks.len()].into()
    }

    /// Decides, from the number of flows in the table, whether it has need to grow.
    pub fn weigh(&self, flows: u32) {
        let used = self.used().len() as Index;
        let in_blocks = (self.stacks.len() as Index) << self.block_bits;
        self.has_plenty.store(used.saturating_sub(flows) > used / SPARE_PART + in_blocks, Relaxed);
    }

    /// One of the worker's own, or else a new one or another worker's.
    #[inline]
    pub fn take(&self, entries: &[Entry], worker: usize) -> Option<Index> {
        self.stacks[worker].pop(entries).or_else(|| self.take_elsewhere(entries, worker))
    }

    #[cold]
    fn take_elsewhere(&self, entries: &[Entry], worker: usize) -> Option<Index> {
        let borrow = || self.stacks.iter().find_map(|stack| stack.pop(entries));
        if self.has_plenty.load(Relaxed) {
            if let Some(index) = borrow() {
                return Some(index);
            }
            self.has_plenty.store(false, Relaxed);
        }
        self.take_block(entries, worker).or_else(borrow)
    }

    /// Gives a worker a block, and takes its first entry.
    fn take_block(&self, entries: &[Entry], worker: usize) -> Option<Index> {
        let next = |owned: u32| ((owned as usize) < self.owners.len()).then_some(owned + 1);
        let block = self.owned.fetch_update(Relaxed, Relaxed, next).ok()?;
        self.owners[block as usize].store(worker as u32, Relaxed);
        let first = self.before(block).end;
        let mut rest = List::default();
        (first + 1..self.before(block + 1).end).rev().for_each(|index| rest.push(entries, index));
        if !rest.is_empty() {
            self.stacks[worker].push_all(entries, rest);
        }
        Some(first)
    }

    #[inline]
    pub fn give_back(&self, entries: &[Entry], index: Index) {
        self.stacks[self.owner(index)].push(entries, index);
    }

    /// Empties a list for each worker.
    pub fn give_back_all(&self, entries: &[Entry], lists: &mut [List]) {
        for (stack, list) in self.stacks.iter().zip(lists).filter(|(_, list)| !list.is_empty()) {
            stack.push_all(entries, std::mem::take(list));
        }
    }
}
