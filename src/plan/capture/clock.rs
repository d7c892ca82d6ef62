//! Makes a capture's time run forward.
//!
//! Interfaces and queues deliver packets a little out of order; files get joined; clocks get set.
//! Packets are sorted within a window. One that is later still, and more than a second late, belongs
//! to a further *run*, which is put after the present one. Long silences are cut out.

use std::cmp::{Ordering, Reverse};
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use super::Packet;

const WINDOW: usize = 1 << 15;
const SLACK: i128 = 1_000_000_000;
/// Disorder within this many nanoseconds is usual between processors, and not worth a warning.
const JITTER: i128 = 1_000_000;
/// A longer silence is a break in the capture, not a lull in the traffic.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

struct Waiting {
    run: u32,
    /// In the file.
    place: u64,
    packet: Packet,
}

impl Waiting {
    fn rank(&self) -> (u32, i128, u64) {
        (self.run, self.packet.unix_nanos, self.place)
    }
}

impl PartialEq for Waiting {
    fn eq(&self, other: &Self) -> bool {
        self.rank() == other.rank()
    }
}

impl Eq for Waiting {}

impl PartialOrd for Waiting {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Waiting {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank().cmp(&other.rank())
    }
}

#[derive(Default)]
pub(super) struct Clock {
    /// What a break is replaced with.
    pause: Duration,
    /// Packets that came in order, which is nearly all, and the others.
    in_order: VecDeque<Waiting>,
    others: BinaryHeap<Reverse<Waiting>>,
    count: u64,
    /// The run and the time of the last packet given out, and the time that it was given.
    last: Option<(u32, i128)>,
    now: Duration,
    /// When all that has been given out ends.
    busy_until: Duration,
    /// Packets that came after a later one.
    pub backwards: u64,
    pub restarts: u32,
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
        let new = Waiting { run, place: self.count, packet };
        self.count += 1;
        if self.in_order.back().is_none_or(|back| *back < new) {
            self.in_order.push_back(new);
        } else {
            self.backwards += u64::from(
                self.in_order
                    .back()
                    .is_some_and(|back| back.packet.unix_nanos - packet.unix_nanos > JITTER),
            );
            self.others.push(Reverse(new));
        }
        (self.in_order.len() + self.others.len() > WINDOW).then(|| self.pop()).flatten()
    }

    /// The earliest packet, with its time on this clock.
    pub fn pop(&mut self) -> Option<Packet> {
        let other = self.others.peek().map(|Reverse(other)| other.rank());
        let first =
            self.in_order.pop_front_if(|first| other.is_none_or(|other| first.rank() < other));
        let Waiting { run, packet, .. } =
            first.or_else(|| self.others.pop().map(|Reverse(other)| other))?;
        let time = packet.unix_nanos;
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
