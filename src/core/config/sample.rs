//! A profile's `[sample]`: the times and sizes of real flows, without their addresses.

use std::fmt;
use std::ops::Range;

use itertools::Itertools;

use super::reader::{Keys, Value};

pub(super) const KEYS: Keys =
    Keys { heading: "[sample]", names: &["from_ms", "until_ms", "flows"] };
const FORM: &str = "a line is START COPIES SPREAD elastic|steady, and then AFTER/LENGTH/PARTS/SENT/RECEIVED for each stretch";

/// Times are in milliseconds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sample {
    /// The time that counts. Earlier flows only fill the links.
    pub period: Range<u32>,
    pub flows: Vec<SampledFlow>,
}

/// A flow in both its directions. It may stand for several small ones, which begin within `spread`.
#[derive(Clone, Debug, PartialEq)]
pub struct SampledFlow {
    /// Its place in the order of arrival, which decides who gets the last token.
    pub number: u64,
    pub start: u32,
    pub copies: u32,
    pub spread: u32,
    pub is_elastic: bool,
    pub stretches: Vec<Stretch>,
}

/// A part of a flow's life at about one rate. Its bytes come in equal `parts`, from `after` the flow's
/// start to `length` later.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stretch {
    pub after: u32,
    pub length: u32,
    pub parts: u32,
    /// Sent and received.
    pub bytes: [u64; 2],
}

/// A budget sees no fewer milliseconds than these by default, so a capture has at most one part in each.
pub const SLOT: u32 = 100;

impl Stretch {
    /// Whether its parts are so close that they make one even stream, as a flow record's do.
    pub fn is_steady(&self) -> bool {
        self.length > 0 && self.length / (SLOT / 2) < self.parts
    }
}

impl Sample {
    /// Whether some of its flows stand for others.
    pub fn is_thinned(&self) -> bool {
        self.flows.iter().any(|flow| flow.copies > 1)
    }
}

pub(super) fn read(value: Value<'_>) -> Option<Sample> {
    let table = value.table(KEYS);
    let require = |key, example| table.required(key, example, |value| Some(Some(value)));
    let from = require("from_ms", "from_ms = 0")?.integer(0..=u32::MAX)?;
    let period = from..require("until_ms", "until_ms = 0")?.integer(0..=u32::MAX)?;
    let lines = require("flows", "flows = '''...'''")?;
    if period.is_empty() {
        return table.get("until_ms")?.out_of_range("give more than `from_ms`");
    }
    let text = lines.text("0 1 0 steady 0/0/1/60/0")?;
    let mut flows = Vec::new();
    for (number, line) in (1..).zip(text.lines().filter(|line| !line.trim().is_empty())) {
        let Some(flow) = flow(number, line) else {
            let cause = format!("flow {number} of the sample is damaged");
            return lines.refuse(cause, format!("{FORM}; or remove [sample]"));
        };
        flows.push(flow);
    }
    Some(Sample { period, flows })
}

fn flow(number: u64, line: &str) -> Option<SampledFlow> {
    let mut words = line.split_whitespace();
    let mut next = || words.next()?.parse::<u32>().ok();
    let [start, copies, spread] = [next()?, next()?, next()?];
    let is_elastic = words.next().filter(|kind| ["steady", "elastic"].contains(kind))? == "elastic";
    let stretches: Vec<Stretch> = words.map(stretch).collect::<Option<_>>()?;
    let flow = SampledFlow { number, start, copies, spread, is_elastic, stretches };
    (copies > 0 && !flow.stretches.is_empty()).then_some(flow)
}

fn stretch(word: &str) -> Option<Stretch> {
    let [after, length, parts, sent, received] = word.split('/').collect_array()?;
    let [after, length, parts] = [after.parse().ok()?, length.parse().ok()?, parts.parse().ok()?];
    let bytes: [u64; 2] = [sent.parse().ok()?, received.parse().ok()?];
    let is_sound = parts > 0 && bytes[0].max(bytes[1]) < 1 << 50;
    is_sound.then_some(Stretch { after, length, parts, bytes })
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.period;
        writeln!(f, "# The flows' own times and sizes, which plans are checked against.")?;
        writeln!(f, "[sample]\nfrom_ms = {start}\nuntil_ms = {end}\nflows = '''")?;
        for SampledFlow { start, copies, spread, is_elastic, stretches, .. } in &self.flows {
            let kind = if *is_elastic { "elastic" } else { "steady" };
            write!(f, "{start} {copies} {spread} {kind}")?;
            for Stretch { after, length, parts, bytes: [sent, received] } in stretches {
                write!(f, " {after}/{length}/{parts}/{sent}/{received}")?;
            }
            writeln!(f)?;
        }
        writeln!(f, "'''")
    }
}
