//! The pcap and pcapng containers (draft-ietf-opsawg-pcap and -pcapng), read as a stream.
//!
//! The crates for this each misread some real files: records longer than the snap length, binary
//! time resolutions, or big-endian time offsets. Only packets and their times are wanted here.

use std::io::{self, BufRead, Read};

const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const BYTE_ORDER: u32 = 0x1a2b_3c4d;
/// pcap's magic numbers: nanoseconds in a tick, and the length of a record's header.
const PCAP: [(u32, i128, usize); 3] =
    [(0xa1b2_c3d4, 1000, 16), (0xa1b2_3c4d, 1, 16), (0xa1b2_cd34, 1000, 24)];
/// No real packet is longer, so a record that says it is has been damaged.
const MAX_RECORD: usize = 16 << 20;
const MAX_INTERFACES: usize = 1 << 16;
const SECOND: i128 = 1_000_000_000;

/// One captured frame.
pub(super) struct Record<'a> {
    pub link_type: u16,
    /// Nanoseconds since 1970, if the file says.
    pub time: Option<i128>,
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub original: usize,
}

/// Why reading ended before the end.
pub(super) enum Fault {
    CutOff,
    Damaged(String),
    Unreadable(io::Error),
    /// Whoever was given the records has had enough.
    Stopped(anyhow::Error),
}

fn damaged(why: impl ToString) -> Fault {
    Fault::Damaged(why.to_string())
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutOff,
            io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => damaged(error),
            _ => Self::Unreadable(error),
        }
    }
}

type Each<'a> = dyn FnMut(Record<'_>) -> anyhow::Result<()> + 'a;

#[derive(Clone, Copy)]
struct Order {
    big: bool,
}

impl Order {
    /// The order in which the first four of `bytes` read as `magic`.
    fn of(bytes: &[u8], magic: u32) -> Option<Self> {
        let mut orders = [Self { big: true }, Self { big: false }].into_iter();
        orders.find(|order| order.number(bytes, 0, 4).ok() == Some(magic.into()))
    }

    fn number(self, bytes: &[u8], at: usize, width: usize) -> Result<u64, Fault> {
        let field = bytes.get(at..at + width).ok_or_else(|| damaged("a block is too short"))?;
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        Ok(if self.big { field.iter().fold(0, append) } else { field.iter().rev().fold(0, append) })
    }

    fn length(self, bytes: &[u8], at: usize) -> Result<usize, Fault> {
        self.number(bytes, at, 4).map(|length| length as usize)
    }
}

pub(super) fn is_magic(start: &[u8]) -> bool {
    start.starts_with(&SECTION) || PCAP.iter().any(|&(magic, ..)| Order::of(start, magic).is_some())
}

/// Appends so many bytes of the file to `buffer`.
fn fetch(input: &mut impl Read, buffer: &mut Vec<u8>, length: usize) -> Result<(), Fault> {
    if length > MAX_RECORD {
        return Err(damaged(format!("a record claims {length} bytes, and the limit is 16 MiB")));
    }
    let start = buffer.len();
    buffer.resize(start + length, 0);
    Ok(input.read_exact(&mut buffer[start..])?)
}

/// Gives every frame to `each`.
pub(super) fn read(input: &mut impl BufRead, each: &mut Each<'_>) -> Result<(), Fault> {
    let mut buffer = Vec::new();
    let mut format = None;
    while !input.fill_buf()?.is_empty() {
        buffer.clear();
        fetch(input, &mut buffer, 12)?;
        // A header in mid-file starts a capture that was appended to another. A pcap record cannot
        // look like one, as its second word would be far more than a second.
        let is_section = buffer[..4] == SECTION;
        let pcap = PCAP
            .iter()
            .find_map(|&(magic, tick, header)| Some((Order::of(&buffer, magic)?, tick, header)));
        if let Some(order) = Order::of(&buffer[8..], BYTE_ORDER).filter(|_| is_section) {
            format = Some(Format::Sections { order, interfaces: Vec::new() });
        } else if let Some((order, tick, header)) = pcap {
            fetch(input, &mut buffer, 12)?;
            // The bits above the link type describe a frame check sequence.
            let link_type = order.number(&buffer, 20, 4)? as u16;
            format = Some(Format::Pcap { order, tick, header, link_type });
            continue;
        }
        let format = format.as_mut().ok_or_else(|| damaged("its header is not valid"))?;
        format.next(input, &mut buffer)?.map_or(Ok(()), &mut *each).map_err(Fault::Stopped)?;
    }
    Ok(())
}

