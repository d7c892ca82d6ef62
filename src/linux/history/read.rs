//! Reads the store and the checkpoint as one. A reader takes no lock, since one that is suspended would keep the
//! forwarder from writing. It reads again instead, if the store has changed under it.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use chrono::{NaiveDate, Utc};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use sapor_core::billing::Tariff;
use sapor_core::controller::STORE_EVERY;
use sapor_core::history::{Event, HOUR_SECONDS, Reason, Recorded, STEP_SECONDS, Step, Terms, Use};
use strum::VariantArray;

use super::checkpoint;
use super::schema::{self, date_of, number_of, rows};
use crate::host::Local;
use crate::stored::files::beside;
use crate::stored::sqlite;

/// How long a write may keep a reader waiting.
const PATIENCE: Duration = Duration::from_secs(1);
/// The end of the year 9998.
const LAST_SECOND: i64 = 253_370_764_799;
const DAY_SECONDS: i64 = 86_400;

const USES: &str = "SELECT * FROM uses WHERE day BETWEEN ?1 AND ?2";
/// The first month and the last come from their days, and those between from their totals.
const TOTALS: &str = "
SELECT ?1 AS day, device, link, reason, sum(sent) AS sent, sum(received) AS received FROM (
  SELECT * FROM uses WHERE day BETWEEN ?1 AND min(?2, ?1 / 100 * 100 + 99)
  UNION ALL SELECT * FROM monthly WHERE day > ?1 AND day < ?2 / 100 * 100
  UNION ALL SELECT * FROM uses WHERE day BETWEEN max(?2 / 100 * 100, ?1 / 100 * 100 + 99) AND ?2
) GROUP BY device, link, reason";
/// Whether an hour has more than the steps that are left of it.
const IS_THINNED: &str = "(sent, received) IS NOT (SELECT sum(sent), sum(received) FROM steps
  WHERE steps.at BETWEEN hours.at AND hours.at + 3599 AND steps.link = hours.link)";

/// With the length of a step, it gives `totals`.
pub(super) fn read(
    store: &Path,
    checkpoint: &Path,
    times: [i64; 2],
    totals: Option<u32>,
) -> Result<Recorded> {
    let [from, until] = times.map(|at| at.clamp(-DAY_SECONDS, LAST_SECOND));
    let [first, last] = [from, until - 1].map(|at| Local::at(at).date_naive());
    let step_seconds = totals.unwrap_or(STEP_SECONDS);
    let stored = |database: &Connection| {
        schema::ensure_known(database)?;
        let recorded = Recorded {
            links: links(database)?,
            events: events(database)?,
            steps: steps(database, from, until, step_seconds)?,
            devices: rows(database, "SELECT * FROM devices", [], schema::device)?,
            uses: uses(database, totals.map_or(USES, |_| TOTALS), [first, last])?,
        };
        Ok((recorded, schema::marks(database)?))
    };
    // A batch leaves the checkpoint only once it is in the store, so in this order none is missed.
    let (batches, _) = checkpoint::read(checkpoint, store);
    let (mut recorded, marks) = between_writes(store, stored)
        .with_context(|| format!("cannot read the history {}", store.display()))?;
    let (mut mark, now) = (marks.last().copied(), Utc::now().timestamp());
    for batch in batches.iter().filter(|batch| !batch.is_among(&marks)) {
        if let Some(ended) = mark.replace(batch.mark).filter(|old| old.run != batch.mark.run) {
            recorded.stop(ended.at);
        }
        recorded.append(batch.recorded.clone());
    }
    // A forwarder that ran would have written by now.
    if let Some(ended) = mark.filter(|mark| mark.at < now - 2 * STORE_EVERY.as_secs() as i64) {
        recorded.stop(ended.at);
    }
    recorded.events.retain(|event| event.at < until || event.at <= now);
    recorded.steps.retain(|step| step.at < until && step.at + i64::from(step.seconds) > from);
    recorded.steps.iter_mut().for_each(|step| step.widen(step_seconds));
    recorded.uses.retain(|used| (first..=last).contains(&used.day));
    if totals.is_some() {
        recorded.uses.iter_mut().for_each(|used| used.day = first);
    }
    recorded.tidy();
    Ok(recorded)
}

