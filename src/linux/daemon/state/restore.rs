//! Finds the latest whole state among the store's files and the checkpoints.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sapor_core::config::Config;
use sapor_core::engine::Worker;

use super::database::{self, Found, Record};
use super::files;
use super::flows;
use super::format::{self, Heading, Stamp};
use super::place::Place;
use crate::daemon::clock::Clock;

/// A whole file of lines.
struct Lines {
    path: PathBuf,
    file: BufReader<File>,
    heading: Heading,
    record: Record,
}

impl Lines {
    fn read(path: &Path, file: File) -> Result<Self> {
        let mut file = BufReader::new(file);
        let mut links = Vec::new();
        let heading = format::read(&mut file, |line| links.extend(line.into_link()))?;
        file.rewind()?;
        Ok(Self {
            path: path.to_owned(),
            file,
            record: Record { stamp: heading.stamp, links },
            heading,
        })
    }

    /// A checkpoint of this store, if there is one.
    fn checkpoint(path: &Path, now: &Heading) -> Option<Self> {
        // Anyone can leave a file in some directories.
        let user = rustix::process::geteuid().as_raw();
        path.symlink_metadata().ok().filter(|found| found.is_file() && found.uid() == user)?;
        let read = File::open(path).map_err(Into::into).and_then(|file| Self::read(path, file));
        let warn = |fault: &_| tracing::warn!("{} is not used, as {fault}", path.display());
        read.inspect_err(warn).ok().filter(|lines| lines.heading.store == now.store)
    }
}

/// Puts the latest flows in the engine, and gives the latest links, if any were saved.
pub(super) fn restore(
    place: &Place,
    config: &Config,
    engine: &mut Worker,
    clock: Clock,
) -> Result<Option<Record>> {
    let now = Heading::now(&place.store, Stamp::default(), false);
    let mut records = Vec::new();
    let mut flow_files = Vec::new();
    let mut unreadable = None;
    for path in place.databases() {
        let context = || format!("cannot read the state file {}", path.display());
        match database::read(&path) {
            Ok(Found::Nothing) => {}
            Ok(Found::Database(record)) => records.push(record),
            Ok(Found::Lines(record)) => {
                let lines = Lines::read(&path, File::open(&path)?).with_context(context)?;
                flow_files.push(Lines { record: record.clone(), ..lines });
                records.push(record);
            }
            Err(fault) if database::is_damage(&fault) => {
                if let Err(error) = files::set_aside(&path, &fault) {
                    tracing::warn!(
                        "{} is not used, as {fault}; it cannot be set aside: {error}",
                        path.display()
                    );
                }
            }
            Err(error) => unreadable = unreadable.or(Some(error.context(context()))),
        }
    }
    // To go on would count from zero, and then put that in the place of what may be whole.
    if let Some(error) = unreadable.filter(|_| records.is_empty()) {
        return Err(error);
    }
    records.extend(Lines::checkpoint(&place.links_checkpoint(), &now).map(|lines| lines.record));
    // A file that has been put in the store's place sets aside all that came of the one before.
    let Some(origin) = records.first().map(|first| first.stamp.origin) else { return Ok(None) };
    records.retain(|record| record.stamp.origin == origin);
    let mut latest =
        records.into_iter().max_by_key(|record| record.stamp.sequence).unwrap_or_default();

    let paths = [place.stored_flows(), place.flows_checkpoint()];
    flow_files.extend(paths.iter().filter_map(|path| Lines::checkpoint(path, &now)));
    flow_files.retain(|lines| lines.record.stamp.origin == origin);
    let mut flows = 0;
    if let Some(lines) = flow_files.into_iter().max_by_key(|lines| lines.record.stamp.sequence) {
        latest.stamp.sequence = latest.stamp.sequence.max(lines.record.stamp.sequence);
        flows = flows::restore(lines.file, [&lines.heading, &now], config, engine, clock)
            .with_context(|| format!("cannot read {}", lines.path.display()))?;
    }
    tracing::info!(flows, "restored {}", place.store.display());
    Ok(Some(latest))
}
