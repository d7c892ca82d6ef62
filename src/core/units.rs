//! Quantities with types, so that bits cannot be passed for bytes.

use std::fmt;
use std::str::FromStr;

/// A data rate.
///
/// ```
/// # use sapor_core as sapor;
/// let rate: sapor::units::Rate = "3 kB/s".parse().unwrap();
/// assert_eq!(rate.bits_per_second(), 24_000.0);
/// assert_eq!(rate.to_string(), "24 kbit/s");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rate(f64);

impl Rate {
    /// The rate of so many bits a second. Negative and undefined values become zero.
    pub fn from_bits_per_second(bits: f64) -> Self {
        Self(bits.max(0.0))
    }

    /// The rate of so many bytes a second. Negative and undefined values become zero.
    pub fn from_bytes_per_second(bytes: f64) -> Self {
        Self::from_bits_per_second(bytes * 8.0)
    }

    /// This rate in bits a second.
    pub fn bits_per_second(self) -> f64 {
        self.0
    }

    /// This rate in bytes a second.
    pub fn bytes_per_second(self) -> f64 {
        self.0 / 8.0
    }
}

impl fmt::Display for Rate {
    /// Three significant digits, in a spelling that parses back.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&three_digits(self.0, "bit/s"))
    }
}

fn three_digits(amount: f64, unit: &str) -> String {
    let (scale, prefix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| amount >= scale * 0.9995)
        .unwrap_or((1.0, ""));
    let value = amount / scale;
    let places = match value {
        ..10.0 => 100.0,
        ..100.0 => 10.0,
        _ => 1.0,
    };
    format!("{} {prefix}{unit}", (value * places).round() / places)
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume(pub u64);

impl fmt::Display for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&three_digits(self.0 as f64, "B"))
    }
}

impl Volume {
    /// Reads `50GB`, `1.5 TB` or `500 MiB`, from a byte to an exabyte. `50Gb` could be bits.
    pub fn parse(text: &str) -> Option<Self> {
        let (value, unit) = split_number(text.trim());
        let (_, scale, unit) = split_prefix(unit);
        let bytes = (value?.1 * scale).round();
        let is_bytes = unit == "B" || ["byte", "bytes"].contains(&&*unit.to_ascii_lowercase());
        (is_bytes && (1.0..=1e18).contains(&bytes)).then_some(Self(bytes as u64))
    }
}

/// Splits `1.5 Gbit` into `1.5` with its value, if it has one, and `Gbit`.
fn split_number(text: &str) -> (Option<(&str, f64)>, &str) {
    let digits = |c: char| c.is_ascii_digit() || c == '.' || c == '_';
    let (number, unit) = text.split_at(text.find(|c| !digits(c)).unwrap_or(text.len()));
    (number.replace('_', "").parse().ok().map(|value| (number, value)), unit.trim_start())
}

/// Why a text is not a rate.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {hint}")]
pub struct RateError {
    pub(crate) cause: String,
    pub(crate) hint: String,
}

/// A petabit a second: no link comes near, and sums of such rates stay exact.
pub(crate) const MAX_BITS_PER_SECOND: f64 = 1e15;

impl FromStr for Rate {
    type Err = RateError;