/// Has `read` see the store as it is between two writes. Of a missing one it gives the default.
fn between_writes<T: Default>(store: &Path, read: impl Fn(&Connection) -> Result<T>) -> Result<T> {
    if !store.try_exists()? {
        return Ok(T::default());
    }
    // SQLite would not say why it cannot open a file.
    ensure!(store.is_file(), "it is not a file");
    File::open(store)?;
    // Each transaction begins by looking at the journal, and is refused as read-only while a write is under way.
    let attempt = || {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
        let database = Connection::open_with_flags_and_vfs(store, flags, "unix-none")?;
        let version = || database.query_row("PRAGMA data_version", [], |row| row.get::<_, i64>(0));
        let before = version()?;
        database.execute_batch("PRAGMA temp_store = MEMORY; BEGIN")?;
        let outcome = read(&database);
        // An error may have ended the transaction already.
        let _ = database.execute_batch("ROLLBACK");
        if version()? == before { outcome.map(Some) } else { Ok(None) }
    };
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        match attempt() {
            Ok(Some(found)) => return Ok(found),
            Err(error) if sqlite::code(&error) != Some(ErrorCode::ReadOnly) => return Err(error),
            _ => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    rolled_back(store, read)
}

/// Reads a copy of a store whose last write hangs, or was cut short by a crash. SQLite undoes that write in the copy.
fn rolled_back<T>(store: &Path, read: impl Fn(&Connection) -> Result<T>) -> Result<T> {
    let directory =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
    let copy = directory.path().join("history");
    let journal = || std::fs::read(beside(store, "-journal"));
    let before = journal()?;
    std::fs::copy(store, &copy)?;
    ensure!(journal()? == before, "it is being written very slowly; try again");
    std::fs::write(beside(&copy, "-journal"), before)?;
    read(&sqlite::open(&copy, "PRAGMA temp_store = MEMORY")?)
}

fn links(database: &Connection) -> Result<Vec<Terms>> {
    rows(database, "SELECT * FROM links WHERE reset_day NOT NULL ORDER BY number", [], |row| {
        let quota = row.get::<_, Option<i64>>(4)?.map(|bytes| bytes as u64);
        let tariff =
            Tariff { price: row.get(3)?, quota, reset_day: row.get(5)?, ..Tariff::default() };
        Ok(Terms { link: row.get(1)?, is_default: row.get(2)?, tariff })
    })
}

fn events(database: &Connection) -> Result<Vec<Event>> {
    let query = "SELECT at, name, state, cause FROM events JOIN links ON link = links.number ORDER BY events.number";
    rows(database, query, [], |row| {
        Ok(Event { at: row.get(0)?, link: row.get(1)?, state: row.get(2)?, cause: row.get(3)? })
    })
}

/// An hour stands for its steps if they are finer than is needed, or some are gone.
fn steps(database: &Connection, from: i64, until: i64, seconds: u32) -> Result<Vec<Step>> {
    let read = |table, condition| {
        let query = schema::select_steps(table, &format!("at > ?1 AND at < ?2 AND {condition}"));
        rows(database, &query, (from - DAY_SECONDS, until), schema::step)
    };
    if seconds.is_multiple_of(HOUR_SECONDS) {
        return read("hours", "true");
    }
    let (hours, mut steps) = (read("hours", IS_THINNED)?, read("steps", "true")?);
    let thinned: ahash::HashSet<_> = hours.iter().map(|hour| (hour.at, &hour.link)).collect();
    let hour = |at: i64| at - at.rem_euclid(HOUR_SECONDS.into());
    steps.retain(|step| !thinned.contains(&(hour(step.at), &step.link)));
    steps.extend(hours);
    Ok(steps)
}

fn uses(database: &Connection, source: &str, days: [NaiveDate; 2]) -> Result<Vec<Use>> {
    let query = format!(
        "SELECT day, links.name, id, reason, sent, received FROM ({source})
         CROSS JOIN links ON link = links.number LEFT JOIN devices ON device = devices.number"
    );
    rows(database, &query, days.map(number_of), |row| {
        let reason = Reason::VARIANTS.get(usize::from(row.get::<_, u8>(3)?));
        let reason = *reason.context("a reason is damaged")?;
        let (day, bytes) = (date_of(row.get(0)?)?, schema::bytes(row, 4)?);
        Ok(Use { day, link: row.get(1)?, device: row.get(2)?, reason, bytes })
    })
}
