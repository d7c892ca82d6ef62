//! The file of the domains' addresses. Clients go on using those through a power cut of the router's.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::gateway::{Domains, Lesson};

use super::format::{self, Heading, Line};
use super::lines::Lines;
use crate::stored::files;

/// About what a disk writes for a file of these, with its journal.
pub(super) fn wear(lessons: &[Lesson]) -> u64 {
    32_768 + 64 * lessons.len() as u64
}

pub(super) fn write(path: &Path, heading: &Heading, lessons: &[Lesson]) -> Result<()> {
    if lessons.is_empty() && !path.exists() {
        return Ok(());
    }
    let line = |&(id, learned, time): &Lesson| Line::Domain(id, learned, time.as_secs() as u32);
    let fill = |_: &Path, file: File| {
        let mut out = BufWriter::new(&file);
        format::write(&mut out, heading, lessons.iter().map(line))?;
        out.flush()?;
        Ok(file.sync_data()?)
    };
    let attempt = || {
        files::replace(path, fill)?;
        anyhow::Ok(File::open(files::directory_of(path))?.sync_all()?)
    };
    attempt().with_context(|| path.display().to_string())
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