enum Format {
    Pcap { order: Order, tick: i128, header: usize, link_type: u16 },
    Sections { order: Order, interfaces: Vec<Interface> },
}

struct Interface {
    link_type: u16,
    snap_length: usize,
    ticks_a_second: i128,
    offset: i128,
}

impl Format {
    /// Reads the rest of a record or a block whose first twelve bytes are in `buffer`.
    fn next<'a>(
        &mut self,
        input: &mut impl Read,
        buffer: &'a mut Vec<u8>,
    ) -> Result<Option<Record<'a>>, Fault> {
        match self {
            &mut Self::Pcap { order, tick, header, link_type } => {
                let captured = order.length(buffer, 8)?;
                fetch(input, buffer, header - 12 + captured)?;
                let time = i128::from(order.number(buffer, 0, 4)?) * SECOND
                    + i128::from(order.number(buffer, 4, 4)?) * tick;
                let original = order.length(buffer, 12)?;
                if original == 0 && time == 0 {
                    return Err(damaged("it goes on with zeros"));
                }
                Ok(Some(Record { link_type, time: Some(time), bytes: &buffer[header..], original }))
            }
            Self::Sections { order, interfaces } => {
                let length = order.length(buffer, 4)?;
                fetch(input, buffer, length.saturating_sub(12))?;
                if length < 12 || order.length(buffer, length - 4)? != length {
                    return Err(damaged("a block's two lengths differ"));
                }
                block(*order, order.number(buffer, 0, 4)?, &buffer[8..length - 4], interfaces)
            }
        }
    }
}

fn block<'a>(
    order: Order,
    kind: u64,
    body: &'a [u8],
    interfaces: &mut Vec<Interface>,
) -> Result<Option<Record<'a>>, Fault> {
    const INTERFACE: u64 = 1;
    const OLD_PACKET: u64 = 2;
    const SIMPLE_PACKET: u64 = 3;
    const PACKET: u64 = 6;
    let number = match kind {
        INTERFACE if interfaces.len() < MAX_INTERFACES => {
            return interface(order, body).map(|one| interfaces.push(one)).map(|()| None);
        }
        OLD_PACKET => order.number(body, 0, 2)?,
        PACKET => order.number(body, 0, 4)?,
        SIMPLE_PACKET => 0,
        _ => return Ok(None),
    };
    let interface = interfaces
        .get(number as usize)
        .ok_or_else(|| damaged(format!("interface {number} is not described")))?;
    let &Interface { link_type, snap_length, ticks_a_second, offset } = interface;
    if kind == SIMPLE_PACKET {
        let original = order.length(body, 0)?;
        let bytes = &body[4..][..original.min(snap_length).min(body.len() - 4)];
        return Ok(Some(Record { link_type, time: None, bytes, original }));
    }
    let ticks = i128::from(order.number(body, 4, 4)? << 32 | order.number(body, 8, 4)?);
    let time = Some(ticks * SECOND / ticks_a_second + offset);
    let (captured, original) = (order.length(body, 12)?, order.length(body, 16)?);
    let bytes =
        body[20..].get(..captured).ok_or_else(|| damaged("a packet is longer than its block"))?;
    Ok(Some(Record { link_type, time, bytes, original }))
}

fn interface(order: Order, body: &[u8]) -> Result<Interface, Fault> {
    const RESOLUTION: u64 = 9;
    const OFFSET: u64 = 14;
    let snap_length =
        Some(order.length(body, 4)?).filter(|&length| length > 0).unwrap_or(usize::MAX);
    let (mut ticks_a_second, mut offset) = (1_000_000, 0);
    let mut at = 8;
    while let (Ok(code @ 1..), Ok(length)) =
        (order.number(body, at, 2), order.number(body, at + 2, 2))
    {
        match (code, length) {
            (RESOLUTION, 1) => {
                let power = order.number(body, at + 4, 1)? as u32;
                let base: i128 = if power < 128 { 10 } else { 2 };
                ticks_a_second = base.saturating_pow(power % 128);
            }
            (OFFSET, 8) => offset = i128::from(order.number(body, at + 4, 8)? as i64) * SECOND,
            _ => {}
        }
        at += 4 + (length as usize).next_multiple_of(4);
    }
    Ok(Interface {
        link_type: order.number(body, 0, 2)? as u16,
        snap_length,
        ticks_a_second,
        offset,
    })
}
