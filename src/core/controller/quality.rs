//! Whether a link is as good as a route asks, by all its probes and not just the window that its health goes by.
//!
//! The test is Page's cumulative sum. A gauge counts the bad probes beyond the share that is allowed, so it finds a
//! gross fault in seconds and a slight one in minutes, and needs no window to suit the limit.

use std::time::Duration;

use super::health::Outcome;
use crate::config::Tolerance;
use crate::engine::Quality;

/// A link is poor from this excess until none is left. At half its `max_loss` of 2%, that happens once in some hours.
const POOR: f64 = 4.0;
/// It stays poor if the excess goes on to this, which is the most that is counted, and only once it has lasted so long.
const STAYS_POOR: f64 = 6.0;
const LASTING: Duration = Duration::from_secs(8);
/// A bad probe casts doubt on a good link for so long.
pub(super) const DOUBT: Duration = Duration::from_secs(10);
/// A link that stayed poor is trusted after it has been good for so long. That doubles, so many times at most, if it
/// relapses within so many of those times.
const PROBATION: Duration = Duration::from_mins(10);
const MAX_DOUBLINGS: u32 = 4;
const RELAPSE_WITHIN: u32 = 12;

/// One link's probes in one family, against one tolerance.
pub(super) struct Gauge {
    pub tolerance: Tolerance,
    excess: f64,
    /// The most that it has been since there was none, but for losses that late answers have undone.
    peak: f64,
    /// When there last was no excess, and when a probe was last bad.
    clear_at: Duration,
    bad_at: Duration,
    /// Whether it has stayed poor since it became so.
    has_lasted: bool,
    trusted_at: Option<Duration>,
    relapses: u32,
}

impl Gauge {
    pub fn new(tolerance: Tolerance) -> Self {
        Self {
            tolerance,
            excess: 0.0,
            peak: 0.0,
            clear_at: Duration::ZERO,
            bad_at: Duration::ZERO,
            has_lasted: false,
            trusted_at: None,
            relapses: 0,
        }
    }

    /// Takes in a probe. What the link's own load does to it counts, as a call would suffer the same. One that
    /// `was_given_up` has been recorded as lost.
    pub fn record(&mut self, outcome: Outcome, was_given_up: bool, now: Duration) {
        use Outcome::{Answered, Dropped, Lost, Queued};
        let step = match (self.tolerance, outcome) {
            (Tolerance::Loss(share), Lost(_) | Dropped(_)) => 1.0 - share,
            (Tolerance::Loss(_), Answered(_) | Queued(_)) if was_given_up => -1.0,
            (Tolerance::Loss(share), Answered(_) | Queued(_)) => -share,
            // The limit is on the median, so half may be slower.
            (Tolerance::Delay(most), Answered(delay) | Queued(delay)) => {
                f64::from(delay > most) - 0.5
            }
            _ => return,
        };
        if self.excess == 0.0 {
            self.clear_at = now;
        }
        if step > 0.0 {
            self.bad_at = now;
        }
        let most = if now >= self.clear_at + LASTING { STAYS_POOR } else { POOR };
        self.excess = (self.excess + step).clamp(0.0, most);
        let undone = if was_given_up { step.min(0.0) } else { 0.0 };
        self.peak = if self.excess > 0.0 { self.excess.max(self.peak + undone) } else { 0.0 };
        let had_lasted = self.has_lasted;
        self.has_lasted = self.excess == STAYS_POOR || (had_lasted && self.peak >= POOR);
        if had_lasted && !self.has_lasted {
            self.trusted_at = Some(now + self.probation());
        } else if self.has_lasted && !had_lasted {
            self.count_relapse(now);
        }
    }

    fn probation(&self) -> Duration {
        PROBATION * (1 << self.relapses)
    }

    /// No flow has come back before it was trusted, so only a relapse after that makes the next wait longer.
    fn count_relapse(&mut self, now: Duration) {
        if let Some(trusted_at) = self.trusted_at.filter(|&at| at <= now) {
            let is_soon = now < trusted_at + self.probation() * RELAPSE_WITHIN;
            self.relapses = if is_soon { MAX_DOUBLINGS.min(self.relapses + 1) } else { 0 };
        }
    }

    pub fn quality(&self, now: Duration) -> Quality {
        match self.peak >= POOR {
            true if self.has_lasted && self.excess >= POOR => Quality::StaysPoor,
            true => Quality::Poor,
            false if self.excess > 0.0 && now < self.bad_at + DOUBT => Quality::Doubtful,
            false if self.trusted_at > Some(now) => Quality::Recovered,
            false => Quality::Good,
        }
    }

    /// Whether the latest probes are at odds with its quality, so that more would be worth their cost.
    pub fn is_in_doubt(&self, now: Duration) -> bool {
        matches!(self.quality(now), Quality::Doubtful | Quality::Poor)
    }
}
