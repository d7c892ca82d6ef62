//! Interrupt coalescing for veth, which has none of its own.
//!
//! Each frame sent into a veth that has an XDP program starts a whole round of its receive softirq, which
//! is a fifth of the frame's cost. So while a worker is behind on a queue, the kernel is told to poll that
//! queue by a timer instead. The wait that this adds is shorter than the one that frames have already.
//!
//! It is a setting of the queue's NAPI instance, made over the `netdev` family of generic netlink (Linux
//! 6.13). Only instances that came with the XDP program are touched, so it goes with the process.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::{Socket, protocols::NETLINK_GENERIC};

/// A veth's ring holds 256 frames, which no sender fills in this time.
const POLL_EVERY_NANOS: u32 = 100_000;
/// A worker is behind after this many full batches in a row.
const BEHIND_AFTER: u32 = 16;

// From `linux/netdev.h`.
const NAPI_GET: u8 = 11;
const NAPI_SET: u8 = 14;
const INTERFACE: u16 = 1;
const ID: u16 = 2;
const DEFER_HARD_IRQS: u16 = 5;
const GRO_FLUSH_TIMEOUT: u16 = 6;

/// The NAPI instances of one interface, in the network namespace of the thread that made this.
pub struct Pollers {
    socket: Socket,
    family: u16,
    interface: u32,
}

impl Pollers {
    /// Opens a socket to ask for them.
    pub fn of(interface: u32) -> io::Result<Self> {
        let socket = Socket::new(NETLINK_GENERIC)?;
        let control = Self { socket, family: libc::GENL_ID_CTRL as u16, interface };
        let name = [(libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0\0"[..])];
        let found = control.ask(
            libc::CTRL_CMD_GETFAMILY as u8,
            NLM_F_ACK,
            &name,
            libc::CTRL_ATTR_FAMILY_ID as u16,
        )?;
        let family =
            found.first().and_then(|value| value.first_chunk()).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { family: u16::from_ne_bytes(*family), ..control })
    }

    /// Their numbers, by queue. They are made anew whenever the interface comes up.
    pub fn numbers(&self) -> io::Result<Vec<u32>> {
        let mut numbers = self.each(ID)?;
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Whether any is polled by a timer.
    #[cfg(feature = "internals")]
    pub fn any_coalesces(&self) -> io::Result<bool> {
        Ok(self.each(DEFER_HARD_IRQS)?.iter().any(|&polls| polls > 0))
    }

    fn each(&self, wanted: u16) -> io::Result<Vec<u32>> {
        let found =
            self.ask(NAPI_GET, NLM_F_DUMP, &[(INTERFACE, &self.interface.to_ne_bytes())], wanted)?;
        Ok(found
            .iter()
            .filter_map(|value| value.first_chunk().copied())
            .map(u32::from_ne_bytes)
            .collect())
    }

    /// Has a queue polled by a timer for as long as each poll finds a frame, or at every frame again.
    pub fn coalesce(&self, queue: usize, on: bool) -> io::Result<()> {
        let number = *self.numbers()?.get(queue).ok_or(io::ErrorKind::NotFound)?;
        let [number, polls, nanos] =
            [number, on.into(), u32::from(on) * POLL_EVERY_NANOS].map(u32::to_ne_bytes);
        let settings = [(ID, &number[..]), (DEFER_HARD_IRQS, &polls), (GRO_FLUSH_TIMEOUT, &nanos)];
        self.ask(NAPI_SET, NLM_F_ACK, &settings, ID).map(drop)
    }

    /// Sends a request whose attributes need no padding, and gives the `wanted` one of each answer.
    fn ask(
        &self,
        command: u8,
        flags: u16,
        attributes: &[(u16, &[u8])],
        wanted: u16,
    ) -> io::Result<Vec<Vec<u8>>> {
        let mut request = [&[0; 16][..], &[command, 1, 0, 0]].concat();
        for (kind, value) in attributes {
            request.extend(
                [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), *value].concat(),
            );
        }
        let length = request.len() as u32;
        let mut header = NetlinkBuffer::new(&mut request);
        header.set_length(length);
        header.set_message_type(self.family);
        header.set_flags(NLM_F_REQUEST | flags);
        self.socket.send(&request, 0)?;

        let mut found = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Ok(message) = NetlinkBuffer::new_checked(rest) {
                let (code, attributes) =
                    message.payload().split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return match i32::from_ne_bytes(*code) {
                        0 => Ok(found),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                let mut attributes = NlasIterator::new(attributes).map_while(Result::ok);
                found.extend(
                    attributes.find(|one| one.kind() == wanted).map(|one| one.value().to_vec()),
                );
                rest = &rest[message.length() as usize..];
            }
        }
    }
}

/// Turns one queue's coalescing on and off.
pub(super) struct Governor {
    pollers: Pollers,
    queue: usize,
    /// The full batches in a row.
    streak: u32,
    /// Whether the worker has been behind since the last review.
    was_behind: bool,
    is_on: bool,
}

impl Governor {
    pub fn new(interface: u32, queue: usize) -> io::Result<Self> {
        Ok(Self {
            pollers: Pollers::of(interface)?,
            queue,
            streak: 0,
            was_behind: false,
            is_on: false,
        })
    }

    /// Takes note of a look at the queue.
    #[inline]
    pub fn took(&mut self, a_full_batch: bool) {
        self.streak = if a_full_batch { self.streak.saturating_add(1) } else { 0 };
        if self.streak >= BEHIND_AFTER {
            self.was_behind = true;
            self.switch(true);
        }
    }

    /// Ends the coalescing if the worker has kept up since the last call.
    pub fn review(&mut self) {
        if !std::mem::take(&mut self.was_behind) {
            self.switch(false);
        }
    }

    #[inline]
    fn switch(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_on, on) != on
            && let Err(error) = self.pollers.coalesce(self.queue, on)
        {
            // An older kernel, or the interface is down. That costs only speed.
            tracing::debug!(%error, "cannot change a queue's coalescing");
        }
    }
}
