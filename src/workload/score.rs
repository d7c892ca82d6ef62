//! What the receivers saw of a workload, and the cost and the service that this amounts to.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Connection, GRACE, Role, Workload};

/// The receivers' side of one run. Bytes are IP bytes in the workload's direction.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// For each connection, when each of its fetches had wholly arrived.
    pub finished: Vec<Vec<Duration>>,
    /// For each [`Record::STEP`], the bytes that each link delivered.
    steps: Vec<[u64; 3]>,
    /// The bytes that the links' queues dropped.
    pub dropped: u64,
}

impl Record {
    /// The resolution of its loads.
    pub const STEP: Duration = Duration::from_millis(250);

    /// The record of so many connections, before any has begun.
    pub fn new(connections: usize) -> Self {
        Self { finished: vec![Vec::new(); connections], ..Self::default() }
    }

    /// Notes that a link has delivered a packet.
    pub fn deliver(&mut self, at: Duration, link: usize, bytes: u32) {
        let step = Self::step(at);
        self.steps.resize(self.steps.len().max(step + 1), [0; 3]);
        self.steps[step][link] += u64::from(bytes);
    }

    fn step(at: Duration) -> usize {
        (at.as_millis() / Self::STEP.as_millis()) as usize
    }

    /// The bytes that a link delivered in the steps from one time to another.
    pub fn bytes(&self, link: usize, from: Duration, until: Duration) -> u64 {
        let steps = self.steps.iter().take(Self::step(until)).skip(Self::step(from));
        steps.map(|step| step[link]).sum()
    }
}

/// One run's cost and service. `docs/reference/workloads.md` describes each field, as `sapor demo --json` names it.
#[derive(Clone, Debug, Serialize)]
pub struct Score {
    pub costly_share: f64,
    pub load_over_target: f64,
    pub traffic_above_target: f64,
    pub loss: f64,
    pub median_page_seconds: Option<f64>,
    pub mean_transfer_seconds: Option<f64>,
    pub late_video: Option<f64>,
    pub unfinished_fetches: usize,
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

impl Workload {
    /// Judges a run of these connections. A fetch that never finished counts as lasting to the run's end.
    pub fn score(&self, connections: &[Connection], record: &Record) -> Score {
        let end = self.length + GRACE;
        let mut pages: BTreeMap<Duration, f64> = BTreeMap::new();
        let mut transfers: Vec<f64> = Vec::new();
        let mut late: Vec<f64> = Vec::new();
        let mut unfinished_fetches = 0;
        for (connection, finished) in connections.iter().zip(&record.finished) {
            let arrived = |fetch: u32| finished.get(fetch as usize).copied().unwrap_or(end);
            let seconds = arrived(0).saturating_sub(connection.start).as_secs_f64();
            match connection.role {
                Role::Page => {
                    let page = pages.entry(connection.start).or_default();
                    *page = page.max(seconds);
                }
                Role::Video => late.extend(
                    (0..connection.fetches)
                        .map(|fetch| f64::from(arrived(fetch) > connection.due(fetch + 1))),
                ),
                Role::Transfer => transfers.push(seconds),
                Role::Background => continue,
            }
            unfinished_fetches += connection.fetches as usize - finished.len();
        }

        let total = |from: Duration| -> f64 {
            (0..self.links.len()).map(|link| record.bytes(link, from, end) as f64).sum()
        };
        let costly = record.bytes(self.links.len() - 1, self.warm_up, end) as f64;
        let target = self.links[0].capacity.bytes_per_second() * self.target;
        let loads: Vec<f64> = (self.warm_up.as_secs()..self.length.as_secs())
            .map(Duration::from_secs)
            .map(|second| record.bytes(0, second, second + Duration::from_secs(1)) as f64 / target)
            .collect();
        let above: f64 = loads.iter().map(|load| (load - 1.0).max(0.0)).sum();
        let share = |part: f64, whole: f64| if part > 0.0 { part / whole } else { 0.0 };
        let dropped = record.dropped as f64;
        Score {
            costly_share: share(costly, total(self.warm_up)),
            load_over_target: mean(&loads).unwrap_or(0.0),
            traffic_above_target: share(above, loads.iter().sum()),
            loss: share(dropped, dropped + total(Duration::ZERO)),
            median_page_seconds: median(pages.into_values().collect()),
            mean_transfer_seconds: mean(&transfers),
            late_video: mean(&late),
            unfinished_fetches,
        }
    }
}
