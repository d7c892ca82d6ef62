//! What is seen of a packet of a web connection. Nothing is kept of its data but what kind it is.

use crate::wire::transport::{ACK, FIN, FLAGS_AT, RST, SYN};
use crate::wire::{Flow, Fragment, Header, protocol};

const HTTP: u16 = 80;
const HTTPS: u16 = 443;
/// How a record of application data begins, in TLS 1.2 and 1.3.
const TLS_RECORD: [u8; 3] = [23, 3, 3];
/// The bytes of one and of two window updates of HTTP/2, and of a ping, than which no request is shorter.
const WINDOW_UPDATES: [u32; 2] = [13, 26];
const PING: u32 = 17;
/// What encryption adds to them: with ChaCha20 in TLS 1.2, in TLS 1.3, and with AES-GCM in TLS 1.2.
const SEALS: [u32; 3] = [16, 17, 24];
/// How a TCP header's timestamps and its selective acknowledgements begin. They come in this order.
const TIMESTAMPS: [u8; 3] = [1, 1, 8];
const TIMESTAMPS_BYTES: usize = 12;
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    /// The sequence number that the client expects next.
    pub acknowledged: u32,
    pub window: u16,
    /// Whether it says that something has come out of order.
    pub has_gap: bool,
    pub data: Data,
}

/// What a segment carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    /// Nothing, or a record with the length of a signal of HTTP/2.
    #[default]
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
            let first = *transport.get(UDP_HEADER)?;
            return Some(Self::Datagram { bytes: header.length as u32, first });
        }
        let (fixed, rest) = transport.split_first_chunk::<20>()?;
        let options = (usize::from(fixed[12] >> 4) * 4).checked_sub(fixed.len())?;
        let length = header.length.checked_sub(header.transport + fixed.len() + options)? as u32;
        let (options, start) = rest.split_at(options.min(rest.len()));
        let acknowledged = u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]]);
        let data = if fixed[FLAGS_AT] & (SYN | FIN | RST | ACK) != ACK {
            Data::Other(length)
        } else if start.iter().zip(&TLS_RECORD).all(|(own, usual)| own == usual) {
            if is_signal(start, length) { Data::None } else { Data::Request(length) }
        } else if start.iter().take(5).all(|byte| matches!(byte, b' '..=b'~')) {
            Data::Request(length)
        } else {
            Data::Other(length)
        };
        let window = u16::from_be_bytes([fixed[14], fixed[15]]);
        let has_gap = has_gap(options, acknowledged);
        Some(Self::Segment(Segment { acknowledged, window, has_gap, data }))
    }
}

/// A request whose headers are all in HTTP/2's table can be shorter than two window updates, so their lengths are
/// matched exactly.
fn is_signal(start: &[u8], length: u32) -> bool {
    let sealed = match *start {
        [_, _, _, high, low, ..] => u16::from_be_bytes([high, low]).into(),
        // A capture may lack the record's header.
        _ => length.saturating_sub(5),
    };
    sealed <= PING + SEALS[1] || SEALS.iter().any(|seal| WINDOW_UPDATES.contains(&(sealed - seal)))
}

/// A last block that ends within what is acknowledged only reports a duplicate (RFC 2883), such as a server's probe
/// for the loss of its response's end.
fn has_gap(options: &[u8], acknowledged: u32) -> bool {
    let skipped = if options.starts_with(&TIMESTAMPS) { TIMESTAMPS_BYTES } else { 0 };
    let blocks = options.get(skipped..).and_then(|rest| rest.strip_prefix(&SACK));
    let end = blocks.and_then(<[u8]>::last_chunk).map(|&end| u32::from_be_bytes(end));
    end.is_some_and(|end| end.wrapping_sub(acknowledged) as i32 > 0)
}
