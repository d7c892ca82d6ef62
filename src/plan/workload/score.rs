//! What the receivers saw of a workload, and the cost and the service that this amounts to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::{Connection, Direction, GRACE, Role, Workload};
use crate::model::share;

/// The receivers' side of one run. Bytes are IP bytes.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// For each connection, when each of its fetches had wholly arrived.
    pub finished: Vec<Vec<Duration>>,
    /// The connections that a reset or a change of link did harm to.
    pub broken: BTreeSet<usize>,
    /// For each link, sending and then receiving.
    lanes: Vec<[Lane; 2]>,
}

#[derive(Clone, Debug, Default)]
struct Lane {
    /// The bytes delivered in each [`Record::STEP`].
    steps: Vec<u64>,
    /// Those of them that were of pages and players.
    web_steps: Vec<u64>,
    dropped: u64,
}

impl Record {
    /// The resolution of its loads.
    pub const STEP: Duration = Duration::from_millis(250);

    /// The record of so many connections, before any has begun.
    pub fn new(connections: usize, links: usize) -> Self {
        let lanes = vec![Default::default(); links];
        Self { finished: vec![Vec::new(); connections], broken: BTreeSet::new(), lanes }
    }

    /// Notes that a link has delivered a packet, which may be a page's or a player's.
    pub fn deliver(&mut self, at: Duration, link: usize, way: Direction, bytes: u32, is_web: bool) {
        let (Lane { steps, web_steps, .. }, step) =
            (&mut self.lanes[link][way as usize], Self::step(at));
        for steps in std::iter::once(steps).chain(is_web.then_some(web_steps)) {
            steps.resize(steps.len().max(step + 1), 0);
            steps[step] += u64::from(bytes);
        }
    }

    /// Notes that a link's queue had no room for so many bytes.
    pub fn lose(&mut self, link: usize, direction: Direction, bytes: u64) {
        self.lanes[link][direction as usize].dropped += bytes;
    }

    /// The share of the bytes offered to these links that their queues dropped.
    pub fn loss(&self, links: Range<usize>, direction: Direction) -> f64 {
        let lanes = self.lanes[links].iter().map(|pair| &pair[direction as usize]);
        let dropped: u64 = lanes.clone().map(|lane| lane.dropped).sum();
        let delivered: u64 = lanes.flat_map(|lane| &lane.steps).sum();
        share(dropped as f64, (dropped + delivered) as f64)
    }

    fn step(at: Duration) -> usize {
        (at.as_millis() as u64 / Self::STEP.as_millis() as u64) as usize
    }

    /// The bytes that a link delivered in the steps from one time to another.
    pub fn bytes(&self, link: usize, direction: Direction, during: Range<Duration>) -> u64 {
        let steps = self.lanes.get(link).map_or(&[][..], |pair| &pair[direction as usize].steps);
        Self::sum(steps, during)
    }

    /// Those of them that were of pages and players.
    pub(super) fn web_bytes(&self, link: usize, way: Direction, during: Range<Duration>) -> u64 {
        Self::sum(&self.lanes[link][way as usize].web_steps, during)
    }

    fn sum(steps: &[u64], during: Range<Duration>) -> u64 {
        steps.iter().take(Self::step(during.end)).skip(Self::step(during.start)).sum()
    }
}

/// One run's cost and service. `docs/reference/workloads.md` describes each field, as `sapor demo --json` names it.
#[derive(Clone, Debug, Serialize)]
pub struct Score {
    pub costly_share: f64,
    pub needless_share: f64,
    pub needless_movable_share: f64,
    pub load_over_target: f64,
    pub traffic_above_target: f64,
    pub loss: f64,
    pub median_page_seconds: Option<f64>,
    pub mean_transfer_seconds: Option<f64>,
    pub transfer_throughput_bps: Option<f64>,
    pub late_video: Option<f64>,
    pub unfinished_fetches: usize,
    pub broken_connections: usize,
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
    /// The time in which the links' bytes are scored.
    pub fn scored(&self) -> Range<Duration> {
        self.warm_up..self.length + GRACE
    }

    /// The default link's target, in bytes a second.
    pub(super) fn target_of(&self, way: Direction) -> f64 {
        self.links[self.default_link].rate(way).bytes_per_second() * self.target
    }

    /// Judges a run of these connections in the workload's own direction.
    pub fn score(&self, connections: &[Connection], record: &Record) -> Score {
        self.score_for(self.direction, connections, record)
    }

    /// A fetch that never finished counts as lasting to the run's end.
    pub fn score_for(&self, way: Direction, connections: &[Connection], record: &Record) -> Score {
        let end = self.scored().end;
        let mut transferred_bytes = 0;
        let mut pages: BTreeMap<Duration, f64> = BTreeMap::new();
        let mut transfers: Vec<f64> = Vec::new();
        let mut late: Vec<f64> = Vec::new();
        let mut unfinished_fetches = 0;
        for (connection, finished) in connections.iter().zip(&record.finished) {
            if connection.direction != way || connection.start < self.warm_up {
                continue;
            }
            let arrived = |fetch: u32| finished.get(fetch as usize).copied().unwrap_or(end);
            let is_late = |fetch: u32| f64::from(arrived(fetch) > connection.due(fetch + 1));
            let seconds = arrived(0).saturating_sub(connection.start).as_secs_f64();
            match connection.role {
                Role::Page => {
                    let page = pages.entry(connection.start).or_default();
                    *page = page.max(seconds);
                }
                Role::Video => late.extend((0..connection.fetches).map(is_late)),
                Role::Transfer => {
                    transfers.push(seconds);
                    transferred_bytes += connection.ip_bytes() * finished.len() as u64;
                }
                Role::Session | Role::Background => continue,
            }
            unfinished_fetches += connection.fetches as usize - finished.len();
        }

        let carried = |link: usize| record.bytes(link, way, self.scored()) as f64;
        let links = 0..self.links.len();
        let target = self.target_of(way);
        let loads: Vec<f64> = (self.warm_up.as_secs()..self.length.as_secs())
            .map(|second| Duration::from_secs(second)..Duration::from_secs(second + 1))
            .map(|second| record.bytes(self.default_link, way, second) as f64 / target)
            .collect();
        let above: f64 = loads.iter().map(|load| (load - 1.0).max(0.0)).sum();
        let costly =
            if self.costly_link == self.default_link { 0.0 } else { carried(self.costly_link) };
        let throughput = 8.0 * transferred_bytes as f64 / transfers.iter().sum::<f64>();
        let all = links.clone().map(carried).sum();
        let [needless, movable] = self.needless(way, record);
        let broken = record.broken.iter().filter(|&&number| connections[number].direction == way);
        Score {
            costly_share: share(costly, all),
            needless_share: share(needless, all),
            needless_movable_share: share(movable, all),
            load_over_target: mean(&loads).unwrap_or(0.0),
            traffic_above_target: share(above, loads.iter().sum()),
            loss: record.loss(links, way),
            median_page_seconds: median(pages.into_values().collect()),
            mean_transfer_seconds: mean(&transfers),
            transfer_throughput_bps: (!transfers.is_empty()).then_some(throughput),
            late_video: mean(&late),
            unfinished_fetches,
            broken_connections: broken.count(),
        }
    }
}
