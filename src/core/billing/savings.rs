//! What sapor has kept off the metered links, against *plain load balancing*: a router that splits all traffic among
//! the links that work, by their capacities.

use super::forecast::{DailyUse, Tariff};

/// A link during a span of time. The pairs are of sending and receiving.
#[derive(Clone, Copy)]
pub(crate) struct Carrying {
    pub bytes: [u64; 2],
    pub capacity: [f64; 2],
    pub is_working: bool,
}

impl Carrying {
    /// The bytes that plain load balancing would have given this one of the links. One that does not work keeps its
    /// own, so an outage is neither a saving nor a loss.
    pub fn balanced(self, links: &[Self]) -> u64 {
        let share = |way: usize| {
            let working = || links.iter().filter(|link| link.is_working);
            let bytes: f64 = working().map(|link| link.bytes[way] as f64).sum();
            let capacity: f64 = working().map(|link| link.capacity[way]).sum();
            match self.is_working && capacity > 0.0 {
                true => bytes * self.capacity[way] / capacity,
                false => self.bytes[way] as f64,
            }
        };
        (share(0) + share(1)).round() as u64
    }
}

/// Each is negative if load balancing would have done better, and missing if no link is metered, or has a price.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Savings {
    pub bytes: Option<i64>,
    pub cost: Option<f64>,
}

impl Savings {
    /// Adds some days of a link.
    pub fn add<'a>(&mut self, tariff: &Tariff, days: impl Iterator<Item = &'a DailyUse>) {
        if tariff.is_metered() {
            let bytes: f64 = days.map(|day| day.balanced_bytes as f64 - day.bytes as f64).sum();
            self.bytes = Some(self.bytes.unwrap_or(0).saturating_add(bytes as i64));
            self.cost = tariff.cost(bytes).map(|own| own + self.cost.unwrap_or(0.0)).or(self.cost);
        }
    }
}
