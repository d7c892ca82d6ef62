//! One of the store's two SQLite files. A write reuses the file's pages and its journal, both of which are made
//! with room to spare, so that it needs no new space on the disk.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Result, ensure};
use rusqlite::Connection;
use sapor_core::controller::SavedLink;
use serde::{Deserialize, Serialize};

use super::format::{self, Stamp, VERSION};
use super::lines::{self, Lines};
use crate::stored::files::{self, PRIVATE, beside};
use crate::stored::sqlite::{JOURNALLED, is_damage, open};

const MAGIC: &[u8] = b"SQLite format 3\0";
/// Where SQLite's header has its versions for writing and for reading, and the format of ours.
const JOURNAL_KIND: std::ops::Range<usize> = 18..20;
const USER_VERSION: usize = 60;
/// The bytes to spare. A link takes about 4 kB once it has a month of days.
const ROOM: usize = 48 * 1024;

/// All that the store holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub stamp: Stamp,
    pub links: Vec<SavedLink>,
}

pub(super) enum Found {
    Nothing,
    /// A state file of format 1, which has flows too.
    Lines(Lines),
    Database(Record),
}

pub(super) fn read(path: &Path) -> Result<Found> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Found::Nothing),
        outcome => BufReader::with_capacity(512, outcome?),
    };
    let header = file.fill_buf()?;
    if !header.starts_with(MAGIC) {
        return read_format_1(path).map(Found::Lines);
    }
    // SQLite would change a file as it opens it, if that has another kind of journal.
    let version = header.get(USER_VERSION..).and_then(|rest| rest.first_chunk());
    let version = version.map_or(0, |&bytes| u32::from_be_bytes(bytes));
    format::ensure_known(version)?;
    ensure!(version == VERSION && header[JOURNAL_KIND] == [1, 1], "its header is damaged");
    drop(file);
    let database = open(path, JOURNALLED)?;
    let verdict: String = database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    ensure!(verdict == "ok", "its pages are damaged");
    let (json, crc32): (String, u32) =
        database.query_row("SELECT json, crc32 FROM state", [], |row| row.try_into())?;
    // SQLite checks how its pages fit together, and not what they hold.
    ensure!(files::crc32(&json) == crc32, "its checksum is wrong");
    Ok(Found::Database(serde_json::from_str(&json)?))
}

fn read_format_1(path: &Path) -> Result<Lines> {
    let mut lines = lines::read_lines(path)?;
    ensure!(lines.heading.sapor_state == 1, "it is a checkpoint, and no store");
    // What was written since this very file was first read continues it, if it could not be replaced.
    let found = lines.file.get_ref().metadata()?;
    let origin = (found.mtime() as u64) << 30 | found.mtime_nsec() as u64;
    lines.heading.stamp = Stamp { origin, sequence: 0 };
    Ok(lines)
}

/// Has the file hold a record, whatever it is now. A crash leaves the old content or the new.
pub(super) fn write(path: &Path, record: &Record) -> Result<()> {
    let json = serde_json::to_string(record)?;
    let update = || match read(path)? {
        Found::Database(old) if old.stamp == record.stamp => Ok(true),
        Found::Database(_) => {
            // Without room to spare, the write may still find what it needs.
            let _ = reserve_journal(path);
            put(&open(path, JOURNALLED)?, &json).map(|()| true)
        }
        Found::Nothing | Found::Lines(_) => Ok(false),
    };
    match update() {
        Ok(true) => return Ok(()),
        Ok(false) => {}
        Err(fault) if is_damage(&fault) => files::set_aside(path, &fault)?,
        Err(error) => return Err(error),
    }
    create(path, &json)
}

fn put(database: &Connection, json: &str) -> Result<()> {
    let change = "UPDATE state SET json = ?1, crc32 = ?2";
    ensure!(database.execute(change, (json, files::crc32(json)))? == 1, "its rows are damaged");
    Ok(())
}

fn create(path: &Path, json: &str) -> Result<()> {
    files::replace(path, |new, file| {
        let database = open(new, "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
        // The pages of the first value stay in the file, as free ones.
        database.execute_batch(&format!(
            "PRAGMA user_version = {VERSION};
             CREATE TABLE state (json TEXT NOT NULL, crc32 INTEGER NOT NULL);
             INSERT INTO state VALUES (zeroblob({}), 0)",
            ROOM + json.len()
        ))?;
        put(&database, json)?;
        file.sync_all()?;
        // Another file's journal must not be played into this one.
        Ok(files::remove(&beside(path, "-journal"))?)
    })?;
    reserve_journal(path)?;
    Ok(File::open(files::directory_of(path))?.sync_all()?)
}

/// Makes the journal as long as the file, whose every page it can then hold. Zeros are no transaction.
fn reserve_journal(path: &Path) -> io::Result<()> {
    let mut journal =
        File::options().append(true).create(true).mode(PRIVATE).open(beside(path, "-journal"))?;
    let missing = path.metadata()?.len().saturating_sub(journal.metadata()?.len());
    journal.write_all(&vec![0; missing as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = include_bytes!("../../../../tests/samples/state-2");

    #[test]
    fn no_flipped_bit_and_no_cut_gives_another_record_or_passes_for_a_fault_of_the_host() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state");
        let outcome = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            match read(&path) {
                Ok(Found::Database(record)) => Some(record),
                Err(fault) if is_damage(&fault) => None,
                Err(error) => panic!("{error}"),
                Ok(_) => panic!("it is taken for something else"),
            }
        };
        let whole = outcome(SAMPLE).unwrap();
        // The pages after these are free.
        for at in (0..8192).filter(|&at| at % 4096 < 128 || SAMPLE[at] != 0) {
            let mut bytes = SAMPLE.to_vec();
            bytes[at] ^= 1 << (at % 8);
            assert!(outcome(&bytes).is_none_or(|record| record == whole), "byte {at}");
        }
        for length in [0, 16, 63, 100, 4096, 8192, SAMPLE.len() - 4096] {
            assert_eq!(outcome(&SAMPLE[..length]), None, "{length} bytes");
        }
    }
}
