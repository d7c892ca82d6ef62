//! The far end: it drains TCP and answers UDP.
//!
//! It has sockets for each link, so that replies go back by the link that their flow came by, as
//! they would behind each provider's NAT.

use std::io::{self, Read};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use sapor_core::wire::Family;
use sapor_linux::io::sys;
use socket2::{Domain, Socket, Type};

use super::{LINKS, Lab, Task, server_address};

/// The port of both protocols.
pub const PORT: u16 = sapor_plan::workload::SERVER.port();
const LOOK_UP_EVERY: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

/// The start of every datagram's payload.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    /// Its number within its flow.
    pub sequence: u32,
    /// The payload of the reply that it asks for.
    pub reply: u16,
    /// In a reply, the link that it went by.
    pub link: u16,
}

impl Message {
    /// The least payload that holds one.
    pub const LENGTH: usize = 8;

    pub(super) fn write(self, payload: &mut [u8]) {
        let word =
            u64::from(self.sequence) << 32 | u64::from(self.reply) << 16 | u64::from(self.link);
        payload[..Self::LENGTH].copy_from_slice(&word.to_be_bytes());
    }

    pub(super) fn read(payload: &[u8]) -> Option<Self> {
        let word = u64::from_be_bytes(*payload.first_chunk()?);
        Some(Self { sequence: (word >> 32) as u32, reply: (word >> 16) as u16, link: word as u16 })
    }
}

/// Starts the server. When stopped, it gives the bytes of TCP payload that it read.
pub fn start(lab: &Lab) -> Result<Task<u64>> {
    let (listeners, datagrams) = lab.server.namespace.run(|| {
        let mut listeners = Vec::new();
        let mut datagrams = Vec::new();
        for (link, name) in (0..).zip(LINKS) {
            for family in Family::BOTH {
                let listener =
                    bind(family, Type::STREAM, name).context("cannot start the lab's server")?;
                listener.listen(1024)?;
                listeners.push(TcpListener::from(listener));
                datagrams.push((link, UdpSocket::from(bind(family, Type::DGRAM, name)?)));
            }
        }
        Ok((listeners, datagrams))
    })?;
    Ok(lab.server.namespace.spawn(move |stopped| serve(&listeners, &datagrams, stopped)))
}

pub(super) fn bind(family: Family, kind: Type, device: &str) -> io::Result<Socket> {
    let address = SocketAddr::new(server_address(family), PORT);
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    socket.bind_device(Some(device.as_bytes()))?;
    if kind == Type::DGRAM {
        sys::enlarge_buffers(&socket, 4 << 20)?;
    }
    socket.bind(&address.into()).map(|()| socket)
}

fn serve(
    listeners: &[TcpListener],
    datagrams: &[(u16, UdpSocket)],
    stopped: &dyn Fn() -> bool,
) -> Result<u64> {
    let mut streams = Vec::<TcpStream>::new();
    let mut buffer = vec![0; 1 << 16];
    let mut total = 0;
    while !stopped() {
        let all = streams
            .iter()
            .map(AsFd::as_fd)
            .chain(datagrams.iter().map(|(_, socket)| socket.as_fd()));
        let all = all.chain(listeners.iter().map(AsFd::as_fd));
        let mut watched: Vec<PollFd<'_>> =
            all.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        rustix::io::retry_on_intr(|| poll(&mut watched, Some(&LOOK_UP_EVERY)))?;
        let ready: Vec<bool> = watched.iter().map(|fd| !fd.revents().is_empty()).collect();
        let mut ready = ready.into_iter();
        let mut is_ready = || ready.next() == Some(true);

        // A stream that is ready does not block: it has bytes, or has ended.
        streams.retain_mut(|stream| {
            !is_ready()
                || stream
                    .read(&mut buffer)
                    .inspect(|&read| total += read as u64)
                    .is_ok_and(|read| read > 0)
        });
        for (link, socket) in datagrams.iter().filter(|_| is_ready()) {
            while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                if let Some(message) =
                    Message::read(&buffer[..length]).filter(|message| message.reply > 0)
                {
                    Message { link: *link, ..message }.write(&mut buffer);
                    // A reply that cannot be sent shows as one that the client did not see.
                    let _ = socket.send_to(&buffer[..message.reply.into()], from);
                }
            }
        }
        for listener in listeners.iter().filter(|_| is_ready()) {
            streams.extend(listener.accept().map(|(stream, _)| stream));
        }
    }
    Ok(total)
}
