//! Sends a batch with one `sendmmsg` a port. (A send ring measured slower.)
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use sapor_core::wire::offload;
use socket2::Socket;

use crate::io::{Content, Outbox, Port, Totals, sys};

#[derive(Default)]
pub(super) struct Sender {
    /// One for each port that is open.
    sockets: Vec<Option<Socket>>,
    /// Scratch space, empty between calls.
    queues: Vec<Vec<libc::iovec>>,
    messages: Vec<libc::mmsghdr>,
}

// SAFETY: it holds pointers only during `send`.
unsafe impl Send for Sender {}

impl Sender {
    pub fn swap(&mut self, port: Port, socket: Option<Socket>) -> Option<Socket> {
        self.queues.resize_with(self.queues.len().max(port + 1), Vec::new);
        crate::io::swap(&mut self.sockets, port, socket)
    }

    /// Empties the outbox, in order within each port. It never blocks. Each frame that has `arrived` starts with its
    /// offload header.
    #[inline]
    pub fn send(&mut self, outbox: &mut Outbox, arrived: &[&mut [u8]], totals: &mut Totals) {
        for (port, content) in &outbox.frames {
            let frame = match content {
                Content::Arrived { index, length } => &arrived[*index][..offload::LENGTH + length],
                Content::Built(range) => &outbox.built[range.clone()],
            };
            let iov_base = frame.as_ptr().cast_mut().cast();
            self.queues[*port].push(libc::iovec { iov_base, iov_len: frame.len() });
        }
        for (socket, queue) in self.sockets.iter().zip(&mut self.queues) {
            let Some(socket) = socket else {
                totals.send_failed += queue.drain(..).count() as u64;
                continue;
            };
            self.messages.extend(queue.iter_mut().map(|frame| {
                // SAFETY: all zeros is a message with no address, data or control part.
                let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
                message.msg_hdr.msg_iov = frame;
                message.msg_hdr.msg_iovlen = 1;
                message
            }));
            let mut rest = &mut self.messages[..];
            while !rest.is_empty() {
                let (fd, length, flags) = (socket.as_raw_fd(), rest.len(), libc::MSG_DONTWAIT);
                // SAFETY: each message points into `queue`, and that into frames borrowed for this call.
                let sent =
                    unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), length as _, flags as _) };
                let sent = sys::checked(sent.into()).map_err(|error| error.raw_os_error());
                let (count, total) = match sent {
                    Ok(sent) => (sent, &mut totals.sent),
                    Err(Some(libc::EAGAIN)) => (length, &mut totals.queue_full),
                    Err(Some(libc::ENOBUFS)) => (1, &mut totals.queue_full),
                    Err(_) => (1, &mut totals.send_failed),
                };
                *total += count as u64;
                rest = &mut rest[count..];
            }
            self.messages.clear();
            queue.clear();
        }
        outbox.clear();
    }
}
