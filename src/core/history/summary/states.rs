//! When links did not work.

use std::collections::BTreeMap;

use chrono::{DateTime, FixedOffset, TimeZone};
use serde::Serialize;

use super::Question;
use crate::history::{Event, Recorded, STOPPED, Step, Terms};

/// It goes on through a change of its cause, and ends if the forwarder stops.
#[derive(Default, Serialize)]
pub struct Outage {
    pub link: String,
    pub from: DateTime<FixedOffset>,
    /// There is none while it lasts.
    pub until: Option<DateTime<FixedOffset>>,
    /// The one with which it began.
    pub cause: String,
    /// The part of it that is in the days that were asked for.
    pub seconds: i64,
}

impl<Zone: TimeZone> Question<Zone> {
    /// The seconds from one event to another, or to now, that are in the days.
    fn seconds_between(&self, first: &Event, next: Option<&Event>) -> i64 {
        let (times, until) = (self.times(), next.map_or(self.now.timestamp(), |next| next.at));
        (until.min(times.end) - first.at.max(times.start)).max(0)
    }

    /// Those that touch the days, in the order of their beginnings.
    pub fn outages(&self, recorded: &Recorded) -> Vec<Outage> {
        let (times, mut outages) = (self.times(), Vec::new());
        for (link, mut events) in States::of(recorded).0 {
            events.dedup_by_key(|event| event.is_outage());
            for (at, first) in events.iter().enumerate().filter(|(_, event)| event.is_outage()) {
                let next = events.get(at + 1).copied();
                let seconds = self.seconds_between(first, next);
                if self.has_link(link) && (seconds > 0 || times.contains(&first.at)) {
                    let (from, until) = (self.time(first.at), next.map(|next| self.time(next.at)));
                    let cause = first.cause.clone().unwrap_or_default();
                    outages.push(Outage { link: link.into(), from, until, cause, seconds });
                }
            }
        }
        outages.sort_by_key(|outage| outage.from);
        outages
    }

    pub(super) fn offline_seconds(&self, events: &[Event]) -> i64 {
        let (mut latest, mut seconds) = (BTreeMap::new(), 0);
        for (at, event) in events.iter().enumerate() {
            latest.insert(&event.link, event);
            latest.retain(|_, event| event.state != STOPPED);
            if !latest.is_empty() && latest.values().all(|event| event.is_outage()) {
                seconds += self.seconds_between(event, events.get(at + 1));
            }
        }
        seconds
    }
}

/// Each link's events.
pub(super) struct States<'a>(BTreeMap<&'a str, Vec<&'a Event>>);

impl<'a> States<'a> {
    pub fn of(recorded: &'a Recorded) -> Self {
        let mut links = BTreeMap::<_, Vec<_>>::new();
        recorded.events.iter().for_each(|event| links.entry(&*event.link).or_default().push(event));
        Self(links)
    }

    /// Those that were in force at some time in a step.
    pub fn during(&self, step: &Step) -> &[&'a Event] {
        let Some(events) = self.0.get(&*step.link) else { return &[] };
        let first = events.partition_point(|event| event.at <= step.at).saturating_sub(1);
        let end = events.partition_point(|event| event.at < step.at + i64::from(step.seconds));
        &events[first.min(end)..end]
    }

    /// Whether a link could take traffic all through a step.
    pub fn worked(&self, step: &Step) -> bool {
        self.during(step).iter().all(|event| ["up", "spent", STOPPED].contains(&&*event.state))
    }

    pub fn has_default_down(&self, links: &[Terms]) -> bool {
        let defaults = links.iter().filter(|terms| terms.is_default);
        let mut latest = defaults.filter_map(|terms| self.0.get(&*terms.link)?.last());
        latest.any(|event| !["up", STOPPED].contains(&&*event.state))
    }
}
