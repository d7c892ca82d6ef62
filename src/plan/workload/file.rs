//! A workload of one's own, in TOML. `docs/reference/workloads.md` describes the keys.

use std::ops::Range;
use std::time::Duration;

use sapor_core::config::reader::{Table, Value};
use sapor_core::config::{self, Error, values};
use sapor_core::units::Volume;

use super::catalogue::{PLAYERS_BEGIN, two_links};
use super::{Direction, MAX_CONNECTIONS, ShapedLink, Source, Traffic, Workload};

const VERSION: u32 = 1;
const MAX_LENGTH: Duration = Duration::from_secs(24 * 3600);
const MAX_DELAY: Duration = Duration::from_secs(10);
const MAX_SOURCES: usize = 1000;
/// A run simulates every packet, at some gigabytes a second.
const MAX_BYTES: Volume = Volume(100_000_000_000);
const DIRECTIONS: [(&str, Direction); 2] =
    [("download", Direction::Download), ("upload", Direction::Upload)];

type Reader = fn(&Table<'_>) -> Option<Traffic>;

/// Each kind of traffic, its own keys, and how they are read.
const KINDS: [(&str, (&[&str], Reader)); 10] = [
    ("pages", (&["per_second"], |table| Some(Traffic::Pages { per_second: per_second(table)? }))),
    (
        "page",
        (&["count", "size"], |table| {
            Some(Traffic::Page { connections: count(table)?, bytes: size(table)? })
        }),
    ),
    (
        "players",
        (&["count"], |table| {
            Some(Traffic::Players { count: count(table)?, within: PLAYERS_BEGIN })
        }),
    ),
    ("bulk", (&["size"], |table| Some(Traffic::Bulk { bytes: size(table)? }))),
    ("transfers", (&["load", "size", "rate"], transfers)),
    ("bursts", (&["every", "count", "size"], bursts)),
    ("stream", (&["rate"], |table| Some(Traffic::Stream { rate: rate(table, "rate")? }))),
    ("steady", (&["load", "rate", "duration"], steady)),
    ("mice", (&["per_second"], |table| Some(Traffic::Mice { per_second: per_second(table)? }))),
    ("campus", (&["load", "rate"], campus)),
];
/// The keys of `[[traffic]]`. Every kind may have the first [`COMMON_KEYS`].
const TRAFFIC_KEYS: [&str; 12] = [
    "kind",
    "direction",
    "to",
    "from",
    "until",
    "per_second",
    "count",
    "size",
    "load",
    "rate",
    "every",
    "duration",
];
const COMMON_KEYS: usize = 5;
const KEYS: [(&str, &[&str]); 3] = [
    ("the file", &["version", "length", "warm_up", "direction", "link", "traffic"]),
    ("[[link]]", &["capacity", "download", "round_trip", "queue"]),
    ("[[traffic]]", &TRAFFIC_KEYS),
];

impl Workload {
    /// Reads the bytes of a file.
    pub fn read(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let source = config::Source::decode(name, bytes)?;
        let workload = config::read_versioned(&source, &KEYS, VERSION, workload)?;
        let length = workload.length.as_secs_f64();
        let expected = workload.sources.iter().map(|Source { traffic, during, .. }| {
            traffic.expected(during.end.min(length) - during.start)
        });
        let (connections, bytes) =
            expected.fold((0.0, 0.0), |sums, one| (sums.0 + one.0, sums.1 + one.1));
        // The rest is room for chance.
        let most = MAX_CONNECTIONS / 100_000 * 100_000;
        if connections > most as f64 || bytes > MAX_BYTES.0 as f64 {
            let bytes = Volume(bytes as u64);
            let cause = format!("a run would have about {connections:.0} connections and {bytes}");
            let hint = format!("the limits are {most} and {MAX_BYTES}; shorten `length`");
            return Err(source.refuse(None, cause, &hint));
        }
        Ok(workload)
    }
}

fn workload(root: &Table<'_>) -> Workload {
    let length =
        root.require("length", r#"length = "60s""#).and_then(|value| value.duration(MAX_LENGTH));
    let length = length.unwrap_or(MAX_LENGTH);
    let links = root.get("link").and_then(|value| value.some_items(config::MAX_LINKS));
    let links =
        links.map_or_else(|| two_links(20.0, 20.0), |links| (1..).zip(links).map(link).collect());
    let sources =
        root.require("traffic", r#"a [[traffic]] table with kind = "pages" and per_second = 1"#);
    let sources = sources.and_then(|value| value.some_items(MAX_SOURCES)).unwrap_or_default();
    Workload {
        length,
        warm_up: root.get("warm_up").and_then(|value| moment(value, length)).unwrap_or_default(),
        direction: direction(root).unwrap_or(Direction::Download),
        sources: sources.into_iter().filter_map(|value| source(value, length)).collect(),
        ..Workload::new(links, 0)
    }
}

fn link((number, value): (usize, Value<'_>)) -> ShapedLink {
    let table = value.table("[[link]]");
    let usual = two_links(20.0, 20.0).remove(0);
    let time = |key: &'static str| table.get(key).and_then(|value| value.duration(MAX_DELAY));
    ShapedLink {
        name: format!("link{number}"),
        capacity: table.get("capacity").and_then(Value::rate).unwrap_or(usual.capacity),
        download: table.get("download").and_then(Value::rate),
        round_trip: time("round_trip").unwrap_or(usual.round_trip),
        queue: time("queue").unwrap_or(usual.queue),
    }
}

fn direction(table: &Table<'_>) -> Option<Direction> {
    table.get("direction")?.choice(&DIRECTIONS)
}

/// A time within a run.
fn moment(value: Value<'_>, length: Duration) -> Option<Duration> {
    let time = Some(value.time()?).filter(|&time| time < length);
    time.or_else(|| value.out_of_range("give less than `length`"))
}

fn span(table: &Table<'_>, length: Duration) -> Range<f64> {
    let from = table.get("from").and_then(|value| moment(value, length)).unwrap_or_default();
    let until = table.get("until").and_then(|value| {
        Some(value.time()?)
            .filter(|&time| time > from)
            .or_else(|| value.out_of_range("give more than `from`"))
    });
    from.as_secs_f64()..until.unwrap_or(length).as_secs_f64()
}

fn source(value: Value<'_>, length: Duration) -> Option<Source> {
    let table = value.table("[[traffic]]");
    let kind = table.require("kind", r#"kind = "pages""#)?;
    let (own, read) = kind.choice(&KINDS)?;
    for key in TRAFFIC_KEYS[COMMON_KEYS..].iter().filter(|key| !own.contains(key)) {
        if let Some(value) = table.get(key) {
            value.complain(
                format!("this kind of traffic has no `{key}`"),
                format!("its own keys are: {}", own.join(", ")),
            );
        }
    }
    Some(Source {
        during: span(&table, length),
        direction: direction(&table),
        to: table.get("to").and_then(values::prefix),
        traffic: read(&table)?,
    })
}

fn per_second(table: &Table<'_>) -> Option<f64> {
    table.require("per_second", "per_second = 1.5")?.number(1e-6, 1e6)
}

fn count(table: &Table<'_>) -> Option<usize> {
    Some(table.require("count", "count = 3")?.integer(1..=100_000)? as usize)
}

fn size(table: &Table<'_>) -> Option<u64> {
    Some(table.require("size", r#"size = "500kB""#)?.volume()?.0)
}

fn rate(table: &Table<'_>, key: &'static str) -> Option<sapor_core::units::Rate> {
    table.require(key, &format!(r#"{key} = "10Mbit""#))?.rate()
}

fn seconds(table: &Table<'_>, key: &'static str) -> Option<f64> {
    table.require(key, &format!(r#"{key} = "5s""#))?.seconds()
}

fn transfers(table: &Table<'_>) -> Option<Traffic> {
    let peak = table.get("rate").and_then(Value::rate);
    Some(Traffic::Transfers { load: rate(table, "load")?, mean_bytes: size(table)? as f64, peak })
}

fn bursts(table: &Table<'_>) -> Option<Traffic> {
    let every = seconds(table, "every")?;
    Some(Traffic::Bursts { every, connections: count(table)?, mean_bytes: size(table)? as f64 })
}

fn steady(table: &Table<'_>) -> Option<Traffic> {
    let mean_duration = seconds(table, "duration")?;
    Some(Traffic::Steady {
        load: rate(table, "load")?,
        mean_rate: rate(table, "rate")?,
        mean_duration,
    })
}

fn campus(table: &Table<'_>) -> Option<Traffic> {
    let peak = rate(table, "rate")?;
    // Slower flows would last for weeks, all of which are drawn to find those that are under way.
    if peak.bits_per_second() < 1e5 {
        return table.get("rate")?.out_of_range("give at least 100kbit");
    }
    Some(Traffic::Campus { load: rate(table, "load")?, peak })
}
