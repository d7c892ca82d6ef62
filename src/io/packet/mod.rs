//! The `packet` back end: `AF_PACKET`, with a receive ring and `sendmmsg`.
//!
//! Every frame travels with its offload header, so a super-packet crosses in one piece and an
//! unfinished checksum stays unfinished. Each worker has a socket on each port, which also means
//! that one link's full queue holds up no other.

mod fanout;
mod ring;
mod send;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use socket2::{Domain, SockFilter, Socket, Type};

use super::{BATCH, BackEnd, Content, Counters, Decide, Frame, Outbox, Totals, sys};
use crate::wire::offload::{self, Offload};
use ring::{Ring, Spill};
use send::Sender;

/// Holds some 60 super-packets on their way in, and whatever a shaping qdisc delays on the way out.
const SOCKET_BUFFER: u32 = 4 << 20;

/// One worker's sockets.
struct Packet {
    sockets: Vec<Socket>,
    rings: Vec<Ring>,
    spill: Spill,
    sender: Sender,
    counters: Arc<Counters>,
}

/// Opens the back end on the interfaces with these numbers, and gives each worker's part.
pub fn open(
    interfaces: &[u32],
    workers: usize,
    counters: &Arc<Counters>,
) -> io::Result<Vec<Box<dyn BackEnd>>> {
    let mut parts: Vec<Packet> = (0..workers)
        .map(|_| Packet {
            sockets: Vec::new(),
            rings: Vec::new(),
            spill: Spill::new(),
            sender: Sender::new(interfaces.len()),
            counters: counters.clone(),
        })
        .collect();
    for &interface in interfaces {
        let mut group = None;
        for part in &mut parts {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            // Until the whole group has formed, two sockets could get the same frame.
            socket.attach_filter(&[SockFilter::new(
                (libc::BPF_RET | libc::BPF_K) as u16,
                0,
                0,
                0,
            )])?;
            sys::enlarge_buffers(&socket, SOCKET_BUFFER)?;
            sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
            sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
            part.rings.push(Ring::attach(&socket)?);
            bind(&socket, interface, libc::ETH_P_ALL)?;
            if workers > 1 {
                group = Some(fanout::join(&socket, group)?);
            }
            part.sockets.push(socket);
        }
    }
    parts.iter().flat_map(|part| &part.sockets).try_for_each(Socket::detach_filter)?;
    Ok(parts.into_iter().map(|part| Box::new(part) as _).collect())
}

/// Binds a packet socket to an interface, to receive one protocol, or all, or with 0 none.
pub fn bind(socket: &Socket, interface: u32, protocol: i32) -> io::Result<()> {
    socket.bind(&sys::address(libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (protocol as u16).to_be(),
        sll_ifindex: interface as i32,
        ..sys::zeroed()
    }))
}

impl BackEnd for Packet {
    fn exchange(&mut self, outbox: &mut Outbox, decide: &mut Decide<'_>) -> bool {
        let mut any = false;
        for (port, ring) in self.rings.iter_mut().enumerate() {
            let mut totals = Totals::default();
            any |= ring.with_batch(&self.sockets[port], &mut self.spill, |arrived, lost| {
                totals.overrun = lost;
                let mut frames: ArrayVec<Frame<'_>, BATCH> =
                    arrived.iter_mut().filter_map(|raw| frame(raw)).collect();
                decide(port, &mut frames, outbox);
                drop(frames);
                let frames = outbox.frames.iter().map(|(port, content)| match content {
                    Content::Arrived { index, length } => {
                        (*port, &arrived[*index][..offload::LENGTH + length])
                    }
                    Content::Built(range) => (*port, &outbox.built[range.clone()]),
                });
                self.sender.send(&self.sockets, frames, &mut totals);
                outbox.clear();
                self.counters.add(totals);
            });
        }
        any
    }

    fn send(&mut self, outbox: &mut Outbox) {
        let mut totals = Totals::default();
        let frames = outbox.frames.iter().filter_map(|(port, content)| match content {
            Content::Built(range) => Some((*port, &outbox.built[range.clone()])),
            Content::Arrived { .. } => None,
        });
        self.sender.send(&self.sockets, frames, &mut totals);
        outbox.clear();
        self.counters.add(totals);
    }

    fn tend(&mut self) -> io::Result<()> {
        for (ring, socket) in self.rings.iter_mut().zip(&self.sockets) {
            self.counters.add(Totals { overrun: ring.tend(socket)?, ..Totals::default() });
        }
        Ok(())
    }

    fn wait(&mut self, bell: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool> {
        sys::wait(self.sockets.iter(), bell, timeout)
    }
}

/// Splits what the ring gives, which always starts with an offload header.
#[inline]
fn frame(raw: &mut [u8]) -> Option<Frame<'_>> {
    let (offload, bytes) = raw.split_first_chunk_mut()?;
    Some(Frame { offload: Offload(*offload), bytes })
}
