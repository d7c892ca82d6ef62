//! Ways to move frames. A back end hands over a batch that arrived on one *port* (an interface, by
//! its position in the forwarder's list) and sends what it is told to. It knows nothing of policy.
//!
//! It hands over only untagged IP frames addressed to the interface, and gives all the frames of a
//! flow to the same worker: fragments too, unless a card's own hash parts them (see `xdp`).

pub mod bpf;
mod counters;
pub mod kernel;
pub mod meters;
pub mod offload;
mod outbox;
pub mod packet;
pub mod resets;
pub mod sys;
pub mod xdp;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

pub use counters::{Counters, Totals};
pub use outbox::{Content, Outbox};

use sapor_core::wire::offload::Offload;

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

/// One worker's sockets on one port. Opening and closing them takes the kernel many milliseconds, so
/// another thread does that.
pub enum Sockets {
    Packet(packet::Sockets),
    Xdp(Vec<xdp::XdpQueue>),
}

/// Sets a port's item in a list that grows as needed, and gives the one that it had.
fn swap<T>(by_port: &mut Vec<Option<T>>, port: Port, item: Option<T>) -> Option<T> {
    by_port.resize_with(by_port.len().max(port + 1), || None);
    std::mem::replace(&mut by_port[port], item)
}

/// One worker's means of moving frames.
pub trait BackEnd: Send {
    /// Starts to use a port that has no sockets, or whose last ones have been closed.
    fn add_port(&mut self, port: Port, sockets: Sockets);

    /// Stops using a port, and gives its sockets. Frames for it count as failed.
    fn remove_port(&mut self, port: Port) -> Option<Sockets>;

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

    /// Sleeps until a frame arrives, `wakeup` becomes readable or `timeout` passes. Returns whether
    /// `wakeup` is readable.
    fn wait(&mut self, wakeup: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool>;
}
