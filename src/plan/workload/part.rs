//! Some minutes of a workload, for the wire, where an hour takes an hour.

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Connection, Role, Workload};

/// A span of a run, which is written as `20-23`.
#[derive(Clone, Debug)]
pub struct Minutes(Range<Duration>);

impl FromStr for Minutes {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let time =
            |minutes: &str| Duration::try_from_secs_f64(60.0 * minutes.parse::<f64>().ok()?).ok();
        let span = text.split_once('-').and_then(|(from, until)| Some(time(from)?..time(until)?));
        let span = span.filter(|span| !span.is_empty());
        span.map(Self).context("give the minute at which to begin and a later one, such as 20-23")
    }
}

/// Where a part lies in the whole run.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    skipped: Duration,
    pub(super) whole: Duration,
}

impl Workload {
    /// Only these minutes of it, or without any the whole.
    pub fn part(self, minutes: Option<&Minutes>) -> Result<Self> {
        let Some(Minutes(span)) = minutes else { return Ok(self) };
        let whole = self.length;
        ensure!(span.end <= whole, "--minutes ends after the workload, which lasts {whole:?}");
        Ok(Self {
            part: Some(Part { skipped: span.start, whole }),
            warm_up: self.warm_up.saturating_sub(span.start),
            length: span.end - span.start,
            ..self
        })
    }
}

impl Part {
    /// What a part of this length has of a connection. Those that keep their own time resume. How much is left
    /// of an earlier transfer would depend on the forwarder, so it is left out.
    pub(super) fn cut(self, length: Duration, whole: &Connection) -> Option<Connection> {
        let span = self.skipped..self.skipped + length;
        let mut rest = *whole;
        if let Some(pace) = whole.pace.filter(|_| whole.role != Role::Transfer) {
            let lasts = Duration::from_secs_f64(whole.bytes as f64 / pace.bytes_per_second());
            rest.start = whole.start.max(span.start);
            let left = span.end.min(whole.start + lasts).checked_sub(rest.start)?;
            rest.bytes = (left.as_secs_f64() * pace.bytes_per_second()).ceil() as u64;
        } else {
            let all = (0..whole.fetches).map(|fetch| whole.due(fetch));
            let mut within = all.filter(|due| span.contains(due));
            rest.start = within.next()?;
            rest.fetches = 1 + within.count() as u32;
        }
        Some(Connection { start: rest.start - span.start, ..rest })
    }
}
