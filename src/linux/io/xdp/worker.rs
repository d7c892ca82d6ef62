//! One worker's sockets at work.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use libc::xdp_desc;
use sapor_core::memory::prefetch;
use sapor_core::wire::offload::Offload;

use super::coalesce::Governor;
use super::device::{CHUNK, LINK_HEADER};
use super::frames::{Area, Frames, SEND_RING};
use super::socket::XdpQueue;
use crate::io::{
    BATCH, BackEnd, Content, Counters, Decide, Frame, Outbox, Port, Sockets, Totals, sys,
};

/// How soon a send that found the driver busy is tried again.
const RETRY: Duration = Duration::from_millis(1);

/// An address as a plain number. Between unaligned frames, the kernel gives it as a sum.
#[inline]
fn flat(address: u64) -> u64 {
    (address & libc::XSK_UNALIGNED_BUF_ADDR_MASK)
        + (address >> libc::XSK_UNALIGNED_BUF_OFFSET_SHIFT)
}

pub(super) struct Xdp {
    pub queues: Vec<XdpQueue>,
    /// For each port that is open, the position of the queue that sends.
    senders: Vec<Option<usize>>,
    umem: Arc<sys::Mapping>,
    frames: Frames,
    /// Whether some send ring waits for another try.
    stalled: bool,
    counters: Arc<Counters>,
}

impl Xdp {
    pub fn new(area: &Area, frames: Frames, counters: Arc<Counters>) -> Self {
        let umem = area.mapping.clone();
        Self { queues: Vec::new(), senders: Vec::new(), umem, frames, stalled: false, counters }
    }

    fn find_senders(&mut self) {
        self.senders.fill(None);
        for (at, queue) in self.queues.iter().enumerate().rev() {
            crate::io::swap(&mut self.senders, queue.port, Some(at));
        }
    }

    /// The bytes that a descriptor names.
    ///
    /// # Safety
    /// The frame must be this thread's, and not otherwise borrowed while the result lives.
    #[inline]
    unsafe fn bytes<'a>(&self, frame: &xdp_desc) -> &'a mut [u8] {
        let length = frame.len as usize;
        // SAFETY: `at` checks the range, and the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts_mut(self.umem.at(frame.addr as usize, length), length) }
    }

    /// Queues the outbox's frames, sends them, and frees what is left of `arrived`.
    fn deliver(&mut self, outbox: &mut Outbox, arrived: &[xdp_desc]) {
        let mut totals = Totals::default();
        let mut kept: u64 = 0;
        for (port, content) in &outbox.frames {
            let Some(&Some(sender)) = self.senders.get(*port) else {
                totals.send_failed += 1;
                continue;
            };
            if self.queues[sender].in_flight == SEND_RING {
                self.flush(sender, &mut totals);
            }
            if self.queues[sender].in_flight == SEND_RING {
                totals.queue_full += 1;
                continue;
            }
            let frame = match content {
                Content::Arrived { index, length } => {
                    assert!(kept >> index & 1 == 0 && *length <= arrived[*index].len as usize);
                    kept |= 1 << index;
                    self.frames.pass(arrived[*index].addr, *port);
                    Some(xdp_desc { addr: arrived[*index].addr, len: *length as u32, options: 0 })
                }
                Content::Built(range) => self.copy_in(*port, outbox.frame(range)),
            };
            let queue = &mut self.queues[sender];
            // With fewer frames in flight than the ring holds, there is room.
            if frame.is_some_and(|frame| queue.send.produce(frame)) {
                queue.in_flight += 1;
            } else {
                totals.send_failed += 1;
            }
        }
        outbox.clear();
        for (_, frame) in arrived.iter().enumerate().filter(|(index, _)| kept >> index & 1 == 0) {
            self.frames.release(frame.addr);
        }
        self.stalled = false;
        for at in 0..self.queues.len() {
            self.flush(at, &mut totals);
        }
        self.counters.add(totals);
    }

    fn is_marked(&self) -> bool {
        self.queues.iter().any(|queue| queue.marked > 0)
    }

