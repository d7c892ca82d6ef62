//! One worker's UMEM and sockets.
//!
//! Each frame of the UMEM is in exactly one place: the free list, a ring, the kernel, or the batch
//! in hand. There are enough for every ring at once, so a stalled port starves no other.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use libc::xdp_desc;

use super::coalesce::Governor;
use super::socket::{Queue, SEND_RING, Umem};
use super::{Device, HEADROOM, LINK_HEADER, failed};
use crate::io::{BATCH, BackEnd, Content, Counters, Decide, Frame, Outbox, Port, Totals, sys};
use crate::memory::prefetch;
use crate::wire::offload::Offload;

/// How soon a send that found the driver busy is tried again.
const RETRY: Duration = Duration::from_millis(1);

/// Frames that lie a power of two apart have their headers in the same few sets of each cache, and a
/// batch evicts itself. So where frames may cross pages, which is when the kernel copies, each starts a
/// cache line further on.
#[derive(Clone, Copy)]
struct Stride(u32);

impl Stride {
    fn new(frame_size: usize, zero_copy: bool) -> Self {
        Self(frame_size as u32 + if zero_copy { 0 } else { 64 })
    }

    /// The start of the frame that holds an address.
    #[inline]
    fn start(self, address: u64) -> u64 {
        address - u64::from(address as u32 % self.0)
    }
}

/// An address as a plain number. Between unaligned frames, the kernel gives it as a sum.
#[inline]
fn flat(address: u64) -> u64 {
    (address & libc::XSK_UNALIGNED_BUF_ADDR_MASK)
        + (address >> libc::XSK_UNALIGNED_BUF_OFFSET_SHIFT)
}

pub(super) struct Xdp {
    /// The first is port 0's sender, the second port 1's, and so on; any others only receive.
    queues: Vec<Queue>,
    ports: usize,
    umem: sys::Mapping,
    frame_size: usize,
    /// From one frame to the next.
    stride: Stride,
    free: Vec<u64>,
    /// Whether some send ring waits for another try.
    stalled: bool,
    counters: Arc<Counters>,
}

impl Xdp {
    pub fn open(
        devices: &[Device],
        worker: usize,
        workers: usize,
        zero_copy: bool,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let mut places: Vec<(usize, Port)> = Vec::new();
        for (port, device) in devices.iter().enumerate() {
            places.extend((worker..device.queues).step_by(workers).map(|number| (number, port)));
        }
        places.sort_unstable();
        // Deep rings ride out a worker's pauses; with many queues, each sees less of a burst.
        let depth: u32 = if places.len() <= 8 { 2048 } else { 512 };
        let fits =
            |size: usize| devices.iter().all(|device| HEADROOM + LINK_HEADER + device.mtu <= size);
        let frame_size = if fits(2048) { 2048 } else { 4096 };
        let frames = places.len() * depth as usize + devices.len() * SEND_RING as usize + BATCH;
        let stride = Stride::new(frame_size, zero_copy);
        let length = (frames * stride.0 as usize).next_multiple_of(rustix::param::page_size());
        let umem = sys::Mapping::anonymous(length)?;
        let area = libc::xdp_umem_reg {
            addr: umem.at(0, 0) as u64,
            len: length as u64,
            chunk_size: frame_size as u32,
            headroom: 0,
            flags: if zero_copy { 0 } else { libc::XDP_UMEM_UNALIGNED_CHUNK_FLAG },
            tx_metadata_len: 0,
        };
        let mut free: Vec<u64> =
            (0..frames as u64).map(|frame| frame * u64::from(stride.0)).collect();
        let mut queues: Vec<Queue> = Vec::new();
        for (number, port) in places {
            let device = &devices[port];
            let umem = queues.first().map_or(Umem::Own { area: &area, zero_copy }, |first| {
                Umem::SharedWith(&first.socket)
            });
            let mut queue = Queue::open(port, device.index, number, depth, umem)
                .map_err(|error| failed(device, "open an AF_XDP socket", &error))?;
            queue.refill(&mut free);
            queues.push(queue);
        }
        Ok(Self {
            queues,
            ports: devices.len(),
            umem,
            frame_size,
            stride,
            free,
            stalled: false,
            counters,
        })
    }

