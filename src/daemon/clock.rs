//! The forwarder's time.

use std::time::{Duration, Instant};

/// Longer than any `pin`, so that a restored flow's last packet has a time too.
const AT_START: Duration = Duration::from_secs(8 * 24 * 3600);

/// The date in local time, by which quotas are reset.
pub(super) fn today() -> chrono::NaiveDate {
    chrono::Local::now().date_naive()
}

#[derive(Clone, Copy)]
pub(super) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn now(self) -> Duration {
        AT_START + self.uptime()
    }

    #[inline]
    pub fn uptime(self) -> Duration {
        self.0.elapsed()
    }

    pub fn instant(self, time: Duration) -> Instant {
        self.0 + time.saturating_sub(AT_START)
    }
}
