//! Netlink for the families whose messages start with a header of four bytes: netfilter's and the generic
//! ones. The crates that could write them link to C libraries, or lack what is needed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLA_F_NESTED, NLA_TYPE_MASK, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE,
    NLMSG_ERROR, NetlinkBuffer,
};
use netlink_sys::Socket;

/// The most that the kernel puts in one datagram of a dump.
const DATAGRAM: usize = 32 << 10;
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
pub fn number(kind: u16, value: i32) -> Attribute {
    attribute(kind, &value.to_be_bytes())
}

pub fn text(kind: u16, value: &str) -> Attribute {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

pub fn nest(kind: u16, inner: &[Attribute]) -> Attribute {
    attribute(kind | NLA_F_NESTED, &inner.concat())
}

/// Appends a request.
pub fn message(out: &mut Vec<u8>, kind: u16, flags: u16, header: [u8; 4], attributes: &[u8]) {
    out.extend((20 + attributes.len() as u32).to_ne_bytes());
    out.extend([kind, flags | NLM_F_REQUEST].into_iter().flat_map(u16::to_ne_bytes));
    out.extend([0; 8].into_iter().chain(header));
    out.extend_from_slice(attributes);
}

/// Attributes that have been received.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// The value of each of these kinds, if it is there.
    #[inline]
    pub fn get<const N: usize>(self, kinds: [u16; N]) -> [Option<&'a [u8]>; N] {
        let mut values = [None; N];
        for (own, value) in self.each() {
            if let Some(at) = kinds.iter().position(|&kind| kind == own) {
                values[at] = Some(value);
            }
        }
        values
    }

    /// Each one's kind and value. Reading conntrack spends most of its time here.
    #[inline]
    pub fn each(mut self) -> impl Iterator<Item = (u16, &'a [u8])> {
        std::iter::from_fn(move || {
            let [length, kind]: [u16; 2] = bytemuck::cast(*self.0.first_chunk::<4>()?);
            let value = self.0.get(4..length.into())?;
            self.0 = self.0.get(usize::from(length).next_multiple_of(4)..).unwrap_or_default();
            Some((kind & NLA_TYPE_MASK, value))
        })
    }

    /// All that follows a message's header, for the families that have more there than attributes.
    pub fn raw(self) -> &'a [u8] {
        self.0
    }

    /// Those inside the value of another.
    pub fn within(value: Option<&'a [u8]>) -> Self {
        Self(value.unwrap_or_default())
    }
}

/// The first bytes of a value.
pub fn bytes<const N: usize>(value: Option<&[u8]>) -> Option<[u8; N]> {
    value?.first_chunk().copied()
}

/// Repeats a dump, each time into a new `T`, until `read` says that its table did not change meanwhile.
pub fn consistent<T: Default>(mut read: impl FnMut(&mut T) -> io::Result<bool>) -> io::Result<T> {
    let mut tries = 1..DUMP_TRIES;
    loop {
        let mut all = T::default();
        if !read(&mut all)? || tries.next().is_none() {
            return Ok(all);
        }
    }
}

/// A socket in the network namespace of the thread that opened it.
pub struct Channel {
    pub socket: Socket,
    /// The kernel's number for it, which no other socket of the namespace has.
    pub port: u32,
}

impl Channel {
    pub fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        Ok(Self { port: socket.bind_auto()?.port_number(), socket })
    }

    /// Sends a request and waits for its outcome. With `NLM_F_DUMP`, it asks for a whole table, and may miss
    /// entries if that changes meanwhile.
    pub fn ask(
        &self,
        kind: u16,
        flags: u16,
        header: [u8; 4],
        attributes: &[Attribute],
        each: impl FnMut(Attributes<'_>),
    ) -> io::Result<()> {
        let mut request = Vec::new();
        message(&mut request, kind, flags | NLM_F_ACK, header, &attributes.concat());
        self.exchange(&request, each)
    }

    /// Reads a whole table into something of the caller's, and again if it changed meanwhile. `add` is given each
    /// message's header and attributes.
    pub fn dump<T: Default>(
        &self,
        kind: u16,
        header: [u8; 4],
        attributes: &[Attribute],
        add: impl Fn(&mut T, [u8; 4], Attributes<'_>),
    ) -> io::Result<T> {
        let mut request = Vec::new();
        message(&mut request, kind, NLM_F_DUMP, header, &attributes.concat());
        consistent(|all| self.converse(&request, |header, found| add(all, header, found)))
    }

    /// Sends requests, of which one asks for an outcome, and waits for that.
    pub fn exchange(
        &self,
        requests: &[u8],
        mut each: impl FnMut(Attributes<'_>),
    ) -> io::Result<()> {
        self.converse(requests, |_, attributes| each(attributes)).map(drop)
    }

    /// Says whether a table changed while it was read.
    fn converse(
        &self,
        requests: &[u8],
        mut each: impl FnMut([u8; 4], Attributes<'_>),
    ) -> io::Result<bool> {
        self.socket.send(requests, 0)?;
        let mut is_interrupted = false;
        let mut datagram = Vec::with_capacity(DATAGRAM);
        loop {
            datagram.clear();
            match self.socket.recv(&mut datagram, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                outcome => outcome?,
            };
            for (flags, (kind, header, attributes)) in with_flags(&datagram) {
                is_interrupted |= flags & NLM_F_DUMP_INTR != 0;
                match (kind, i32::from_ne_bytes(header)) {
                    (NLMSG_DONE | NLMSG_ERROR, 0) => return Ok(is_interrupted),
                    (NLMSG_DONE | NLMSG_ERROR, code) => {
                        return Err(io::Error::from_raw_os_error(-code));
                    }
                    _ => each(header, attributes),
                }
            }
        }
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A message's kind, its header and its attributes.
type Message<'a> = (u16, [u8; 4], Attributes<'a>);

/// The messages of a datagram.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    with_flags(datagram).map(|(_, message)| message)
}

fn with_flags(mut datagram: &[u8]) -> impl Iterator<Item = (u16, Message<'_>)> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = message.length() as usize;
        let (header, attributes) = datagram.get(16..length)?.split_first_chunk()?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((message.flags(), (message.message_type(), *header, Attributes(attributes))))
    })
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
