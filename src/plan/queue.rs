//! A link's drop-tail queue, for packets and for fluid. Every simulator has it, and so have the lab's shaped links.

use std::time::Duration;

use sapor_core::config::Link;
use sapor_core::units::Rate;

/// What a link's queue is taken to hold, unless a command is told.
pub const USUAL_QUEUE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default)]
pub struct DropTail {
    /// At present, and at its best.
    bytes_per_second: f64,
    nominal: f64,
    /// The seconds of waiting that it has room for.
    longest: f64,
    backlog: f64,
    /// In seconds.
    updated: f64,
}

impl DropTail {
    /// With room for so long a wait. Without a rate, it has no limit.
    pub fn new(rate: Option<Rate>, wait: Duration) -> Self {
        let nominal = rate.map_or(f64::MAX, Rate::bytes_per_second);
        Self { bytes_per_second: nominal, nominal, longest: wait.as_secs_f64(), ..Self::default() }
    }

    /// For sending, and for receiving.
    pub fn pair(link: &Link, wait: Duration) -> [Self; 2] {
        [Some(link.capacity), link.download].map(|rate| Self::new(rate, wait))
    }

    /// Has it send no faster than a rate, or with none as fast as it can.
    pub fn slow_to(&mut self, rate: Option<Rate>) {
        let before = self.bytes_per_second;
        self.bytes_per_second =
            rate.map_or(self.nominal, |rate| rate.bytes_per_second().min(self.nominal));
        if self.bytes_per_second < before {
            self.backlog = self.backlog.min(self.room());
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.bytes_per_second
    }

    fn room(&self) -> f64 {
        self.bytes_per_second * self.longest
    }

    /// The seconds that a packet would wait.
    pub fn wait(&self) -> f64 {
        self.backlog.min(self.room()) / self.bytes_per_second
    }

    /// The seconds in which it will have sent all that it has.
    pub fn time_to_empty(&self) -> f64 {
        self.backlog / self.bytes_per_second
    }

    /// Lets time pass, up to so many seconds.
    pub fn drain(&mut self, now: f64) {
        let elapsed = (now - self.updated).max(0.0);
        self.updated = self.updated.max(now);
        self.backlog = (self.backlog - self.bytes_per_second * elapsed).max(0.0);
    }

    /// Takes bytes that have come evenly since the last call, and gives those that it has no room for.
    pub fn pour(&mut self, now: f64, bytes: f64) -> f64 {
        self.backlog += bytes;
        self.drain(now);
        let lost = (self.backlog - self.room()).max(0.0);
        self.backlog -= lost;
        lost
    }

    /// Takes a packet, and gives the seconds that it waits, unless it is dropped.
    pub fn offer(&mut self, now: f64, bytes: f64) -> Option<f64> {
        self.drain(now);
        let wait = (self.backlog <= self.room()).then(|| self.wait())?;
        self.backlog += bytes;
        Some(wait)
    }
}
