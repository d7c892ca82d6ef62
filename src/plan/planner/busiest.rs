//! A capture second by second: its busiest period, and how evenly its flows arrive.

use std::collections::VecDeque;

use serde::Serialize;

use super::bins::shares;
use crate::capture::Packet;

/// The lengths tried, in seconds: up to teletraffic's busy hour.
const LENGTHS: [usize; 5] = [1, 10, 60, 600, 3600];
/// A length is used only if the capture holds this many of it.
const AT_LEAST: u64 = 3;

/// The period with the most traffic. The field names are those of `sapor measure --json`.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Period {
    pub start_seconds: u64,
    pub start_unix_seconds: i64,
    pub length_seconds: u64,
    pub load_bps: f64,
    pub arrival_rate: Option<f64>,
}

#[derive(Clone, Copy, Default)]
struct Second {
    bits: f64,
    arrivals: f64,
    unix: i64,
}

#[derive(Default)]
pub(super) struct Timeline {
    recent: VecDeque<Second>,
    current: Second,
    /// The bits that records which have begun will have in the seconds after that.
    coming: VecDeque<f64>,
    /// The seconds that have ended.
    ended: u64,
    /// For each length: the bits and arrivals in the latest period, and the busiest so far.
    windows: [([f64; 2], Period); LENGTHS.len()],
    /// Sums of the arrivals in a second, and of the squared steps from one second to the next. The
    /// first second is left out: flows that were already running seem to arrive in it.
    arrivals: f64,
    steps: f64,
}

impl Timeline {
    pub fn add(&mut self, packet: &Packet, is_new: bool) {
        while self.ended < packet.time.as_secs() {
            self.end_second();
        }
        if self.current.bits == 0.0 {
            self.current.unix = (packet.unix_nanos / 1_000_000_000) as i64;
        }
        self.current.arrivals += f64::from(is_new);
        let bits = f64::from(packet.bytes) * 8.0;
        if packet.length.is_none() {
            self.current.bits += bits;
            return;
        }
        let mut shares = shares(packet.span(), 1.0).map(|(_, share)| share * bits);
        self.current.bits += shares.next().unwrap_or(0.0);
        for (later, bits) in shares.enumerate() {
            match self.coming.get_mut(later) {
                Some(sum) => *sum += bits,
                None => self.coming.push_back(bits),
            }
        }
    }

    /// Ends the last second, which is seldom whole. A capture of less than one has no period at all.
    pub fn finish(&mut self) {
        while !self.coming.is_empty() {
            self.end_second();
        }
        if self.ended > 0 {
            let whole_seconds = (self.arrivals, self.steps);
            self.end_second();
            (self.arrivals, self.steps) = whole_seconds;
        }
    }

    fn end_second(&mut self) {
        let bits = self.coming.pop_front().unwrap_or(0.0);
        let next = Second { bits, arrivals: 0.0, unix: self.current.unix.saturating_add(1) };
        let second = std::mem::replace(&mut self.current, next);
        if let Some(before) = self.recent.front().filter(|_| self.ended > 1) {
            self.arrivals += second.arrivals + before.arrivals;
            self.steps += (second.arrivals - before.arrivals).powi(2);
        }
        self.recent.push_front(second);
        self.ended += 1;
        for (length, ([bits, arrivals], busiest)) in LENGTHS.into_iter().zip(&mut self.windows) {
            let leaving = self.recent.get(length).copied().unwrap_or_default();
            *bits = *bits + second.bits - leaving.bits;
            *arrivals = *arrivals + second.arrivals - leaving.arrivals;
            let load_bps = *bits / length as f64;
            if self.recent.len() >= length && load_bps > busiest.load_bps {
                *busiest = Period {
                    start_seconds: self.ended - length as u64,
                    start_unix_seconds: self.recent[length - 1].unix,
                    length_seconds: length as u64,
                    load_bps,
                    arrival_rate: Some(*arrivals / length as f64),
                };
            }
        }
        self.recent.truncate(LENGTHS[LENGTHS.len() - 1]);
    }

    /// The busiest of the longest periods that the capture has room for, if it has a whole second.
    pub fn busiest(&self) -> Option<Period> {
        let fits = |length: u64| length == 1 || (1..=self.ended / AT_LEAST).contains(&length);
        self.windows.iter().map(|&(_, period)| period).rfind(|period| fits(period.length_seconds))
    }

    /// The variance of a second's arrivals over their mean, which is one for Poisson arrivals. It is
    /// taken from the steps between seconds, so that a slow trend does not count.
    pub fn dispersion(&self) -> Option<f64> {
        (self.ended >= 10 && self.arrivals > 0.0).then(|| self.steps / self.arrivals)
    }
}
