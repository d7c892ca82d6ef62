//! Tells from a client's segments whether its connection is between two fetches.
//!
//! Silence alone does not show that: a receiver whose window is closed, a WebSocket, a tunnel and a response that has
//! paused are silent too. What sets a fetching client apart is that its server never sends unasked, and always has the
//! last word.

use std::time::Duration;

use super::glimpse::{Data, Segment};

/// Longer than a round trip, or a first retransmission.
const SILENCE: Duration = Duration::from_millis(500);
/// The fetches that show a habit, and how many more it takes once the connection has done something else.
const HABIT: i32 = 3;
const DOUBT: i32 = 8;
/// A fetch gets so many times the bytes that ask for it, and at least so many.
const LEAST_RATIO: u64 = 32;
const LEAST_RESPONSE: u64 = 16_000;

/// What passes between two silences.
#[derive(Clone, Copy, Default)]
struct Exchange {
    sent: u64,
    received: u64,
    /// The silence before it, and the client's window when it asked.
    silence: Duration,
    window: u16,
}

#[derive(Default)]
pub(super) struct Fetches {
    last: Segment,
    heard_at: Duration,
    /// Whether the client has asked for something since the last silence, and whether it has had the last word.
    has_asked: bool,
    is_waiting: bool,
    exchange: Exchange,
    /// The fetches so far, and the size of the largest, less an eighth for each since.
    count: i32,
    usual: u64,
}

impl Fetches {
    /// It may begin in the middle of a response.
    pub fn new(now: Duration, first: Segment) -> Self {
        Self { last: first, heard_at: now, has_asked: true, ..Self::default() }
    }

    pub fn see(&mut self, now: Duration, segment: Segment) {
        // One that was overtaken acknowledges less.
        let received = segment.acknowledged.wrapping_sub(self.last.acknowledged) as i32;
        if received < 0 {
            return;
        }
        let silence = now.saturating_sub(self.heard_at);
        if silence >= SILENCE {
            self.doubt_if(self.is_waiting);
            (self.has_asked, self.is_waiting) = (false, false);
        }
        if received > 0 {
            self.doubt_if(!self.has_asked);
            self.is_waiting = false;
            self.exchange.received += received as u64;
        }
        match segment.data {
            Data::None => {}
            // The rest of a long request can begin with anything.
            Data::Other(bytes) if self.is_waiting && bytes > 0 => {
                self.exchange.sent += u64::from(bytes)
            }
            Data::Other(_) => self.doubt_if(true),
            Data::Request(bytes) => {
                if !self.has_asked {
                    self.begin(silence, segment.window);
                }
                (self.has_asked, self.is_waiting) = (true, true);
                self.exchange.sent += u64::from(bytes);
            }
        }
        (self.last, self.heard_at) = (segment, self.heard_at.max(now));
    }

    fn doubt_if(&mut self, is_odd: bool) {
        if is_odd {
            self.count = -DOUBT;
        }
    }

    /// A small exchange, as for a playlist, counts neither way.
    fn begin(&mut self, silence: Duration, window: u16) {
        let Exchange { sent, received, .. } = self.exchange;
        if received >= LEAST_RESPONSE.max(sent * LEAST_RATIO) {
            self.count += 1;
            self.usual = received.max(self.usual - self.usual / 8);
        }
        self.exchange = Exchange { silence, window, ..Exchange::default() };
    }

    /// Whether a request has ended a silence.
    pub fn has_paused(&self) -> bool {
        self.usual > 0
    }

    /// The sequence number that the client expects next, if it is between two fetches. A response that has only
    /// stalled would mostly be shorter than usual, and a client that has yet to read it has less of a window.
    pub fn pause(&self, now: Duration) -> Option<u32> {
        let Exchange { received, silence, window, .. } = self.exchange;
        let is_whole = received >= self.usual - self.usual / 16 && !self.last.has_gap;
        let is_read = self.last.window > window / 2;
        let is_silent = now >= self.heard_at + SILENCE.max(silence / 2) && !self.is_waiting;
        (self.count >= HABIT && is_whole && is_read && is_silent).then_some(self.last.acknowledged)
    }
}
