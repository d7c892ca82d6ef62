//! Keeps the way to the queue open, and grants allowances.
//!
//! An allowance is an element of a set, with a rate limit whose burst is its size. A transaction would take
//! milliseconds, so it is granted by a packet too: the port names the element, and the length gives the size.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use sapor_core::gateway::{ALLOWANCE_SIZES, Grant, Mask};
use sapor_core::wire::Family;
use socket2::{Domain, Socket, Type};

use super::script::TABLE;
use crate::host::nftables::Nftables;

/// No service is likely to be listening here, should the table be missing.
const FIRST_PORT: u16 = 768;
/// The thread that reads DNS has a heartbeat of its own, which is missed sooner, as every look-up waits for it.
pub const READER_PORT: u16 = 10;
pub const READER_LASTS: Duration = Duration::from_secs(1);

/// The port for the allowance of a link's connections of one family.
pub fn port(mark: u32, family: Family) -> u16 {
    FIRST_PORT.wrapping_add((2 * mark) as u16 + family as u16)
}

/// The bytes of data in the packet that grants a size. A heartbeat has none.
pub fn length_for(size: u32) -> usize {
    1 + ALLOWANCE_SIZES.partition_point(|&own| own <= size)
}

/// Has the table take sapor to be away at once, until the next heartbeat.
pub fn forget(nftables: &Nftables) -> io::Result<()> {
    nftables.remove_keys(TABLE, "alive", &[0_u32.to_ne_bytes()])
}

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

    pub fn beat(&self) {
        self.send(9, 0);
    }

    pub fn beat_for_reader(&self) {
        self.send(READER_PORT, 0);
    }

    /// They hold once this returns.
    pub fn grant(&self, grants: Vec<Grant>) {
        grants.iter().for_each(|own| self.send(port(own.mark, own.family), length_for(own.size)));
    }

    fn send(&self, port: u16, length: usize) {
        let to = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port);
        // Being dropped is what should become of it.
        let _ = self.0.send_to(&[0; ALLOWANCE_SIZES.len() + 1][..length], &to.into());
    }
}
