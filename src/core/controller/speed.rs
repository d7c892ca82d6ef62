//! How fast a link is at present, from its latency under load.
//!
//! The signal is cake-autorate's: a round trip well above the link's own at rest, while it is loaded, means a queue.
//! `docs/reference/health.md` has the reasons for the constants.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use ahash::HashMap;

use crate::config::{Link, Probe};
use crate::engine::{Direction, Speed};
use crate::units::Rate;

/// A link is *loaded* above this share of its configured capacity, over this time. So it is with a *light* load, of
/// some packets a second, if its round trip has risen as that changed twofold: it may have fallen so far.
const LOADED: f64 = 1.0 / 16.0;
const LIGHT: f64 = 4000.0;
const TWOFOLD: f64 = 2.0;
const LOAD_WINDOW: Duration = Duration::from_secs(2);
/// Its capacity is the most that it carried in any such part of that time, as bursty traffic leaves it idle in others.
const PEAK_WINDOW: Duration = Duration::from_secs(1);
/// The round trip at rest is the least of so many.
const AT_REST: usize = 8;
/// A round trip is *high* above that one by this much, and by half.
const MARGIN: Duration = Duration::from_millis(50);
/// A round trip that stays within a half while the load changes fourfold is the provider's, and no queue of the link's.
const FOURFOLD: f64 = 4.0;
const HALF: f64 = 1.5;
/// The loads at so many low round trips are remembered.
const UNQUEUED_LOADS: usize = 16;
/// An answer speaks for the link until the next is overdue by so long.
const FRESH: Duration = Duration::from_secs(4);
/// The *queueing time* rises with time while round trips are high under load, and falls otherwise. The link is saturated
/// from when it reaches the first of these until it is back at the second.
const SATURATED: Duration = Duration::from_millis(2500);
const RELIEVED: Duration = Duration::from_millis(1500);
/// A slow answer shows that the queue has been there for as long as it took, of which this much counts.
const MAX_BACKDATING: Duration = Duration::from_secs(1);
/// A learned capacity stands for this long, and then doubles in each such time.
const DOUBLING: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct SpeedEstimator {
    pub speed: Speed,
    /// The bytes that the link had sent and received at the latest ticks.
    carried: VecDeque<(Duration, [u64; 2])>,
    /// The direction that is more loaded, while one is; and one with a light load that has changed twofold.
    load: Option<Direction>,
    light_load: Option<Direction>,
    /// The bytes a second each way; and what they were at the latest low round trips.
    loads: [f64; 2],
    unqueued_loads: VecDeque<[f64; 2]>,
    /// Since when the round trips have been high, and the load and the round trip's seconds once that had lasted.
    high_since: Option<Duration>,
    plateau: Option<(f64, f64)>,
    /// For each address that answers, the latest round trips without load, and any shorter ones with it.
    at_rest: HashMap<IpAddr, VecDeque<Duration>>,
    /// When the latest probe that has been answered was sent, and until when its round trip counts as high.
    latest: Duration,
    high_until: Duration,
    queueing_time: Duration,
    /// The high round trips since the queueing time was last zero. One alone is only a moment.
    highs: u32,
    grows_from: Duration,
}

/// Whether either of two amounts is so many times the other.
fn differ(one: f64, other: f64, times: f64) -> bool {
    one > other * times || other > one * times
}

impl SpeedEstimator {
    /// Whether it needs every probe that it can get.
    pub fn needs_probes(&self, now: Duration) -> bool {
        self.load.is_some() || now < self.high_until
    }

    /// The direction of a queue that may drop probes, if the link is known to work and to have one.
    pub fn queueing(&self, now: Duration) -> Option<Direction> {
        let light = self.light_load.filter(|_| self.high_since.is_some());
        self.load.or(light).filter(|_| now < self.high_until)
    }

    /// Whether a round trip shows that the high ones before it had nothing to do with the load.
    fn is_upstream_delay(&mut self, round_trip: Duration, now: Duration) -> bool {
        if self.high_since.is_none_or(|since| now < since + LOAD_WINDOW) {
            return false;
        }
        let load = self.loads[0].max(self.loads[1]);
        let seconds = round_trip.as_secs_f64();
        self.plateau.take_if(|&mut (_, then)| differ(then, seconds, HALF));
        let (then, _) = *self.plateau.get_or_insert((load, seconds));
        differ(then, load, FOURFOLD)
    }