    fn copy_in(&mut self, port: Port, built: &[u8]) -> Option<xdp_desc> {
        let addr = (built.len() <= CHUNK as usize).then(|| self.frames.take(port))??;
        let frame = xdp_desc { addr, len: built.len() as u32, options: 0 };
        // SAFETY: the frame has just left the free list.
        unsafe { self.bytes(&frame) }.copy_from_slice(built);
        Some(frame)
    }

    #[inline]
    fn flush(&mut self, at: usize, totals: &mut Totals) {
        let queue = &mut self.queues[at];
        if queue.in_flight > 0 {
            self.stalled |= !queue.flush(totals);
            queue.complete(&mut self.frames, totals);
        }
    }
}

/// Removes a priority tag (VLAN 0), the only kind that the program lets through.
#[inline]
fn untag<'a>(frame: &mut xdp_desc, bytes: &'a mut [u8]) -> &'a mut [u8] {
    if bytes.len() < LINK_HEADER || bytes[12..14] != [0x81, 0x00] {
        return bytes;
    }
    bytes.copy_within(..12, 4);
    frame.addr += 4;
    frame.len -= 4;
    &mut bytes[4..]
}

impl BackEnd for Xdp {
    fn add_port(&mut self, port: Port, sockets: Sockets) {
        if let Sockets::Xdp(mut queues) = sockets {
            self.frames.recall(port);
            queues.iter_mut().for_each(|queue| queue.refill(&mut self.frames));
            self.queues.extend(queues);
            self.find_senders();
        }
    }

    fn remove_port(&mut self, port: Port) -> Option<Sockets> {
        let mut queues: Vec<XdpQueue> =
            self.queues.extract_if(.., |queue| queue.port == port).collect();
        let mut totals = Totals::default();
        queues.iter_mut().for_each(|queue| queue.abandon(&mut self.frames, &mut totals));
        self.counters.add(totals);
        self.find_senders();
        Some(Sockets::Xdp(queues))
    }

    fn exchange(&mut self, outbox: &mut Outbox, decide: &mut Decide<'_>) -> bool {
        let mut any = false;
        for at in 0..self.queues.len() {
            let mut arrived: ArrayVec<xdp_desc, BATCH> = ArrayVec::new();
            let queue = &mut self.queues[at];
            queue.owed += queue.receive.consume(BATCH, |mut frame| {
                frame.addr = flat(frame.addr);
                prefetch(self.umem.at(frame.addr as usize, 0));
                arrived.push(frame);
            }) as u32;
            if let Some(governor) = &mut queue.governor {
                governor.took(arrived.is_full());
            }
            if !arrived.is_empty() {
                any = true;
                let frames = arrived.iter_mut().map(|frame| {
                    // SAFETY: the kernel has handed each frame over, once, and `frames` ends first.
                    let bytes = unsafe { self.bytes(frame) };
                    Frame { bytes: untag(frame, bytes), offload: Offload::default() }
                });
                let port = self.queues[at].port;
                decide(port, &mut frames.collect::<ArrayVec<Frame<'_>, BATCH>>(), outbox);
                self.deliver(outbox, &arrived);
            }
            self.queues[at].refill(&mut self.frames);
        }
        if self.stalled && !any {
            self.deliver(outbox, &[]);
        }
        any
    }

    fn send(&mut self, outbox: &mut Outbox) {
        self.deliver(outbox, &[]);
    }

    fn pass_mark(&mut self) -> bool {
        if self.is_marked() {
            self.deliver(&mut Outbox::default(), &[]);
        }
        let passed = !self.is_marked();
        if passed {
            self.queues.iter_mut().for_each(|queue| queue.marked = queue.in_flight);
        }
        passed
    }

    fn tend(&mut self) -> io::Result<()> {
        self.queues.iter_mut().flat_map(|queue| &mut queue.governor).for_each(Governor::review);
        let overrun = self.queues.iter_mut().map(XdpQueue::take_drops).sum::<io::Result<u64>>()?;
        self.counters.add(Totals { overrun, ..Totals::default() });
        Ok(())
    }

    fn wait(&mut self, wakeup: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool> {
        let timeout = if self.stalled || self.is_marked() { RETRY } else { timeout };
        sys::wait(self.queues.iter().map(|queue| &queue.socket), wakeup, timeout)
    }
}
