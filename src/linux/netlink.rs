//! Netlink, for every family: requests, their answers, and the kernel's announcements.
//!
//! A message has a kind, and a body: its family's own header, and then attributes. Only what is asked for is
//! decoded, so a large table is read quickly, and nothing that a newer kernel adds can hide a message.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLA_F_NESTED, NLA_TYPE_MASK, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE,
    NLMSG_ERROR, NetlinkBuffer,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use sapor_core::wire::Family;

/// Room for any datagram. The longest is that of an interface with 64 KiB of other names.
const DATAGRAM: usize = 96 << 10;
/// The length of `struct nlmsghdr`.
const HEADER: usize = 16;
/// A table that keeps changing under a dump is taken as it comes after this many tries.
const DUMP_TRIES: usize = 5;

/// An encoded attribute.
pub type Attribute = Vec<u8>;

pub fn attribute(kind: u16, value: &[u8]) -> Attribute {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A number in netfilter's byte order.
pub fn be32(kind: u16, value: i32) -> Attribute {
    attribute(kind, &value.to_be_bytes())
}

/// A number in the byte order of every other family.
pub fn ne32(kind: u16, value: u32) -> Attribute {
    attribute(kind, &value.to_ne_bytes())
}

pub fn text(kind: u16, value: &str) -> Attribute {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

pub fn address(kind: u16, value: IpAddr) -> Attribute {
    match value {
        IpAddr::V4(value) => attribute(kind, &value.octets()),
        IpAddr::V6(value) => attribute(kind, &value.octets()),
    }
}

pub fn nest(kind: u16, inner: &[Attribute]) -> Attribute {
    attribute(kind | NLA_F_NESTED, &inner.concat())
}

/// A family's `AF_*` number, with which most headers start.
pub fn family_code(family: Family) -> u8 {
    [libc::AF_INET, libc::AF_INET6][family as usize] as u8
}

pub(crate) fn family_of(code: u8) -> Option<Family> {
    Family::BOTH.into_iter().find(|&family| family_code(family) == code)
}

/// A message to the kernel.
pub struct Request {
    kind: u16,
    flags: u16,
    body: Vec<u8>,
}

impl Request {
    pub fn new(kind: u16, header: &[u8]) -> Self {
        let mut body = Vec::with_capacity(64);
        body.extend_from_slice(header);
        Self { kind, flags: NLM_F_REQUEST, body }
    }

    pub fn with(mut self, attributes: impl IntoIterator<Item = Attribute>) -> Self {
        attributes.into_iter().for_each(|attribute| self.body.extend(attribute));
        self
    }

    /// Adds some of the `NLM_F_*`.
    pub fn flags(self, flags: u16) -> Self {
        Self { flags: self.flags | flags, ..self }
    }
}

/// A message from the kernel.
pub(crate) struct Message<'a> {
    pub kind: u16,
    flags: u16,
    /// The port of the socket whose request has caused it.
    pub port: u32,
    pub body: Value<'a>,
}

/// A message's body, or an attribute's value. That of a missing attribute is empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct Value<'a>(pub &'a [u8]);

impl<'a> Value<'a> {
    /// The kind and the value of each attribute in it. Reading conntrack spends most of its time here.
    #[inline]
    pub fn each(mut self) -> impl Iterator<Item = (u16, Self)> {
        std::iter::from_fn(move || {
            let [length, kind]: [u16; 2] = bytemuck::cast(self.bytes::<4>()?);
            let value = self.0.get(4..length.into())?;
            self = self.skip(usize::from(length).next_multiple_of(4));
            Some((kind & NLA_TYPE_MASK, Self(value)))
        })
    }

    /// The attributes of these kinds, in one pass.
    #[inline]
    pub fn get<const N: usize>(self, kinds: [u16; N]) -> [Self; N] {
        let mut values = [Self::default(); N];
        for (own, value) in self.each() {
            if let Some(at) = kinds.iter().position(|&kind| kind == own) {
                values[at] = value;
            }
        }
        values
    }

    #[inline]
    pub fn find(self, kind: u16) -> Self {
        self.each().find(|&(own, _)| own == kind).map_or(Self::default(), |(_, value)| value)
    }

    /// What follows its first bytes, such as a header.
    #[inline]
    pub fn skip(self, length: usize) -> Self {
        Self(self.0.get(length..).unwrap_or_default())
    }

    /// Its first bytes.
    #[inline]
    pub fn bytes<const N: usize>(self) -> Option<[u8; N]> {
        self.0.first_chunk().copied()
    }

    pub fn be32(self) -> Option<u32> {
        self.bytes().map(u32::from_be_bytes)
    }

    pub fn be64(self) -> Option<u64> {
        self.bytes().map(u64::from_be_bytes)
    }

    pub fn ne32(self) -> Option<u32> {
        self.bytes().map(u32::from_ne_bytes)
    }

    pub fn text(self) -> Option<String> {
        Some(String::from_utf8_lossy(self.0.strip_suffix(&[0])?).into_owned())
    }

    pub fn address(self, family: Family) -> Option<IpAddr> {
        match family {
            Family::V4 => self.bytes::<4>().map(IpAddr::from),
            Family::V6 => self.bytes::<16>().map(IpAddr::from),
        }
    }
}

pub(crate) trait Ignoring {
    /// Takes these errors, such as `ENOENT`, for an empty answer.
    fn ignoring(self, codes: &[i32]) -> Self;
}

impl<T: Default> Ignoring for io::Result<T> {
    fn ignoring(self, codes: &[i32]) -> Self {
        self.or_else(|error| match error.raw_os_error() {
            Some(code) if codes.contains(&code) => Ok(T::default()),
            _ => Err(error),
        })
    }
}

/// A socket in the network namespace of the thread that opened it. The kernel answers within the call, so requests
/// just block.
pub struct Netlink {
    pub(crate) socket: Socket,
    /// The kernel's number for it, which no other socket of the namespace has.
    pub(crate) port: u32,
}

impl Netlink {
    /// One for interfaces, addresses, neighbours, routes and rules.
    pub fn open() -> io::Result<Self> {
        Self::of(NETLINK_ROUTE)
    }

    pub(crate) fn of(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        // Makes the kernel honour a dump's filter, and not send a whole BGP table.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { port: socket.bind_auto()?.port_number(), socket })
    }

    /// Makes a change, and waits for the outcome.
    pub fn change(&self, request: Request) -> io::Result<()> {
        self.exchange(&[request.flags(NLM_F_ACK)], |_| {}).map(drop)
    }

    /// Reads one entry.
    pub(crate) fn get<T>(
        &self,
        request: Request,
        read: impl Fn(Value<'_>) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut answer = None;
        self.exchange(&[request.flags(NLM_F_ACK)], |body| answer = read(body)).map(|_| answer)
    }

    /// Reads a whole table once, and may miss entries if it changes meanwhile.
    pub(crate) fn scan(&self, request: Request, each: impl FnMut(Value<'_>)) -> io::Result<()> {
        self.exchange(&[request.flags(NLM_F_DUMP)], each).map(drop)
    }

    /// Reads a whole table into something of the caller's, and afresh if it changed meanwhile.
    pub(crate) fn fold<T: Default>(
        &self,
        request: Request,
        add: impl Fn(&mut T, Value<'_>),
    ) -> io::Result<T> {
        let request = [request.flags(NLM_F_DUMP)];
        consistent(|all| self.exchange(&request, |body| add(all, body)))
    }

    /// The same, into a list.
    pub(crate) fn dump<T>(
        &self,
        request: Request,
        read: impl Fn(Value<'_>) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        self.fold(request, |all: &mut Vec<T>, body| all.extend(read(body)))
    }

    /// Sends requests, of which one asks for an outcome, and shows `each` the answers until that comes. Says whether
    /// a table changed while it was read.
    pub(crate) fn exchange(
        &self,
        requests: &[Request],
        mut each: impl FnMut(Value<'_>),
    ) -> io::Result<bool> {
        self.send(requests)?;
        let mut is_interrupted = false;
        let mut datagram = Vec::new();
        loop {
            for Message { kind, flags, body, .. } in self.receive(&mut datagram)? {
                is_interrupted |= flags & NLM_F_DUMP_INTR != 0;
                match (kind, body.bytes().map(i32::from_ne_bytes)) {
                    (NLMSG_DONE | NLMSG_ERROR, Some(code @ ..0)) => {
                        return Err(io::Error::from_raw_os_error(-code));
                    }
                    (NLMSG_DONE | NLMSG_ERROR, _) => return Ok(is_interrupted),
                    _ => each(body),
                }
            }
        }
    }

    /// Sends requests in one datagram.
    pub(crate) fn send(&self, requests: &[Request]) -> io::Result<()> {
        let length = |request: &Request| HEADER + request.body.len();
        let mut datagram = Vec::with_capacity(requests.iter().map(length).sum());
        for request in requests {
            datagram.extend((length(request) as u32).to_ne_bytes());
            datagram.extend([request.kind, request.flags].map(u16::to_ne_bytes).as_flattened());
            // The sequence number and the port.
            datagram.extend([0; 8]);
            datagram.extend(&request.body);
        }
        self.socket.send(&datagram, 0).map(drop)
    }

    /// Takes one datagram into a buffer, and gives its messages.
    pub(crate) fn receive<'a>(
        &self,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<impl Iterator<Item = Message<'a>> + use<'a>> {
        buffer.clear();
        buffer.reserve(DATAGRAM);
        while let Err(error) = self.socket.recv(buffer, 0) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        let mut rest = Value(buffer);
        Ok(std::iter::from_fn(move || {
            let header = NetlinkBuffer::new_checked(rest.0).ok()?;
            let length = header.length() as usize;
            let body = Value(rest.0.get(HEADER..length)?);
            rest = rest.skip(length.next_multiple_of(4));
            let (kind, flags, port) = (header.message_type(), header.flags(), header.port_number());
            Some(Message { kind, flags, port, body })
        }))
    }
}

/// Repeats a dump, each time into a new `T`, until `read` says that its table did not change meanwhile.
fn consistent<T: Default>(mut read: impl FnMut(&mut T) -> io::Result<bool>) -> io::Result<T> {
    let mut tries = 1..DUMP_TRIES;
    loop {
        let mut all = T::default();
        if !read(&mut all)? || tries.next().is_none() {
            return Ok(all);
        }
    }
}

#[test]
fn a_dump_is_read_afresh_while_its_table_changes_and_not_for_ever() {
    for (changes, last) in [(0, 1), (2, 3), (usize::MAX, DUMP_TRIES)] {
        let mut tries = 0;
        let read = consistent(|all: &mut Vec<usize>| {
            tries += 1;
            all.push(tries);
            Ok(tries <= changes)
        });
        assert_eq!(read.unwrap(), [last]);
    }
}
