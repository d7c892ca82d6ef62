//! Reads the store and the checkpoint as one. A reader takes no lock, since one that is suspended would keep the
//! forwarder from writing. It reads again instead, if the store has changed under it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use ahash::{HashMap, HashSet};
use anyhow::{Context, Result, ensure};
use chrono::{DateTime, NaiveDate, Utc};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};
use sapor_core::controller::STORE_EVERY;
use sapor_core::history::{HOUR_SECONDS, Recorded, STEP_SECONDS, Step, Terms, Use};

use super::checkpoint::{self, Mark};
use super::schema::{self, REASONS, UseKey, date_of, month_of, number_of, rows};
use crate::host::Local;
use crate::stored::files::beside;

/// How long a write may keep a reader waiting.
const PATIENCE: Duration = Duration::from_secs(1);
/// The end of the year 9998.
const LAST_SECOND: i64 = 253_370_764_799;
const DAY_SECONDS: i64 = 86_400;

/// How much of a history to read. Its events and its links' terms always come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Detail {
    /// Shorter steps are joined into steps of this length, which begin at its multiples since 1970 in UTC. Multiples
    /// of 3600 are the quick ones. With `None` there are no steps.
    pub step_seconds: Option<u32>,
    pub uses: Uses,
}

impl Detail {
    pub const ALL: Self = Self { step_seconds: Some(STEP_SECONDS), uses: Uses::All };
}

/// Which uses to read. They are always by link and reason.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Uses {
    None,
    /// Each day's totals, without devices.
    ByDay,
    /// Each device's totals. Their `day` is the first that was asked for.
    ByDevice,
    /// By day and device.
    All,
}

struct Question {
    from: i64,
    until: i64,
    first: NaiveDate,
    last: NaiveDate,
    detail: Detail,
}

pub(super) fn read(
    store: &Path,
    checkpoint: Option<&Path>,
    from: i64,
    until: i64,
    detail: Detail,
) -> Result<Recorded> {
    let [from, until] = [from, until].map(|at| at.clamp(-DAY_SECONDS, LAST_SECOND));
    let day =
        |at| DateTime::from_timestamp(at, 0).unwrap_or_default().with_timezone(&Local).date_naive();
    let question = Question { from, until, first: day(from), last: day(until - 1), detail };
    let named = |database: &Connection| {
        let query = "SELECT checkpoint FROM runs ORDER BY number DESC";
        Ok(database.query_row(query, [], |row| row.get::<_, String>(0)).optional()?)
    };
    let checkpoint = match checkpoint {
        Some(path) => Some(path.to_owned()),
        None => steadily(store, named)?.map(Into::into),
    };
    // A batch leaves the checkpoint only once it is in the store, so in this order none is missed.
    let batches = checkpoint.map(|path| checkpoint::read(&path, store).0).unwrap_or_default();
    let (mut recorded, marks) =
        steadily(store, |database| Ok((question.ask(database)?, schema::marks(database)?)))?;
    let mut last: Option<Mark> = marks.last().copied();
    for batch in batches.iter().filter(|batch| !batch.is_among(&marks)) {
        let ended = last.replace(batch.mark).filter(|last| last.run != batch.mark.run);
        recorded.events.extend(ended.map(|mark| recorded.stops(mark.at)).unwrap_or_default());
        recorded.append(question.select(batch.recorded.clone()));
    }
    // A forwarder that ran would have written by now.
    let ended =
        last.filter(|last| last.at < Utc::now().timestamp() - 2 * STORE_EVERY.as_secs() as i64);
    recorded.events.extend(ended.map(|mark| recorded.stops(mark.at)).unwrap_or_default());
    Ok(question.finish(recorded))
}

