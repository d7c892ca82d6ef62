//! Flow records: nfdump's CSV and JSON, and Zeek's conn.log in both its forms. A record says nothing of
//! how its packets were spaced, so they are spread evenly over its time.

mod fields;
mod period;
mod text;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use ahash::{HashMap, HashSet, RandomState};
use anyhow::{Context, Result, ensure};
use sapor_core::wire::Flow;

use super::time::SECOND;
use super::{Input, Packet, counted};
use crate::model::common_divisor;
use fields::{Entry, Rounded, Time};
pub(super) use text::Form;

/// Each direction counts as one, and takes 80 bytes.
const MAX_RECORDS: usize = 5_000_000;
/// Packets that are at most this many nanoseconds apart keep a flow from seeming idle, and are given as one. Others
/// are given one by one.
const STEADY: u64 = 500_000_000;
/// The most halves of a second in which records may be active, in all.
const MAX_ACTIVE: u64 = 500_000_000;
/// A NetFlow exporter's clock wraps after 49.7 days, which shows as a flow about that long.
const MAX_LENGTH: u64 = 30 * 86_400 * SECOND as u64;
/// A file is refused if more than one of so many of its records cannot be read, and more than a few.
const ODD_SHARE: u64 = 20;
const FEW: u64 = 3;

const BACKWARDS: &str = "records that end before they start, and are taken to run forward";
const ENDLESS: &str =
    "records of over 30 days, as when the exporter's clock has wrapped, which are left out";
const WRAPPED: &str = "records whose packets cannot have their bytes, as when a counter has wrapped in a long flow, which are left out";

/// One direction of a flow. Times are in nanoseconds.
struct Record {
    start: i64,
    length: i64,
    flow: Flow,
    is_reply: bool,
    is_one_way: bool,
    packets: u64,
    bytes: u64,
}

/// A firewall's report of a connection: its time, and the amounts.
type Report = (i64, [Option<(u64, u64)>; 2]);

/// The records of one or more files.
#[derive(Default)]
pub(super) struct Records {
    all: Vec<Record>,
    /// The latest of each connection.
    reports: HashMap<Flow, Report>,
    /// Counts of records: those that say that they are sampled, and those with what cannot be true.
    sampled: usize,
    backwards: u64,
    endless: u64,
    wrapped: u64,
    pub warnings: Vec<String>,
}

impl Record {
    fn is_steady(&self) -> bool {
        self.length as u64 / STEADY < self.packets - 1 || self.length == 0
    }

    /// No part has more bytes than a packet's length can hold.
    fn parts(&self) -> u64 {
        if self.is_steady() { self.bytes.div_ceil(1 << 30).max(1) } else { self.packets }
    }

    fn time_of(&self, part: u64) -> i128 {
        let gaps = if self.is_steady() { self.parts() } else { self.packets.max(2) - 1 };
        i128::from(self.start) + i128::from(self.length) * i128::from(part) / i128::from(gaps)
    }

    fn part(&self, part: u64) -> Packet {
        let before =
            |whole: u64, part: u64| u128::from(whole) * u128::from(part) / u128::from(self.parts());
        let share = |whole: u64| (before(whole, part + 1) - before(whole, part)) as u32;
        let length = if self.is_steady() { self.time_of(part + 1) - self.time_of(part) } else { 0 };
        Packet {
            length: Some(Duration::from_nanos(length as u64)),
            unix_nanos: self.time_of(part),
            flow: self.flow,
            bytes: share(self.bytes),
            count: share(self.packets),
            is_one_way: self.is_one_way,
            ..Packet::default()
        }
    }
}

