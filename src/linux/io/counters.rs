//! What the back ends sent and lost.

use sapor_core::sync::{AtomicU64, Ordering::Relaxed};

/// Counters that all workers add to, once a batch.
#[derive(Default)]
pub struct Counters([AtomicU64; 4]);

/// Numbers of frames.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Accepted by the kernel for sending.
    pub sent: u64,
    /// Dropped because the interface's send queue was full.
    pub queue_full: u64,
    /// Dropped because the interface refused them.
    pub send_failed: u64,
    /// Dropped on arrival, because the worker had fallen behind.
    pub overrun: u64,
}

impl Counters {
    #[inline]
    pub(super) fn add(&self, Totals { sent, queue_full, send_failed, overrun }: Totals) {
        for (counter, more) in self.0.iter().zip([sent, queue_full, send_failed, overrun]) {
            if more > 0 {
                counter.fetch_add(more, Relaxed);
            }
        }
    }

    pub fn read(&self) -> Totals {
        let [sent, queue_full, send_failed, overrun] =
            self.0.each_ref().map(|counter| counter.load(Relaxed));
        Totals { sent, queue_full, send_failed, overrun }
    }
}
