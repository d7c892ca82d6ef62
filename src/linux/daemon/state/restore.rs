//! Finds the latest whole state among the store's files and the checkpoints.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::database::{self, Found, Record};
use super::flows::{self, Restorer};
use super::format::{Heading, Stamp};
use super::lines::{self, Lines};
use crate::stored::{Paths, files, sqlite};

/// A checkpoint of this store, if there is one.
pub(super) fn checkpoint(path: &Path, now: &Heading) -> Option<Lines> {
    // Anyone can leave a file in some directories.
    let user = rustix::process::geteuid().as_raw();
    path.symlink_metadata().ok().filter(|found| found.is_file() && found.uid() == user)?;
    let warn = |fault: &_| tracing::warn!("{} is not used, as {fault}", path.display());
    lines::read_lines(path).inspect_err(warn).ok().filter(|lines| lines.heading.store == now.store)
}

fn record_of(lines: &Lines) -> Record {
    Record { stamp: lines.heading.stamp, links: lines.links.clone() }
}

/// Puts the latest flows in the engine, and gives the latest links, if any were saved.
pub(super) fn restore(paths: &Paths, into: Restorer) -> Result<Option<Record>> {
    let now = Heading::now(&paths.store, Stamp::default(), false);
    let mut records = Vec::new();
    let mut flow_files = Vec::new();
    let mut unreadable = None;
    for path in &paths.databases {
        let shown = path.display();
        match database::read(path) {
            Ok(Found::Nothing) => {}
            Ok(Found::Database(record)) => records.push(record),
            Ok(Found::Lines(lines)) => {
                records.push(record_of(&lines));
                flow_files.push(lines);
            }
            Err(fault) if sqlite::is_damage(&fault) => {
                let Err(error) = files::set_aside(path, &fault) else { continue };
                tracing::warn!("{shown} is not used, as {fault}; it cannot be set aside: {error}");
            }
            Err(error) => unreadable = unreadable.or(Some((shown, error))),
        }
    }
    // To go on would count from zero, and then put that in the place of what may be whole.
    if let Some((shown, error)) = unreadable.filter(|_| records.is_empty()) {
        return Err(error.context(format!("cannot read the state file {shown}")));
    }
    records.extend(checkpoint(&paths.links_checkpoint, &now).as_ref().map(record_of));
    // A file that has been put in the store's place sets aside all that came of the one before.
    let Some(origin) = records.first().map(|first| first.stamp.origin) else { return Ok(None) };
    records.retain(|record| record.stamp.origin == origin);
    let mut latest =
        records.into_iter().max_by_key(|record| record.stamp.sequence).unwrap_or_default();

    let candidates = [&paths.stored_flows, &paths.flows_checkpoint];
    flow_files.extend(candidates.iter().filter_map(|path| checkpoint(path, &now)));
    flow_files.retain(|lines| lines.heading.stamp.origin == origin);
    let mut flows = 0;
    if let Some(lines) = flow_files.iter_mut().max_by_key(|lines| lines.heading.stamp.sequence) {
        latest.stamp.sequence = latest.stamp.sequence.max(lines.heading.stamp.sequence);
        flows = flows::restore(lines, &now, into)
            .with_context(|| format!("cannot read {}", lines.path.display()))?;
    }
    tracing::info!(flows, "restored {}", paths.store.display());
    Ok(Some(latest))
}
