//! What the back ends sent and lost.

use std::io;

use parking_lot::Mutex;
use socket2::Socket;

use crate::sync::{AtomicU64, Ordering::Relaxed};

/// Reads from the kernel how many frames a socket has had no room for, given the last such count.
pub(super) type Probe = fn(&Socket, u64) -> io::Result<u64>;

/// Counters that all workers add to, once a batch.
#[derive(Default)]
pub struct Counters {
    sent: AtomicU64,
    queue_full: AtomicU64,
    send_failed: AtomicU64,
    overrun: AtomicU64,
    /// Only readers take this lock.
    probes: Mutex<Vec<(Socket, Probe, u64)>>,
}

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
    pub(super) fn watch(&self, socket: &Socket, probe: Probe) -> io::Result<()> {
        self.probes.lock().push((socket.try_clone()?, probe, 0));
        Ok(())
    }

    #[inline]
    pub(super) fn add(&self, more: Totals) {
        let counters = [&self.sent, &self.queue_full, &self.send_failed, &self.overrun];
        for (counter, more) in
            counters.into_iter().zip([more.sent, more.queue_full, more.send_failed, more.overrun])
        {
            if more > 0 {
                counter.fetch_add(more, Relaxed);
            }
        }
    }

    /// The totals so far.
    pub fn read(&self) -> Totals {
        let mut overrun = self.overrun.load(Relaxed);
        for (socket, probe, count) in self.probes.lock().iter_mut() {
            *count = probe(socket, *count).unwrap_or(*count);
            overrun += *count;
        }
        Totals {
            sent: self.sent.load(Relaxed),
            queue_full: self.queue_full.load(Relaxed),
            send_failed: self.send_failed.load(Relaxed),
            overrun,
        }
    }
}
