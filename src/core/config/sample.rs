//! A profile's `[sample]`: the times and sizes of real flows, without their addresses.

use std::fmt;
use std::ops::Range;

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
    let flows =
        lines.text("0 1 0 steady 0/0/1/60/0")?.lines().filter(|line| !line.trim().is_empty());
    let flows = (1..).zip(flows).map(|(number, line)| {
        flow(number, line).or_else(|| {
            lines.refuse(
                format!("flow {number} of the sample is damaged"),
                format!("{FORM}; or remove [sample]"),
            )
        })
    });
    Some(Sample { period, flows: flows.collect::<Option<_>>()? })
}

fn flow(number: u64, line: &str) -> Option<SampledFlow> {
    let mut words = line.split_whitespace();
    let mut next = || words.next()?.parse::<u32>().ok();
    let [start, copies, spread] = [next()?, next()?, next()?];
    let is_elastic = words.next().filter(|kind| ["steady", "elastic"].contains(kind))? == "elastic";
    let stretches: Vec<Stretch> = words.map(stretch).collect::<Option<_>>()?;
    (copies > 0 && !stretches.is_empty()).then_some(SampledFlow {
        number,
        start,
        copies,
        spread,
        is_elastic,
        stretches,
    })
}

fn stretch(word: &str) -> Option<Stretch> {
    let numbers: Vec<u64> =
        word.split('/').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [after, length, parts, sent, received] = numbers.try_into().ok()?;
    let [after, length, parts] =
        [after.try_into().ok()?, length.try_into().ok()?, parts.try_into().ok()?];
    (parts > 0 && sent.max(received) < 1 << 50).then_some(Stretch {
        after,
        length,
        parts,
        bytes: [sent, received],
    })
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.period;
        writeln!(f, "# The flows' own times and sizes, which plans are checked against.")?;
        writeln!(f, "[sample]\nfrom_ms = {start}\nuntil_ms = {end}\nflows = '''")?;
        for SampledFlow { start, copies, spread, is_elastic, stretches, .. } in &self.flows {
            write!(
                f,
                "{start} {copies} {spread} {}",
                if *is_elastic { "elastic" } else { "steady" }
            )?;
            for Stretch { after, length, parts, bytes: [sent, received] } in stretches {
                write!(f, " {after}/{length}/{parts}/{sent}/{received}")?;
            }
            writeln!(f)?;
        }
        writeln!(f, "'''")
    }
}
