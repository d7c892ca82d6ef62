//! Makes a capture's time run forward.
//!
//! Interfaces and queues deliver packets a little out of order; files get joined; clocks get set.
//! Packets are sorted within a window. One that is later still, and more than a second late, belongs
//! to a further *run*, which is put after the present one. Long silences are cut out.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Packet;

const WINDOW: usize = 1 << 15;
const SLACK: i128 = 1_000_000_000;
/// Disorder within this many nanoseconds is usual between processors, and not worth a warning.
const JITTER: i128 = 1_000_000;
/// A longer silence is a break in the capture, not a lull in the traffic.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

/// What packets are sorted by: their run, their time, and their place in the file.
type Rank = (u32, i128, u64);

#[derive(Default)]
pub(super) struct Clock {
    /// What a break is replaced with.
    pause: Duration,
    /// Packets that came in order, which is nearly all, and the others.
    in_order: VecDeque<(Rank, Packet)>,
    others: BTreeMap<Rank, Packet>,
    count: u64,
    /// The run and the time of the last packet given out, and the time that it was given.
    last: Option<(u32, i128)>,
    now: Duration,
    /// When all that has been given out ends.
    busy_until: Duration,
    /// Packets that came after a later one.
    pub backwards: u64,
    pub restarts: u64,
    /// The silences that were cut out, and their length.
    pub breaks: (u64, Duration),
    /// The longest of the others.
    pub longest_lull: Duration,
}

impl Clock {
    /// A clock that puts `pause` in place of each break.
    pub fn new(pause: Duration) -> Self {
        Self { pause, ..Self::default() }
    }

    /// Takes a packet, and once the window is full gives the earliest.
    pub fn push(&mut self, packet: Packet) -> Option<Packet> {
        let (run, last) = self.last.unwrap_or((0, i128::MIN));
        let run = run + u32::from(packet.unix_nanos + SLACK < last);
        let rank = (run, packet.unix_nanos, self.count);
        self.count += 1;
        match self.in_order.back() {
            Some((back, later)) if *back > rank => {
                self.backwards += u64::from(later.unix_nanos - packet.unix_nanos > JITTER);
                self.others.insert(rank, packet);
            }
            _ => self.in_order.push_back((rank, packet)),
        }
        (self.in_order.len() + self.others.len() > WINDOW).then(|| self.pop()).flatten()
    }

    /// The earliest packet, with its time on this clock.
    pub fn pop(&mut self) -> Option<Packet> {
        let other = self.others.first_key_value().map(|(&rank, _)| rank);
        let first = self.in_order.pop_front_if(|(rank, _)| other.is_none_or(|other| *rank < other));
        let ((run, time, _), packet) = first.or_else(|| self.others.pop_first())?;
        let (last_run, last) = self.last.unwrap_or((run, time));
        let gap = Duration::from_nanos((time - last).clamp(0, u64::MAX.into()) as u64);
        if run != last_run {
            self.restarts += 1;
            self.now += self.pause;
            self.last = Some((run, time));
            return Some(Packet { time: self.now, ..packet });
        }
        let silence = gap.saturating_sub(self.busy_until.saturating_sub(self.now));
        if silence > LONGEST_SILENCE.max(self.pause) {
            self.breaks = (self.breaks.0 + 1, self.breaks.1.saturating_add(silence));
            self.now += gap - silence + self.pause;
        } else {
            self.now += gap;
            self.longest_lull = self.longest_lull.max(silence);
        }
        let packet = Packet { time: self.now, ..packet };
        self.busy_until = self.busy_until.max(packet.end());
        self.last = Some((run, time.max(last)));
        Some(packet)
    }
}
