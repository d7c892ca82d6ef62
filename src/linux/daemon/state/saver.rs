//! Restores the state, and writes it where the controller's [`Saving`] says.

use ahash::HashMap;
use anyhow::Result;
use parking_lot::Mutex;
use sapor_core::controller::{
    Controller, Odometer, SavedLink, Saving, Storage, WriteBudget, needs_store,
};
use sapor_core::gateway::{Domains, Lesson};

use super::database::Record;
use super::flows::Restorer;
use super::format::{Heading, Line, Stamp};
use super::restore::{checkpoint, restore};
use super::writer::{Job, Writer};
use super::{domains, lines};
use crate::daemon::clock::Clock;
use crate::stored::{Paths, WriteError};

pub(in crate::daemon) struct Saver {
    paths: Paths,
    clock: Clock,
    stamp: Stamp,
    /// A forwarder with nothing to store makes no store. One that exists is kept up.
    has_store: bool,
    saving: Saving,
    /// The last of each link, by its name. It stands while the data plane has none, as its bytes may yet be counted.
    odometers: HashMap<String, Odometer>,
    /// These two are for the links' checkpoint.
    budget: WriteBudget,
    error: WriteError,
    /// That of the domains which the writer was last given.
    edition: u64,
    writer: Writer,
}

impl Saver {
    /// Puts the saved flows in the engine, and gives the saved links. `origin` is a random number.
    pub fn open(paths: Paths, into: Restorer, origin: u64) -> Result<(Self, Vec<SavedLink>)> {
        let Restorer { config, clock, .. } = into;
        let has_store =
            needs_store(config, &[]) || paths.databases.iter().any(|path| path.exists());
        let lock = if has_store { paths.lock()? } else { None };
        let fresh = Record { stamp: Stamp { origin, sequence: 0 }, links: Vec::new() };
        let Record { stamp, links } = restore(&paths, into)?.unwrap_or(fresh);
        let is_in_memory = paths.has_checkpoints_in_memory();
        let odometer = |link: &SavedLink| Some((link.name.clone(), link.odometer.clone()?));
        let saver = Self {
            writer: Writer::start(paths.clone(), lock, WriteBudget::new(is_in_memory))?,
            edition: 0,
            paths,
            clock,
            stamp,
            has_store,
            saving: Saving::new(!is_in_memory),
            odometers: links.iter().filter_map(odometer).collect(),
            budget: WriteBudget::new(is_in_memory),
            error: WriteError::default(),
        };
        Ok((saver, links))
    }

    /// Why the last write failed, if it did.
    pub fn error(&self) -> Option<String> {
        self.writer.errors.iter().chain([&self.error]).find_map(WriteError::get)
    }

    pub fn restore_domains(&self, into: &mut Domains) {
        let now = Heading::now(&self.paths.store, self.stamp, false);
        if let Some(lines) = checkpoint(&self.paths.domains, &now)
            && let Err(fault) = domains::restore(lines, &now, into, self.clock.now())
        {
            tracing::warn!("{} is not used, as {fault}", self.paths.domains.display());
        }
    }

    /// Writes what is worth it. Commands and failures are in their checkpoint when this returns.
    pub fn save(
        &mut self,
        controller: &Controller,
        links: Vec<SavedLink>,
        domains: Option<&Mutex<Domains>>,
    ) {
        let lessons = domains.map(Mutex::lock).and_then(|domains| {
            let is_new = std::mem::replace(&mut self.edition, domains.edition) != domains.edition;
            is_new.then(|| domains.to_save(None))
        });
        self.write(controller, links, lessons, false);
    }

    /// Writes everything a last time, and waits for that.
    pub fn finish(
        mut self,
        controller: &Controller,
        links: Vec<SavedLink>,
        domains: Option<&Mutex<Domains>>,
    ) {
        let lessons = domains.map(|domains| domains.lock().to_save(Some(self.clock.now())));
        self.write(controller, links, lessons, true);
        self.writer.finish();
    }

    fn write(
        &mut self,
        controller: &Controller,
        mut links: Vec<SavedLink>,
        lessons: Option<Vec<Lesson>>,
        is_last: bool,
    ) {
        for link in &mut links {
            link.odometer = link.odometer.take().or(self.odometers.remove(&link.name));
            self.odometers.extend(link.odometer.clone().map(|own| (link.name.clone(), own)));
        }
        let (config, now) = (controller.config().clone(), self.clock.now());
        let retry = self.error.get().map(|_| Storage::Checkpoint);
        let storage = self.saving.decide(&config, &links, now).or(retry);
        self.stamp.sequence += 1;
        let stamp = self.stamp;
        // A reload may have brought the first quota.
        let is_new = !self.has_store && needs_store(&config, &links);
        self.has_store |= is_new;
        let storage = if is_new || is_last { Some(Storage::Store) } else { storage };
        // It is small, and is not synced, so it need not wait behind the flows or the store.
        if storage == Some(Storage::Store) || (storage.is_some() && self.budget.allows(now)) {
            let heading = Heading::now(&self.paths.store, stamp, !is_last);
            let lines = links.iter().map(|link| Line::Link(link.clone().into()));
            let outcome = lines::write_lines(&self.paths.links_checkpoint, &heading, lines);
            if let Some(bytes) = self.error.note(outcome) {
                self.budget.spend(bytes, now);
            }
        }
        let record =
            (self.has_store && storage == Some(Storage::Store)).then_some(Record { stamp, links });
        let dump = controller.engine().survey().dump_flows(now);
        self.writer.offer(Job { config, stamp, now, dump, record, lessons, is_last });
    }
}
