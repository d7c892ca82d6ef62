//! Adds records to the store. Every step is also added to its hour, and every use to its month's total.

use std::path::Path;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Context, Result, ensure};
use chrono::DateTime;
use itertools::{Itertools, chain};
use rusqlite::types::Value;
use rusqlite::{Connection, Row, TransactionBehavior, params_from_iter};
use sapor_core::billing::Tariff;
use sapor_core::history::{Device, Event, HOUR_SECONDS, Recorded, STOPPED, Step, Terms};

use super::checkpoint::Batch;
use super::schema::{self, number_of, rows, signed};
use super::thin;
use crate::stored::{files, sqlite};

/// The store knows the batches of so many runs.
const RUNS: i64 = 32;
/// How long to wait for another program's lock.
const PATIENCE: Duration = Duration::from_millis(500);

/// Makes all of a change or none of it. A damaged store is set aside, and the change goes to a new one. Damage to
/// pages that the change does not touch is found only if it `checks`.
pub(super) fn transact(
    store: &Path,
    checks: bool,
    change: impl Fn(&Connection) -> Result<()>,
) -> Result<()> {
    let attempt = || {
        if !store.try_exists()? {
            schema::create(store)?;
        }
        let mut database = sqlite::open(store, "")?;
        database.busy_timeout(PATIENCE)?;
        database.execute_batch(sqlite::JOURNALLED)?;
        schema::ensure_known(&database)?;
        if checks {
            let verdict = database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0));
            ensure!(verdict.map(|word: String| word == "ok")?, "its pages are damaged");
        }
        let within = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
        change(&within)?;
        Ok(within.commit()?)
    };
    let outcome = match attempt() {
        Err(fault) if sqlite::is_damage(&fault) => {
            files::set_aside(store, &fault).map_err(Into::into).and_then(|()| attempt())
        }
        outcome => outcome,
    };
    outcome.with_context(|| store.display().to_string())
}

/// Adds it unless the store has it. A run that another follows has stopped, as of its last record.
pub(super) fn add_batch(database: &Connection, batch: &Batch) -> Result<()> {
    let (marks, mark) = (schema::marks(database)?, batch.mark);
    if batch.is_among(&marks) {
        return Ok(());
    }
    if let Some(ended) = marks.last().filter(|last| last.run != mark.run) {
        let stop = "INSERT INTO events SELECT NULL, max(at, ?1), link, ?2, NULL FROM events
            WHERE number IN (SELECT max(number) FROM events GROUP BY link) AND state != ?2";
        database.execute(stop, (ended.at, STOPPED))?;
    }
    add(database, &batch.recorded)?;
    let forget = "DELETE FROM runs WHERE run = ?1 OR number <= (SELECT max(number) FROM runs) - ?2";
    database.execute(forget, (mark.run, RUNS))?;
    let note = "INSERT INTO runs VALUES (NULL, ?1, ?2, ?3, '')";
    Ok(database.execute(note, (mark.run, mark.batch, mark.at)).map(drop)?)
}

/// The numbers by which the store knows links or devices.
type Numbers<'a> = HashMap<&'a String, i64>;

pub(super) fn add(database: &Connection, recorded: &Recorded) -> Result<()> {
    let Recorded { events, steps, uses, .. } = recorded;
    let links = add_links(database, recorded)?;
    let mut insert = database.prepare("INSERT INTO events VALUES (NULL, ?1, ?2, ?3, ?4)")?;
    for Event { at, link, state, cause } in events {
        insert.execute((at, links[link], state, cause))?;
    }
    add_steps(database, "steps", steps.iter().filter(|step| step.seconds < HOUR_SECONDS), &links)?;
    let mut hours = Recorded { steps: steps.clone(), ..Recorded::default() };
    hours.steps.iter_mut().for_each(|step| step.widen(HOUR_SECONDS));
    hours.tidy();
    add_steps(database, "hours", hours.steps.iter(), &links)?;

    let devices = add_devices(database, &recorded.devices)?;
    let numbered = uses.iter().map(|used| {
        let device = *used.device.as_ref().and_then(|id| devices.get(id)).unwrap_or(&0);
        (
            [number_of(used.day), device, links[&used.link], used.reason as i64],
            used.bytes.map(signed),
        )
    });
    thin::change_uses(database, numbered)?;

    let times = hours.steps.iter().map(|step| step.at).chain(events.iter().map(|event| event.at));
    let days = times.filter_map(|at| Some(DateTime::from_timestamp(at, 0)?.date_naive()));
    thin::thin(database, &days.chain(uses.iter().map(|used| used.day)).collect())
}

