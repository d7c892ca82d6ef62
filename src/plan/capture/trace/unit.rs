//! What a column's numbers count, as a heading, a cell or a flag says it.

use std::str::FromStr;

use sapor_core::units::{Rate, Volume};

/// Words in a heading beside which a plain `bytes` may mean bytes a second, or bits.
const OF_RATES: [&str; 8] =
    ["rate", "irate", "speed", "per", "avg", "average", "bandwidth", "throughput"];
const SPELLINGS: [(&str, &str); 11] = [
    ("_per_", " per "),
    (" per second", "/s"),
    (" per sec", "/s"),
    (" per slot", "/slot"),
    (" / ", "/"),
    ("/second", "/s"),
    ("/sec", "/s"),
    ("octet", "byte"),
    ("kilo", "k"),
    ("mega", "M"),
    ("giga", "G"),
];

/// A unit of traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    /// The bytes or the packets in one.
    pub(super) scale: f64,
    pub(super) is_packets: bool,
    /// Whether it is so many a second, and not in a slot.
    pub(super) is_rate: bool,
}

/// A text with each of the [`SPELLINGS`], in either case, made short.
fn shortened(text: &str) -> String {
    SPELLINGS.iter().fold(text.to_owned(), |mut text, (long, short)| {
        if let Some(at) = text.to_ascii_lowercase().find(long) {
            text.replace_range(at..at + long.len(), short);
        }
        text
    })
}

impl Unit {
    pub(super) const BYTES: Self = Self { scale: 1.0, is_packets: false, is_rate: false };
    const PACKETS: Self = Self { is_packets: true, ..Self::BYTES };

    /// The unit that a text is, if that is beyond doubt. A bare `Mbit` is not: people write it for both a rate
    /// and an amount.
    pub(super) fn named(text: &str) -> Option<Self> {
        if !text.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return None;
        }
        let text = shortened(text);
        let (word, is_in_slot) =
            text.strip_suffix("/slot").map_or((&*text, false), |word| (word, true));
        let lower = word.to_ascii_lowercase();
        let (scale, rest) = lower.strip_prefix('k').map_or((1.0, &*lower), |rest| (1e3, rest));
        let one = format!("1{word}");
        let rate = || one.parse().ok().map(Rate::bytes_per_second);
        let unit = match rest {
            "packets" | "pkts" => Self { scale, ..Self::PACKETS },
            "pps" | "p/s" | "packets/s" | "pkts/s" => {
                Self { scale, is_rate: true, ..Self::PACKETS }
            }
            _ if rest.ends_with("bit") || rest.ends_with("bits") => {
                Self { scale: rate().filter(|_| is_in_slot)?, ..Self::BYTES }
            }
            _ => match Volume::parse(&one) {
                Some(Volume(bytes)) => Self { scale: bytes as f64, ..Self::BYTES },
                None => Self { scale: rate()?, is_rate: true, ..Self::BYTES },
            },
        };
        Some(unit)
    }

    /// The one unit that a heading such as `In (Mbit/s)` or `ifHCInOctets` names.
    pub(super) fn in_heading(heading: &str) -> Option<Self> {
        let heading = shortened(heading).replace("[B]", "bytes").replace("(B)", "bytes");
        let words = || heading.split(|c: char| !c.is_alphanumeric() && c != '/');
        let of_word = |word: &str| {
            let lower = word.to_ascii_lowercase();
            let ends = |ends: &[&str]| ends.iter().any(|end| lower.ends_with(end));
            let is_bytes = ends(&["inbytes", "outbytes", "rxbytes", "txbytes"]);
            let joined =
                is_bytes.then_some(Self::BYTES).or(ends(&["pkts"]).then_some(Self::PACKETS));
            Self::named(word).filter(|_| word.len() > 1).or(joined)
        };
        // A rate may stand beside the name of the counter that it comes from.
        let has_rate = words().filter_map(of_word).any(|unit| unit.is_rate);
        let mut units = words().filter_map(of_word).filter(|unit| unit.is_rate == has_rate);
        let unit = units.next().filter(|&first| units.all(|other| other == first))?;
        let may_be_rate = words().any(|word| {
            OF_RATES.contains(&&*word.to_ascii_lowercase())
                || (word.contains('/') && of_word(word).is_none())
        });
        let is_scaled = heading.contains(['*', '×']);
        (!is_scaled && (unit.is_rate || !may_be_rate)).then_some(unit)
    }
}

impl FromStr for Unit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::named(text.trim()).ok_or(
            "write a rate like bit/s, Mbit/s, B/s or packets/s, or each slot's amount like bytes, MiB, bit/slot or packets",
        )
    }
}
