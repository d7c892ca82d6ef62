//! Keeps the store within its bounds. A day is old only once enough other days have been written after it, so no
//! reading of the clock can age the history by more than one day.

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::{Days, NaiveDate, NaiveTime};
use rusqlite::Connection;
use sapor_core::history::{LISTED, take_unlisted};

use super::schema::{date_of, number_of, rows};

/// Thirteen months, and the three for which steps are kept beside their hours.
const KEPT_DAYS: u32 = 400;
const FINE_DAYS: u32 = 93;
const MAX_EVENTS: i64 = 100_000;
/// The store takes at most this part of its file system, which on a router also has to hold the configuration. The
/// last week is kept whatever it takes.
const DISK_PART: u64 = 4;
const LEAST_DAYS: u32 = 7;

/// A use's day, device, link and reason by their numbers, and bytes to add to it or take from it. No device is 0.
type Change = ([i64; 4], [i64; 2]);

/// Changes uses, and the totals of their months.
pub(super) fn change_uses(
    database: &Connection,
    changes: impl Iterator<Item = Change> + Clone,
) -> Result<()> {
    for (table, day) in [("uses", "?1"), ("monthly", "?1 / 100 * 100 + 1")] {
        let mut add = database.prepare(&format!(
            "INSERT INTO {table} VALUES ({day}, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET sent = sent + ?5, received = received + ?6"
        ))?;
        let mut remove = database.prepare(&format!(
            "DELETE FROM {table} WHERE (day, device, link, reason, sent, received) = ({day}, ?2, ?3, ?4, 0, 0)"
        ))?;
        for (key @ [day, device, link, reason], [sent, received]) in changes.clone() {
            add.execute((day, device, link, reason, sent, received))?;
            if sent <= 0 && received <= 0 {
                remove.execute(key)?;
            }
        }
    }
    Ok(())
}

/// What would take all of a day's uses away.
fn removals(database: &Connection, day: i64) -> Result<Vec<Change>> {
    let query = "SELECT device, link, reason, -sent, -received FROM uses WHERE day = ?1";
    rows(database, query, [day], |row| {
        Ok(([day, row.get(0)?, row.get(1)?, row.get(2)?], [row.get(3)?, row.get(4)?]))
    })
}

/// Does what is due once these days have been written to.
pub(super) fn thin(database: &Connection, written: &BTreeSet<NaiveDate>) -> Result<()> {
    let Some(&today) = written.last() else { return Ok(()) };
    for day in written.iter().copied().map(number_of) {
        let note = "REPLACE INTO days SELECT NULL, ?1 WHERE ?1 IS NOT (SELECT day FROM days ORDER BY number DESC LIMIT 1)";
        database.execute(note, [day])?;
        unlist_surplus(database, day)?;
    }
    let (mut fine, mut kept) = (FINE_DAYS, KEPT_DAYS);
    expire(database, today, fine, kept)?;
    while kept > LEAST_DAYS && is_too_large(database)? {
        let days = if fine > LEAST_DAYS { &mut fine } else { &mut kept };
        *days = LEAST_DAYS.max(*days * 7 / 8);
        expire(database, today, fine, kept)?;
    }
    Ok(database.execute_batch(&format!(
        "DELETE FROM events WHERE number <= (SELECT max(number) FROM events) - {MAX_EVENTS};
         DELETE FROM devices WHERE number NOT IN (SELECT device FROM monthly)"
    ))?)
}

/// Keeps the steps of so many days and the rest of so many.
fn expire(database: &Connection, today: NaiveDate, fine: u32, kept: u32) -> Result<()> {
    let older = |days: u32| {
        let span = Days::new(days.into());
        let near = [today.checked_sub_days(span), today.checked_add_days(span)];
        let [first, last] = near.map(|day| number_of(day.unwrap_or(today)));
        let query = "SELECT day FROM (SELECT day FROM days ORDER BY number DESC LIMIT -1 OFFSET ?1) WHERE day NOT BETWEEN ?2 AND ?3";
        rows(database, query, (days, first, last), |row| date_of(row.get(0)?))
    };
    let midnight = |day: NaiveDate| day.and_time(NaiveTime::MIN).and_utc().timestamp();
    let within = "at >= ?1 AND at < ?1 + 86400";
    let mut remove_steps = database.prepare(&format!("DELETE FROM steps WHERE {within}"))?;
    for day in older(fine)? {
        remove_steps.execute([midnight(day)])?;
    }
    for day in older(kept)? {
        database.execute(&format!("DELETE FROM hours WHERE {within}"), [midnight(day)])?;
        change_uses(database, removals(database, number_of(day))?.into_iter())?;
        database.execute("DELETE FROM days WHERE day = ?1", [number_of(day)])?;
        // A link's last event of the days that are gone says what state it was in after them.
        database.execute_batch(
            "WITH gone AS (SELECT * FROM events WHERE 0 + strftime('%Y%m%d', at, 'unixepoch') NOT IN (SELECT day FROM days))
             DELETE FROM events WHERE number IN (SELECT number FROM gone EXCEPT SELECT max(number) FROM gone GROUP BY link)",
        )?;
    }
    Ok(())
}

/// Free pages do not count, as they are used before the file grows.
fn is_too_large(database: &Connection) -> Result<bool> {
    let query = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    let bytes: i64 = database.query_row(query, [], |row| row.get(0))?;
    // Some file systems tell no size.
    let disk = database.path().and_then(|path| rustix::fs::statvfs(path).ok());
    let size = disk.map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
    Ok(size > 0 && bytes as u64 > size / DISK_PART)
}

/// Gives to no device the uses of those that a day has too many of.
fn unlist_surplus(database: &Connection, day: i64) -> Result<()> {
    let query = "SELECT device, total(sent) + total(received) FROM uses WHERE day = ?1 AND device > 0 GROUP BY device";
    let mut devices: Vec<(i64, f64)> = rows(database, query, [day], |row| Ok(row.try_into()?))?;
    let surplus = take_unlisted(&mut devices, LISTED, |&(id, bytes)| (id as u64, bytes as u64));
    let surplus: BTreeSet<_> = surplus.into_iter().map(|(number, _)| number).collect();
    let theirs = removals(database, day)?.into_iter().filter(|(key, _)| surplus.contains(&key[1]));
    let moves = theirs.flat_map(|removal @ ([day, _, link, reason], bytes)| {
        [removal, ([day, 0, link, reason], bytes.map(|count| -count))]
    });
    change_uses(database, moves)
}
