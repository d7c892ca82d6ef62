//! A workload of one's own, in TOML. `docs/reference/workloads.md` describes the keys.

use std::ops::Range;
use std::time::Duration;

use sapor_core::config::reader::{FILE, Keys, Table, Value};
use sapor_core::config::{self, Error, values};
use sapor_core::units::Rate;

use super::catalogue::{players, two_links};
use super::{CLIENTS, Direction, ShapedLink, Source, Traffic, Workload};

const VERSION: u32 = 1;
const MAX_LENGTH: Duration = Duration::from_secs(24 * 3600);
const MAX_DELAY: Duration = Duration::from_secs(10);
const MAX_SOURCES: usize = 1000;
const DIRECTIONS: [(&str, Direction); 2] =
    [("download", Direction::Download), ("upload", Direction::Upload)];

type Reader = fn(&Table<'_>) -> Traffic;

/// Each kind of traffic, its own keys, and how they are read.
const KINDS: [(&str, (&[&str], Reader)); 14] = [
    ("pages", (&["per_second"], |table| Traffic::Pages { per_second: per_second(table) })),
    ("page", (&["count", "size"], page)),
    ("players", (&["count"], |table| players(count(table)))),
    ("films", (&["count", "duration"], films)),
    ("calls", (&["count", "duration", "rate"], calls)),
    ("tunnels", (&["count", "rate"], tunnels)),
    ("shells", (&["count"], |table| Traffic::Shells { count: count(table) })),
    ("bulk", (&["size"], |table| Traffic::Bulk { bytes: size(table) })),
    ("transfers", (&["load", "size", "rate"], transfers)),
    ("bursts", (&["every", "count", "size"], bursts)),
    ("stream", (&["rate"], |table| Traffic::Stream { rate: rate(table, "rate") })),
    ("steady", (&["load", "rate", "duration"], steady)),
    ("mice", (&["per_second"], |table| Traffic::Mice { per_second: per_second(table) })),
    ("campus", (&["load", "rate"], campus)),
];
const TOP: Keys =
    Keys { heading: FILE, names: &["length", "warm_up", "direction", "hosts", "link", "traffic"] };
const LINK: Keys =
    Keys { heading: "[[link]]", names: &["capacity", "download", "round_trip", "queue", "price"] };
/// The keys that every kind of traffic may have.
const TRAFFIC: Keys =
    Keys { heading: "[[traffic]]", names: &["kind", "direction", "to", "port", "from", "until"] };

impl Workload {
    /// Reads the bytes of a file.
    pub fn read(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let source = config::Source::decode(name, bytes)?;
        let mut keys = vec![TOP, LINK, TRAFFIC];
        keys.extend(KINDS.map(|(_, (names, _))| Keys { names, ..TRAFFIC }));
        let workload = config::read_versioned(&source, &keys, VERSION, workload)?;
        match workload.excess() {
            Some((cause, limits)) => {
                Err(source.refuse(None, cause, &format!("{limits}; shorten `length`")))
            }
            None => Ok(workload),
        }
    }
}

fn workload(root: &Table<'_>) -> Workload {
    let length =
        root.required("length", r#"length = "60s""#, |value| Some(value.duration(MAX_LENGTH)));
    let length = length.unwrap_or(MAX_LENGTH);
    let mut numbers = 1..;
    let links = root.or("link", two_links(20.0, 20.0), |value| {
        value.list(config::MAX_LINKS, |item| Some(link(&item.table(LINK), numbers.next()?)))
    });
    let example = r#"a [[traffic]] table with kind = "pages" and per_second = 1"#;
    Workload {
        length,
        warm_up: root.or("warm_up", Duration::ZERO, |value| moment(value, length)),
        direction: direction(root).unwrap_or(Direction::Download),
        hosts: root.optional("hosts", |value| value.integer(1..=CLIENTS)),
        sources: root.required("traffic", example, |value| {
            value.list(MAX_SOURCES, |item| source(&item.table(TRAFFIC), length))
        }),
        ..Workload::new(links, 0)
    }
}

fn link(table: &Table<'_>, number: usize) -> ShapedLink {
    let usual = two_links(20.0, 20.0).remove(0);
    ShapedLink {
        name: format!("link{number}"),
        capacity: table.or("capacity", usual.capacity, Value::rate),
        download: table.optional("download", Value::rate),
        round_trip: table.or("round_trip", usual.round_trip, |value| value.duration(MAX_DELAY)),
        queue: table.or("queue", usual.queue, |value| value.duration(MAX_DELAY)),
        price: table.optional("price", |value| value.number(0.0, 1e9)),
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
    let from = table.or("from", Duration::ZERO, |value| moment(value, length));
    let until = table.or("until", length, |value| match value.time()? {
        until if until > from => Some(until),
        _ => value.out_of_range("give more than `from`"),
    });
    from.as_secs_f64()..until.as_secs_f64()
}

fn source(table: &Table<'_>, length: Duration) -> Option<Source> {
    let (own, read) =
        table.required("kind", r#"kind = "pages""#, |value| Some(value.choice(&KINDS)))?;
    for key in table.known_keys() {
        let is_foreign = !own.contains(&key) && !TRAFFIC.names.contains(&key);
        if let Some(value) = table.get(key).filter(|_| is_foreign) {
            let hint = format!("its own keys are: {}", own.join(", "));
            value.complain(format!("this kind of traffic has no `{key}`"), hint);
        }
    }
    Some(Source {
        during: span(table, length),
        direction: direction(table),
        to: table.optional("to", values::prefix),
        port: table.optional("port", |value| value.integer(1..=u16::MAX)),
        traffic: read(table),
    })
}

fn per_second(table: &Table<'_>) -> f64 {
    table.required("per_second", "per_second = 1.5", |value| value.number(1e-6, 1e6))
}

fn count(table: &Table<'_>) -> usize {
    table.required("count", "count = 3", |value| value.integer(1..=100_000))
}

fn size(table: &Table<'_>) -> u64 {
    table.required("size", r#"size = "500kB""#, |value| Some(value.volume()?.0))
}

fn rate(table: &Table<'_>, key: &'static str) -> Rate {
    table.required(key, &format!(r#"{key} = "10Mbit""#), Value::rate)
}

fn seconds(table: &Table<'_>, key: &'static str) -> f64 {
    table.required(key, &format!(r#"{key} = "5s""#), Value::seconds)
}

fn page(table: &Table<'_>) -> Traffic {
    Traffic::Page { connections: count(table), bytes: size(table) }
}

fn films(table: &Table<'_>) -> Traffic {
    Traffic::Films { count: count(table), duration: seconds(table, "duration") }
}

fn calls(table: &Table<'_>) -> Traffic {
    let duration = seconds(table, "duration");
    Traffic::Calls { count: count(table), duration, rate: rate(table, "rate") }
}

fn tunnels(table: &Table<'_>) -> Traffic {
    Traffic::Tunnels { count: count(table), rate: rate(table, "rate") }
}

fn transfers(table: &Table<'_>) -> Traffic {
    let peak = table.optional("rate", Value::rate);
    Traffic::Transfers { load: rate(table, "load"), mean_bytes: size(table) as f64, peak }
}

fn bursts(table: &Table<'_>) -> Traffic {
    let every = seconds(table, "every");
    Traffic::Bursts { every, connections: count(table), mean_bytes: size(table) as f64 }
}

fn steady(table: &Table<'_>) -> Traffic {
    let mean_duration = seconds(table, "duration");
    Traffic::Steady { load: rate(table, "load"), mean_rate: rate(table, "rate"), mean_duration }
}

fn campus(table: &Table<'_>) -> Traffic {
    // Slower flows would last for weeks, all of which are drawn to find those that are under way.
    let peak = table.required("rate", r#"rate = "10Mbit""#, |value| match value.rate()? {
        peak if peak.bits_per_second() >= 1e5 => Some(peak),
        _ => value.out_of_range("give at least 100kbit"),
    });
    Traffic::Campus { load: rate(table, "load"), peak }
}
