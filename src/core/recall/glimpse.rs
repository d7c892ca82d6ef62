//! What is seen of a packet of a web connection. Nothing is kept of its data but what kind it is.

use crate::wire::transport::{ACK, FIN, FLAGS_AT, RST, SYN};
use crate::wire::{Flow, Fragment, Header, protocol};

const HTTP: u16 = 80;
const HTTPS: u16 = 443;
/// How a record of application data begins, in TLS 1.2 and 1.3.
const TLS_RECORD: [u8; 3] = [23, 3, 3];
/// The longest record that holds only a ping or two window updates of HTTP/2.
const LONGEST_SIGNAL: u32 = 55;
/// A TCP header's options with timestamps alone, and with one selective acknowledgement.
const TIMESTAMPS: usize = 12;
const SACK: [u8; 3] = [1, 1, 5];
const UDP_HEADER: usize = 8;

/// Whether a flow goes to a web server's port, by TCP or as QUIC would.
#[inline]
pub fn is_web(flow: &Flow) -> bool {
    matches!((flow.protocol, flow.ports[1]), (protocol::TCP, HTTP | HTTPS) | (protocol::UDP, HTTPS))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Glimpse {
    /// Of the client's.
    Segment(Segment),
    /// Of the client's, with its IP bytes and the first byte of its data.
    Datagram { bytes: u32, first: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The sequence number that the client expects next.
    pub acknowledged: u32,
    pub window: u16,
    /// Whether it says that something has come out of order.
    pub has_gap: bool,
    pub data: Data,
}

/// What a segment carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    /// Nothing, or a record too short to be a request.
    None,
    /// So many bytes that begin as text, or as a TLS record.
    Request(u32),
    /// Anything else, or the beginning or the end of the connection.
    Other(u32),
}

impl Glimpse {
    /// That of a packet from a web client, of which only the start may be at hand.
    #[inline]
    pub fn of(header: &Header, packet: &[u8]) -> Option<Self> {
        if !is_web(&header.flow) || header.fragment != Fragment::Whole {
            return None;
        }
        let transport = packet.get(header.transport..header.length.min(packet.len()))?;
        if header.flow.protocol == protocol::UDP {
            return Some(Self::Datagram {
                bytes: header.length as u32,
                first: *transport.get(UDP_HEADER)?,
            });
        }
        let (fixed, rest) = transport.split_first_chunk::<20>()?;
        let options = (usize::from(fixed[12] >> 4) * 4).checked_sub(fixed.len())?;
        let length = header.length.checked_sub(header.transport + fixed.len() + options)? as u32;
        let start = rest.iter().skip(options).take(5);
        let data = if fixed[FLAGS_AT] & (SYN | FIN | RST | ACK) != ACK {
            Data::Other(length)
        } else if start.clone().zip(&TLS_RECORD).all(|(own, usual)| own == usual) {
            if length > LONGEST_SIGNAL { Data::Request(length) } else { Data::None }
        } else if start.clone().all(|byte| matches!(byte, b' '..=b'~')) {
            Data::Request(length)
        } else {
            Data::Other(length)
        };
        Some(Self::Segment(Segment {
            acknowledged: u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]]),
            window: u16::from_be_bytes([fixed[14], fixed[15]]),
            has_gap: options > TIMESTAMPS || (options > 0 && rest.starts_with(&SACK)),
            data,
        }))
    }
}
