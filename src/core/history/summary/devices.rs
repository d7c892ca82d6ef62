//! Who used which link, and why.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::{NaiveDate, TimeZone};
use serde::Serialize;

use super::{Question, total};
use crate::history::{Device, Reason, Recorded, Use};
use crate::text::printable;

/// Bytes both ways, by the reason for which they took their link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Reasons {
    pub default_bytes: u64,
    pub overflow_bytes: u64,
    pub outage_bytes: u64,
    pub rule_bytes: u64,
    pub router_bytes: u64,
}

impl Reasons {
    pub(super) fn with(mut self, more: &Use) -> Self {
        let sum = match more.reason {
            Reason::Default => &mut self.default_bytes,
            Reason::Overflow => &mut self.overflow_bytes,
            Reason::Outage => &mut self.outage_bytes,
            Reason::Rule => &mut self.rule_bytes,
            Reason::Router => &mut self.router_bytes,
        };
        *sum = sum.saturating_add(total(more.bytes));
        self
    }
}

/// A device on a link. The router itself and the sources that are not listed are one, without an address.
#[derive(Clone, Debug, Serialize)]
pub struct DeviceUse {
    pub address: Option<IpAddr>,
    pub name: Option<String>,
    pub link: String,
    pub bytes: u64,
    pub cost: Option<f64>,
    #[serde(flatten)]
    pub reasons: Reasons,
}

/// A use as it was recorded, with its device's address and name.
#[derive(Clone, Debug, Serialize)]
pub struct NamedUse {
    pub day: NaiveDate,
    pub link: String,
    pub address: Option<IpAddr>,
    pub name: Option<String>,
    pub reason: Reason,
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

/// The uses that were asked for, each with its device.
fn asked<'a>(
    recorded: &'a Recorded,
    question: &Question<impl TimeZone>,
) -> impl Iterator<Item = (&'a Use, Option<&'a Device>)> {
    let devices: BTreeMap<_, _> = recorded.devices.iter().map(|own| (&own.id, own)).collect();
    let uses = recorded
        .uses
        .iter()
        .filter(|own| question.has_day(own.day) && question.has_link(&own.link));
    uses.map(move |own| (own, own.device.as_ref().and_then(|id| devices.get(id).copied())))
}

fn name_of(device: Option<&Device>) -> Option<String> {
    Some(printable(device?.name.as_ref()?.trim())).filter(|name| !name.is_empty())
}

impl DeviceUse {
    /// The heaviest first. The uses need not be by day.
    pub fn all(recorded: &Recorded, question: &Question<impl TimeZone>) -> Vec<Self> {
        let mut found = BTreeMap::new();
        for (own, device) in asked(recorded, question) {
            let sum = found.entry((&own.link, device.map(|own| &own.id))).or_insert_with(|| Self {
                address: device.map(|device| device.address),
                name: name_of(device),
                link: own.link.clone(),
                bytes: 0,
                cost: None,
                reasons: Reasons::default(),
            });
            sum.bytes = sum.bytes.saturating_add(total(own.bytes));
            sum.reasons = sum.reasons.with(own);
        }
        let mut all: Vec<Self> = found.into_values().collect();
        for own in &mut all {
            let terms = recorded.links.iter().find(|terms| terms.link == own.link);
            own.cost = terms.and_then(|terms| question.tariff(terms).cost(own.bytes as f64));
        }
        all.sort_by_key(|own| Reverse(own.bytes));
        all
    }
}

impl NamedUse {
    pub fn all(recorded: &Recorded, question: &Question<impl TimeZone>) -> Vec<Self> {
        let named = |(own, device): (&Use, Option<&Device>)| Self {
            day: own.day,
            link: own.link.clone(),
            address: device.map(|device| device.address),
            name: name_of(device),
            reason: own.reason,
            sent_bytes: own.bytes[0],
            received_bytes: own.bytes[1],
        };
        asked(recorded, question).map(named).collect()
    }
}
