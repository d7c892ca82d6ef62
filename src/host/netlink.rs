//! Requests to the kernel over rtnetlink. The kernel answers within the call, so they just block.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

/// A table that keeps changing under a dump is taken as it comes after this many tries.
const DUMP_TRIES: usize = 5;

/// A socket in the network namespace of the thread that opened it.
pub struct Netlink(Socket);

/// The messages in one datagram. One that this build cannot decode, such as a new kind of
/// interface, is skipped, so that it does not hide the others.
pub(super) fn messages(
    mut datagram: &[u8],
) -> impl Iterator<Item = NetlinkMessage<RouteNetlinkMessage>> {
    let raw = std::iter::from_fn(move || {
        let length = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = datagram.get(..length).filter(|message| !message.is_empty())?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    });
    raw.filter_map(|message| {
        NetlinkMessage::deserialize(message)
            .inspect_err(|error| tracing::debug!(%error, "skipped a netlink message"))
            .ok()
    })
}

impl Netlink {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // Makes the kernel honour a dump's filter, and not send a whole BGP table.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self(socket))
    }

    /// Makes a change, with `NLM_F_*` flags, and waits for the outcome.
    pub fn change(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.ask(request, flags | NLM_F_ACK).map(drop)
    }

    /// Reads one entry.
    pub fn get(&self, request: RouteNetlinkMessage) -> io::Result<Option<RouteNetlinkMessage>> {
        Ok(self.ask(request, NLM_F_ACK)?.0.pop())
    }

    /// Reads a whole table.
    pub fn dump(&self, request: &RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        for _ in 1..DUMP_TRIES {
            if let (answers, false) = self.ask(request.clone(), NLM_F_DUMP)? {
                return Ok(answers);
            }
        }
        Ok(self.ask(request.clone(), NLM_F_DUMP)?.0)
    }

    /// The answers, and whether the table changed while they were read.
    fn ask(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<(Vec<RouteNetlinkMessage>, bool)> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;

        let mut answers = Vec::new();
        let mut interrupted = false;
        loop {
            for message in messages(&self.0.recv_from_full()?.0) {
                interrupted |= message.header.flags & NLM_F_DUMP_INTR != 0;
                match message.payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => {
                        return Ok((answers, interrupted));
                    }
                    _ => {}
                }
            }
        }
    }
}
