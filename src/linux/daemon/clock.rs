//! The forwarder's time.

use std::time::{Duration, Instant};

use crate::host::Local;

/// Longer than any `pin`, so that a restored flow's last packet has a time too.
const AT_START: Duration = Duration::from_secs(8 * 24 * 3600);

/// The local date and time, by which quotas are reset and paced.
pub(super) fn calendar() -> chrono::NaiveDateTime {
    Local::now().naive_local()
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
