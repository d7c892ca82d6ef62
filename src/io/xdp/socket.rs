//! One `AF_XDP` socket, bound to one queue of one interface.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use socket2::{Domain, Socket, Type};

use super::coalesce::Governor;
use super::frames::{Frames, SEND_RING};
use super::ring::Ring;
use crate::io::{Port, Totals, sys};

const MAX_TX_SKB_BUDGET: i32 = 9;
/// The kernel frees a closed socket's queue some time later, which a quick restart must wait for.
const BUSY_FOR: Duration = Duration::from_secs(3);

/// Whose memory a socket uses.
#[derive(Clone, Copy)]
pub(super) enum Umem<'a> {
    /// It registers this, and decides for all who share it whether frames are copied.
    Own {
        area: &'a libc::xdp_umem_reg,
        zero_copy: bool,
    },
    SharedWith(&'a Socket),
}

pub(super) struct Queue {
    pub port: Port,
    pub socket: Socket,
    pub fill: Ring<u64>,
    pub receive: Ring<xdp_desc>,
    pub send: Ring<xdp_desc>,
    pub completion: Ring<u64>,
    /// The frames that the fill ring is short of.
    pub owed: u32,
    /// The frames given to the send ring and not yet back from the completion ring.
    pub in_flight: u32,
    /// Those of them that were there at the last mark.
    pub marked: u32,
    pub governor: Option<Governor>,
    dropped: u64,
}

impl Queue {
    /// Opens a socket whose fill and receive rings hold `depth` frames.
    pub fn open(
        port: Port,
        interface: u32,
        number: usize,
        depth: u32,
        umem: Umem<'_>,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        let (flags, owner) = match umem {
            Umem::Own { area, zero_copy } => {
                sys::set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, area)?;
                (
                    libc::XDP_USE_NEED_WAKEUP
                        | if zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY },
                    0,
                )
            }
            Umem::SharedWith(owner) => (libc::XDP_SHARED_UMEM, owner.as_raw_fd() as u32),
        };
        sys::enlarge_buffers(&socket, SEND_RING * 4096)?;
        for (ring, size) in [
            (libc::XDP_UMEM_FILL_RING, 2 * depth),
            (libc::XDP_RX_RING, depth),
            (libc::XDP_TX_RING, SEND_RING),
            (libc::XDP_UMEM_COMPLETION_RING, SEND_RING),
        ] {
            sys::set_option(&socket, SOL_XDP, ring, &size)?;
        }
        let offsets: libc::xdp_mmap_offsets =
            sys::get_option(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let queue = Self {
            port,
            // Twice the size, as the kernel is slow to release the places that it has read.
            fill: Ring::map(&socket, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, 2 * depth)?,
            receive: Ring::map(&socket, libc::XDP_PGOFF_RX_RING as u64, offsets.rx, depth)?,
            send: Ring::map(&socket, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, SEND_RING)?,
            completion: Ring::map(
                &socket,
                libc::XDP_UMEM_PGOFF_COMPLETION_RING,
                offsets.cr,
                SEND_RING,
            )?,
            socket,
            owed: depth,
            in_flight: 0,
            marked: 0,
            governor: None,
            dropped: 0,
        };
        let address = sys::address(libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: interface,
            sxdp_queue_id: number as u32,
            sxdp_shared_umem_fd: owner,
        });
        // When copying, a call sends 32 frames unless told otherwise, which Linux 6.17 and later can be.
        let _ = sys::set_option(&queue.socket, SOL_XDP, MAX_TX_SKB_BUDGET, &SEND_RING);
        let start = Instant::now();
        loop {
            match queue.socket.bind(&address) {
                Err(error)
                    if error.kind() == io::ErrorKind::ResourceBusy
                        && start.elapsed() < BUSY_FOR =>
                {
                    std::thread::sleep(Duration::from_millis(20));
                }
                outcome => return outcome.map(|()| queue),
            }
        }
    }

    /// Pays the fill ring what it is owed, as far as the free frames go.
    #[inline]
    pub fn refill(&mut self, frames: &mut Frames) {
        if self.owed == 0 {
            return;
        }
        while self.owed > 0
            && let Some(frame) = frames.take(self.port)
        {
            if !self.fill.produce(frame) {
                frames.release(frame);
                break;
            }
            self.owed -= 1;
        }
        self.fill.publish();
        if self.fill.needs_wakeup() {
            // Only the call matters: it restarts a driver that ran out of frames.
            let _ = rustix::net::recv(&self.socket, &mut [0_u8; 0], RecvFlags::DONTWAIT);
        }
    }

    /// Has the kernel send what is in the send ring. Returns false if it should be asked again soon.
    #[inline]
    pub fn flush(&mut self, totals: &mut Totals) -> bool {
        self.send.publish();
        let mut backlog = self.send.backlog();
        while backlog > 0 && self.send.needs_wakeup() {
            let outcome = rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT);
            let before = std::mem::replace(&mut backlog, self.send.backlog());
            match outcome {
                // The driver dropped the last frame that it was given.
                Err(Errno::BUSY) if backlog < before => totals.queue_full += 1,
                // The call has sent its most.
                Err(Errno::AGAIN) if backlog < before => {}
                Err(Errno::AGAIN | Errno::BUSY | Errno::NOBUFS) => return false,
                // Either the driver is at work, or the interface is down.
                _ => break,
            }
        }
        true
    }

    /// The frames that the kernel has had no room for since the last call.
    pub fn take_drops(&mut self) -> io::Result<u64> {
        let statistics: libc::xdp_statistics =
            sys::get_option(&self.socket, SOL_XDP, libc::XDP_STATISTICS)?;
        let dropped = statistics.rx_dropped + statistics.rx_ring_full;
        Ok(dropped - std::mem::replace(&mut self.dropped, dropped))
    }
}

/// One worker's sockets on one port.
pub struct Sockets(pub(super) Vec<Queue>);
