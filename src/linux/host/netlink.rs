//! Requests to the kernel over rtnetlink. The kernel answers within the call, so they just block.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

use crate::netlink::{bytes, consistent};

/// A socket in the network namespace of the thread that opened it.
pub struct Netlink {
    socket: Socket,
    /// The kernel's number for it, which announcements of the changes that it makes bear.
    pub(super) port: u32,
}

/// The messages in one datagram.
pub(super) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let length = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = datagram.get(..length).filter(|message| !message.is_empty())?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(NetlinkBuffer::new(message))
    })
}

/// One that this build cannot decode, such as a new kind of interface, is skipped, so that it does not hide others.
pub(super) fn decode(message: NetlinkBuffer<&[u8]>) -> Option<RouteNetlinkMessage> {
    let decoded = NetlinkMessage::deserialize(message.into_inner())
        .inspect_err(|error| tracing::debug!(%error, "skipped a netlink message"));
    if let NetlinkPayload::InnerMessage(inner) = decoded.ok()?.payload { Some(inner) } else { None }
}

impl Netlink {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        // Makes the kernel honour a dump's filter, and not send a whole BGP table.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, port })
    }

    /// Makes a change, with `NLM_F_*` flags, and waits for the outcome.
    pub fn change(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.ask(request, flags | NLM_F_ACK, |_| {}).map(drop)
    }

    /// Reads one entry.
    pub fn get(&self, request: RouteNetlinkMessage) -> io::Result<Option<RouteNetlinkMessage>> {
        let mut answer = None;
        self.ask(request, NLM_F_ACK, |message| answer = decode(message)).map(|_| answer)
    }

    /// Reads a whole table.
    pub fn dump(&self, request: &RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.fold(request, |all: &mut Vec<_>, message| all.extend(decode(message)))
    }

    /// Reads a whole table into something of the caller's, message by message.
    pub(super) fn fold<T: Default>(
        &self,
        request: &RouteNetlinkMessage,
        add: impl Fn(&mut T, NetlinkBuffer<&[u8]>),
    ) -> io::Result<T> {
        consistent(|all| self.ask(request.clone(), NLM_F_DUMP, |message| add(all, message)))
    }

    /// Shows `each` the answers, and says whether the table changed while they were read.
    fn ask(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
        mut each: impl FnMut(NetlinkBuffer<&[u8]>),
    ) -> io::Result<bool> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut encoded = vec![0; request.buffer_len()];
        request.serialize(&mut encoded);
        self.socket.send(&encoded, 0)?;

        let mut interrupted = false;
        loop {
            for message in messages(&self.socket.recv_from_full()?.0) {
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                match (
                    message.message_type(),
                    bytes(Some(message.payload())).map(i32::from_ne_bytes),
                ) {
                    (NLMSG_ERROR | NLMSG_DONE, Some(code @ ..0)) => {
                        return Err(io::Error::from_raw_os_error(-code));
                    }
                    (NLMSG_ERROR | NLMSG_DONE, _) => return Ok(interrupted),
                    _ => each(message),
                }
            }
        }
    }
}
