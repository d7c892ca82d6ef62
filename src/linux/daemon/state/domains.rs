//! The file of the domains' addresses. Clients go on using those through a power cut of the router's.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::controller::WriteBudget;
use sapor_core::gateway::{Domains, Lesson};

use super::format::{self, Heading, Line, Stamp};
use super::lines::Lines;
use crate::stored::{Paths, WriteError, files, is_in_memory};

/// About what a disk writes for a file besides its bytes.
const JOURNAL: u64 = 32_768;

pub(super) struct DomainsFile {
    paths: Paths,
    budget: WriteBudget,
    error: WriteError,
    /// They wait for the budget, or for the disk to work again.
    unwritten: Option<Vec<Lesson>>,
}

impl DomainsFile {
    pub fn new(paths: Paths, error: WriteError) -> Self {
        let budget = WriteBudget::new(is_in_memory(&paths.domains));
        Self { paths, budget, error, unwritten: None }
    }

    pub fn write(&mut self, new: Option<Vec<Lesson>>, stamp: Stamp, now: Duration, is_last: bool) {
        let path = &self.paths.domains;
        self.unwritten =
            new.or(self.unwritten.take()).filter(|own| !own.is_empty() || path.exists());
        if let Some(lessons) =
            self.unwritten.as_ref().filter(|_| is_last || self.budget.allows(now))
        {
            let heading = Heading::now(&self.paths.store, stamp, !is_last);
            let outcome =
                write(path, &heading, lessons).with_context(|| path.display().to_string());
            if let Some(bytes) = self.error.note(outcome) {
                self.budget.spend(bytes + JOURNAL, now);
                self.unwritten = None;
            }
        }
    }
}

/// Gives the file's size once it is on the disk.
fn write(path: &Path, heading: &Heading, lessons: &[Lesson]) -> Result<u64> {
    let line = |&(id, learned, time): &Lesson| Line::Domain(id, learned, time.as_secs() as u32);
    let fill = |_: &Path, file: File| {
        let mut out = BufWriter::new(&file);
        format::write(&mut out, heading, lessons.iter().map(line))?;
        out.flush()?;
        file.sync_data()?;
        Ok(file.metadata()?.len())
    };
    let bytes = files::replace(path, fill)?;
    File::open(files::directory_of(path))?.sync_all()?;
    Ok(bytes)
}

/// Learns what a whole file has. `now` is by the heading, and `time` by the forwarder's clock.
pub(super) fn restore(
    from: Lines,
    now: &Heading,
    into: &mut Domains,
    time: Duration,
) -> Result<()> {
    // A forwarder that went on running may have ended at any time since.
    let absence = if from.heading.is_interim { Duration::ZERO } else { from.heading.until(now) };
    let learn = |line: Line<'_>| {
        if let Line::Domain(id, learned, seconds) = line
            && let Some(left) = Duration::from_secs(seconds.into()).checked_sub(absence)
        {
            into.learn((id, learned, left), time);
        }
    };
    format::read(from.file, learn).map(drop)
}
