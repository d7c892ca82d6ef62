//! When links did not work.

use std::collections::BTreeMap;

use chrono::{DateTime, FixedOffset, TimeZone};
use serde::Serialize;

use super::Question;
use crate::history::{Event, Outage, Recorded, STOPPED, Step};

#[derive(Clone, Debug, Serialize)]
pub struct Downtime {
    pub link: String,
    pub from: DateTime<FixedOffset>,
    /// There is none while it lasts.
    pub until: Option<DateTime<FixedOffset>>,
    pub cause: String,
    /// The part of it that is in the days that were asked for.
    pub seconds: i64,
}

/// The seconds of a span that are in the days that were asked for, and are past.
fn within(question: &Question<impl TimeZone>, from: i64, until: Option<i64>) -> i64 {
    let times = question.times();
    (until.unwrap_or(question.now.timestamp()).min(times.end) - from.max(times.start)).max(0)
}

pub(super) fn outages(recorded: &Recorded, question: &Question<impl TimeZone>) -> Vec<Downtime> {
    let times = question.times();
    let shown = |Outage { link, from, until, cause }| {
        let seconds = within(question, from, until);
        (question.has_link(&link) && (seconds > 0 || times.contains(&from))).then(|| Downtime {
            link,
            from: question.time(from),
            until: until.map(|at| question.time(at)),
            cause,
            seconds,
        })
    };
    recorded.outages().into_iter().filter_map(shown).collect()
}

pub(super) fn offline_seconds(recorded: &Recorded, question: &Question<impl TimeZone>) -> i64 {
    let mut states = BTreeMap::new();
    let after = |(at, event): (usize, &'_ Event)| {
        states.insert(event.link.clone(), ["down", "failing"].contains(&&*event.state));
        if event.state == STOPPED {
            states.remove(&event.link);
        }
        let is_offline = !states.is_empty() && states.values().all(|&is_down| is_down);
        let until = recorded.events.get(at + 1).map(|next| next.at);
        is_offline.then(|| within(question, event.at, until))
    };
    recorded.events.iter().enumerate().filter_map(after).sum()
}

/// One link's events.
pub(super) struct States<'a>(Vec<&'a Event>);

impl<'a> States<'a> {
    pub fn of(recorded: &'a Recorded, link: &str) -> Self {
        Self(recorded.events.iter().filter(|event| event.link == link).collect())
    }

    /// Those that were in force at some time in a step.
    pub fn during(&self, step: &Step) -> &[&'a Event] {
        let first = self.0.partition_point(|event| event.at <= step.at).saturating_sub(1);
        let end = self.0.partition_point(|event| event.at < step.at + i64::from(step.seconds));
        &self.0[first.min(end)..end]
    }

    pub fn is_down(&self) -> bool {
        self.0.last().is_some_and(|event| !["up", STOPPED].contains(&&*event.state))
    }

    /// Whether it could take traffic all through a step.
    pub fn worked(&self, step: &Step) -> bool {
        self.during(step).iter().all(|event| ["up", "spent", STOPPED].contains(&&*event.state))
    }
}