/// Has `read` see the store as it is between two writes. Of a missing one it gives the default.
fn steadily<T: Default>(store: &Path, read: impl Fn(&Connection) -> Result<T>) -> Result<T> {
    // SQLite would not say why it cannot open a file.
    match store.metadata().and_then(|found| found.is_file().then(|| File::open(store)).transpose())
    {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
        outcome => ensure!(outcome?.is_some(), "it is not a file"),
    }
    // Each transaction begins by looking at the journal, and is refused as read-only while a write is under way.
    let attempt = || {
        let database = Connection::open_with_flags_and_vfs(
            store,
            OpenFlags::SQLITE_OPEN_READ_ONLY,
            "unix-none",
        )?;
        let version =
            || database.pragma_query_value(None, "data_version", |row| row.get::<_, i64>(0));
        let before = version()?;
        let outcome = database.unchecked_transaction().map_err(Into::into).and_then(|within| {
            schema::ensure_known(&within)?;
            read(&within)
        });
        if version()? == before { outcome.map(Some) } else { Ok(None) }
    };
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let code = |error: &anyhow::Error| {
            error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code)
        };
        match attempt() {
            Ok(Some(found)) => return Ok(found),
            Err(error) if code(&error) != Some(ErrorCode::ReadOnly) => return Err(error),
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
    let database = Connection::open_with_flags(copy, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    schema::ensure_known(&database)?;
    read(&database)
}

impl Question {
    fn ask(&self, database: &Connection) -> Result<Recorded> {
        let names =
            rows(database, "SELECT number, name FROM links", [], |row| Ok(row.try_into()?))?;
        let names: HashMap<i64, String> = names.into_iter().collect();
        let name = |link| names.get(&link).cloned().context("a link is missing");
        let query = "SELECT * FROM links WHERE reset_day NOT NULL ORDER BY number";
        let links = rows(database, query, [], |row| {
            let quota_bytes = row.get::<_, Option<i64>>(4)?.map(|bytes| bytes as u64);
            Ok(Terms {
                link: row.get(1)?,
                is_default: row.get(2)?,
                price: row.get(3)?,
                quota_bytes,
                reset_day: row.get(5)?,
            })
        })?;
        let condition = "events.number IN (SELECT number FROM events WHERE at >= ?1 AND at < ?2 UNION ALL
            SELECT (SELECT number FROM events WHERE link = links.number AND at < ?1 ORDER BY at DESC, number DESC) FROM links)";
        let events = schema::events(database, condition, (self.from, self.until))?;
        let steps = self.steps(database, &name)?;
        let devices = match self.detail.uses {
            Uses::None | Uses::ByDay => Vec::new(),
            Uses::ByDevice | Uses::All => {
                rows(database, "SELECT * FROM devices", [], schema::device)?
            }
        };
        let devices: HashMap<_, _> = devices.into_iter().collect();
        let use_of = |([day, device, link, reason], bytes): (UseKey, _)| {
            let reason = *REASONS.get(reason as usize).context("a reason is damaged")?;
            let device = devices.get(&device).map(|device| device.id.clone());
            Ok(Use { day: date_of(day)?, link: name(link)?, device, reason, bytes })
        };
        let uses = self.uses(database)?.into_iter().map(use_of).collect::<Result<_>>()?;
        Ok(Recorded { links, events, steps, devices: devices.into_values().collect(), uses })
    }

    /// An hour stands for its steps if they are too fine for the question, or some are gone.
    fn steps(
        &self,
        database: &Connection,
        name: &impl Fn(i64) -> Result<String>,
    ) -> Result<Vec<Step>> {
        let Some(seconds) = self.detail.step_seconds else { return Ok(Vec::new()) };
        let hour = |at: i64| at - at.rem_euclid(HOUR_SECONDS.into());
        let read = |table, from: i64, until: i64| {
            let query = format!("SELECT * FROM {table} WHERE at >= ?1 AND at < ?2");
            rows(database, &query, (from, until), |row| schema::step(row, name(row.get(1)?)?))
        };
        let mut steps = read("hours", self.from - DAY_SECONDS, self.until)?;
        if !seconds.is_multiple_of(HOUR_SECONDS) {
            let mut fine =
                read("steps", hour(self.from), hour(self.until) + i64::from(HOUR_SECONDS))?;
            let mut sums = HashMap::<_, [u64; 2]>::default();
            for step in &fine {
                let sum = sums.entry((hour(step.at), step.link.clone())).or_default();
                *sum = [0, 1].map(|way| sum[way].saturating_add(step.bytes[way]));
            }
            steps.retain(|step| sums.get(&(step.at, step.link.clone())) != Some(&step.bytes));
            let coarse: HashSet<_> = steps.iter().map(|step| (step.at, &step.link)).collect();
            fine.retain(|step| !coarse.contains(&(hour(step.at), &step.link)));
            steps.extend(fine);
        }
        Ok(steps)
    }

    fn uses(&self, database: &Connection) -> Result<Vec<(UseKey, [u64; 2])>> {
        let (first, last) = (number_of(self.first), number_of(self.last));
        let read = |table, first: i64, last: i64| {
            let query = format!("SELECT * FROM {table} WHERE day BETWEEN ?1 AND ?2");
            rows(database, &query, (first, last), |row| {
                Ok(([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?], schema::bytes(row, 4)?))
            })
        };
        match self.detail.uses {
            Uses::None => Ok(Vec::new()),
            Uses::All => read("uses", first, last),
            Uses::ByDay => read("daily", first, last),
            Uses::ByDevice => {
                let days: Vec<i64> =
                    rows(database, "SELECT day FROM days", [], |row| Ok(row.get(0)?))?;
                let is_asked = |day: &&i64| (first..=last).contains(day);
                let months: BTreeSet<_> =
                    days.iter().filter(is_asked).map(|&day| month_of(day)).collect();
                let mut totals = BTreeMap::<UseKey, [u64; 2]>::new();
                for month in months {
                    let is_whole = days.iter().all(|day| month_of(*day) != month || is_asked(&day));
                    let found = match is_whole {
                        true => read("monthly", month, month)?,
                        false => read("uses", first.max(month), last.min(month + 30))?,
                    };
                    for ([_, device, link, reason], bytes) in found {
                        let total = totals.entry([first, device, link, reason]).or_default();
                        *total = [0, 1].map(|way| total[way].saturating_add(bytes[way]));
                    }
                }
                Ok(totals.into_iter().collect())
            }
        }
    }

    /// Brings a batch's uses into the form that the store gives.
    fn select(&self, mut recorded: Recorded) -> Recorded {
        recorded.uses.retain_mut(|own| {
            let is_asked = (self.first..=self.last).contains(&own.day);
            match self.detail.uses {
                Uses::None => return false,
                Uses::ByDay => own.device = None,
                Uses::ByDevice => own.day = self.first,
                Uses::All => {}
            }
            is_asked
        });
        recorded
    }

    fn finish(&self, mut recorded: Recorded) -> Recorded {
        recorded.steps.retain_mut(|step| {
            let is_asked = step.at < self.until && step.at + i64::from(step.seconds) > self.from;
            self.detail.step_seconds.inspect(|&seconds| step.widen(seconds)).is_some() && is_asked
        });
        recorded.tidy();
        recorded.devices.sort_by(|a, b| a.id.cmp(&b.id));
        let mut seen = HashSet::default();
        recorded.events.reverse();
        recorded.events.retain(|event| {
            event.at < self.until && (event.at >= self.from || seen.insert(event.link.clone()))
        });
        recorded.events.reverse();
        recorded
    }
}