    fn from_str(text: &str) -> Result<Self, RateError> {
        let text = text.trim();
        let refuse = |cause: &str, hint: &str| RateError {
            cause: format!("{text:?} {cause}"),
            hint: hint.to_owned(),
        };
        let not_a_rate =
            || refuse("is not a rate", r#"write it like "100Mbit", "1.5 Gbit/s" or "3 kB/s""#);
        if text.contains(',') {
            let hint = "use a point for decimals and nothing between thousands";
            return Err(refuse("has a comma, which could mark decimals or thousands", hint));
        }
        let (number, unit) = split_number(text);
        let (number, value) = number.ok_or_else(not_a_rate)?;
        let (prefix, scale, unit) = split_prefix(unit);

        // In tc, "mbps" and "gbps" are bytes; elsewhere they are careless bits.
        let careless = matches!(prefix, "m" | "g" | "t");
        let bits = match (unit, unit.to_ascii_lowercase().as_str()) {
            (_, "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec") => 1.0,
            (_, "byte/s" | "bytes/s" | "byte/sec" | "bytes/sec") => 8.0,
            ("bps" | "b/s", _) if !careless => 1.0,
            ("Bps" | "B/s", _) => 8.0,
            ("", _) if prefix.is_empty() => {
                let hint = format!(
                    r#"give it one, like "{number}Mbit", or "{number}bit" for bits a second or "{number}B/s" for bytes"#
                );
                return Err(refuse("has no unit", &hint));
            }
            (_, "" | "b" | "bps" | "b/s") => {
                let prefix = if careless { prefix.to_uppercase() } else { prefix.to_owned() };
                let bits = format!("{number}{prefix}bit");
                let bytes = format!("{number}{prefix}B/s");
                let hint = format!("write {bits:?} for bits a second or {bytes:?} for bytes");
                return Err(refuse("could be bits or bytes", &hint));
            }
            _ => return Err(not_a_rate()),
        };
        let rate = value * scale * bits;
        if rate > MAX_BITS_PER_SECOND {
            return Err(refuse("is too large", "the limit is 1000 Tbit/s"));
        }
        Ok(Self(rate))
    }
}

/// Splits `Mbit` into `M`, its value and `bit`.
fn split_prefix(unit: &str) -> (&str, f64, &str) {
    let first = unit.bytes().next().map(|byte| byte.to_ascii_lowercase());
    let Some(power) = b"kmgt".iter().position(|&letter| Some(letter) == first) else {
        return ("", 1.0, unit);
    };
    let (length, base) = if unit[1..].starts_with('i') { (2, 1024_f64) } else { (1, 1000_f64) };
    (&unit[..length], base.powi(power as i32 + 1), &unit[length..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_network_people_write_them() {
        for (text, bits) in [
            ("100Mbit", 100e6),
            ("100mbit", 100e6),
            ("100 Mbps", 100e6),
            ("100\u{a0}MBit/s", 100e6),
            ("1.5 Gbit/s", 1.5e9),
            ("64kbps", 64e3),
            ("3 kB/s", 24e3),
            ("2MBps", 16e6),
            ("1 MiB/s", 8_388_608.0),
            (" 1_000 bit ", 1e3),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bits)), "{text}");
        }
    }

    #[test]
    fn a_rate_that_could_be_bits_or_bytes_is_refused_with_both_spellings() {
        for text in ["100M", "100MB", "100Mb", "100mbps", "100 MBPS", "100mb/s"] {
            let error = text.parse::<Rate>().unwrap_err().to_string();
            assert!(error.contains("\"100Mbit\"") && error.contains("\"100MB/s\""), "{error}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "fast", "-1Mbit", "1,5Gbit", "1..2Mbit", "NaN", "9999Tbit", "1Mé", "1é"]
        {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn volumes_are_bytes_and_nothing_that_could_be_bits() {
        for (text, bytes) in
            [("50GB", 50e9), ("1.5 TB", 1.5e12), ("2 MiB", 2_097_152.0), ("7 bytes", 7.0)]
        {
            assert_eq!(Volume::parse(text), Some(Volume(bytes as u64)), "{text}");
        }
        for text in
            ["50", "50G", "50Gb", "50gb", "1,5GB", "0B", "-1GB", "50GB/s", "9999999TB", "1é"]
        {
            assert_eq!(Volume::parse(text), None, "{text}");
        }
    }

    #[test]
    fn rates_print_with_three_digits() {
        for (bits, text) in [
            (0.0, "0 bit/s"),
            (999_600.0, "1 Mbit/s"),
            (1_234e3, "1.23 Mbit/s"),
            (8e7, "80 Mbit/s"),
        ] {
            assert_eq!(Rate(bits).to_string(), text);
        }
    }
}
