//! One `AF_XDP` socket, bound to one queue of one interface.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use rustix::io::Errno;
use rustix::net::xdp::{
    self, SocketAddrXdp, SocketAddrXdpFlags as Flags, SocketAddrXdpWithSharedUmem, XdpUmemReg,
};
use rustix::net::{RecvFlags, SendFlags, bind, sockopt};
use socket2::{Domain, Socket, Type};

use super::coalesce::Governor;
use super::frames::{Frames, SEND_RING};
use super::ring::Ring;
use crate::io::{Port, Totals, sys};

const MAX_TX_SKB_BUDGET: i32 = 9;
/// The frames that one call sends when copying, before Linux 6.17.
const FRAMES_A_CALL: u32 = 32;
/// The kernel frees a closed socket's queue some time later, which a quick restart must wait for.
const BUSY_FOR: Duration = Duration::from_secs(3);

/// Whose memory a socket uses.
#[derive(Clone, Copy)]
pub(super) enum Umem<'a> {
    /// It registers this, and decides for all who share it whether frames are copied.
    Own(XdpUmemReg),
    SharedWith(&'a Socket),
}

pub struct XdpQueue {
    pub port: Port,
    pub socket: Socket,
    pub(super) fill: Ring<u64>,
    pub(super) receive: Ring<xdp_desc>,
    pub(super) send: Ring<xdp_desc>,
    completion: Ring<u64>,
    /// The frames that the fill ring is short of.
    pub owed: u32,
    /// The frames given to the send ring and not yet back from the completion ring.
    pub in_flight: u32,
    /// Those of them that were there at the last mark.
    pub marked: u32,
    /// Those of them that the driver has dropped.
    refused: u32,
    pub(super) governor: Option<Governor>,
    dropped: u64,
}

impl XdpQueue {
    /// Opens a socket that has `depth` frames to receive into.
    pub(super) fn open(
        port: Port,
        interface: u32,
        number: usize,
        depth: u32,
        umem: Umem<'_>,
        zero_copy: bool,
    ) -> io::Result<Self> {
        // Without copies, the host's own traffic arrives in these frames too. So however far the worker is
        // behind, half of them stay with the driver; and what does not fit the ring is counted.
        let backlog = if zero_copy { depth / 2 } else { depth };
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        if let Umem::Own(area) = umem {
            sockopt::set_xdp_umem_reg(&socket, area)?;
        }
        sys::enlarge_buffers(&socket, SEND_RING * 4096)?;
        // Twice the size, as the kernel is slow to release the places that it has read.
        sockopt::set_xdp_umem_fill_ring_size(&socket, 2 * depth)?;
        sockopt::set_xdp_rx_ring_size(&socket, backlog)?;
        sockopt::set_xdp_tx_ring_size(&socket, SEND_RING)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, SEND_RING)?;
        let at = sockopt::xdp_mmap_offsets(&socket)?;
        let queue = Self {
            port,
            fill: Ring::map(&socket, xdp::XDP_UMEM_PGOFF_FILL_RING, at.fr, 2 * depth)?,
            receive: Ring::map(&socket, xdp::XDP_PGOFF_RX_RING, at.rx, backlog)?,
            send: Ring::map(&socket, xdp::XDP_PGOFF_TX_RING, at.tx, SEND_RING)?,
            completion: Ring::map(&socket, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, at.cr, SEND_RING)?,
            socket,
            owed: depth,
            in_flight: 0,
            marked: 0,
            refused: 0,
            governor: None,
            dropped: 0,
        };
        // An older kernel keeps to `FRAMES_A_CALL`.
        let _ = sys::set_option(&queue.socket, SOL_XDP, MAX_TX_SKB_BUDGET, &SEND_RING);
        let address = |flags| SocketAddrXdp::new(flags, interface, number as u32);
        let mode = if zero_copy { Flags::XDP_ZEROCOPY } else { Flags::XDP_COPY };
        let start = Instant::now();
        loop {
            let outcome = match umem {
                Umem::Own(_) => bind(&queue.socket, &address(Flags::XDP_USE_NEED_WAKEUP | mode)),
                Umem::SharedWith(owner) => {
                    let (addr, shared_umem_fd) = (address(Flags::XDP_SHARED_UMEM), owner.as_fd());
                    bind(&queue.socket, &SocketAddrXdpWithSharedUmem { addr, shared_umem_fd })
                }
            };
            if outcome != Err(Errno::BUSY) || start.elapsed() >= BUSY_FOR {
                return Ok(outcome.map(|()| queue)?);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Pays the fill ring what it is owed, as far as the free frames go.
    #[inline]
    pub(super) fn refill(&mut self, frames: &mut Frames) {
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
        // Before Linux 6.17, a call that ends in an error does not show how far it got.
        let mut calls = self.send.backlog().div_ceil(FRAMES_A_CALL);
        while self.send.backlog() > 0 && self.send.needs_wakeup() {
            match rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT) {
                // The driver dropped the last frame that it was given.
                Err(Errno::BUSY) if self.refused < self.in_flight => {
                    self.refused += 1;
                    totals.queue_full += 1;
                }
                // The call has sent its most, or the driver is full.
                Err(Errno::AGAIN) if calls > 1 => calls -= 1,
                Err(Errno::AGAIN | Errno::BUSY | Errno::NOBUFS) => return false,
                // Either the driver is at work, or the interface is down.
                _ => break,
            }
        }
        true
    }

    /// Takes back the frames that the driver has done with, and counts those that it sent.
    #[inline]
    pub(super) fn complete(&mut self, frames: &mut Frames, totals: &mut Totals) {
        let back = self.completion.consume(usize::MAX, |address| frames.release(address)) as u32;
        let refused = back.min(self.refused);
        totals.sent += u64::from(back - refused);
        self.refused -= refused;
        self.in_flight -= back;
        self.marked = self.marked.saturating_sub(back);
    }

    /// Counts the frames that are lost when the socket closes.
    pub(super) fn abandon(&mut self, frames: &mut Frames, totals: &mut Totals) {
        self.complete(frames, totals);
        totals.send_failed += u64::from(self.in_flight - self.refused);
        let waiting = self.receive.consume(usize::MAX, drop) as u64;
        totals.overrun += waiting + self.take_drops().unwrap_or(0);
    }

    /// The frames that the kernel has had no room for since the last call.
    pub fn take_drops(&mut self) -> io::Result<u64> {
        let statistics = sockopt::xdp_statistics(&self.socket)?;
        let dropped = statistics.rx_dropped + statistics.rx_ring_full.unwrap_or(0);
        Ok(dropped - std::mem::replace(&mut self.dropped, dropped))
    }
}
