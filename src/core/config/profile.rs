//! A traffic profile: what `sapor measure` writes, a person can type, and `sapor plan targets` reads.
//! `docs/reference/inputs.md` describes the keys.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;

use super::reader::Value;
use super::sample::{self, Sample};
use super::{Error, FlowKey, Source, name_of, schema, values};
use crate::units::Rate;

/// The newest format. A file without a version is the first, which lacked `key`, `idle`, `busiest`,
/// `elastic`, `rule` and `[sample]`.
const VERSION: u32 = 2;
const MAX_ENTRIES: usize = 10_000;
const MAX_CLASSES: usize = 100;
const KEYS: [(&str, &[&str]); 4] = [
    ("the file", &["version", "key", "idle", "busiest", "traffic", "sample"]),
    ("[sample]", &["from_ms", "until_ms", "flows"]),
    (
        "[[traffic]]",
        &[
            "to",
            "rule",
            "direction",
            "elastic",
            "arrival_rate",
            "duration",
            "rate",
            "deviation",
            "classes",
        ],
    ),
    ("an entry of `classes`", &["rate", "share"]),
];

/// A profile, and what its file says besides.
pub struct ProfileFile {
    pub profile: Profile,
    /// How its packets were sorted into flows.
    pub key: Option<FlowKey>,
    pub idle: Option<Duration>,
    /// Whether it is of the busiest period of a longer time.
    pub is_busiest: bool,
    pub sample: Option<Sample>,
}

/// Kinds of traffic, which add up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile(pub Vec<Traffic>);

/// Flows of one kind.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Traffic {
    /// The far end, which chooses the route. Without one, it is the widest route.
    pub to: Option<IpNet>,
    /// The number of the rule that they match, if any.
    pub rule: Option<u16>,
    /// Whether the flows arrive on the links, rather than leave by them.
    pub download: bool,
    /// Whether they slow down on a full link, as TCP does.
    pub is_elastic: bool,
    /// New flows a second.
    pub arrival_rate: f64,
    /// Their mean duration in seconds.
    pub duration: f64,
    /// The mean rate of the flows that are running at a moment.
    pub rate: Rate,
    /// Its standard deviation.
    pub deviation: Rate,
    /// Rates, each with its share of the traffic. The shares add up to one. There may be none.
    pub classes: Vec<(Rate, f64)>,
}

impl Traffic {
    /// The offered load in bits a second.
    pub fn load(&self) -> f64 {
        self.arrival_rate * self.duration * self.rate.bits_per_second()
    }
}

impl ProfileFile {
    pub const MAX_MEBIBYTES: u64 = 64;
    /// Reads the bytes of a file. `is_routed` says whether a prefix has a route, and `rules` is how many there are.
    pub fn read(
        name: &str,
        bytes: &[u8],
        is_routed: impl Fn(IpNet) -> bool,
        rules: usize,
    ) -> Result<Self, Error> {
        let source = Source::decode(name, bytes)?;
        schema::read_versioned(&source, &KEYS, VERSION, |root| {
            let example = "a [[traffic]] table with arrival_rate, duration, rate and deviation";
            let entries = root.require("traffic", example);
            let entries =
                entries.and_then(|value| value.some_items(MAX_ENTRIES)).unwrap_or_default();
            Self {
                profile: Profile(
                    entries
                        .into_iter()
                        .filter_map(|value| traffic(value, &is_routed, rules))
                        .collect(),
                ),
                key: root.get("key").and_then(|value| value.choice(&FlowKey::ALL)),
                idle: root.get("idle").and_then(Value::time),
                is_busiest: root.get("busiest").and_then(Value::boolean).unwrap_or(false),
                sample: root.get("sample").and_then(sample::read),
            }
        })
    }
}

