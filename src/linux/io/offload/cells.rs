//! The cells of light flows: the rows of `bpf/light.h`, in memory that the programs and the process share.
//!
//! All that can change about a cell is one word, which everyone changes by compare-and-swap:
//!
//! | Who | Does |
//! |---|---|
//! | A worker | Adds a cell after a flow's packet has left. Gives it a way when its last ticket comes back |
//! | A program | Notes the time and the bytes of each packet, or issues a ticket |
//! | The control thread | Takes the bytes, sets the class, and removes the cell |
//!
//! The engine asks about a tracked flow by its key. For an untracked one, the process keeps an account beside the cell, and
//! its bytes go there at each sweep and with each last ticket.
//!
//! A flow is known by a hash of 63 bits under a secret. Among a million flows, one new flow in about 10¹² is taken for
//! another.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use bytemuck::Zeroable;
use crossbeam::utils::CachePadded;
use sapor_core::accounts::Account;
use sapor_core::engine::Class;
use sapor_core::memory::{Pages, prefetch};
use sapor_core::wire::Flow;

use super::slot::{Key, Secret, mix};
use crate::io::bpf::Map;

const CELLS: usize = 5;
const PROBES: usize = 3;
/// A cell's clock counts units of two to this power of nanoseconds.
pub const CLOCK_SHIFT: u32 = 22;

/// The place and the width of each field of a word.
type Field = (u32, u32);
const TICKET: Field = (0, 6);
const CLASS: Field = (6, 2);
const WAY: Field = (8, 11);
const CHECK: Field = (19, 16);
const SEEN: Field = (35, 15);
const QUADS: Field = (50, 14);

/// The ticket of a cell whose flow the kernel carries; of one that has yet to issue any; and of one that has run out.
const NONE_OUT: u64 = 0;
const UNASKED: u64 = 1;
const SPENT: u64 = (1 << TICKET.1) - 1;
/// A ticket's other bits are the number of rows, modulo this, so that one from before the table grew opens nothing.
const SERIES: u64 = 1021;
/// A flow that has counted so many fours of bytes would soon run out of room for them.
const NEARLY_FULL: u64 = (1 << QUADS.1) / 8 * 7;
/// The class of an untracked flow that has an account.
const ACCOUNTED: u64 = 3;
pub(super) const WAYS: usize = 1 << WAY.1;
/// The way of a cell that has never had one, and of one whose own has been closed. Neither is ever open.
const NO_WAY: u64 = 0;
pub(super) const CLOSED_WAY: u16 = 1;

#[derive(Clone, Copy)]
struct Word(u64);

impl Word {
    #[inline]
    fn get(self, (place, width): Field) -> u64 {
        self.0 >> place & ((1 << width) - 1)
    }

    #[inline]
    fn with(self, field: Field, value: u64) -> Self {
        Self(self.0 ^ (self.get(field) ^ value & ((1 << field.1) - 1)) << field.0)
    }

    /// The units of the clock since its last packet, which may have come after `now`. They reach for a minute.
    fn silence(self, now: u64) -> i64 {
        let spare = u64::BITS - SEEN.1;
        ((now.wrapping_sub(self.get(SEEN)) << spare) as i64) >> spare
    }

    fn is_tracked(self) -> bool {
        self.get(WAY) != NO_WAY && self.get(CLASS) < Class::Untracked as u64
    }

    fn is_accounted(self) -> bool {
        self.get(CLASS) == ACCOUNTED
    }

