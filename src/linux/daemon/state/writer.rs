//! The thread that writes the store, the flows and the domains, so that a slow or full disk holds nothing else up.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use crossbeam::channel::{self, Receiver, Sender};
use sapor_core::config::Config;
use sapor_core::controller::{STORE_EVERY, WriteBudget};
use sapor_core::engine::FlowDump;
use sapor_core::gateway::Lesson;

use super::database::{self, Record};
use super::domains::DomainsFile;
use super::flows;
use super::format::{Heading, Stamp};
use super::lines;
use crate::daemon::privileges;
use crate::host::system;
use crate::stored::{Paths, WriteError, files};

/// What there is to write, at one moment.
pub(super) struct Job {
    pub config: Arc<Config>,
    pub stamp: Stamp,
    pub now: Duration,
    pub dump: FlowDump,
    /// For the store, if that is due.
    pub record: Option<Record>,
    /// All that is known of the domains, if any of it is new.
    pub lessons: Option<Vec<Lesson>>,
    pub is_last: bool,
}

pub(super) struct Writer {
    /// The channel holds one job, which a newer one replaces.
    sender: Sender<Job>,
    receiver: Receiver<Job>,
    thread: JoinHandle<()>,
    /// Of the store, of the flows, and of the domains.
    pub errors: [WriteError; 3],
}

impl Writer {
    pub fn start(paths: Paths, lock: Option<File>, budget: WriteBudget) -> io::Result<Self> {
        let (sender, receiver) = channel::bounded::<Job>(1);
        let errors: [WriteError; 3] = Default::default();
        let mut domains = DomainsFile::new(paths.clone(), errors[2].clone());
        let mut files = Files {
            paths,
            lock,
            budget,
            errors: errors.clone(),
            unstored: None,
            flows: None,
            has_warned: false,
        };
        let jobs = receiver.clone();
        let thread = system::thread("state").spawn(move || {
            privileges::stand_back();
            for mut job in jobs {
                domains.write(job.lessons.take(), job.stamp, job.now, job.is_last);
                if job.is_last { files.finish(job) } else { files.write(job) }
            }
        })?;
        Ok(Self { sender, receiver, thread, errors })
    }

    /// Has a job done as soon as may be.
    pub fn offer(&self, mut job: Job) {
        // With the channel emptied, there is room.
        if let Ok(waiting) = self.receiver.try_recv() {
            job.record = job.record.or(waiting.record);
            job.lessons = job.lessons.or(waiting.lessons);
        }
        let _ = self.sender.try_send(job);
    }

    /// Waits for the last job.
    pub fn finish(self) {
        drop(self.sender);
        // A panic has been printed.
        let _ = self.thread.join();
    }
}

struct Files {
    paths: Paths,
    lock: Option<File>,
    budget: WriteBudget,
    has_warned: bool,
    errors: [WriteError; 3],
    /// It is tried again at each job, until both files have it.
    unstored: Option<Record>,
    /// The fingerprint of the flows' checkpoint, and its time.
    flows: Option<(u64, Duration)>,
}

impl Files {
    fn write(&mut self, Job { config, stamp, now, dump, record, .. }: Job) {
        // Flows come first, as the store may be about to replace a file of format 1, which has them.
        let chosen = flows::choose(&config, dump);
        let print = flows::fingerprint(&chosen);
        let is_fresh = |(old, at)| old == print && (chosen.is_empty() || now < at + STORE_EVERY);
        if !self.flows.is_some_and(is_fresh) && self.budget.allows(now) {
            let heading = Heading::now(&self.paths.store, stamp, true);
            let lines = flows::lines(&config, &chosen);
            let outcome = lines::write_lines(&self.paths.flows_checkpoint, &heading, lines);
            if let Some(bytes) = self.errors[1].note(outcome) {
                self.budget.spend(bytes, now);
                if !self.budget.allows(now) && !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!(
                        "`control` is on a disk, so flows are saved seldom from now on; on a tmpfs such as /run they are saved every 5 s"
                    );
                }
                if self.flows.replace((print, now)).is_none() {
                    // After a power cut they would be long out of date.
                    let _ = files::remove(&self.paths.stored_flows);
                }
            }
        }
        self.store(record);
    }

    /// Says whether the store has all that it was ever given.
    fn store(&mut self, record: Option<Record>) -> bool {
        let Some(record) = record.or(self.unstored.take()) else { return true };
        let mut attempt = || {
            if self.lock.is_none() {
                self.lock = self.paths.lock()?;
            }
            // One after the other, so that one is whole whatever becomes of a write.
            let [first, second] = self.paths.databases.each_ref().map(|path| {
                database::write(path, &record).with_context(|| path.display().to_string())
            });
            first.and(second)
        };
        let is_stored = self.errors[0].note(attempt()).is_some();
        self.unstored = (!is_stored).then_some(record);
        is_stored
    }

    /// Leaves everything with the store, and what that cannot take in the checkpoints.
    fn finish(&mut self, Job { config, stamp, dump, record, .. }: Job) {
        let is_stored = record.is_some() && self.store(record);
        let heading = Heading::now(&self.paths.store, stamp, false);
        let all: Vec<_> = dump.collect();
        let write = |path| lines::write_lines(path, &heading, flows::lines(&config, &all));
        let (stored, checkpoint) = (&self.paths.stored_flows, &self.paths.flows_checkpoint);
        // A checkpoint that stays is older, and is passed over.
        if is_stored {
            let _ = files::remove(&self.paths.links_checkpoint);
        }
        if is_stored && write(stored).is_ok() {
            let _ = files::remove(checkpoint);
        } else {
            self.errors[1].note(write(checkpoint));
        }
    }
}