fn add_links<'a>(database: &Connection, recorded: &'a Recorded) -> Result<Numbers<'a>> {
    let Recorded { links, events, steps, uses, .. } = recorded;
    let names = (links.iter().map(|terms| &terms.link))
        .chain(events.iter().map(|event| &event.link))
        .chain(steps.iter().map(|step| &step.link))
        .chain(uses.iter().map(|used| &used.link));
    let mut numbers = Numbers::default();
    for name in names.unique() {
        database.execute("INSERT OR IGNORE INTO links (name) VALUES (?1)", [name])?;
        let query = "SELECT number FROM links WHERE name = ?1";
        numbers.insert(name, database.query_row(query, [name], |row| row.get(0))?);
    }
    for Terms { link, is_default, tariff: Tariff { price, quota, reset_day, .. } } in links {
        let change = "UPDATE links SET is_default = ?2, price = ?3, quota_bytes = ?4, reset_day = ?5 WHERE name = ?1";
        database.execute(change, (link, is_default, price, quota.map(signed), reset_day))?;
    }
    Ok(numbers)
}

fn add_steps<'a>(
    database: &Connection,
    table: &str,
    steps: impl Iterator<Item = &'a Step>,
    links: &Numbers,
) -> Result<()> {
    let mut find = database.prepare(&schema::select_steps(table, "at = ?1 AND link = ?2"))?;
    let mut put =
        database.prepare(&format!("REPLACE INTO {table} VALUES (?{})", ", ?".repeat(14)))?;
    // SQLite has no place for what is not a number. Whole numbers take the least room.
    let rate = |bits: Option<f64>| Value::from(bits.map(|bits| bits.max(0.0).round()));
    for step in steps {
        let link = links[&step.link];
        let mut old = find.query_and_then((step.at, link), schema::step)?.next().transpose()?;
        old.iter_mut().for_each(|old| old.absorb(step));
        let step = old.as_ref().unwrap_or(step);
        let columns = chain!(
            [step.at, link, step.seconds.into()].map(Value::from),
            [step.running_seconds, step.full_seconds].map(|seconds| seconds.max(0.0).into()),
            step.bytes.map(|bytes| signed(bytes).into()),
            chain!(step.peak_bps.map(Some), step.target_bps, step.capacity_bps).map(rate),
            [step.loss, step.latency_seconds].map(Value::from),
        );
        put.execute(params_from_iter(columns))?;
    }
    Ok(())
}

/// Newcomers are numbered in the order in which they are listed.
fn add_devices<'a>(database: &Connection, devices: &'a [Device]) -> Result<Numbers<'a>> {
    let mut put = database.prepare("REPLACE INTO devices VALUES (?1, ?2, ?3, ?4)")?;
    let mut numbers = Numbers::default();
    for later in devices {
        let numbered = |row: &Row| Ok((row.get::<_, i64>(0)?, schema::device(row)?));
        let query = "SELECT * FROM devices WHERE id = ?1";
        let (number, old) = rows(database, query, [&later.id], numbered)?.pop().unzip();
        let mut device = old.clone().unwrap_or(later.clone());
        device.absorb(later);
        if old.as_ref() != Some(&device) {
            put.execute((number, device.id, device.address.to_string(), device.name))?;
        }
        numbers.insert(&later.id, number.unwrap_or(database.last_insert_rowid()));
    }
    Ok(numbers)
}