    pub fn queues(&mut self) -> &mut [Queue] {
        &mut self.queues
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

    #[inline]
    fn release(&mut self, address: u64) {
        self.free.push(self.stride.start(address));
    }

    /// Queues the outbox's frames, sends them, and frees what is left of `arrived`.
    fn deliver(&mut self, outbox: &mut Outbox, arrived: &[xdp_desc]) {
        let mut totals = Totals::default();
        let mut kept: u64 = 0;
        for (port, content) in &outbox.frames {
            if self.queues[*port].in_flight == SEND_RING {
                self.flush(*port, &mut totals);
            }
            if self.queues[*port].in_flight == SEND_RING {
                totals.queue_full += 1;
                continue;
            }
            let frame = match content {
                Content::Arrived { index, length } => {
                    assert!(kept >> index & 1 == 0 && *length <= arrived[*index].len as usize);
                    kept |= 1 << index;
                    Some(xdp_desc { addr: arrived[*index].addr, len: *length as u32, options: 0 })
                }
                Content::Built(range) => self.copy_in(outbox.frame(range)),
            };
            let queue = &mut self.queues[*port];
            // With fewer frames in flight than the ring holds, there is room.
            if frame.is_some_and(|frame| queue.send.produce(frame)) {
                queue.in_flight += 1;
                totals.sent += 1;
            } else {
                totals.send_failed += 1;
            }
        }
        outbox.clear();
        for (_, frame) in arrived.iter().enumerate().filter(|(index, _)| kept >> index & 1 == 0) {
            self.release(frame.addr);
        }
        self.stalled = false;
        for port in 0..self.ports {
            self.flush(port, &mut totals);
        }
        self.counters.add(totals);
    }

    fn is_marked(&self) -> bool {
        self.queues.iter().any(|queue| queue.marked > 0)
    }

    fn copy_in(&mut self, built: &[u8]) -> Option<xdp_desc> {
        let fits = built.len() <= self.frame_size;
        let frame =
            xdp_desc { addr: self.free.pop_if(|_| fits)?, len: built.len() as u32, options: 0 };
        // SAFETY: the frame has just left the free list.
        unsafe { self.bytes(&frame) }.copy_from_slice(built);
        Some(frame)
    }

    #[inline]
    fn flush(&mut self, port: Port, totals: &mut Totals) {
        let (queue, stride) = (&mut self.queues[port], self.stride);
        if queue.in_flight > 0 {
            let dropped_before = totals.queue_full;
            self.stalled |= !queue.flush(totals);
            totals.sent = totals.sent.saturating_sub(totals.queue_full - dropped_before);
            let back = queue
                .completion
                .consume(usize::MAX, |address| self.free.push(stride.start(address)));
            queue.in_flight -= back as u32;
            queue.marked = queue.marked.saturating_sub(back as u32);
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
    (frame.addr, frame.len) = (frame.addr + 4, frame.len - 4);
    &mut bytes[4..]
}

impl BackEnd for Xdp {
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
                decide(
                    self.queues[at].port,
                    &mut frames.collect::<ArrayVec<Frame<'_>, BATCH>>(),
                    outbox,
                );
                self.deliver(outbox, &arrived);
            }
            self.queues[at].refill(&mut self.free);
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
        self.queues
            .iter_mut()
            .filter_map(|queue| queue.governor.as_mut())
            .for_each(Governor::review);
        let overrun = self.queues.iter_mut().map(Queue::take_drops).sum::<io::Result<u64>>()?;
        self.counters.add(Totals { overrun, ..Totals::default() });
        Ok(())
    }

    fn wait(&mut self, bell: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool> {
        let timeout = if self.stalled || self.is_marked() { RETRY } else { timeout };
        sys::wait(self.queues.iter().map(|queue| &queue.socket), bell, timeout)
    }
}
