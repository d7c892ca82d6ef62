//! Adds records to the store. Every step is also added to its hour, and every use to its day's and its month's totals.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::path::Path;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Context, Result, ensure};
use chrono::DateTime;
use rusqlite::{Connection, TransactionBehavior, params};
use sapor_core::history::{Device, Event, HOUR_SECONDS, Recorded, Step, Terms};

use super::checkpoint::Batch;
use super::schema::{self, REASONS, number_of, rows, signed};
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
            let verdict: String =
                database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            ensure!(verdict == "ok", "its pages are damaged");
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
pub(super) fn add_batch(database: &Connection, batch: &Batch, checkpoint: &Path) -> Result<()> {
    let (marks, mark) = (schema::marks(database)?, batch.mark);
    if batch.is_among(&marks) {
        return Ok(());
    }
    if let Some(ended) = marks.last().filter(|last| last.run != mark.run) {
        let events = schema::events(
            database,
            "events.number IN (SELECT max(number) FROM events GROUP BY link)",
            [],
        )?;
        let events = Recorded { events, ..Recorded::default() }.stops(ended.at);
        add(database, &Recorded { events, ..Recorded::default() })?;
    }
    add(database, &batch.recorded)?;
    database.execute(
        "DELETE FROM runs WHERE run = ?1 OR number <= (SELECT max(number) FROM runs) - ?2",
        (mark.run, RUNS),
    )?;
    let values = (mark.run, mark.batch, mark.at, checkpoint.to_string_lossy());
    database.execute("INSERT INTO runs VALUES (NULL, ?1, ?2, ?3, ?4)", values)?;
    Ok(())
}

pub(super) fn add(database: &Connection, recorded: &Recorded) -> Result<()> {
    let Recorded { events, steps, uses, .. } = recorded;
    let links = add_links(database, recorded)?;
    let mut insert = database.prepare("INSERT INTO events VALUES (NULL, ?1, ?2, ?3, ?4)")?;
    for Event { at, link, state, cause } in events {
        insert.execute((at, links[&**link], state, cause))?;
    }
    add_steps(database, "steps", steps.iter().filter(|step| step.seconds < HOUR_SECONDS), &links)?;
    let mut hours = Recorded { steps: steps.clone(), ..Recorded::default() };
    hours.steps.iter_mut().for_each(|step| step.widen(HOUR_SECONDS));
    hours.tidy();
    add_steps(database, "hours", hours.steps.iter(), &links)?;

    let devices = add_devices(database, recorded)?;
    let numbered = uses.iter().map(|own| {
        let device = own.device.as_ref().map_or(0, |id| devices[&**id]);
        let reason = REASONS.iter().position(|&reason| reason == own.reason).unwrap_or_default();
        ([number_of(own.day), device, links[&*own.link], reason as i64], own.bytes.map(signed))
    });
    thin::change_uses(database, &Vec::from_iter(numbered))?;

    let times = hours.steps.iter().map(|step| step.at).chain(events.iter().map(|event| event.at));
    let days = times.filter_map(|at| Some(DateTime::from_timestamp(at, 0)?.date_naive()));
    thin::thin(database, &days.chain(uses.iter().map(|own| own.day)).collect())
}

/// Gives the numbers of all that are named.
fn add_links<'a>(database: &Connection, recorded: &'a Recorded) -> Result<BTreeMap<&'a str, i64>> {
    let Recorded { links, events, steps, uses, .. } = recorded;
    let names = (links.iter().map(|own| &own.link))
        .chain(events.iter().map(|own| &own.link))
        .chain(steps.iter().map(|own| &own.link))
        .chain(uses.iter().map(|own| &own.link));
    let mut numbers = BTreeMap::new();
    for name in names {
        if !numbers.contains_key(&**name) {
            database.execute("INSERT OR IGNORE INTO links (name) VALUES (?1)", [name])?;
            let number =
                database.query_row("SELECT number FROM links WHERE name = ?1", [name], |row| {
                    row.get(0)
                })?;
            numbers.insert(&**name, number);
        }
    }
    for Terms { link, is_default, price, quota_bytes, reset_day } in links {
        let change = "UPDATE links SET is_default = ?2, price = ?3, quota_bytes = ?4, reset_day = ?5 WHERE name = ?1";
        database.execute(change, (link, is_default, price, quota_bytes.map(signed), reset_day))?;
    }
    Ok(numbers)
}

fn add_steps<'a>(
    database: &Connection,
    table: &str,
    steps: impl Iterator<Item = &'a Step>,
    links: &BTreeMap<&str, i64>,
) -> Result<()> {
    let mut find =
        database.prepare(&format!("SELECT * FROM {table} WHERE at = ?1 AND link = ?2"))?;
    let mut put =
        database.prepare(&format!("REPLACE INTO {table} VALUES (?{})", ", ?".repeat(14)))?;
    // SQLite has no place for what is not a number. Whole numbers take the least room.
    let whole = |figure: f64| figure.max(0.0).round();
    for step in steps {
        let link = links[&*step.link];
        let mut old = find
            .query_and_then((step.at, link), |row| schema::step(row, String::new()))?
            .next()
            .transpose()?;
        old.iter_mut().for_each(|old| old.absorb(step));
        let step = old.as_ref().unwrap_or(step);
        let (bytes, peak) = (step.bytes.map(signed), step.peak_bps.map(whole));
        let [target, capacity] =
            [step.target_bps, step.capacity_bps].map(|pair| pair.map(|rate| rate.map(whole)));
        let [running, full] =
            [step.running_seconds, step.full_seconds].map(|seconds| seconds.max(0.0));
        let (at, seconds, loss, latency) = (step.at, step.seconds, step.loss, step.latency_seconds);
        put.execute(params![
            at,
            link,
            seconds,
            running,
            full,
            bytes[0],
            bytes[1],
            peak[0],
            peak[1],
            target[0],
            target[1],
            capacity[0],
            capacity[1],
            loss,
            latency
        ])?;
    }
    Ok(())
}

/// Gives the numbers of all that have a use. Newcomers are numbered in the order in which they are listed.
fn add_devices<'a>(database: &Connection, recorded: &'a Recorded) -> Result<HashMap<&'a str, i64>> {
    let mut undescribed: BTreeSet<_> =
        recorded.uses.iter().filter_map(|own| own.device.as_deref()).collect();
    recorded.devices.iter().for_each(|device| _ = undescribed.remove(&*device.id));
    let bare = |id: &'a str| {
        let address = id.parse().unwrap_or(Ipv6Addr::UNSPECIFIED.into());
        (id, Device { id: id.to_owned(), address, name: None })
    };
    let described = recorded.devices.iter().map(|device| (&*device.id, device.clone()));
    let mut put = database.prepare("REPLACE INTO devices VALUES (?1, ?2, ?3, ?4)")?;
    let mut numbers = HashMap::default();
    for (id, later) in described.chain(undescribed.into_iter().map(bare)) {
        let found = rows(database, "SELECT * FROM devices WHERE id = ?1", [id], schema::device)?;
        let (number, old) = found.into_iter().next().unzip();
        let mut device = old.clone().unwrap_or(later.clone());
        device.absorb(&later);
        if old.as_ref() != Some(&device) {
            put.execute((number, id, device.address.to_string(), device.name))?;
        }
        numbers.insert(id, number.unwrap_or(database.last_insert_rowid()));
    }
    Ok(numbers)
}
