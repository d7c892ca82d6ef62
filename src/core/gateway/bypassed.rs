//! The bytes that a flowtable carries past the table's counters: what conntrack has counted and they have not.

use std::time::Duration;

use crate::config::Config;

/// How late those bytes may be counted. A scan finds them within a second, and they are spread over the next. Each of
/// the two then waits for a tick.
pub fn flowtable_lag(config: &Config) -> Duration {
    2 * (Duration::from_secs(1) + config.budget().interval)
}

/// One direction of a link.
#[derive(Clone, Copy, Default)]
pub(super) struct Bypassed {
    /// What the counters have shown since conntrack was last scanned.
    counted: u64,
    /// What the engine has yet to be told. It is negative while the counters are ahead, as the two are not read at
    /// one moment.
    owed: i64,
    /// The bytes a second at which it is told, so that a load is as even as it was on the link.
    pace: f64,
}

impl Bypassed {
    /// Takes in the bytes that conntrack has found in a span of time.
    pub fn compare(&mut self, tracked: u64, span: Duration) {
        let counted = std::mem::take(&mut self.counted) as i64;
        // The counters also see what no reading does, which must not be held against the flowtable for ever.
        self.owed = (self.owed + tracked as i64 - counted).max(-counted);
        self.pace = self.owed.max(0) as f64 / span.as_secs_f64().max(1e-3);
    }

    /// Gives at once what is still owed.
    pub fn settle(&mut self) -> u64 {
        std::mem::take(&mut self.owed).max(0) as u64
    }

    /// Takes in what the counters have shown in the time that has `elapsed`, and gives the link's bytes for it.
    pub fn add_to(&mut self, counted: u64, elapsed: Duration) -> u64 {
        let due = ((self.pace * elapsed.as_secs_f64()).ceil() as i64).min(self.owed).max(0);
        self.counted += counted;
        self.owed -= due;
        counted + due as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What each tick gives, when conntrack is read at every second one.
    fn story<const N: usize>(periods: [([u64; 2], u64); N]) -> [[u64; 2]; N] {
        let tick = Duration::from_millis(250);
        let mut bypassed = Bypassed::default();
        periods.map(|(counted, tracked)| {
            let given = counted.map(|bytes| bypassed.add_to(bytes, tick));
            bypassed.compare(tracked, 2 * tick);
            given
        })
    }

    #[test]
    fn what_passed_the_counters_by_is_spread_over_the_next_period() {
        assert_eq!(story([([5, 5], 110), ([0, 0], 0), ([0, 0], 0)]), [[5, 5], [50, 50], [0, 0]]);
    }

    #[test]
    fn what_conntrack_shows_late_is_not_counted_twice() {
        assert_eq!(story([([0, 100], 0), ([0, 0], 100), ([0, 0], 0)]), [[0, 100], [0, 0], [0, 0]]);
    }

    #[test]
    fn what_conntrack_never_shows_hides_nothing_later() {
        assert_eq!(story([([0, 100], 0), ([0, 0], 0), ([0, 0], 60), ([0, 0], 0)])[3], [30, 30]);
    }
}
