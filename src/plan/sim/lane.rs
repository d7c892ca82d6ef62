//! One direction of a simulated link: its queue, and the account of what it carried.

use std::ops::Range;
use std::time::Duration;

use sapor_core::config::Link;
use sapor_core::units::Rate;

use crate::planner::bins::shares;
use crate::planner::observed::{BILLING_SECONDS, ninety_fifth_percentile};
use crate::queue::DropTail;

/// Integrals over time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub seconds: f64,
    /// What the flows sent; the part of it above the target; the part above the capacity.
    pub bits: f64,
    pub bits_above: f64,
    pub bits_lost: f64,
    /// What the flows that the profile does not call elastic sent above the capacity by themselves.
    pub inelastic_bits_lost: f64,
    pub seconds_above: f64,
    pub flow_seconds: f64,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        self.seconds += other.seconds;
        self.bits += other.bits;
        self.bits_above += other.bits_above;
        self.bits_lost += other.bits_lost;
        self.inelastic_bits_lost += other.inelastic_bits_lost;
        self.seconds_above += other.seconds_above;
        self.flow_seconds += other.flow_seconds;
    }
}

#[derive(Default)]
pub(super) struct Lane {
    pub target: Option<Rate>,
    /// The load of packets and of ticks is taken over each second.
    pub usage: Usage,
    pub peak_bps: f64,
    /// The sum of each bit's wait, and the longest wait.
    pub waited: f64,
    pub longest_wait: f64,
    /// For everything, and for what does not slow down if the rest gave way to it. Each has the bytes that it is
    /// yet to be given.
    all: (DropTail, f64),
    inelastic: (DropTail, f64),
    /// The second in hand, and its bits.
    second: (usize, f64),
    /// The bits of each period of billing.
    billed: Vec<f64>,
}

impl Lane {
    /// For sending, and for receiving, each with room for so long a wait.
    pub fn pair(link: &Link, wait: Duration) -> [Self; 2] {
        let [sent, received] = DropTail::pair(link, wait);
        [(sent, Some(link.target)), (received, link.download_target())].map(|(queue, target)| {
            Self { target, all: (queue.clone(), 0.0), inelastic: (queue, 0.0), ..Self::default() }
        })
    }

    pub fn slow_to(&mut self, rate: Option<Rate>) {
        self.all.0.slow_to(rate);
        self.inelastic.0.slow_to(rate);
    }

    /// In bits a second, at present.
    pub fn capacity(&self) -> f64 {
        8.0 * self.all.0.bytes_per_second()
    }

    fn target_bps(&self) -> f64 {
        self.target.map_or(f64::INFINITY, Rate::bits_per_second)
    }

    /// The margin is for the rounding in a sum of rates.
    pub fn is_above_target(&self, load: f64) -> bool {
        load > self.target_bps() * (1.0 + 1e-9)
    }

    /// Takes a load that stays as it is for a time, and the part of it that does not slow down.
    #[inline]
    pub fn hold(&mut self, span: Range<f64>, load: f64, inelastic: f64) {
        let seconds = span.end - span.start;
        let lost =
            |queue: &mut DropTail, load: f64| 8.0 * queue.pour(span.end, load / 8.0 * seconds);
        self.usage.seconds += seconds;
        self.usage.bits += load * seconds;
        self.usage.bits_lost += lost(&mut self.all.0, load);
        self.usage.inelastic_bits_lost += lost(&mut self.inelastic.0, inelastic);
        if self.is_above_target(load) {
            self.usage.seconds_above += seconds;
            self.usage.bits_above += (load - self.target_bps()) * seconds;
        }
    }

    /// Takes bytes that count as having come evenly since the last tick.
    #[inline]
    pub fn add(&mut self, bytes: f64, is_elastic: bool) {
        self.all.1 += bytes;
        self.inelastic.1 += if is_elastic { 0.0 } else { bytes };
    }

    /// Takes one packet, and gives the bytes that the queue dropped.
    #[inline]
    pub fn offer(&mut self, now: f64, bytes: f64, is_elastic: bool) -> f64 {
        self.inelastic.1 += if is_elastic { 0.0 } else { bytes };
        let wait = self.all.0.offer(now, bytes);
        let lost = if wait.is_some() { 0.0 } else { bytes };
        self.count(now as usize, bytes, lost, wait.unwrap_or(0.0));
        lost
    }

    /// Queues what was added in the time since the last tick, and gives its bytes and those that were dropped.
    pub fn tick(&mut self, span: Range<f64>) -> [f64; 2] {
        let (queue, bytes) = &mut self.inelastic;
        self.usage.inelastic_bits_lost += 8.0 * queue.pour(span.end, std::mem::take(bytes));
        let bytes = std::mem::take(&mut self.all.1);
        if bytes == 0.0 {
            return [0.0; 2];
        }
        self.all.0.drain(span.start);
        let lost = self.all.0.pour(span.end, bytes);
        let wait = self.all.0.wait();
        for (second, share) in shares(span, 1.0) {
            self.count(second, share * bytes, share * lost, wait);
        }
        [bytes, lost]
    }

    #[inline]
    fn count(&mut self, second: usize, bytes: f64, lost: f64, wait: f64) {
        let target = self.target_bps();
        let bits = 8.0 * bytes;
        let before = if self.second.0 == second { self.second.1 } else { 0.0 };
        let after = before + bits;
        self.second = (second, after);
        self.peak_bps = self.peak_bps.max(after);
        self.usage.bits += bits;
        self.usage.bits_lost += 8.0 * lost;
        self.usage.bits_above += (after - before.max(target)).max(0.0);
        self.usage.seconds_above += f64::from(before <= target && after > target);
        self.waited += wait * (bits - 8.0 * lost);
        self.longest_wait = self.longest_wait.max(wait);
        let period = second / BILLING_SECONDS as usize;
        self.billed.resize(period + 1, 0.0);
        self.billed[period] += bits;
    }

    /// The 95th percentile of its loads in the whole periods of billing before a time.
    pub fn percentile(&self, end: Duration) -> Option<f64> {
        let periods = (end.as_secs_f64() / BILLING_SECONDS) as usize;
        let load = |period: usize| self.billed.get(period).unwrap_or(&0.0) / BILLING_SECONDS;
        ninety_fifth_percentile((0..periods).map(load).collect())
    }
}
