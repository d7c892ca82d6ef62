//! The system calls that the back ends share and socket2 does not wrap.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::time::Duration;

use bytemuck::Zeroable;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::mm::{MapFlags, ProtFlags};
use sapor_core::wire::Family;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

/// A C structure of integers only, for which every bit pattern is a value.
///
/// # Safety
/// The type must be such a structure.
pub unsafe trait Plain: Copy {}

macro_rules! plain {
    ($($name:ty),*) => {$(
        // SAFETY: the kernel's headers define these with integer fields only.
        unsafe impl Plain for $name {}
    )*};
}
plain!(
    u32,
    libc::tpacket_stats,
    libc::xdp_mmap_offsets,
    libc::xdp_statistics,
    libc::sockaddr_ll,
    libc::sockaddr_xdp
);

/// The value whose bytes are all zero.
pub fn zeroed<T: Plain>() -> T {
    // SAFETY: any bytes are a `Plain` value.
    unsafe { std::mem::zeroed() }
}

/// A system call's result, or its `errno`.
pub fn checked(result: i64) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// `setsockopt`.
pub fn set_option<T>(socket: &Socket, level: i32, name: i32, value: &T) -> io::Result<()> {
    let pointer = std::ptr::from_ref(value).cast();
    let length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads at most `length` bytes of `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }.into())
        .map(drop)
}

/// `getsockopt`. Fields that an older kernel does not have are zero.
pub fn get_option<T: Plain>(socket: &Socket, level: i32, name: i32) -> io::Result<T> {
    let mut value = zeroed::<T>();
    let mut length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are a `T`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut length)
    };
    checked(result.into()).map(|_| value)
}

/// Asks for socket buffers past the system's limit, and settles for the limit without the privilege.
pub fn enlarge_buffers(socket: &Socket, bytes: u32) -> io::Result<()> {
    for (forced, plain) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        set_option(socket, libc::SOL_SOCKET, forced, &bytes)
            .or_else(|_| set_option(socket, libc::SOL_SOCKET, plain, &bytes))?;
    }
    Ok(())
}

/// A `sockaddr_*` structure, as socket2 takes it.
pub fn address<T: Plain>(raw: T) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `view_as` checks that a `T` fits, and the length is that of what was stored.
    unsafe {
        *storage.view_as::<T>() = raw;
        SockAddr::new(storage, size_of::<T>() as libc::socklen_t)
    }
}

/// Waits for input on `sockets` or `wakeup`, and says whether `wakeup` has some.
pub fn wait<'a>(
    sockets: impl Iterator<Item = &'a Socket> + Clone,
    wakeup: BorrowedFd<'a>,
    timeout: Duration,
) -> io::Result<bool> {
    let all = || std::iter::once(wakeup).chain(sockets.clone().map(Socket::as_fd));
    let watch = |fd: BorrowedFd<'a>| PollFd::from_borrowed_fd(fd, PollFlags::IN);
    // A worker sleeps between packets at low rates, so the usual case must not allocate.
    let (mut few, mut many) = (arrayvec::ArrayVec::<PollFd<'_>, 64>::new(), Vec::new());
    let watched: &mut [PollFd<'_>] = if all().count() <= few.capacity() {
        few.extend(all().map(watch));
        &mut few
    } else {
        many.extend(all().map(watch));
        &mut many
    };
    let timeout = Timespec::try_from(timeout).ok();
    rustix::io::retry_on_intr(|| rustix::event::poll(watched, timeout.as_ref()))?;
    for (socket, state) in sockets.zip(&watched[1..]) {
        // An interface that goes down leaves an error, which would end every wait until it is read.
        if state.revents().contains(PollFlags::ERR) {
            socket.take_error()?;
        }
    }
    Ok(watched[0].revents().contains(PollFlags::IN))
}

/// Memory shared with the kernel.
pub struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: the mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}
// SAFETY: it only gives out pointers, and those who use them answer for that.
unsafe impl Sync for Mapping {}

impl Mapping {
    const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

    /// A socket's ring, or a BPF array.
    pub fn of(file: impl AsFd, offset: u64, length: usize) -> io::Result<Self> {
        let flags = MapFlags::SHARED | MapFlags::POPULATE;
        // SAFETY: the kernel picks the address, so nothing is overwritten.
        let start = unsafe {
            rustix::mm::mmap(std::ptr::null_mut(), length, Self::ACCESS, flags, file, offset)
        }?;
        Self::new(start.cast(), length)
    }

    /// Zeroed memory, in huge pages where the kernel gives them.
    pub fn anonymous(length: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks the address, and the advice changes no content.
        unsafe {
            let start = rustix::mm::mmap_anonymous(
                std::ptr::null_mut(),
                length,
                Self::ACCESS,
                MapFlags::PRIVATE,
            )?;
            let _ = rustix::mm::madvise(start, length, rustix::mm::Advice::LinuxHugepage);
            Self::new(start.cast(), length)
        }
    }

    fn new(start: *mut u8, length: usize) -> io::Result<Self> {
        Ok(Self { start: NonNull::new(start).ok_or(io::ErrorKind::OutOfMemory)?, length })
    }

    /// A pointer to `length` bytes at `offset`.
    ///
    /// # Panics
    /// If they are not all inside the mapping.
    #[inline]
    pub fn at(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset <= self.length && length <= self.length - offset);
        self.start.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range was mapped by `new`'s caller, and its users borrow from its owner.
        let _ = unsafe { rustix::mm::munmap(self.start.as_ptr().cast(), self.length) };
    }
}

/// A BPF array in memory. Its elements must be all atomics, as programs may write them at any time.
pub struct Shared<T> {
    mapping: Mapping,
    element: PhantomData<T>,
}

impl<T: Zeroable> Shared<T> {
    pub fn of(array: impl AsFd, elements: usize) -> io::Result<Self> {
        Ok(Self {
            mapping: Mapping::of(array, 0, elements * size_of::<T>())?,
            element: PhantomData,
        })
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let Mapping { start, length } = self.mapping;
        // SAFETY: the mapping starts at a page, lives as long as this, and began as zeros, which are a `T`.
        unsafe { std::slice::from_raw_parts(start.as_ptr().cast(), length / size_of::<T>()) }
    }
}

/// A raw IP socket that does not block.
pub fn raw_socket(family: Family, protocol: i32) -> io::Result<Socket> {
    let domain = if family == Family::V4 { Domain::IPV4 } else { Domain::IPV6 };
    Socket::new(domain, Type::RAW.nonblocking(), Some(protocol.into()))
}
