//! Makes a silent end of a TCP connection speak.
//!
//! A host that only receives never learns that its connection has lost its address. sapor does not know the
//! sequence numbers that a reset would need. But the host answers any stray acknowledgement with a true one
//! (RFC 9293, section 3.10.7.4), and the table, which has noted where the stray one went, resets that.
//!
//! For the host's own UDP, the table only notes the packet's source. For a while it then drops what that sends by
//! the old link, which would otherwise begin the connection again there.

use std::io;
use std::net::SocketAddr;

use sapor_core::gateway::Mask;
use sapor_core::wire::{Family, Flow, transport};
use socket2::Socket;

use crate::io::sys::raw_socket;

/// Sequence and acknowledgement numbers. A stateful firewall on the way drops a segment with either ahead of the
/// connection's, and lets one pass that is behind in both. Half the space apart, one of these is.
const NUMBERS: [[u32; 2]; 4] = [[0, 0], [0, 1 << 31], [1 << 31, 0], [1 << 31, 1 << 31]];

/// A socket for each family that the kernel has.
pub struct StrayAcks([Option<Socket>; 2]);

impl StrayAcks {
    /// Its packets have every bit of the mask, for which the table keeps them from conntrack.
    pub fn open(mask: Mask) -> io::Result<Self> {
        let open = |family: Family| {
            let socket = raw_socket(family, libc::IPPROTO_RAW)?;
            socket.set_mark(mask.0).map(|()| socket)
        };
        Ok(Self([Some(open(Family::V4)?), open(Family::V6).ok()]))
    }

    /// Sends a flow's source acknowledgements, as if from its destination. For UDP, only its ports mean anything.
    pub fn send(&self, flow: &Flow) {
        let Some(socket) = &self.0[flow.family as usize] else { return };
        for numbers in NUMBERS {
            let packet = transport::segment(&flow.reversed(), numbers, transport::ACK, &[]);
            // If it is lost, the host finds out when it next sends.
            let _ = socket.send_to(&packet, &SocketAddr::new(flow.source().ip(), 0).into());
        }
    }
}
