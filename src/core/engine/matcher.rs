//! The first of many rules that a flow matches, by aggregated bit vectors (Baboescu and Varghese, 2001).
//!
//! A flow has seven *fields*: three of its own, and four for the facts about its first packet.
//! The rules cut each field into intervals, and each interval has a *row*: a bit for each
//! rule that takes it in, and a *summary* with a bit for each word of those that is not empty. The rules that match
//! are those in all seven rows. So a look-up is seven searches and a few words, however many rules there are.

use std::ops::RangeInclusive;

use ahash::{HashMap, HashSet};
use ipnet::IpNet;

use super::tracker::take_lowest;
use crate::prefix::Ranges;
use crate::wire::{Family, Flow};

/// The search for rules that cannot match gives up after reading so many words.
const MAX_EFFORT: usize = 100_000_000;
pub(super) const FACTS: usize = 4;

/// The values that a rule takes in, for each field: its source and its destination in each family, its protocol and
/// port, and the facts.
#[derive(Default)]
pub(super) struct Spans {
    pub addresses: [[Vec<RangeInclusive<u128>>; 2]; 2],
    pub services: Vec<RangeInclusive<u128>>,
    pub facts: [Vec<RangeInclusive<u128>>; FACTS],
}

/// For at most 4096 rules, which is as many as a summary has room for.
pub(super) struct Matcher {
    /// Every row that differs from the others, each with its summary first.
    rows: Vec<u64>,
    length: usize,
    v4: [Field<u32>; 2],
    v6: [Field<u128>; 2],
    service: Field<u32>,
    facts: [Field<u64>; FACTS],
}

/// The position of the row for each value.
type Field<T> = Ranges<T, u32>;

/// The rows so far, with their positions.
struct Rows {
    length: usize,
    all: Vec<u64>,
    known: HashMap<Vec<u64>, u32>,
}

pub(super) fn service(protocol: u8, port: u16) -> u32 {
    u32::from(protocol) << 16 | u32::from(port)
}

/// The addresses of each family.
pub(super) fn addresses(prefixes: &[IpNet]) -> [Vec<RangeInclusive<u128>>; 2] {
    let mut spans = [Vec::new(), Vec::new()];
    for prefix in prefixes {
        let (family, first) = Family::split(prefix.network());
        spans[family as usize].push(first..=Family::split(prefix.broadcast()).1);
    }
    spans
}

impl Rows {
    fn field<T: Copy + Ord + TryFrom<u128>>(
        &mut self,
        rules: &[Spans],
        spans: impl Fn(&Spans) -> &[RangeInclusive<u128>],
    ) -> Field<T> {
        let mut edges = vec![(0, 0, 0)];
        for (rule, own) in rules.iter().enumerate() {
            for span in spans(own) {
                edges.push((*span.start(), rule, 1));
                edges.extend(span.end().checked_add(1).map(|past| (past, rule, -1)));
            }
        }
        edges.sort_unstable();
        let mut depths = vec![0_i32; rules.len()];
        let mut row = vec![0_u64; self.length];
        let mut field = Field { starts: Vec::new(), values: Vec::new() };
        for edges in edges.chunk_by(|a, b| a.0 == b.0) {
            let Ok(start) = T::try_from(edges[0].0) else { break };
            for &(_, rule, change) in edges {
                depths[rule] += change;
                let (word, bit) = (rule / 64, rule % 64);
                row[1 + word] = row[1 + word] & !(1 << bit) | u64::from(depths[rule] > 0) << bit;
                row[0] = row[0] & !(1 << word) | u64::from(row[1 + word] != 0) << word;
            }
            let position = *self.known.entry(row.clone()).or_insert_with(|| {
                self.all.extend(&row);
                (self.all.len() - self.length) as u32
            });
            if field.values.last() != Some(&position) {
                field.begin(start, position);
            }
        }
        field
    }
}

