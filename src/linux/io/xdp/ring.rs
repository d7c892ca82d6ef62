//! The rings of an `AF_XDP` socket. Each has one producer and one consumer, and the kernel is one
//! of the two.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::net::xdp::XdpRingOffset;
use socket2::Socket;

use crate::io::sys::Mapping;

/// A ring of UMEM addresses or of descriptors.
pub(super) struct Ring<T> {
    mapping: Mapping,
    offsets: XdpRingOffset,
    flags_offset: u64,
    size: u32,
    /// Our own index: the producer's or the consumer's.
    position: u32,
    items: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// Maps a ring of `size` items, a power of two, that the socket has been told to make.
    pub fn map(socket: &Socket, page: u64, offsets: XdpRingOffset, size: u32) -> io::Result<Self> {
        let length = offsets.desc as usize + size as usize * size_of::<T>();
        Ok(Self {
            mapping: Mapping::of(socket, page, length)?,
            offsets,
            flags_offset: offsets.flags.ok_or(io::ErrorKind::Unsupported)?,
            size,
            position: 0,
            items: PhantomData,
        })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned word that both sides use atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset as usize, 4).cast()) }
    }

    #[inline]
    fn item(&self) -> *mut T {
        let index = (self.position & (self.size - 1)) as usize;
        self.mapping.at(self.offsets.desc as usize + index * size_of::<T>(), size_of::<T>()).cast()
    }

    /// As the consumer, passes up to `most` items to `take`.
    #[inline]
    pub fn consume(&mut self, most: usize, mut take: impl FnMut(T)) -> usize {
        let ready = self.word(self.offsets.producer).load(Acquire).wrapping_sub(self.position);
        let count = (ready as usize).min(most);
        for _ in 0..count {
            // SAFETY: the producer has published this item, and leaves it alone until it is released.
            take(unsafe { self.item().read() });
            self.position = self.position.wrapping_add(1);
        }
        if count > 0 {
            self.word(self.offsets.consumer).store(self.position, Release);
        }
        count
    }

    /// As the producer, the items written that the kernel has not taken.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.position.wrapping_sub(self.word(self.offsets.consumer).load(Acquire))
    }

    /// As the producer, writes an item if there is room. The kernel sees it after [`Ring::publish`].
    #[inline]
    pub fn produce(&mut self, item: T) -> bool {
        let room = self.backlog() < self.size;
        if room {
            // SAFETY: the consumer has released this place, and does not read it until it is published.
            unsafe { self.item().write(item) };
            self.position = self.position.wrapping_add(1);
        }
        room
    }

    #[inline]
    pub fn publish(&mut self) {
        self.word(self.offsets.producer).store(self.position, Release);
    }

    /// Whether the kernel waits for a system call before it looks at this ring again.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.flags_offset).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}