    /// Takes in an answer, and says whether the link's own load has held it up.
    pub fn take_answer(
        &mut self,
        probe: &Probe,
        from: IpAddr,
        sent_at: Duration,
        now: Duration,
    ) -> bool {
        let round_trip = now.saturating_sub(sent_at);
        // Next hops come and go.
        if self.is_upstream_delay(round_trip, now) || self.at_rest.len() > 64 {
            self.at_rest.clear();
        }
        let at_rest = self.at_rest.entry(from).or_default();
        let least = at_rest.iter().copied().min().unwrap_or(Duration::MAX);
        let usual = least.min(round_trip);
        let is_raised = round_trip > usual + MARGIN.max(usual / 2);
        let is_high = is_raised || probe.delay.is_some_and(|delay| round_trip > delay);
        let is_queued =
            (is_high && self.load.is_some()) || (is_raised && self.light_load.is_some());
        if (self.load.is_none() && !is_queued) || round_trip < least {
            at_rest.push_front(round_trip);
            at_rest.truncate(AT_REST);
        }
        if sent_at >= self.latest {
            self.high_since = is_raised.then(|| self.high_since.unwrap_or(now));
            if !is_raised {
                self.plateau = None;
                self.unqueued_loads.push_front(self.loads);
                self.unqueued_loads.truncate(UNQUEUED_LOADS);
            }
            // Both families are probed at one moment.
            let is_later = std::mem::replace(&mut self.latest, sent_at) < sent_at;
            self.high_until = if is_high { now + probe.interval + FRESH } else { now };
            if is_queued {
                self.queueing_time = self.queueing_time.max(MAX_BACKDATING.min(round_trip - usual));
                self.highs = self.highs.saturating_add((is_later || self.highs == 0).into());
            }
        }
        is_queued
    }

    /// Takes in the bytes that the link has sent and received so far.
    pub fn tick(&mut self, link: &Link, carried: [u64; 2], now: Duration) {
        let last = self.carried.back().map_or(now, |&(last, _)| last);
        let elapsed = now.saturating_sub(last);
        self.carried.push_back((now, carried));
        while self.carried.get(1).is_some_and(|&(next, _)| next + LOAD_WINDOW <= now) {
            self.carried.pop_front();
        }
        let (then, before) = self.carried[0];
        let seconds = now.saturating_sub(then).max(LOAD_WINDOW).as_secs_f64();
        let loads = [0, 1].map(|way| carried[way].saturating_sub(before[way]) as f64 / seconds);
        let configured =
            [link.capacity, link.download.unwrap_or(link.capacity)].map(Rate::bytes_per_second);
        let [sent, received] = [0, 1].map(|way| loads[way] / configured[way]);
        let busier = if received > sent { Direction::Received } else { Direction::Sent };
        self.load = (sent.max(received) >= LOADED).then_some(busier);
        let way = busier as usize;
        let has_changed =
            self.unqueued_loads.iter().any(|then| differ(then[way], loads[way], TWOFOLD));
        self.light_load = (loads[way] >= LIGHT && has_changed).then_some(busier);
        self.loads = loads;

        let queueing = self.queueing(now);
        self.queueing_time = match queueing {
            Some(_) => SATURATED.min(self.queueing_time + elapsed),
            None => self.queueing_time.saturating_sub(elapsed),
        };
        if self.queueing_time.is_zero() && queueing.is_none() {
            self.highs = 0;
        }
        let found = queueing.filter(|_| self.queueing_time == SATURATED && self.highs > 1);
        let found = found.map(|direction| (direction, self.peak(direction)));
        let Speed { capacities, saturated } = &mut self.speed;
        let mut learned = capacities.map(|rate| rate.map(Rate::bytes_per_second));
        if let Some((direction, peak)) = found {
            *saturated = Some(direction);
            learned[direction as usize] = Some(peak.max(loads[direction as usize]));
        }
        saturated.take_if(|_| self.queueing_time <= RELIEVED);
        if saturated.is_some() {
            self.grows_from = now + DOUBLING;
        } else if queueing.is_none() {
            let growing = elapsed.min(now.saturating_sub(self.grows_from));
            let growth = growing.div_duration_f64(DOUBLING).exp2();
            learned = [0, 1].map(|way| learned[way].map(|rate| (rate * growth).max(loads[way])));
        }
        *capacities = [0, 1].map(|way| {
            learned[way].filter(|&rate| rate < configured[way]).map(Rate::from_bytes_per_second)
        });
    }

    /// In bytes a second.
    fn peak(&self, direction: Direction) -> f64 {
        let way = direction as usize;
        let rates = self.carried.iter().filter_map(|&(start, before)| {
            let end = self.carried.partition_point(|&(at, _)| at < start + PEAK_WINDOW);
            let (end, after) = self.carried.get(end)?;
            Some(after[way].saturating_sub(before[way]) as f64 / (*end - start).as_secs_f64())
        });
        rates.fold(0.0, f64::max)
    }
}
