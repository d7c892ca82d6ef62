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

use anyhow::{Context, Result};
use sapor_core::config::Config;
use sapor_core::history::Recorded;

pub use checkpoint::Odometers;
pub(crate) use leases::follow_leases;
pub use read::{Detail, Uses};
pub use writer::Writer;

use crate::stored::Paths;

/// Where a history is. Nothing is held open.
#[derive(Clone, Debug)]
pub struct History {
    store: PathBuf,
    checkpoint: Option<PathBuf>,
}

impl History {
    /// That of the forwarder which runs, or ran, with this configuration.
    pub fn of(config: &Config) -> Self {
        let paths = Paths::of(config);
        Self { store: paths.history, checkpoint: Some(paths.history_checkpoint) }
    }

    /// That in a store, and in the checkpoint of the forwarder that last wrote to it, if that is still there.
    pub fn at(store: impl Into<PathBuf>) -> Self {
        Self { store: store.into(), checkpoint: None }
    }

    /// The store's path.
    pub fn path(&self) -> &Path {
        &self.store
    }

    /// Everything from `from` up to `until`, in seconds since 1970: the steps that overlap that time, the events in it
    /// after each link's last before it, and the uses of the local days that it touches, with their devices.
    ///
    /// It writes nothing and takes no lock, and includes what is not yet in the store. A missing store is an empty
    /// history. For more than a month or so, ask for less by [`History::read_with`].
    pub fn read(&self, from: i64, until: i64) -> Result<Recorded> {
        self.read_with(from, until, Detail::ALL)
    }

    /// The same in less detail. The store keeps these totals ready, so a year of them is quick to read:
    /// `Detail { step_seconds: Some(3600), uses: Uses::ByDay }` for plots and costs, and
    /// `Detail { step_seconds: None, uses: Uses::ByDevice }` for a list of devices.
    pub fn read_with(&self, from: i64, until: i64, detail: Detail) -> Result<Recorded> {
        read::read(&self.store, self.checkpoint.as_deref(), from, until, detail)
            .with_context(|| format!("cannot read the history {}", self.store.display()))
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
