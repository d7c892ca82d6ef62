//! The store's tables, and how records stand in them. `tests/samples/` has a file of each format.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use chrono::{Datelike, NaiveDate};
use rusqlite::{Connection, Params, Row};
use sapor_core::history::{Device, Step};

use super::checkpoint::Mark;
use crate::stored::{files, sqlite};

pub(super) const VERSION: u32 = 1;
/// "SapH", which tells it from other databases.
const APPLICATION: u32 = 0x5361_7048;

/// Nothing reads `checkpoint` in `runs`, and it is left empty.
const TABLES: &str = "
CREATE TABLE links (number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, is_default INTEGER, price REAL, quota_bytes INTEGER, reset_day INTEGER);
CREATE TABLE devices (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, address TEXT NOT NULL, name TEXT);
CREATE TABLE events (number INTEGER PRIMARY KEY, at INTEGER NOT NULL, link INTEGER NOT NULL, state TEXT NOT NULL, cause TEXT);
CREATE INDEX events_by_link ON events (link, at);
CREATE TABLE days (number INTEGER PRIMARY KEY, day INTEGER NOT NULL UNIQUE);
CREATE TABLE runs (number INTEGER PRIMARY KEY, run INTEGER NOT NULL, batch INTEGER NOT NULL, at INTEGER NOT NULL, checkpoint TEXT NOT NULL);";
const STEPS: &str = "(at INTEGER, link INTEGER, seconds INTEGER, running_seconds REAL, full_seconds REAL, sent INTEGER, received INTEGER,
  peak_sent_bps REAL, peak_received_bps REAL, target_sent_bps REAL, target_received_bps REAL, capacity_sent_bps REAL, capacity_received_bps REAL,
  loss REAL, latency_seconds REAL, PRIMARY KEY (at, link)) WITHOUT ROWID";
const USES: &str =
    "(day INTEGER, device INTEGER, link INTEGER, reason INTEGER, sent INTEGER, received INTEGER,
  PRIMARY KEY (day, device, link, reason)) WITHOUT ROWID";

pub(super) fn create(path: &Path) -> Result<()> {
    files::replace(path, |new, file| {
        let steps = ["steps", "hours"].map(|name| format!("CREATE TABLE {name} {STEPS};")).concat();
        let uses = ["uses", "monthly"].map(|name| format!("CREATE TABLE {name} {USES};")).concat();
        let database = sqlite::open(new, "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
        database.execute_batch(&format!(
            "BEGIN; PRAGMA user_version = {VERSION}; PRAGMA application_id = {APPLICATION}; {TABLES} {steps} {uses} COMMIT"
        ))?;
        file.sync_all()?;
        // Another file's journal must not be played into this one.
        Ok(files::remove(&files::beside(path, "-journal"))?)
    })?;
    Ok(File::open(files::directory_of(path))?.sync_all()?)
}

pub(super) fn ensure_known(database: &Connection) -> Result<()> {
    let number = |name| database.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    let version = number("user_version")?;
    let is_ours = number("application_id")? == APPLICATION && version > 0;
    ensure!(is_ours, "it is not a history of sapor's");
    ensure!(version <= VERSION, "it is in format {version}, which only a newer sapor can read");
    Ok(())
}

/// A date as the number that its digits make, such as 20270131.
pub(super) fn number_of(day: NaiveDate) -> i64 {
    i64::from(day.year()) * 10_000 + i64::from(day.month() * 100 + day.day())
}

pub(super) fn date_of(day: i64) -> Result<NaiveDate> {
    NaiveDate::from_ymd_opt((day / 10_000) as i32, (day / 100 % 100) as u32, (day % 100) as u32)
        .context("a date is damaged")
}

pub(super) fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

pub(super) fn rows<T>(
    database: &Connection,
    query: &str,
    parameters: impl Params,
    each: impl FnMut(&Row<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    database.prepare(query)?.query_and_then(parameters, each)?.collect()
}

pub(super) fn bytes(row: &Row<'_>, first: usize) -> Result<[u64; 2]> {
    Ok([row.get::<_, i64>(first)?.try_into()?, row.get::<_, i64>(first + 1)?.try_into()?])
}

/// A query whose rows are for [`step`].
pub(super) fn select_steps(table: &str, condition: &str) -> String {
    format!(
        "SELECT {table}.*, name FROM {table} CROSS JOIN links ON link = number WHERE {condition}"
    )
}

pub(super) fn step(row: &Row<'_>) -> Result<Step> {
    Ok(Step {
        at: row.get(0)?,
        link: row.get(15)?,
        seconds: row.get(2)?,
        running_seconds: row.get(3)?,
        full_seconds: row.get(4)?,
        bytes: bytes(row, 5)?,
        peak_bps: [row.get(7)?, row.get(8)?],
        target_bps: [row.get(9)?, row.get(10)?],
        capacity_bps: [row.get(11)?, row.get(12)?],
        loss: row.get(13)?,
        latency_seconds: row.get(14)?,
    })
}

pub(super) fn device(row: &Row<'_>) -> Result<Device> {
    Ok(Device { id: row.get(1)?, address: row.get::<_, String>(2)?.parse()?, name: row.get(3)? })
}

/// The last of each of the latest runs, in their order.
pub(super) fn marks(database: &Connection) -> Result<Vec<Mark>> {
    rows(database, "SELECT run, batch, at FROM runs ORDER BY number", [], |row| {
        Ok(Mark { run: row.get(0)?, batch: row.get(1)?, at: row.get(2)? })
    })
}