impl Matcher {
    /// There must be a rule.
    pub fn new(rules: &[Spans]) -> Self {
        let length = 1 + rules.len().div_ceil(64);
        let mut rows = Rows { length, all: Vec::new(), known: HashMap::default() };
        Self {
            v4: [0, 1].map(|end| rows.field(rules, |own| &own.addresses[end][0])),
            v6: [0, 1].map(|end| rows.field(rules, |own| &own.addresses[end][1])),
            service: rows.field(rules, |own| &own.services),
            facts: std::array::from_fn(|fact| rows.field(rules, |own| &own.facts[fact])),
            rows: rows.all,
            length,
        }
    }

    /// The rules that a flow matches, in order. A fact that is not given may have any value.
    #[inline]
    pub fn matching(
        &self,
        flow: &Flow,
        facts: [Option<u64>; FACTS],
    ) -> impl Iterator<Item = usize> + Clone {
        let Flow { source, destination, .. } = *flow;
        let [source, destination] = match flow.family {
            Family::V4 => [self.v4[0].get(source as u32), self.v4[1].get(destination as u32)],
            Family::V6 => [self.v6[0].get(source), self.v6[1].get(destination)],
        };
        let service = self.service.get(service(flow.protocol, flow.ports[1]));
        let [a, b, c, d] =
            std::array::from_fn(|at| facts[at].map_or(service, |own| self.facts[at].get(own)));
        let rows = [source, destination, service, a, b, c, d].map(|row| row as usize);
        let common =
            move |word: usize| rows.iter().fold(u64::MAX, |all, row| all & self.rows[row + word]);
        let (mut words, mut word, mut bits) = (common(0), 0, 0_u64);
        std::iter::from_fn(move || {
            while bits == 0 {
                word = take_lowest(&mut words)?;
                bits = common(1 + word);
            }
            Some(64 * word + take_lowest(&mut bits)?)
        })
    }

    /// Those of so many rules that are the first match of no flow.
    pub fn hidden(&self, rules: usize) -> Vec<usize> {
        let distinct = |rows: &[u32]| -> Vec<&[u64]> {
            let rows: HashSet<usize> = rows.iter().map(|&row| row as usize).collect();
            rows.into_iter().map(|row| &self.rows[row + 1..row + self.length]).collect()
        };
        let families =
            [self.v4.each_ref().map(|own| &own.values), self.v6.each_ref().map(|own| &own.values)];
        let families = families.map(|[source, destination]| {
            let [a, b, c, d] = self.facts.each_ref().map(|own| &own.values);
            [source, destination, &self.service.values, a, b, c, d].map(|rows| distinct(rows))
        });
        let mut effort = 0;
        let is_hidden =
            |&rule: &usize| !families.iter().any(|fields| may_be_first(fields, rule, &mut effort));
        (0..rules).filter(is_hidden).collect()
    }
}

/// Whether there is a row of each field that has the rule, such that no earlier rule is in all of them.
fn may_be_first(fields: &[Vec<&[u64]>; 3 + FACTS], rule: usize, effort: &mut usize) -> bool {
    *effort += fields.iter().map(Vec::len).sum::<usize>();
    if *effort > MAX_EFFORT {
        return true;
    }
    let has_it = |row: &&[u64]| row[rule / 64] >> (rule % 64) & 1 != 0;
    let mut fields =
        fields.each_ref().map(|rows| rows.iter().copied().filter(has_it).collect::<Vec<_>>());
    if fields.iter().any(Vec::is_empty) {
        return false;
    }
    fields.sort_by_key(Vec::len);
    let mut earlier = vec![u64::MAX; rule / 64];
    earlier.push((1 << (rule % 64)) - 1);
    let mut rivals = HashSet::from_iter([earlier]);
    for rows in fields {
        for set in std::mem::take(&mut rivals) {
            for row in &rows {
                let fewer: Vec<u64> = set.iter().zip(*row).map(|(set, row)| set & row).collect();
                // A new set costs more than its words.
                *effort += 100 + fewer.len();
                if *effort > MAX_EFFORT || fewer.iter().all(|&word| word == 0) {
                    return true;
                }
                rivals.insert(fewer);
            }
        }
    }
    false
}
