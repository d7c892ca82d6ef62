//! Monitoring tools' own formats, as rows under a heading.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Unit;
use crate::capture::time::{SECOND, unix_nanos};

/// vnstat's lists with their seconds, the finest first. The plurals are version 1's.
const LISTS: [(&str, i64); 5] =
    [("fiveminute", 300), ("hour", 3600), ("hours", 3600), ("day", 86_400), ("days", 86_400)];
const MAX_INTERFACES: usize = 1000;

/// What `rrdtool fetch` prints: the names of the series, and then rows like `1772359200: 1.5e+03 nan`. Each
/// line keeps its number.
pub(super) fn rrdtool(text: &str) -> Option<String> {
    let is_row = |line: &str| {
        let time = line.split_whitespace().next().and_then(|word| word.strip_suffix(':'));
        time.is_some_and(|time| time.parse::<u64>().is_ok())
    };
    let mut filled = text.lines().filter(|line| !line.trim().is_empty());
    filled.nth(1).filter(|line| is_row(line))?;
    let row = |line: &str| {
        let cells = line.split_whitespace().map(|cell| cell.trim_end_matches(':'));
        let time = (!is_row(line) && !line.trim().is_empty()).then_some("time");
        time.into_iter().chain(cells).collect::<Vec<_>>().join("\t") + "\n"
    };
    Some(text.lines().map(row).collect())
}

/// An entry's time in seconds. Before 2.10 it has only a local date, and version 1 numbers its hours.
fn seconds(entry: &Value, list: &str) -> Option<i64> {
    let whole = |value: &Value| {
        value.as_f64().filter(|one| (0.0..1e10).contains(one)).map(|one| one as i64)
    };
    whole(&entry["timestamp"]).or_else(|| {
        let [year, month, day] = ["year", "month", "day"].map(|part| whole(&entry["date"][part]));
        let hour = whole(if list == "hours" { &entry["id"] } else { &entry["time"]["hour"] });
        let minute = whole(&entry["time"]["minute"]).or(whole(&entry["time"]["minutes"]));
        let text =
            format!("{}-{}-{} {}:{}", year?, month?, day?, hour.unwrap_or(0), minute.unwrap_or(0));
        Some(unix_nanos(&text)? / SECOND)
    })
}

/// The finest list of `vnstat --json`, with a column for each direction of each interface, and its unit.
pub(super) fn vnstat(text: &str) -> Result<(String, Unit)> {
    let export: Value =
        serde_json::from_str(text).context("it begins as JSON does, and is not JSON")?;
    let interfaces = export["interfaces"].as_array();
    let interfaces =
        interfaces.context("of traces in JSON only vnstat's is read; export this one as CSV")?;
    ensure!(interfaces.len() <= MAX_INTERFACES, "the limit is {MAX_INTERFACES} interfaces");
    let entries = |interface: &'_ Value, list: &str| {
        interface["traffic"][list].as_array().map_or(0, Vec::len)
    };
    let (list, length) = LISTS
        .into_iter()
        .find(|(list, _)| interfaces.iter().any(|interface| entries(interface, list) > 0))
        .context("it has no five-minute, hourly or daily figures; `vnstat --json f` gives them")?;
    let unit = Unit { scale: if list.ends_with('s') { 1024.0 } else { 1.0 }, ..Unit::BYTES };
    let mut heading = vec!["time".to_owned()];
    let mut rows = BTreeMap::<i64, Vec<String>>::new();
    for interface in interfaces {
        let name = interface["name"].as_str().or(interface["id"].as_str()).unwrap_or_default();
        let name = name.replace(char::is_control, " ");
        let updated = seconds(&interface["updated"], "").unwrap_or(i64::MAX);
        for entry in interface["traffic"][list].as_array().into_iter().flatten() {
            let time =
                seconds(entry, list).with_context(|| format!("an entry of {name} has no time"))?;
            // The latest slot is still being filled.
            if time + length <= updated {
                let row = rows.entry(time).or_default();
                row.resize(heading.len() - 1, "nan".to_owned());
                row.extend(["rx", "tx"].map(|way| entry[way].to_string()));
            }
        }
        heading.extend(["rx", "tx"].map(|way| format!("{name} {way}")));
    }
    ensure!(!rows.is_empty(), "it has no whole slot yet");
    let rows = rows.into_iter().map(|(time, mut cells)| {
        cells.resize(heading.len() - 1, "nan".to_owned());
        format!("{time}\t{}\n", cells.join("\t"))
    });
    Ok((heading.join("\t") + "\n" + &rows.collect::<String>(), unit))
}
