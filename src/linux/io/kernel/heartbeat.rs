//! Keeps the way to the queue open, and grants allowances.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use sapor_core::wire::Family;
use socket2::{Domain, Socket, Type};

use super::{Mask, allowance};

/// Tells the table that someone answers its queue. The kernel would otherwise go on holding first packets
/// for a process that is frozen.
pub struct Heartbeat(Socket);

impl Heartbeat {
    /// How often it should beat.
    pub const EVERY: Duration = Duration::from_millis(500);

    /// Opens a socket whose packets the table takes on their way to the loopback interface.
    pub fn open(mask: Mask) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_mark(mask.0).map(|()| Self(socket))
    }

    /// Beats once.
    pub fn beat(&self) {
        self.send(9, 0);
    }

    /// Replaces a link's allowance. With a size of zero, it has none once this returns.
    pub fn grant(&self, mark: u32, family: Family, size: u32) {
        self.send(allowance::port(mark, family), allowance::length_for(size));
    }

    fn send(&self, port: u16, length: usize) {
        let to = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port);
        // Being dropped is what should become of it.
        let _ = self.0.send_to(&[0; allowance::SIZES.len() + 1][..length], &to.into());
    }
}
