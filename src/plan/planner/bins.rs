//! Spreading what took some time over the bins of that time.

use std::ops::Range;

/// Each bin of a width that a span of time touches, by its number, with the share of the span that lies in it.
#[inline]
pub fn shares(span: Range<f64>, width: f64) -> impl Iterator<Item = (usize, f64)> {
    let (from, to) = (span.start / width, span.end / width);
    let first = from as usize;
    let count = (to.ceil() as usize).saturating_sub(first).max(1);
    (first..first + count).map(move |bin| {
        let within = || to.min(bin as f64 + 1.0) - from.max(bin as f64);
        (bin, if count == 1 { 1.0 } else { within() / (to - from) })
    })
}
