//! One worker's UMEM, and whose each frame of it is.
//!
//! A frame is in exactly one place: the free list, a port's rings or driver, or the batch in hand. Each
//! port is *promised* enough for all its rings at once, so a stalled port starves no other.

use std::io;
use std::sync::Arc;

use rustix::net::xdp::{XdpUmemReg, XdpUmemRegFlags};

use super::device::CHUNK;
use crate::io::{BATCH, Port, sys};

/// The frames that one port may have on their way out.
pub(super) const SEND_RING: u32 = 512;

/// The frames beyond those of the first ports, for interfaces that a reload adds.
const SPARE: usize = 4096;
/// The frames that a queue of such an interface gets, and the fewest that any does.
const SHALLOW: usize = 512;
const LEAST: usize = 64;
const NO_PORT: u16 = u16::MAX;

/// The memory, as whoever opens sockets needs it.
pub(super) struct Area {
    pub mapping: Arc<sys::Mapping>,
    pub registration: XdpUmemReg,
    /// For each port that has been open, the frames for its receive queues.
    promised: Vec<Option<usize>>,
    spare: usize,
}

/// The frames, as their worker needs them.
pub(super) struct Frames {
    /// From one to the next. Frames that lie a power of two apart have their headers in the same few
    /// sets of each cache, and a batch evicts itself. So where frames may cross pages, which is when the
    /// kernel copies, each starts a cache line further on.
    stride: u32,
    free: Vec<u32>,
    /// The port that has each. A socket that closes does not give its frames back.
    holders: Box<[u16]>,
}

impl Area {
    /// Memory for one worker's queues, which are so many on each port.
    pub fn new(queues: &[usize], zero_copy: bool) -> io::Result<(Self, Frames)> {
        // Deep rings ride out a worker's pauses; with many queues, each sees less of a burst.
        let depth = if queues.iter().sum::<usize>() <= 8 { 2048 } else { SHALLOW };

        let in_rings: usize = queues.iter().map(|queues| queues * depth + SEND_RING as usize).sum();
        let count = in_rings + BATCH + SPARE;
        let stride = CHUNK + if zero_copy { 0 } else { 64 };
        let length = (count * stride as usize).next_multiple_of(rustix::param::page_size());
        let mapping = Arc::new(sys::Mapping::anonymous(length)?);
        let mut flags = XdpUmemRegFlags::empty();
        flags.set(XdpUmemRegFlags::XDP_UMEM_UNALIGNED_CHUNK_FLAG, !zero_copy);
        let registration = XdpUmemReg {
            addr: mapping.at(0, 0) as u64,
            len: length as u64,
            chunk_size: CHUNK,
            headroom: 0,
            flags,
            tx_metadata_len: 0,
        };
        let promised = queues.iter().map(|queues| Some(queues * depth)).collect();
        let holders = vec![NO_PORT; count].into();
        let frames = Frames { stride, free: (0..count as u32).collect(), holders };
        Ok((Self { mapping, registration, promised, spare: SPARE }, frames))
    }

    /// The frames that each of so many queues of a port may have.
    pub fn depth(&mut self, port: Port, queues: usize) -> io::Result<u32> {
        let refuse = |cause: &str| Err(io::Error::other(format!("{cause}, which needs a restart")));
        if queues == 0 {
            return refuse("it has fewer queues than there are workers");
        }
        let known = self.promised.get(port).copied().flatten();
        let frames =
            known.unwrap_or((queues * SHALLOW).min(self.spare.saturating_sub(SEND_RING as usize)));
        if frames < queues * LEAST {
            return refuse("its queues take more buffers");
        } else if known.is_none() {
            self.spare -= frames + SEND_RING as usize;
            crate::io::swap(&mut self.promised, port, Some(frames));
        }
        Ok(1 << (frames / queues).ilog2())
    }
}

impl Frames {
    /// The address of a free frame, which is now the port's.
    #[inline]
    pub fn take(&mut self, port: Port) -> Option<u64> {
        let frame = self.free.pop()?;
        self.holders[frame as usize] = port as u16;
        Some(u64::from(frame * self.stride))
    }

    /// Gives a port the frame that holds an address.
    #[inline]
    pub fn pass(&mut self, address: u64, port: Port) {
        self.holders[(address as u32 / self.stride) as usize] = port as u16;
    }

    /// Frees the frame that holds an address.
    #[inline]
    pub fn release(&mut self, address: u64) {
        let frame = address as u32 / self.stride;
        self.holders[frame as usize] = NO_PORT;
        self.free.push(frame);
    }

    /// Frees the frames of a port whose sockets the kernel has done with.
    pub fn recall(&mut self, port: Port) {
        for (frame, holder) in (0..).zip(&mut self.holders).filter(|(_, own)| **own == port as u16)
        {
            *holder = NO_PORT;
            self.free.push(frame);
        }
    }
}
