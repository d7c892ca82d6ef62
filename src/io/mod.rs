//! Ways to move frames. A back end hands over a batch that arrived on one *port* (an interface, by
//! its position in the forwarder's list) and sends what it is told to. It knows nothing of policy.
//!
//! It hands over only untagged IP frames addressed to the interface, and gives all the frames of a
//! flow to the same worker: fragments too, unless a card's own hash parts them (see `xdp`).

pub mod bpf;
mod counters;
pub mod offload;
mod outbox;
pub mod packet;
pub mod sys;
pub mod xdp;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

pub use counters::{Counters, Totals};
pub use outbox::{Content, Outbox};

use crate::wire::offload::Offload;

/// The most frames handed over at once.
pub const BATCH: usize = 64;

/// An interface, by its position in the forwarder's list.
pub type Port = usize;

/// A frame in the back end's own memory, where it is rewritten in place.
pub struct Frame<'a> {
    /// From the Ethernet header on.
    pub bytes: &'a mut [u8],
    /// The work that its sender left undone.
    pub offload: Offload,
}

/// Decides what becomes of a batch. Frames that it does not put in the outbox are dropped.
pub type Decide<'a> = dyn FnMut(Port, &mut [Frame<'_>], &mut Outbox) + 'a;

/// One worker's means of moving frames.
pub trait BackEnd: Send {
    /// Takes a batch from each of its queues that has one, and sends what `decide` makes of it.
    /// Returns whether there was any.
    fn exchange(&mut self, outbox: &mut Outbox, decide: &mut Decide<'_>) -> bool;

    /// Sends frames that were built outside an exchange.
    fn send(&mut self, outbox: &mut Outbox);

    /// Whether all the frames that were on their way out at the last mark have left. If so, it
    /// makes a new mark.
    fn pass_mark(&mut self) -> bool {
        true
    }

    /// Counts what the kernel has dropped, and mends what has stuck. Call it a few times a second.
    fn tend(&mut self) -> io::Result<()>;

    /// Sleeps until a frame arrives, `bell` becomes readable or `timeout` passes. Returns whether
    /// `bell` is readable.
    fn wait(&mut self, bell: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool>;
}
