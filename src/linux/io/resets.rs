//! Ends a TCP connection at the host inside, by packets that seem to come from the far end.
//!
//! A host that only receives never learns that its connection has lost its address, and sapor mostly does not know the
//! sequence number that a reset would need. But the host answers any stray acknowledgement with a true one
//! (RFC 9293, section 3.10.7.4), and a gateway's table, which has noted where the stray one went, resets that.
//!
//! If no link translates, the table lets the true one pass, and so the connection goes on by another link.

use std::io;
use std::net::SocketAddr;

use sapor_core::wire::{Family, Flow, protocol, transport};
use socket2::Socket;

use super::sys::raw_socket;

/// Sequence and acknowledgement numbers. A stateful firewall on the way drops a segment with either ahead of the
/// connection's, and lets one pass that is behind in both. Half the space apart, one of these is.
const NUMBERS: [[u32; 2]; 4] = [[0, 0], [0, 1 << 31], [1 << 31, 0], [1 << 31, 1 << 31]];

/// A socket for each family that the kernel has.
pub struct Resets([Option<Socket>; 2]);

impl Resets {
    /// Its packets have a mark. A gateway's table keeps those with every bit of its mask from conntrack.
    pub fn open(mark: u32) -> io::Result<Self> {
        let open = |family: Family| {
            let socket = raw_socket(family, libc::IPPROTO_RAW)?;
            socket.set_mark(mark).map(|()| socket)
        };
        Ok(Self([Some(open(Family::V4)?), open(Family::V6).ok()]))
    }

    /// Tells a gateway's table of the packets that the far end of an ended connection sends by the link with a mark.
    pub fn note_left(&self, far: &Flow, mark: u32) {
        // The sequence number begins where UDP has its length.
        self.send(&Flow { protocol: protocol::UDP, ..far.reversed() }, [mark << 16, 0], 0);
    }

    /// Sends a flow's source stray acknowledgements.
    pub fn provoke(&self, flow: &Flow) {
        NUMBERS.into_iter().for_each(|numbers| self.send(flow, numbers, transport::ACK));
    }

    /// Resets a flow's source, if it still expects this sequence number.
    pub fn reset(&self, flow: &Flow, sequence: u32) {
        self.send(flow, [sequence, 0], transport::RST);
    }

    fn send(&self, flow: &Flow, numbers: [u32; 2], flags: u8) {
        let Some(socket) = &self.0[flow.family as usize] else { return };
        let packet = transport::segment(&flow.reversed(), numbers, flags, &[]);
        // If it is lost, the host finds out when it next sends, or its connection goes on.
        let _ = socket.send_to(&packet, &SocketAddr::new(flow.source().ip(), 0).into());
    }
}