fn traffic(value: Value<'_>, is_routed: impl Fn(IpNet) -> bool, rules: usize) -> Option<Traffic> {
    let table = value.table("[[traffic]]");
    let rule = table.get("rule").and_then(|value| match value.integer(1..=u16::MAX.into())? {
        rule if rule as usize <= rules => Some(rule as u16),
        rule => value.refuse(
            format!("the configuration has no rule {rule}"),
            "`sapor check` numbers its rules",
        ),
    });
    let to = table.get("to").and_then(|value| match values::prefix(value)? {
        to if is_routed(to) || table.get("rule").is_some() => Some(to),
        to => value.refuse(
            format!("no route of the configuration holds {to}"),
            "give one of a route's prefixes",
        ),
    });
    let download = table
        .get("direction")
        .and_then(|value| value.choice(&[("upload", false), ("download", true)]));
    let is_elastic = table.get("elastic").and_then(Value::boolean);
    let arrival_rate = table.require("arrival_rate", "arrival_rate = 50, in new flows a second");
    let arrival_rate = arrival_rate.and_then(|value| value.number(1e-9, 1e9));
    let duration = table.require("duration", r#"duration = "10s""#).and_then(Value::seconds);
    let rate =
        table.require("rate", r#"rate = "100kbit", the mean of one flow"#).and_then(Value::rate);
    let deviation = table
        .require("deviation", r#"deviation = "100kbit", or "0bit" if all flows have one rate"#);
    let deviation = deviation.and_then(|value| match value.rate_or_zero()? {
        deviation if deviation.bits_per_second() <= 1e4 * rate?.bits_per_second() => {
            Some(deviation)
        }
        _ => value.out_of_range("give at most 10,000 times `rate`"),
    });
    let class = |value: Value<'_>| {
        let table = value.table("an entry of `classes`");
        let rate = table.require("rate", r#"rate = "1Mbit""#).and_then(Value::rate);
        rate.zip(table.require("share", "share = 0.25").and_then(|value| value.number(1e-12, 1e12)))
    };
    let classes =
        table.get("classes").and_then(|value| value.some_items(MAX_CLASSES)).unwrap_or_default();
    let classes: Vec<(Rate, f64)> = classes.into_iter().filter_map(class).collect();
    let whole: f64 = classes.iter().map(|(_, share)| share).sum();
    Some(Traffic {
        to,
        rule,
        download: download.unwrap_or(false),
        is_elastic: is_elastic.unwrap_or(false),
        arrival_rate: arrival_rate?,
        duration: duration?,
        rate: rate?,
        deviation: deviation?,
        classes: classes.into_iter().map(|(rate, share)| (rate, share / whole)).collect(),
    })
}

impl fmt::Display for ProfileFile {
    /// The file, to six significant digits.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = |value: f64| format!("{value:.5e}").parse::<f64>().unwrap_or(value);
        let kilobits = |rate: Rate, least: f64| {
            format!("\"{}kbit\"", rounded(rate.bits_per_second().max(least) / 1e3))
        };
        writeln!(f, "# A traffic profile, for `sapor plan targets`.\nversion = {VERSION}")?;
        self.key
            .iter()
            .try_for_each(|&key| writeln!(f, "key = \"{}\"", name_of(&FlowKey::ALL, key)))?;
        self.idle
            .iter()
            .try_for_each(|&idle| writeln!(f, "idle = \"{}\"", humantime::format_duration(idle)))?;
        if self.is_busiest {
            writeln!(f, "busiest = true")?;
        }
        for traffic in &self.profile.0 {
            writeln!(f, "\n[[traffic]]")?;
            traffic.to.iter().try_for_each(|to| writeln!(f, "to = \"{to}\""))?;
            traffic.rule.iter().try_for_each(|rule| writeln!(f, "rule = {rule}"))?;
            let direction = if traffic.download { "download" } else { "upload" };
            writeln!(f, "direction = \"{direction}\"\nelastic = {}", traffic.is_elastic)?;
            writeln!(f, "arrival_rate = {}  # new flows a second", rounded(traffic.arrival_rate))?;
            writeln!(f, "duration = \"{}s\"", rounded(traffic.duration))?;
            writeln!(f, "rate = {}", kilobits(traffic.rate, 1.0))?;
            writeln!(f, "deviation = {}", kilobits(traffic.deviation, 0.0))?;
            if !traffic.classes.is_empty() {
                writeln!(f, "classes = [  # shares of the traffic")?;
                for &(rate, share) in &traffic.classes {
                    let rate = kilobits(rate, 1.0);
                    writeln!(f, "  {{ rate = {rate}, share = {} }},", rounded(share))?;
                }
                writeln!(f, "]")?;
            }
        }
        self.sample.iter().try_for_each(|sample| write!(f, "\n{sample}"))
    }
}
