//! A traffic profile: what `sapor measure` writes, a person can type, and `sapor plan targets` reads.
//! `docs/reference/inputs.md` describes the keys.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;

use super::declare::keys;
use super::reader::{FILE, Keys, Value};
use super::sample::{self, Sample};
use super::{Error, FlowKey, Source, read_versioned, values};
use crate::units::Rate;

/// The newest format. A file without a version is the first, which lacked `key`, `idle`, `busiest`,
/// `elastic`, `rule` and `[sample]`.
const VERSION: u32 = 2;
const MAX_ENTRIES: usize = 10_000;
const MAX_CLASSES: usize = 100;
const KEYS: &[Keys] = &[ProfileFile::KEYS, sample::KEYS, Traffic::KEYS, Class::KEYS];
const DIRECTIONS: [(&str, bool); 2] = [("upload", false), ("download", true)];

keys! {
    /// A profile, and what its file says besides.
    pub struct ProfileFile in FILE, read(root, is_routed: &dyn Fn(IpNet) -> bool, rules: usize) {
        /// How its packets were sorted into flows.
        pub key: Option<FlowKey> = optional(|value| value.choice(&FlowKey::ALL));
        pub idle: Option<Duration> = optional(Value::time);
        /// Whether it is of the busiest period of a longer time.
        pub is_busiest as "busiest": bool = or(false, Value::boolean);
        pub profile as "traffic": Profile = required(
            "a [[traffic]] table with arrival_rate, duration, rate and deviation",
            |value| profile(value, is_routed, rules)
        );
        pub sample: Option<Sample> = optional(sample::read);
    }
}

/// Kinds of traffic, which add up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile(pub Vec<Traffic>);

keys! {
    /// Flows of one kind.
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Traffic in "[[traffic]]",
    read(table, is_routed: &dyn Fn(IpNet) -> bool, rules: usize) {
        /// The far end, which chooses the route. Without one, it is the widest route.
        pub to: Option<IpNet> =
            optional(|value| far_end(value, |to| is_routed(to) || table.has("rule")));
        /// The number of the rule that they match, if any.
        pub rule: Option<u16> = optional(|value| rule(value, rules));
        /// Whether the flows arrive on the links, rather than leave by them.
        pub download as "direction": bool = or(false, |value| value.choice(&DIRECTIONS));
        /// Whether they slow down on a full link, as TCP does.
        pub is_elastic as "elastic": bool = or(false, Value::boolean);
        /// New flows a second.
        pub arrival_rate: f64 =
            required("arrival_rate = 50, in new flows a second", |value| value.number(1e-9, 1e9));
        /// Their mean duration in seconds.
        pub duration: f64 = required(r#"duration = "10s""#, Value::seconds);
        /// The mean rate of the flows that are running at a moment.
        pub rate: Rate = required(r#"rate = "100kbit", the mean of one flow"#, Value::rate);
        /// Its standard deviation.
        pub deviation: Rate = required(
            r#"deviation = "100kbit", or "0bit" if all flows have one rate"#,
            |value| deviation(value, rate)
        );
        /// Rates, each with its share of the traffic. The shares add up to one. There may be none.
        pub classes: Vec<(Rate, f64)> = or(Vec::new(), classes);
    }
}

keys! {
    struct Class in "an entry of `classes`", read(table) {
        rate: Rate = required(r#"rate = "1Mbit""#, Value::rate);
        share: f64 = required("share = 0.25", |value| value.number(1e-12, 1e12));
    }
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
    pub fn parse(
        name: &str,
        bytes: &[u8],
        is_routed: impl Fn(IpNet) -> bool,
        rules: usize,
    ) -> Result<Self, Error> {
        let source = Source::decode(name, bytes)?;
        read_versioned(&source, KEYS, VERSION, |root| Self::read(root, &is_routed, rules))
    }
}

fn profile(value: Value<'_>, is_routed: &dyn Fn(IpNet) -> bool, rules: usize) -> Option<Profile> {
    let read = |item: Value<'_>| Some(Traffic::read(&item.table(Traffic::KEYS), is_routed, rules));
    value.list(MAX_ENTRIES, read).map(Profile)
}

fn far_end(value: Value<'_>, is_routed: impl Fn(IpNet) -> bool) -> Option<IpNet> {
    let to = values::prefix(value)?;
    if !is_routed(to) {
        let hint = "give one of a route's prefixes";
        return value.refuse(format!("no route of the configuration holds {to}"), hint);
    }
    Some(to)
}

fn rule(value: Value<'_>, rules: usize) -> Option<u16> {
    let rule = value.integer(1..=u16::MAX)?;
    if usize::from(rule) > rules {
        let hint = "`sapor check` numbers its rules";
        return value.refuse(format!("the configuration has no rule {rule}"), hint);
    }
    Some(rule)
}

fn deviation(value: Value<'_>, rate: Rate) -> Option<Rate> {
    let deviation = value.rate_or_zero()?;
    // A wrong rate stands as zero.
    if deviation.bits_per_second() > 1e4 * rate.bits_per_second() && rate > Rate::default() {
        return value.out_of_range("give at most 10,000 times `rate`");
    }
    Some(deviation)
}

fn classes(value: Value<'_>) -> Option<Vec<(Rate, f64)>> {
    let classes = value.list(MAX_CLASSES, |item| Some(Class::read(&item.table(Class::KEYS))))?;
    let whole: f64 = classes.iter().map(|class| class.share).sum();
    Some(classes.iter().map(|class| (class.rate, class.share / whole)).collect())
}

impl fmt::Display for ProfileFile {
    /// The file, to six significant digits.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = |value: f64| format!("{value:.5e}").parse::<f64>().unwrap_or(value);
        let kilobits = |rate: Rate, least: f64| {
            format!("\"{}kbit\"", rounded(rate.bits_per_second().max(least) / 1e3))
        };
        writeln!(f, "# A traffic profile, for `sapor plan targets`.\nversion = {VERSION}")?;
        self.key.iter().try_for_each(|&key| writeln!(f, "key = \"{}\"", key.name()))?;
        let idle = self.idle.map(humantime::format_duration);
        idle.iter().try_for_each(|idle| writeln!(f, "idle = \"{idle}\""))?;
        if self.is_busiest {
            writeln!(f, "busiest = true")?;
        }
        for traffic in &self.profile.0 {
            writeln!(f, "\n[[traffic]]")?;
            traffic.to.iter().try_for_each(|to| writeln!(f, "to = \"{to}\""))?;
            traffic.rule.iter().try_for_each(|rule| writeln!(f, "rule = {rule}"))?;
            let direction = DIRECTIONS[usize::from(traffic.download)].0;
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
