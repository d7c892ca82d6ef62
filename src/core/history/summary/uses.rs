//! Who used which link, and why.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::{NaiveDate, TimeZone};
use serde::{Serialize, Serializer};
use strum::VariantArray;

use super::{Question, total};
use crate::history::{Reason, Recorded, Terms, Use};
use crate::text::printable;

/// Bytes both ways, what they cost, and why they took their link.
#[derive(Default, Serialize)]
pub struct Carried {
    pub bytes: u64,
    pub cost: Option<f64>,
    #[serde(flatten, serialize_with = "field_for_each_reason")]
    by_reason: [u64; Reason::VARIANTS.len()],
}

fn field_for_each_reason<S: Serializer>(bytes: &[u64], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(Reason::VARIANTS.iter().map(|reason| format!("{reason}_bytes")).zip(bytes))
}

impl Carried {
    /// Those that have bytes.
    pub fn reasons(&self) -> impl Iterator<Item = (Reason, u64)> {
        Reason::VARIANTS.iter().copied().zip(self.by_reason).filter(|&(_, bytes)| bytes > 0)
    }
}

/// A device. The router itself and the sources that are not listed are one, without an address.
#[derive(Clone, Default, Serialize)]
pub struct Label {
    pub address: Option<IpAddr>,
    pub name: Option<String>,
}

#[derive(Default, Serialize)]
pub struct DeviceUse {
    #[serde(flatten)]
    pub label: Label,
    pub link: String,
    #[serde(flatten)]
    pub carried: Carried,
}

#[derive(Default, Serialize)]
pub struct NamedUse {
    day: NaiveDate,
    link: String,
    #[serde(flatten)]
    label: Label,
    reason: Reason,
    sent_bytes: u64,
    received_bytes: u64,
}

/// Gives the label of a use's device.
fn labels(recorded: &Recorded) -> impl Fn(&Use) -> Label {
    let devices = BTreeMap::from_iter(recorded.devices.iter().map(|device| (&device.id, device)));
    move |used| {
        let device = used.device.as_ref().and_then(|id| devices.get(id));
        let name = device.and_then(|device| device.name.as_deref()).map(printable);
        Label { address: device.map(|device| device.address), name }
    }
}

impl<Zone: TimeZone> Question<Zone> {
    pub(super) fn uses_of<'a>(&self, recorded: &'a Recorded, terms: &Terms) -> Vec<&'a Use> {
        let is_asked = |used: &&Use| used.link == terms.link && self.has_day(used.day);
        recorded.uses.iter().filter(is_asked).collect()
    }

    fn sum(&self, uses: &[&Use], terms: &Terms) -> Carried {
        let mut by_reason = Carried::default().by_reason;
        for &&Use { reason, bytes: [sent, received], .. } in uses {
            by_reason[reason as usize] = total([by_reason[reason as usize], sent, received]);
        }
        let bytes = total(by_reason);
        Carried { bytes, cost: self.tariff(terms).cost(bytes as f64), by_reason }
    }

    /// By one link. The uses need not be by day.
    pub fn carried(&self, recorded: &Recorded, terms: &Terms) -> Carried {
        self.sum(&self.uses_of(recorded, terms), terms)
    }

    /// Each device on each link, the heaviest first. The uses need not be by day.
    pub fn devices(&self, recorded: &Recorded) -> Vec<DeviceUse> {
        let (label, mut devices) = (labels(recorded), Vec::new());
        for terms in recorded.links.iter().filter(|terms| self.has_link(&terms.link)) {
            let mut uses = self.uses_of(recorded, terms);
            uses.sort_by_key(|used| &used.device);
            for uses in uses.chunk_by(|one, other| one.device == other.device) {
                let (link, carried) = (terms.link.clone(), self.sum(uses, terms));
                devices.push(DeviceUse { label: label(uses[0]), link, carried });
            }
        }
        devices.sort_by_key(|device| Reverse(device.carried.bytes));
        devices
    }

    /// The uses as they were recorded.
    pub fn uses(&self, recorded: &Recorded) -> Vec<NamedUse> {
        let label = labels(recorded);
        let named = |used: &Use| {
            let Use { day, reason, bytes: [sent_bytes, received_bytes], .. } = *used;
            let (link, label) = (used.link.clone(), label(used));
            NamedUse { day, link, label, reason, sent_bytes, received_bytes }
        };
        let is_asked = |used: &&Use| self.has_day(used.day) && self.has_link(&used.link);
        recorded.uses.iter().filter(is_asked).map(named).collect()
    }
}