/// A place within a second that is the same for both directions of a connection, and the same in every run.
fn place_in_second(flow: &Flow) -> i64 {
    let ends =
        (flow.source ^ flow.destination) as u64 ^ u64::from(flow.ports[0] ^ flow.ports[1]) << 32;
    // Fibonacci hashing, which spreads consecutive numbers evenly.
    let mixed = (ends ^ ends >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((u128::from(mixed) * SECOND as u128) >> 64) as i64
}

impl Records {
    /// Adds a file's records. One that cannot be read is left out.
    pub fn read(&mut self, file: Input) -> Result<()> {
        let name = file.name.clone();
        let form = file.form.with_context(|| format!("{name} has no flow records"))?;
        let (mut rows, mut odd, mut first_fault) = (0, 0, None);
        let cut_at = form.read(file.into_lines()?, &mut |line, row| {
            rows += 1;
            match row.and_then(|row| row.entry()).with_context(|| format!("line {line}")) {
                Ok(entry) => return self.add(entry),
                Err(fault) if fault.is::<Rounded>() => return Err(fault),
                Err(fault) => _ = first_fault.get_or_insert(fault),
            }
            odd += 1;
            Ok(())
        });
        if let Some(line) = cut_at.with_context(|| name.clone())? {
            self.warnings.push(format!(
                "{name} is cut off in line {line}; the records before that are used"
            ));
        }
        if let Some(fault) = first_fault {
            ensure!(
                odd < rows && odd <= FEW.max(rows / ODD_SHARE),
                "{name}: {odd} of its {rows} records cannot be read, the first in {fault:#}"
            );
            self.warnings.push(format!(
                "{name}: records that cannot be read, and are left out: {odd}, the first in {fault:#}"
            ));
        }
        Ok(())
    }

    fn add(&mut self, Entry { flow, time, amounts, is_sampled }: Entry) -> Result<()> {
        let (start, length) = match time {
            Time::Span { start, length } => (start, length),
            Time::Event { opened, at } => {
                let before = self.reports.insert(flow, (at, amounts));
                // A last update and the end of a connection may report the same bytes.
                if before == Some((at, amounts)) {
                    return Ok(());
                }
                let since = before.map(|(time, _)| time).filter(|&time| time <= at);
                let start = opened.max(since).unwrap_or(at);
                (start, at - start)
            }
        };
        if length.unsigned_abs() > MAX_LENGTH {
            self.endless += 1;
            return Ok(());
        }
        self.backwards += u64::from(length < 0);
        self.wrapped += u64::from(amounts.contains(&None));
        let (length, is_one_way) = (length.abs(), false);
        for (is_reply, amounts) in [false, true].into_iter().zip(amounts) {
            let Some((packets @ 1.., bytes)) = amounts else { continue };
            let flow = if is_reply { flow.reversed() } else { flow };
            self.all.push(Record { start, length, flow, is_reply, is_one_way, packets, bytes });
            self.sampled += usize::from(is_sampled);
        }
        ensure!(
            self.all.len().max(self.reports.len()) <= MAX_RECORDS,
            "the limit is {MAX_RECORDS} records of one direction; give a shorter time, such as the busy hour"
        );
        Ok(())
    }

    /// Whether the exporter saw only one of every so many packets. nfdump's CSV does not say, but its counts
    /// are then all multiples of that many: of flows that were seen once, twice and three times.
    pub fn is_sampled(&self) -> bool {
        let counts = self.all.iter().flat_map(|record| [record.packets, record.bytes]);
        let factor = counts.map(u128::from).fold(0, common_divisor) as u64;
        let seen = |times: u64| self.all.iter().filter(move |one| one.packets == times * factor);
        let has_multiples = || (1..=3).all(|times| seen(times).next().is_some());
        let has_instants = || seen(1).filter(|record| record.length == 0).count() > FEW as usize;
        self.sampled * 100 > self.all.len() || (factor > 1 && (has_multiples() || has_instants()))
    }

    /// Gives their packets to `each`, in order of time.
    pub fn play(&mut self, mut each: impl FnMut(Packet) -> Result<()>) -> Result<()> {
        let mut all = std::mem::take(&mut self.all);
        self.reports = HashMap::default();
        let oddities =
            [(self.backwards, BACKWARDS), (self.endless, ENDLESS), (self.wrapped, WRAPPED)];
        self.warnings.extend(counted(&oddities));
        // nfdump's CSV has whole seconds, which would have each second's flows arrive in one burst.
        if all.iter().all(|record| record.start % SECOND == 0) {
            all.iter_mut().for_each(|record| record.start += place_in_second(&record.flow));
        }
        self.warnings.extend(period::confine(&mut all));
        let hasher = RandomState::with_seeds(1, 2, 3, 4);
        let known: HashSet<u64> = all.iter().map(|record| hasher.hash_one(record.flow)).collect();
        for record in &mut all {
            record.is_one_way = !known.contains(&hasher.hash_one(record.flow.reversed()));
        }
        drop(known);
        // A request comes before its reply, and usually from the higher port.
        all.sort_by_key(|record| (record.start, record.is_reply, Reverse(record.flow.ports[0])));
        let active = |record: &Record| record.packets.min(record.length as u64 / STEADY + 1);
        ensure!(
            all.iter().map(|record| active(record).max(record.parts())).sum::<u64>() <= MAX_ACTIVE,
            "the records' flows are active for more than the limit of {} seconds in all; give a shorter time",
            MAX_ACTIVE / 2
        );
        let mut under_way = BinaryHeap::<Reverse<(i128, usize, u64)>>::new();
        let mut unbegun = all.iter().enumerate().peekable();
        loop {
            let next = under_way.peek().map_or(i128::MAX, |Reverse((time, ..))| *time);
            let begun = unbegun.next_if(|(_, record)| i128::from(record.start) < next);
            let begun = begun.map(|(at, record)| Reverse((record.time_of(0), at, 0)));
            let Some(Reverse((_, at, part))) = begun.or_else(|| under_way.pop()) else {
                return Ok(());
            };
            each(all[at].part(part))?;
            if part + 1 < all[at].parts() {
                under_way.push(Reverse((all[at].time_of(part + 1), at, part + 1)));
            }
        }
    }
}
