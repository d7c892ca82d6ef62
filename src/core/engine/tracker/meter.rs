//! What reports need of a flow, and look-ups do not.

use crate::memory::Zeroable;
use crate::sync::AtomicU32;
use crate::sync::Ordering::Relaxed;

/// The bits of no rate: they are not a number.
const UNMEASURED: u32 = u32::MAX;
/// A short float keeps 5 bits of an `f32`'s exponent and 11 of its fraction. It reaches 2³² to one part
/// in 4096, and has every whole number below 4096.
const DROPPED_BITS: u32 = 12;
const ONE: u32 = 1.0_f32.to_bits() >> DROPPED_BITS;

/// A flow's last measurement. Times are the low 32 bits of milliseconds.
#[derive(Default, Zeroable)]
pub struct Meter {
    measured: AtomicU32,
    /// The bytes a second sent, as the bits of an `f32`.
    sent: AtomicU32,
    /// Two short floats: the bytes a second received, and the flow's silence when it was measured.
    rest: AtomicU32,
    /// One more than the position of the rule that placed the flow, or zero.
    rule: AtomicU32,
}

/// Ages are kept in 32 bits, and stop growing here, at 24 days.
pub const MAX_AGE_MILLIS: u32 = 1 << 31;

/// The milliseconds since a 32-bit time. A worker's clock may be a little ahead, which gives zero.
pub fn since(then: u32, now: u64) -> u32 {
    Some((now as u32).wrapping_sub(then)).filter(|&time| time < MAX_AGE_MILLIS / 2 * 3).unwrap_or(0)
}

fn shorten(value: f32) -> u32 {
    ((((value + 1.0).to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS) - ONE).min(0xffff)
}

fn lengthen(bits: u32) -> f32 {
    f32::from_bits(((bits & 0xffff) + ONE) << DROPPED_BITS) - 1.0
}

impl Meter {
    #[inline]
    pub(super) fn restart(&self, now: u32) {
        self.measured.store(now, Relaxed);
        self.sent.store(UNMEASURED, Relaxed);
        self.rest.store(0, Relaxed);
    }

    /// Whoever places a flow must call this.
    #[inline]
    pub fn set_rule(&self, route: Option<u16>) {
        self.rule.store(route.map_or(0, |route| u32::from(route) + 1), Relaxed);
    }

    /// The position of the route that placed the flow, if that is a rule.
    #[inline]
    pub fn rule(&self) -> Option<u16> {
        self.rule.load(Relaxed).checked_sub(1).map(|route| route as u16)
    }

    /// Notes that a pinned flow, which is measured no more, is known to be there still.
    pub fn confirm(&self, now: u32) {
        self.measured.store(now, Relaxed);
    }

    /// When it was made, or last confirmed.
    pub fn measured(&self) -> u32 {
        self.measured.load(Relaxed)
    }

    /// When the last packet before it came.
    pub fn heard(&self) -> u32 {
        self.measured().wrapping_sub(lengthen(self.rest.load(Relaxed) >> 16) as u32)
    }

    /// The bytes a second sent and received, once they have been measured.
    pub fn rates(&self) -> Option<[f32; 2]> {
        let sent = self.sent.load(Relaxed);
        (sent != UNMEASURED).then(|| [f32::from_bits(sent), lengthen(self.rest.load(Relaxed))])
    }

    /// Records a measurement of a flow that has been silent for so long.
    pub fn record(&self, now: u32, silence: u64, [sent, received]: [f32; 2]) {
        self.measured.store(now, Relaxed);
        self.sent.store(sent.to_bits(), Relaxed);
        self.rest.store(shorten(received) | shorten(silence as f32) << 16, Relaxed);
    }
}
