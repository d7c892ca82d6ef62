//! A running forwarder's two threads for the history: one for the store, and one for the checkpoint, which a slow store
//! must not hold up. Whoever feeds them waits for neither.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::{Condvar, Mutex, MutexGuard};
use sapor_core::config::Config;
use sapor_core::controller::{STORE_EVERY, WriteBudget};
use sapor_core::history::Recorded;

use super::checkpoint::{self, Batch, Mark, Odometers};
use super::write;
use crate::host::system;
use crate::stored::{Paths, WriteError};

/// The batches of earlier runs that are kept apart.
const MAX_INHERITED: usize = 8;
/// The whole store is checked at the first write, and at one in so many.
const CHECK_EVERY: u64 = 24;
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// How long a stop waits for the disk, and how long a write may take before `status` tells of it.
const LAST_WAIT: Duration = Duration::from_secs(3);
const SLOW: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Work {
    /// The batches that are complete, and not known to be stored. Only the first can be on its way there.
    backlog: VecDeque<Arc<Batch>>,
    recent: Option<Arc<Batch>>,
    odometers: Odometers,
    /// Whether the checkpoint is out of date, and whether it must be written even where that wears.
    is_stale: bool,
    is_urgent: bool,
    writing_since: Option<Instant>,
    is_last: bool,
    threads: usize,
}

struct Shared {
    paths: Paths,
    work: Mutex<Work>,
    change: Condvar,
    /// Of the store, and of the checkpoint.
    errors: [WriteError; 2],
}

pub struct Writer {
    shared: Arc<Shared>,
    /// That of the batch which is not yet complete.
    mark: Mark,
}

impl Writer {
    /// Takes over what earlier runs left in the checkpoint, and gives their odometers as of those records. `run` is a
    /// random number, and `at` the time. Each thread begins with `prepare`.
    pub fn start(config: &Config, run: i64, at: i64, prepare: fn()) -> Result<(Self, Odometers)> {
        let paths = Paths::of(config);
        let (mut batches, odometers) = checkpoint::read(&paths.history_checkpoint, &paths.history);
        // Under the earlier mark, the two may be lost but cannot be counted twice.
        while batches.len() > MAX_INHERITED
            && let Some((later, earlier)) = batches.pop().zip(batches.last_mut())
        {
            let Batch { mark, recorded } = Arc::make_mut(earlier);
            recorded.stop(mark.at);
            mark.at = later.mark.at;
            join(recorded, later.recorded.clone());
        }
        // An empty batch makes the store, finds its faults early, and ends the run before.
        let mark = Mark { run, batch: 0, at };
        batches.push(Arc::new(Batch { mark, recorded: Recorded::default() }));
        let (backlog, inherited) = (batches.into(), odometers.clone());
        let work = Work { backlog, odometers, threads: 2, ..Work::default() };
        let (work, change, errors) = (Mutex::new(work), Condvar::new(), Default::default());
        let shared = Arc::new(Shared { paths, work, change, errors });
        let jobs = [Shared::keep_store, Shared::keep_checkpoint];
        for (name, job) in ["history", "recent"].into_iter().zip(jobs) {
            let shared = shared.clone();
            system::thread(name).spawn(move || {
                prepare();
                job(&shared);
                shared.work.lock().threads -= 1;
                shared.change.notify_all();
            })?;
        }
        Ok((Self { shared, mark: Mark { batch: 1, ..mark } }, inherited))
    }

    /// Has `complete` stored, and has `recent`, which is all that has been recorded since, replace the last in the checkpoint.
    pub fn offer(
        &mut self,
        at: i64,
        complete: Option<Recorded>,
        recent: Recorded,
        odometers: Odometers,
    ) {
        let mut work = self.shared.work.lock();
        self.mark.at = at;
        if let Some(recorded) = complete {
            let (mark, is_waiting) = (self.mark, work.backlog.len() > 1);
            match work.backlog.back_mut().filter(|last| is_waiting && last.mark.run == mark.run) {
                Some(last) => {
                    let last = Arc::make_mut(last);
                    last.mark = mark;
                    join(&mut last.recorded, recorded);
                }
                None => work.backlog.push_back(Arc::new(Batch { mark, recorded })),
            }
            self.mark.batch += 1;
            work.is_urgent = true;
        }
        work.recent = (recent != Recorded::default())
            .then(|| Arc::new(Batch { mark: self.mark, recorded: recent }));
        work.odometers.extend(odometers);
        work.is_stale = true;
        self.shared.change.notify_all();
    }

    /// Why the history is not being written, if it is not.
    pub fn error(&self) -> Option<String> {
        let Shared { paths, work, errors, .. } = &*self.shared;
        if work.lock().writing_since.is_some_and(|since| since.elapsed() > SLOW) {
            return Some(format!("{}: a write has taken over a minute", paths.history.display()));
        }
        errors.iter().find_map(WriteError::get)
    }

    /// Waits a moment for what has been offered. What the store has not taken by then stays in the checkpoint.
    pub fn finish(self) {
        let mut work = self.shared.work.lock();
        work.is_last = true;
        self.shared.change.notify_all();
        self.shared.change.wait_while_for(&mut work, |work| work.threads > 0, LAST_WAIT);
    }
}

fn join(earlier: &mut Recorded, later: Recorded) {
    earlier.append(later);
    earlier.tidy();
    earlier.bound();
}

impl Shared {
    fn keep_store(&self) {
        let (mut writes, mut retry) = (0_u64, FIRST_RETRY);
        let mut work = self.work.lock();
        loop {
            self.change.wait_while(&mut work, |work| work.backlog.is_empty() && !work.is_last);
            let Some(batch) = work.backlog.front().cloned() else { return };
            let is_last = work.is_last;
            work.writing_since = Some(Instant::now());
            let checks = writes.is_multiple_of(CHECK_EVERY) && !is_last;
            let add = |database: &_| write::add_batch(database, &batch);
            let write = || self.errors[0].note(write::transact(&self.paths.history, checks, add));
            let outcome = MutexGuard::unlocked(&mut work, write);
            work.writing_since = None;
            if outcome.is_some() {
                work.backlog.pop_front();
                (writes, retry) = (writes + 1, FIRST_RETRY);
            } else if is_last {
                return;
            } else {
                // An attempt that fails may wear the disk too.
                self.change.wait_while_for(&mut work, |work| !work.is_last, retry);
                retry = (retry * 2).min(STORE_EVERY);
            }
        }
    }

    fn keep_checkpoint(&self) {
        let mut budget = WriteBudget::new(self.paths.has_checkpoints_in_memory());
        let started = Instant::now();
        let mut work = self.work.lock();
        loop {
            self.change.wait_while(&mut work, |work| !work.is_stale && !work.is_last);
            if !std::mem::take(&mut work.is_stale) {
                return;
            }
            if std::mem::take(&mut work.is_urgent) || budget.allows(started.elapsed()) {
                let batches = work.backlog.iter().chain(&work.recent).cloned().collect();
                let odometers = work.odometers.clone();
                let write =
                    || self.errors[1].note(checkpoint::write(&self.paths, batches, odometers));
                MutexGuard::unlocked(&mut work, write)
                    .inspect(|&bytes| budget.spend(bytes, started.elapsed()));
            }
        }
    }
}
