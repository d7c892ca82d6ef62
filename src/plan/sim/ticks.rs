//! Which of the engine's ticks a playback runs.
//!
//! Averages decay by the time that has passed, however it is divided. So while the loads stay as they are, one
//! tick can stand for many, and a run takes the time of its flows and not that of the calendar.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

/// The most time from one tick to the next, and so the most by which a quota is noticed late.
const LONGEST_GAP: Duration = Duration::from_secs(5);

/// A tick is known by its number: its time, in intervals.
pub(super) struct Ticks {
    /// In nanoseconds.
    interval: u64,
    longest_gap: u64,
    last: u64,
    /// Every tick before this time is run, and then those that are wanted.
    all_until: Duration,
    wanted: BinaryHeap<Reverse<u64>>,
}

impl Ticks {
    pub fn new(interval: Duration) -> Self {
        let interval = interval.as_nanos() as u64;
        Self {
            interval,
            longest_gap: (LONGEST_GAP.as_nanos() as u64).div_ceil(interval),
            last: 0,
            all_until: Duration::ZERO,
            wanted: BinaryHeap::new(),
        }
    }

    fn time_of(&self, tick: u64) -> Duration {
        Duration::from_nanos(tick * self.interval)
    }

    pub fn last(&self) -> Duration {
        self.time_of(self.last)
    }

    /// Asks for the last tick that is not after a time.
    #[inline]
    pub fn want(&mut self, time: Duration) {
        if time >= self.all_until {
            self.wanted.push(Reverse(time.as_nanos() as u64 / self.interval));
        }
    }

    #[inline]
    pub fn want_all_until(&mut self, time: Duration) {
        self.all_until = self.all_until.max(time);
    }

    /// Moves on to the next tick, unless that is after a time.
    #[inline]
    pub fn next(&mut self, until: Duration) -> Option<Duration> {
        let mut next = self.last + 1;
        if self.time_of(next) > until {
            return None;
        }
        if self.time_of(next) >= self.all_until {
            while self.wanted.peek().is_some_and(|&Reverse(tick)| tick <= self.last) {
                self.wanted.pop();
            }
            let wanted = self.wanted.peek().map_or(u64::MAX, |&Reverse(tick)| tick);
            next = wanted.min(self.last + self.longest_gap);
        }
        (self.time_of(next) <= until).then(|| {
            self.last = next;
            self.last()
        })
    }
}
