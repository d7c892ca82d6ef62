//! The `packet` back end: `AF_PACKET`, with a receive ring and `sendmmsg`.
//!
//! Every frame travels with its offload header, so a super-packet crosses in one piece and an
//! unfinished checksum stays unfinished. Each worker has its own sockets on each port, which also means
//! that one link's full queue holds up no other.

mod fanout;
mod ingress;
mod ring;
mod send;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use socket2::{Domain, Socket, Type};

pub use super::sys::bind;
pub use ingress::Ingress;
pub use ring::take_drops;

use super::{BATCH, BackEnd, Counters, Decide, Frame, Outbox, Port, Totals, sys};
use fanout::any_of;
use ring::{Ring, Spill};
use sapor_core::wire::offload::Offload;
use send::Sender;

/// Holds some 60 super-packets on their way in, and whatever a shaping qdisc delays on the way out.
const SOCKET_BUFFER: u32 = 4 << 20;

/// Where frames are taken from the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tap {
    /// As they arrive, which is the cheaper.
    First,
    /// Once the program at tc has marked them as its own. That takes a socket for each family.
    AfterTc,
}

/// One worker's sockets.
#[derive(Default)]
struct Packet {
    receivers: Vec<Receiver>,
    spill: Spill,
    sender: Sender,
    counters: Arc<Counters>,
}

struct Receiver {
    port: Port,
    socket: Socket,
    ring: Ring,
}

/// One worker's sockets on one port.
pub struct Sockets {
    receivers: Vec<Receiver>,
    sender: Socket,
}

/// Opens the back end on the interfaces with these numbers, and gives each worker's part.
pub fn open(
    interfaces: &[u32],
    workers: usize,
    tap: Tap,
    counters: &Arc<Counters>,
) -> io::Result<Vec<Box<dyn BackEnd>>> {
    let part = |_| Box::new(Packet { counters: counters.clone(), ..Packet::default() }) as _;
    let mut parts: Vec<Box<dyn BackEnd>> = (0..workers).map(part).collect();
    for (port, &interface) in interfaces.iter().enumerate() {
        for (part, sockets) in parts.iter_mut().zip(open_port(port, interface, workers, tap)?) {
            part.add_port(port, sockets);
        }
    }
    Ok(parts)
}

/// Opens each worker's sockets on one interface.
pub fn open_port(
    port: Port,
    interface: u32,
    workers: usize,
    tap: Tap,
) -> io::Result<Vec<super::Sockets>> {
    let part = |_| {
        let sender = socket()?;
        bind(&sender, interface, 0).map(|()| Sockets { receivers: Vec::new(), sender })
    };
    let mut parts: Vec<Sockets> = (0..workers).map(part).collect::<io::Result<_>>()?;
    let protocols: &[i32] = match tap {
        Tap::First => &[libc::ETH_P_ALL],
        Tap::AfterTc => &[libc::ETH_P_IP, libc::ETH_P_IPV6],
    };
    for &protocol in protocols {
        let mut group = None;
        for part in &mut parts {
            let socket = socket()?;
            // Until the whole group has formed, two sockets could get the same frame.
            socket.attach_filter(&any_of(&[]))?;
            sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
            let ring = Ring::attach(&socket, interface, tap == Tap::AfterTc)?;
            bind(&socket, interface, protocol)?;
            if workers > 1 {
                group = Some(fanout::join(&socket, group)?);
            }
            part.receivers.push(Receiver { port, socket, ring });
        }
    }
    let mut receivers = parts.iter().flat_map(|part| &part.receivers);
    receivers.try_for_each(|Receiver { socket, .. }| match (tap, workers) {
        (Tap::AfterTc, _) => socket.attach_filter(&any_of(&[
            (libc::SKF_AD_MARK, ingress::DIVERTED),
            (libc::SKF_AD_QUEUE, ingress::DIVERTED & 0xffff),
        ])),
        (Tap::First, 1) => socket.detach_filter(),
        // Before Linux 6.2, a group is also given the frames that leave.
        _ => socket.attach_filter(&any_of(&[(libc::SKF_AD_PKTTYPE, libc::PACKET_HOST.into())])),
    })?;
    Ok(parts.into_iter().map(super::Sockets::Packet).collect())
}

/// A packet socket whose frames each begin with an offload header.
pub fn socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    sys::enlarge_buffers(&socket, SOCKET_BUFFER)?;
    sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
    Ok(socket)
}

impl BackEnd for Packet {
    fn add_port(&mut self, port: Port, sockets: super::Sockets) {
        if let super::Sockets::Packet(Sockets { receivers, sender }) = sockets {
            self.receivers.extend(receivers);
            self.sender.swap(port, Some(sender));
        }
    }

    fn remove_port(&mut self, port: Port) -> Option<super::Sockets> {
        // If its last drops cannot be read, the next regular call says why.
        let _ = self.tend();
        let receivers = self.receivers.extract_if(.., |receiver| receiver.port == port).collect();
        Some(super::Sockets::Packet(Sockets { receivers, sender: self.sender.swap(port, None)? }))
    }

    fn exchange(&mut self, outbox: &mut Outbox, decide: &mut Decide<'_>) -> bool {
        let mut any = false;
        for Receiver { port, socket, ring } in &mut self.receivers {
            let mut totals = Totals::default();
            any |= ring.with_batch(socket, &mut self.spill, |arrived, lost| {
                totals.overrun = lost;
                let mut frames: ArrayVec<Frame<'_>, BATCH> =
                    arrived.iter_mut().filter_map(|raw| frame(raw)).collect();
                decide(*port, &mut frames, outbox);
                drop(frames);
                self.sender.send(outbox, arrived, &mut totals);
                self.counters.add(totals);
            });
        }
        any
    }

    fn send(&mut self, outbox: &mut Outbox) {
        let mut totals = Totals::default();
        self.sender.send(outbox, &[], &mut totals);
        self.counters.add(totals);
    }

    fn tend(&mut self) -> io::Result<()> {
        for Receiver { socket, ring, .. } in &mut self.receivers {
            self.counters.add(Totals { overrun: ring.tend(socket)?, ..Totals::default() });
        }
        Ok(())
    }

    fn wait(&mut self, wakeup: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool> {
        sys::wait(self.receivers.iter().map(|receiver| &receiver.socket), wakeup, timeout)
    }
}

/// Splits what the ring gives, which always starts with an offload header.
#[inline]
fn frame(raw: &mut [u8]) -> Option<Frame<'_>> {
    let (header, bytes) = raw.split_first_chunk_mut()?;
    let mut offload = Offload(*header);
    if offload.is_list() && offload.unlist(bytes).is_some() {
        *header = offload.0;
    }
    Some(Frame { offload, bytes })
}