    fn bytes(self) -> u32 {
        4 * self.get(QUADS) as u32
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub(super) struct Row {
    tags: [AtomicU32; CELLS + 1],
    words: [AtomicU64; CELLS],
}

/// What a flow is known by.
#[derive(Clone, Copy)]
pub struct Print(u64);

impl Print {
    #[inline]
    fn tag(self) -> u32 {
        self.0 as u32 | 1
    }

    #[inline]
    fn is_in(self, word: Word) -> bool {
        word.0 != 0 && word.get(CHECK) == self.0 >> 32 & 0xffff
    }
}

/// What the kernel has carried of a flow since it was last collected.
pub struct Usage {
    /// In units of the clock.
    pub silence: i64,
    pub bytes: u32,
}

/// Its tag, its word and its position.
#[derive(Clone, Copy)]
struct Cell<'a>(&'a AtomicU32, &'a AtomicU64, usize);

pub struct Cells {
    pub(super) map: Map<u32, Row>,
    rows: Pages<Row>,
    /// One for each cell. They take no memory until they are written.
    accounts: Pages<[AtomicU64; 3]>,
    secrets: [Secret; 2],
    /// The cells that are in use, and those of them that have been given a way.
    used: CachePadded<AtomicUsize>,
    carried: AtomicUsize,
}

impl Cells {
    pub const PER_ROW: usize = CELLS;

    pub(super) fn new(rows: usize, secrets: [Secret; 2]) -> io::Result<Self> {
        let map = Map::held(rows + PROBES - 1)?;
        let rows = map.share(rows + PROBES - 1)?;
        let accounts = Pages::new(CELLS * rows.len())?;
        Ok(Self {
            map,
            rows,
            accounts,
            secrets,
            used: Default::default(),
            carried: Default::default(),
        })
    }

    /// The rows that are some flow's own.
    pub fn rows(&self) -> usize {
        self.rows.len() - (PROBES - 1)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn carried(&self) -> usize {
        self.carried.load(Relaxed)
    }

    /// It starts to load the flow's row too.
    #[inline]
    pub fn print(&self, flow: &Flow) -> Print {
        let key = Key::new(0, flow);
        let [high, low] = self.secrets.each_ref().map(|secret| key.hash(secret) >> 32);
        let print = Print(mix(high << 32 | low));
        prefetch(&self.rows[self.own_row(print)]);
        print
    }

    #[inline]
    fn own_row(&self, print: Print) -> usize {
        (((print.0 >> 32) * self.rows() as u64) >> 32) as usize
    }

    #[inline]
    fn cells_of(&self, first_row: usize, rows: usize) -> impl Iterator<Item = Cell<'_>> {
        let rows = self.rows[first_row..].iter().take(rows);
        rows.zip(first_row..).flat_map(|(row, number)| {
            (0..CELLS).map(move |at| Cell(&row.tags[at], &row.words[at], CELLS * number + at))
        })
    }

    fn account(&self, cell: Cell<'_>) -> Account {
        Account(self.accounts[cell.2].each_ref().map(|word| word.load(Relaxed)))
    }

    #[inline]
    fn find(&self, print: Print) -> Option<Cell<'_>> {
        self.cells_of(self.own_row(print), PROBES).find(|cell| cell.0.load(Acquire) == print.tag())
    }

    /// Changes a flow's word, unless `change` gives none, and gives the word that it had.
    #[inline]
    fn update(cell: Cell<'_>, print: Print, change: impl Fn(Word) -> Option<Word>) -> Option<Word> {
        let change = |word: u64| Some(Word(word)).filter(|&own| print.is_in(own)).and_then(&change);
        cell.1.fetch_update(AcqRel, Acquire, |word| change(word).map(|own| own.0)).ok().map(Word)
    }

    /// Gives a flow a cell, if it has none and there is room. Its next packet then gets a ticket.
    #[inline]
    pub fn add(&self, print: Print, now: u64) {
        if self.find(print).is_some() {
            return;
        }
        let word = Word(0).with(TICKET, UNASKED).with(CHECK, print.0 >> 32).with(SEEN, now);
        let claim = |Cell(_, own, _): &Cell<'_>| {
            own.load(Relaxed) == 0 && own.compare_exchange(0, word.0, AcqRel, Relaxed).is_ok()
        };
        if let Some(Cell(tag, ..)) = self.cells_of(self.own_row(print), PROBES).find(claim) {
            self.used.fetch_add(1, Relaxed);
            tag.store(print.tag(), Release);
        }
    }

    /// Returns the ticket of a packet that has left. If that was the flow's last, the kernel carries the next by a way.
    /// Gives the bytes that are then due to an account.
    #[inline]
    pub fn give_back(
        &self,
        print: Print,
        ticket: u16,
        way: u16,
        (class, account): (Class, Option<Account>),
    ) -> Option<(Account, u64)> {
        let series = (self.rows() as u64 % SERIES) << TICKET.1;
        let is_last = |word: Word| {
            word.get(TICKET) | series == u64::from(ticket) && word.get(TICKET) != SPENT
        };
        let cell = self.find(print)?;
        let word =
            Some(Word(cell.1.load(Acquire))).filter(|&own| print.is_in(own) && is_last(own))?;
        let due_to = word.is_accounted().then(|| self.account(cell)).or(account);
        if let Some(Account(words)) = account {
            self.accounts[cell.2].iter().zip(words).for_each(|(own, new)| own.store(new, Relaxed));
        }
        let class = account.map_or(class as u64, |_| ACCOUNTED);
        let open = |word: Word| {
            let opened = word.with(TICKET, NONE_OUT).with(WAY, way.into()).with(CLASS, class);
            let opened = if due_to.is_some() { opened.with(QUADS, 0) } else { opened };
            (is_last(word) && opened.get(QUADS) < NEARLY_FULL).then_some(opened)
        };
        let before = Self::update(cell, print, open)?;
        if before.get(WAY) == NO_WAY {
            self.carried.fetch_add(1, Relaxed);
        }
        Some((due_to?, before.bytes().into()))
    }

