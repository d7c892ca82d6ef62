//! Limits the ICMP errors that one worker sends (RFC 1812 section 4.3.2.8, RFC 4443 section 2.4).

use std::time::Duration;

use sapor_core::wire::icmp::Error;

/// A steady pace and a burst on top of it.
#[derive(Clone, Copy)]
struct Limit {
    gap: Duration,
    burst: u32,
}

/// Linux's limit for all destinations together.
const OVERALL: Limit = Limit { gap: Duration::from_millis(1), burst: 50 };
/// RFC 4443's suggestion for a small device, applied to each destination.
const EACH: Limit = Limit { gap: Duration::from_millis(100), burst: 10 };
/// Destinations that hash alike share a limit.
const BUCKETS: usize = 256;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Default)]
struct Bucket(Duration);

impl Bucket {
    fn allows(self, limit: Limit, now: Duration) -> bool {
        self.0 <= now + limit.gap * (limit.burst - 1)
    }

    fn take(&mut self, limit: Limit, now: Duration) -> bool {
        let allowed = self.allows(limit, now);
        if allowed {
            self.0 = self.0.max(now) + limit.gap;
        }
        allowed
    }
}

pub(super) struct Limiter {
    too_big: Bucket,
    others: Bucket,
    each: Box<[Bucket; BUCKETS]>,
}

impl Limiter {
    pub fn new() -> Self {
        let full = Bucket::default();
        Self { too_big: full, others: full, each: Box::new([full; BUCKETS]) }
    }

    /// Whether `error` may be sent to the address `to`. Connections hang without "too big", so it
    /// has an allowance of its own that other errors cannot use up.
    pub fn allows(&mut self, error: Error, to: u128, now: Duration) -> bool {
        if matches!(error, Error::TooBig(_)) {
            return self.too_big.take(OVERALL, now);
        }
        let bucket =
            &mut self.each[usize::from(to.to_ne_bytes().into_iter().fold(0, u8::wrapping_add))];
        self.others.allows(OVERALL, now) && bucket.take(EACH, now) && self.others.take(OVERALL, now)
    }
}
