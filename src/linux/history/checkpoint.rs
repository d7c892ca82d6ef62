//! The records that may not be in the store yet. They are in numbered *batches*, and the store knows which of those it
//! has, so that none is counted twice.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sapor_core::controller::Odometer;
use sapor_core::history::Recorded;
use serde::{Deserialize, Serialize};

use super::schema::VERSION;
use crate::stored::{Paths, files};

/// Each link's, by its name, as of the last record.
pub type Odometers = BTreeMap<String, Odometer>;

/// How far a run of the forwarder had come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    /// A random number.
    pub run: i64,
    pub batch: i64,
    pub at: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Batch {
    pub mark: Mark,
    pub recorded: Recorded,
}

impl Batch {
    /// Whether a store with these marks has it.
    pub fn is_among(&self, marks: &[Mark]) -> bool {
        marks.iter().any(|mark| mark.run == self.mark.run && mark.batch >= self.mark.batch)
    }
}

#[derive(Serialize, Deserialize)]
struct Checkpoint {
    sapor_history: u32,
    store: String,
    batches: Vec<Arc<Batch>>,
    odometers: Odometers,
}

fn name_of(store: &Path) -> String {
    files::real(store).display().to_string()
}

/// It is not synced, as it is not meant to outlast a power cut. Gives its size.
pub(super) fn write(paths: &Paths, batches: Vec<Arc<Batch>>, odometers: Odometers) -> Result<u64> {
    let (path, store) = (&paths.history_checkpoint, name_of(&paths.history));
    let checkpoint = Checkpoint { sapor_history: VERSION, store, batches, odometers };
    let json = serde_json::to_string(&checkpoint)?;
    let text = format!("{json}\n{}\n", files::crc32(&json));
    files::replace(path, |_, mut file| Ok(file.write_all(text.as_bytes())?))
        .with_context(|| path.display().to_string())?;
    Ok(text.len() as u64)
}

/// The batches for a store. A checkpoint that is missing, damaged or another store's has none.
pub(super) fn read(path: &Path, store: &Path) -> (Vec<Arc<Batch>>, Odometers) {
    let attempt = || {
        // Anyone can leave a file in some directories.
        let found = path.symlink_metadata()?;
        let owner = store.metadata().or_else(|_| files::directory_of(path).metadata())?.uid();
        let owners = [owner, rustix::process::geteuid().as_raw()];
        ensure!(found.is_file() && owners.contains(&found.uid()));
        let text = fs::read_to_string(path)?;
        let (json, crc32) = text.split_once('\n').unwrap_or_default();
        ensure!(crc32.trim().parse() == Ok(files::crc32(json)));
        let checkpoint: Checkpoint = serde_json::from_str(json)?;
        ensure!(checkpoint.sapor_history == VERSION && checkpoint.store == name_of(store));
        Ok((checkpoint.batches, checkpoint.odometers))
    };
    attempt().unwrap_or_default()
}