    /// Leaves a flow's packets to userspace, until its cell has been collected or swept.
    pub fn suspend(&self, flow: &Flow) {
        let print = self.print(flow);
        self.find(print)
            .and_then(|cell| Self::update(cell, print, |word| Some(word.with(TICKET, SPENT))));
    }

    /// Takes what a flow has carried for the engine, and gives it a class. With none, its cell is removed,
    /// unless it has an account.
    #[inline]
    pub fn collect(&self, flow: &Flow, class: Option<Class>, now: u64) -> Option<Usage> {
        let print = self.print(flow);
        let cell = self.find(print)?;
        let word = Some(Word(cell.1.load(Acquire)))
            .filter(|&word| print.is_in(word) && !word.is_accounted())?;
        let word = match class.filter(|_| word.get(TICKET) != SPENT) {
            Some(class) => Self::update(cell, print, |word| {
                word.is_tracked().then(|| word.with(QUADS, 0).with(CLASS, class as u64))
            })?,
            None => self.remove(cell),
        };
        // Without new bytes, the clock may have gone round since the last packet.
        let bytes = word.bytes();
        (word.is_tracked() && bytes > 0).then(|| Usage { silence: word.silence(now), bytes })
    }

    fn remove(&self, Cell(tag, word, _): Cell<'_>) -> Word {
        tag.store(0, Release);
        let word = Word(word.swap(0, AcqRel));
        self.used.fetch_sub(1, Relaxed);
        self.carried.fetch_sub(usize::from(word.get(WAY) != NO_WAY), Relaxed);
        word
    }

    /// Takes the bytes that a cell has for its account.
    fn settle(&self, cell: Cell<'_>, spend: &impl Fn(Account, u64)) {
        let is_due = |word: Word| word.is_accounted() && word.bytes() > 0;
        let take = |word| is_due(Word(word)).then(|| Word(word).with(QUADS, 0).0);
        if let Ok(word) = cell.1.fetch_update(AcqRel, Acquire, take) {
            spend(self.account(cell), Word(word).bytes().into());
        }
    }

    /// Takes the bytes of every account.
    pub fn settle_all(&self, spend: impl Fn(Account, u64)) {
        self.cells_of(0, self.rows.len()).for_each(|cell| self.settle(cell, &spend));
    }

    /// Goes through some rows, takes the bytes of their accounts, and removes the cells that have been silent for so long, unless the engine will. Then no cell there names a way
    /// that is not open. One that has run out of tickets loses its way first, so that the engine has a sweep's time
    /// to collect it.
    pub fn sweep(
        &self,
        first_row: usize,
        rows: usize,
        [now, longest]: [u64; 2],
        is_open: impl Fn(u16) -> bool,
        spend: impl Fn(Account, u64),
    ) {
        let rows = if first_row + rows >= self.rows() { rows + PROBES } else { rows };
        let has_way = |word: Word| word.get(WAY) > CLOSED_WAY.into();
        let close = |word: u64| {
            let word = Word(word);
            let is_over =
                has_way(word) && (word.get(TICKET) == SPENT || !is_open(word.get(WAY) as u16));
            is_over.then(|| word.with(WAY, CLOSED_WAY.into()).0)
        };
        // One that has no tag is free, or is still being added.
        for cell in self.cells_of(first_row, rows).filter(|cell| cell.0.load(Acquire) != 0) {
            self.settle(cell, &spend);
            let word = Word(cell.1.load(Acquire));
            let is_spent = word.get(TICKET) == SPENT && !(has_way(word) && word.is_tracked());
            if is_spent || (!word.is_tracked() && word.silence(now).unsigned_abs() > longest) {
                self.remove(cell);
            } else {
                let _ = cell.1.fetch_update(AcqRel, Acquire, close);
            }
        }
    }
}
