//! A key's value as it takes effect, in words. Two values differ only if their words do.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::units::{Rate, Volume};

pub(super) struct Setting {
    pub key: &'static str,
    pub value: Option<String>,
    pub needs_restart: bool,
}

impl Setting {
    pub fn new(key: &'static str, value: &impl Show) -> Self {
        Self { key, value: value.show(), needs_restart: false }
    }

    pub fn restart(self) -> Self {
        Self { needs_restart: true, ..self }
    }

    pub fn shown_by<T, S: Show>(self, table: &T, show: fn(&T) -> S) -> Self {
        Self { value: show(table).show(), ..self }
    }
}

/// The settings that have a value, in one line.
pub(super) fn summary(settings: Vec<Setting>) -> String {
    let parts = settings.into_iter().filter_map(|own| Some(format!("{} {}", own.key, own.value?)));
    parts.collect::<Vec<_>>().join("; ")
}

/// The type of a key's value.
pub(super) trait Show {
    /// Nothing if it is unset or empty.
    fn show(&self) -> Option<String>;
}

macro_rules! shown_as_displayed {
    ($($type:ty),*) => {$(
        impl Show for $type {
            fn show(&self) -> Option<String> {
                Some(self.to_string())
            }
        }
    )*};
}
shown_as_displayed!(bool, u8, u16, u32, usize, f64, &str, String, IpAddr, IpNet, SocketAddr);

impl<T: Show> Show for Option<T> {
    fn show(&self) -> Option<String> {
        self.as_ref()?.show()
    }
}

impl<T: Show> Show for Vec<T> {
    fn show(&self) -> Option<String> {
        let items: Vec<String> = self.iter().filter_map(T::show).collect();
        (!items.is_empty()).then(|| items.join(", "))
    }
}

impl Show for PathBuf {
    fn show(&self) -> Option<String> {
        Some(self.display().to_string())
    }
}

impl Show for Duration {
    fn show(&self) -> Option<String> {
        Some(humantime::format_duration(*self).to_string())
    }
}

impl Show for RangeInclusive<u16> {
    fn show(&self) -> Option<String> {
        let (first, last) = (self.start(), self.end());
        Some(if first == last { first.to_string() } else { format!("{first}-{last}") })
    }
}

/// The short form, unless that reads back as another volume and so could hide a change.
impl Show for Volume {
    fn show(&self) -> Option<String> {
        let is_exact = Self::parse(&self.to_string()) == Some(*self);
        Some(if is_exact { self.to_string() } else { format!("{} B", self.0) })
    }
}

/// As a volume, to a thousandth of a bit a second.
impl Show for Rate {
    fn show(&self) -> Option<String> {
        let bits = |rate: Self| (rate.bits_per_second() * 1e3).round() / 1e3;
        let is_exact = self.to_string().parse().ok().map(bits) == Some(bits(*self));
        Some(if is_exact { self.to_string() } else { format!("{} bit/s", bits(*self)) })
    }
}
