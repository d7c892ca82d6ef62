//! The least that any forwarder could put on the costly link, even one that knew the future and chose the link
//! and the moment of every packet. It is computed from the connections alone.
//!
//! Each fetch is a *job* with a deadline. A link carries the most by their deadlines if it always serves the job
//! that is due first, and what it has left of a job at its deadline has to go by the costly link.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Connection, Role, Transport, Workload};
use crate::model::share;

/// The bytes of the jobs, by the times when they begin and when they are due.
type Jobs = BTreeMap<(Duration, Duration), f64>;

impl Workload {
    /// The least share of the bytes on the costly link if no video is to be late, and no page or transfer is to take
    /// over `slowdown` times as long as on the idle default link. Each may take the time between a player's fetches.
    pub fn least_costly_share(&self, connections: &[Connection], slowdown: f64) -> f64 {
        let rate_of = |link: usize| self.links[link].rate(self.direction).bytes_per_second();
        let cheap = (0..self.links.len()).filter(|&link| link != self.costly_link);
        let jobs = self.jobs(connections, rate_of(self.default_link) / slowdown);
        share(left_over(&jobs, cheap.map(rate_of).sum()), jobs.values().sum())
    }

    /// `least_rate` is the bytes a second that the connections which begin together must get.
    fn jobs(&self, connections: &[Connection], least_rate: f64) -> Jobs {
        let mut jobs = Jobs::new();
        let mut add = |span, bytes: f64| *jobs.entry(span).or_default() += bytes;
        let goes_this_way = |one: &&Connection| {
            one.direction == self.direction
                || (one.role, one.transport) == (Role::Session, Transport::Udp)
        };
        let mut waited_for = Vec::new();
        for one in connections.iter().filter(goes_this_way) {
            let period = one.due(1) - one.start;
            let bytes =
                if one.transport == Transport::Tcp { one.ip_bytes() } else { one.bytes } as f64;
            if matches!(one.role, Role::Page | Role::Transfer) {
                waited_for.push((one.start, period, bytes));
                continue;
            }
            let periods =
                one.pace.map(|pace| bytes / pace.bytes_per_second() / period.as_secs_f64());
            let parts = periods.unwrap_or(1.0).ceil();
            for nth in 0..one.fetches * parts as u32 {
                add((one.due(nth), one.due(nth + 1)), bytes / parts);
            }
        }
        for together in waited_for.chunk_by(|a, b| a.0 == b.0) {
            let (start, period, _) = together[0];
            let bytes: f64 = together.iter().map(|one| one.2).sum();
            add((start, start + period.max(Duration::from_secs_f64(bytes / least_rate))), bytes);
        }
        jobs
    }
}

/// The bytes that a link of so many a second cannot carry in time.
fn left_over(jobs: &Jobs, rate: f64) -> f64 {
    let mut waiting = BTreeMap::<Duration, f64>::new();
    let (mut now, mut left_over) = (0.0, 0.0);
    for (&(begins, due), &bytes) in jobs.iter().chain([(&(Duration::MAX, Duration::MAX), &0.0)]) {
        while let Some((first_due, left)) = waiting.pop_first() {
            let served = left.min(rate * (first_due.min(begins).as_secs_f64() - now));
            now += served / rate;
            if first_due <= begins {
                left_over += left - served;
            } else if served < left {
                waiting.insert(first_due, left - served);
                break;
            }
        }
        now = begins.as_secs_f64();
        *waiting.entry(due).or_default() += bytes;
    }
    left_over
}
