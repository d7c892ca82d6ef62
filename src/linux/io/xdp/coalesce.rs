//! Interrupt coalescing for veth, which has none of its own.
//!
//! Each frame sent into a veth that has an XDP program starts a whole round of its receive softirq, which
//! is a fifth of the frame's cost. So while a worker is behind on a queue, the kernel is told to poll that
//! queue by a timer instead. The wait that this adds is shorter than the one that frames have already.
//!
//! It is a setting of the queue's NAPI instance, made over the `netdev` family of generic netlink (Linux
//! 6.13). Only instances that came with the XDP program are touched, so it goes with the process.

use std::io;

use super::netdev::{HEADER, Netdev};
use crate::netlink::ne32;

/// A veth's ring holds 256 frames. A burst from another XDP socket can fill it in 100 µs and the timer's delay.
const POLL_EVERY_NANOS: u32 = 75_000;
/// A worker is behind after this many full batches in a row.
const BEHIND_AFTER: u32 = 16;

// From `linux/netdev.h`.
const NAPI_GET: u8 = 11;
const NAPI_SET: u8 = 14;
const INTERFACE: u16 = 1;
const ID: u16 = 2;
const DEFER_HARD_IRQS: u16 = 5;
const GRO_FLUSH_TIMEOUT: u16 = 6;

/// The NAPI instances of one interface, in the network namespace of the thread that made this.
pub struct Pollers {
    netdev: Netdev,
    interface: u32,
}

impl Pollers {
    /// Opens a socket to ask for them.
    pub fn of(interface: u32) -> io::Result<Self> {
        Ok(Self { netdev: Netdev::open()?, interface })
    }

    /// Their numbers, by queue. They are made anew whenever the interface comes up.
    pub fn numbers(&self) -> io::Result<Vec<u32>> {
        let mut numbers = self.each(ID)?;
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Whether any is polled by a timer.
    pub fn any_coalesces(&self) -> io::Result<bool> {
        Ok(self.each(DEFER_HARD_IRQS)?.iter().any(|&polls| polls > 0))
    }

    fn each(&self, wanted: u16) -> io::Result<Vec<u32>> {
        let request = self.netdev.request(NAPI_GET).with([ne32(INTERFACE, self.interface)]);
        self.netdev.netlink.dump(request, |poller| poller.skip(HEADER).find(wanted).ne32())
    }

    /// Has a queue polled by a timer for as long as each poll finds a frame, or at every frame again.
    pub fn coalesce(&self, queue: usize, on: bool) -> io::Result<()> {
        let number = *self.numbers()?.get(queue).ok_or(io::ErrorKind::NotFound)?;
        self.netdev.netlink.change(self.netdev.request(NAPI_SET).with([
            ne32(ID, number),
            ne32(DEFER_HARD_IRQS, on.into()),
            ne32(GRO_FLUSH_TIMEOUT, u32::from(on) * POLL_EVERY_NANOS),
        ]))
    }
}

/// Turns one queue's coalescing on and off.
pub(super) struct Governor {
    pollers: Pollers,
    queue: usize,
    /// The full batches in a row.
    streak: u32,
    /// Whether the worker has been behind since the last review.
    was_behind: bool,
    is_on: bool,
}

impl Governor {
    pub fn new(interface: u32, queue: usize) -> io::Result<Self> {
        let pollers = Pollers::of(interface)?;
        Ok(Self { pollers, queue, streak: 0, was_behind: false, is_on: false })
    }

    /// Takes note of a look at the queue.
    #[inline]
    pub fn took(&mut self, a_full_batch: bool) {
        self.streak = if a_full_batch { self.streak.saturating_add(1) } else { 0 };
        if self.streak >= BEHIND_AFTER {
            self.was_behind = true;
            self.switch(true);
        }
    }

    /// Ends the coalescing if the worker has kept up since the last call.
    pub fn review(&mut self) {
        if !std::mem::take(&mut self.was_behind) {
            self.switch(false);
        }
    }

    #[inline]
    fn switch(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_on, on) != on
            && let Err(error) = self.pollers.coalesce(self.queue, on)
        {
            // An older kernel, or the interface is down. That costs only speed.
            tracing::debug!(%error, "cannot change a queue's coalescing");
        }
    }
}
