//! The history's files. The *store* is an SQLite database beside the state, which is written hourly. What is newer is in
//! a *checkpoint* beside the control socket. `docs/reference/history.md` describes both.

mod checkpoint;
mod leases;
mod read;
mod schema;
mod thin;
mod write;
mod writer;

use std::path::{Path, PathBuf};

use anyhow::Result;
use sapor_core::config::Config;
use sapor_core::history::Recorded;

pub use checkpoint::Odometers;
pub use leases::follow_leases;
pub use writer::Writer;

use crate::stored::Paths;

/// Where a history is. Nothing is held open.
#[derive(Clone, Debug)]
pub struct History {
    store: PathBuf,
    checkpoint: PathBuf,
}

impl History {
    /// That of the forwarder which runs, or ran, with this configuration.
    pub fn of(config: &Config) -> Self {
        let paths = Paths::of(config);
        Self { store: paths.history, checkpoint: paths.history_checkpoint }
    }

    /// That in a store alone.
    pub fn at(store: impl Into<PathBuf>) -> Self {
        Self { store: store.into(), checkpoint: PathBuf::new() }
    }

    /// The store's path.
    pub fn path(&self) -> &Path {
        &self.store
    }

    /// The steps that overlap a time, in seconds since 1970, and the uses of the local days that it touches. As an
    /// outage may reach beyond any time, all events so far come too.
    ///
    /// It writes nothing, takes no lock, and includes what is not yet in the store. A missing store is an empty history.
    pub fn read(&self, from: i64, until: i64) -> Result<Recorded> {
        read::read(&self.store, &self.checkpoint, [from, until], None)
    }

    /// The same in totals, which are quick to read even for a year. Steps are joined into ones of this length, best a
    /// multiple of an hour, and all uses are given the first day.
    pub fn read_totals(&self, from: i64, until: i64, step_seconds: u32) -> Result<Recorded> {
        read::read(&self.store, &self.checkpoint, [from, until], Some(step_seconds))
    }

    /// Adds to the store, which is made if it is missing, and thins it. Bytes are added to those of the same step or
    /// use. One call is one transaction, so fill a store by few and large ones.
    pub fn add(&self, recorded: &Recorded) -> Result<()> {
        write::transact(&self.store, false, |database| write::add(database, recorded))
    }
}

#[cfg(test)]
mod tests {
    use sapor_core::history::Event;

    use super::*;

    #[test]
    fn a_write_that_never_ends_hides_nothing_that_was_there() {
        let directory = tempfile::tempdir().unwrap();
        let history = History::at(directory.path().join("history"));
        let event = Event { at: 1_800_000_000, link: "a".into(), state: "up".into(), cause: None };
        history.add(&Recorded { events: vec![event], ..Recorded::default() }).unwrap();
        let before = history.read(0, i64::MAX).unwrap();
        let stored = std::fs::read(history.path()).unwrap();
        // With so small a cache, the changed pages reach the file at once.
        let writer = rusqlite::Connection::open(history.path()).unwrap();
        let write = "PRAGMA cache_size = 1; BEGIN; DELETE FROM events; CREATE TABLE big AS SELECT zeroblob(1e6)";
        writer.execute_batch(write).unwrap();
        assert_ne!(std::fs::read(history.path()).unwrap()[..stored.len()], stored);
        assert!(!before.events.is_empty() && history.read(0, i64::MAX).unwrap() == before);
    }
}
