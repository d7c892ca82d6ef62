//! A network's file, in TOML. `docs/reference/networks.md` describes the keys.

use std::collections::BTreeMap;
use std::time::Duration;

use sapor_core::config::reader::{FILE, Keys, Table, Value, suggest};
use sapor_core::config::{self, Error, Policy, Rule, values};

use super::{
    Link, MAX_ERLANGS, MAX_ROUTERS, MAX_TOKENS, MIN_ERLANGS, Network, Pair, Routing, Size,
    each_pair,
};

const VERSION: u32 = 1;
const MAX_TABLES: usize = MAX_ROUTERS * MAX_ROUTERS;
const MAX_DELAY: Duration = Duration::from_secs(10);
const DURATIONS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(3600)];

const TOP: Keys = Keys {
    heading: FILE,
    names: &["routers", "duration", "flow_rate", "cv", "policy", "rule", "link", "traffic"],
};
const LINK: Keys =
    Keys { heading: "[[link]]", names: &["between", "tokens", "rate", "reserve", "delay"] };
const TRAFFIC: Keys = Keys { heading: "[[traffic]]", names: &["from", "to", "erlangs"] };

impl Network {
    /// Reads the bytes of a file.
    pub fn read(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        Self::from_source(&config::Source::decode(name, bytes)?)
    }

    /// Reads a file's text, with its overrides.
    pub fn from_source(source: &config::Source) -> Result<Self, Error> {
        let network = config::read_versioned(source, &[TOP, LINK, TRAFFIC], VERSION, network)?;
        let routing = Routing::of(&network);
        // Links go both ways, so a router that reaches the first reaches all.
        let is_cut_off = |&router: &usize| routing.path(router, 0).next().is_none();
        if let Some(router) = (1..network.routers.len()).find(is_cut_off) {
            let [one, other] = [router, 0].map(|router| &network.routers[router]);
            let cause = format!("no path leads from {one:?} to {other:?}");
            return Err(source.refuse(None, cause, "join all routers by links"));
        }
        Ok(network)
    }
}

fn network(root: &Table<'_>) -> Network {
    let usual = Network::new(root.required("routers", r#"routers = ["a", "b", "c"]"#, names));
    let names: Vec<&str> = usual.routers.iter().map(String::as_str).collect();
    let example = r#"a [[link]] table with between = ["a", "b"] and tokens = 100"#;
    Network {
        links: root.required("link", example, |value| links(value, &names)),
        pairs: root.required("traffic", "a [[traffic]] table with erlangs = 90", |value| {
            pairs(value, &names)
        }),
        duration: root.or("duration", usual.duration, duration),
        flow_rate: root.or("flow_rate", usual.flow_rate, Value::rate),
        cv: root.or("cv", usual.cv, |value| value.number(0.0, 10.0)),
        policy: root.or("policy", usual.policy, |value| value.choice(&Policy::known())),
        rule: root.or("rule", usual.rule, |value| value.choice(&Rule::ALL)),
        ..usual.clone()
    }
}

fn duration(value: Value<'_>) -> Option<Duration> {
    let duration = Some(value.duration(DURATIONS[1])?).filter(|&time| time >= DURATIONS[0]);
    duration.or_else(|| value.out_of_range("give at least 2s, as a token lingers for one"))
}

fn names(value: Value<'_>) -> Option<Vec<String>> {
    let mut names: Vec<String> = Vec::new();
    value.list(MAX_ROUTERS, |item| {
        names.push(values::name(item, "router", names.iter())?);
        Some(())
    })?;
    Some(names)
}

/// The positions of the routers that a key names, or without it of all.
fn routers(table: &Table<'_>, key: &'static str, names: &[&str]) -> Vec<usize> {
    let position = |item: Value<'_>| {
        let name = item.text("a")?;
        names.iter().position(|&known| known == name).or_else(|| {
            item.refuse(format!("no router is named {name:?}"), suggest(name, names, "routers"))
        })
    };
    table.or(key, (0..names.len()).collect(), |value| value.list(MAX_ROUTERS, position))
}

/// Reads a list of tables. Each gives something for every pair of two lists of routers, and a later one replaces an earlier.
fn by_pair<T: Copy>(
    value: Value<'_>,
    keys: Keys,
    read: impl Fn(&Table<'_>) -> ([Vec<usize>; 2], T),
) -> Option<BTreeMap<(usize, usize), T>> {
    let mut pairs = BTreeMap::new();
    value.list(MAX_TABLES, |item| {
        let ([from, to], content) = read(&item.table(keys));
        pairs.extend(each_pair(&from, &to).map(|pair| (pair, content)));
        each_pair(&from, &to).next().or_else(|| {
            item.refuse(format!("this {} joins no two routers", keys.heading), "name two or more")
        })
    })?;
    Some(pairs)
}

fn links(value: Value<'_>, names: &[&str]) -> Option<Vec<Link>> {
    let links = by_pair(value, LINK, |table| {
        let between = routers(table, "between", names);
        let reserve = table.or("reserve", 0, |value| value.integer(0..=MAX_TOKENS));
        let delay = table.or("delay", Duration::ZERO, |value| match value.time()? {
            delay if delay <= MAX_DELAY => Some(delay),
            _ => value.out_of_range("give at most 10s"),
        });
        ([between.clone(), between], (size(table), reserve, delay))
    })?;
    let link = |((from, to), (size, reserve, delay))| Link { from, to, size, reserve, delay };
    Some(links.into_iter().map(link).collect())
}

fn size(table: &Table<'_>) -> Size {
    let Some(rate) = table.get("rate") else {
        let example = r#"tokens = 100, or rate = "10Mbit""#;
        return Size::Tokens(
            table.required("tokens", example, |value| value.integer(1..=MAX_TOKENS)),
        );
    };
    if let Some(tokens) = table.get("tokens") {
        tokens.complain("a link has both `tokens` and a `rate`", "give one of them");
    }
    Size::Target(rate.rate().unwrap_or_default())
}

fn pairs(value: Value<'_>, names: &[&str]) -> Option<Vec<Pair>> {
    let pairs = by_pair(value, TRAFFIC, |table| {
        let erlangs = table
            .required("erlangs", "erlangs = 90", |value| value.number(MIN_ERLANGS, MAX_ERLANGS));
        (["from", "to"].map(|end| routers(table, end, names)), erlangs)
    })?;
    Some(pairs.into_iter().map(|((from, to), erlangs)| Pair { from, to, erlangs }).collect())
}
