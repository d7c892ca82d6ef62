//! The system calls that the back ends share and neither socket2 nor rustix wraps.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use bytemuck::Pod;
use memmap2::{Advice, MmapMut, MmapOptions, MmapRaw};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::sockopt::{set_socket_recv_buffer_size_force, set_socket_send_buffer_size_force};
use sapor_core::wire::Family;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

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
pub fn get_option<T: Pod>(socket: &Socket, level: i32, name: i32) -> io::Result<T> {
    let mut value = T::zeroed();
    let mut length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are a `T`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut length)
    };
    checked(result.into()).map(|_| value)
}

/// Asks for socket buffers past the system's limit, and settles for the limit without the privilege.
pub fn enlarge_buffers(socket: &Socket, bytes: u32) -> io::Result<()> {
    let bytes = bytes as usize;
    set_socket_recv_buffer_size_force(socket, bytes)
        .or_else(|_| socket.set_recv_buffer_size(bytes))?;
    set_socket_send_buffer_size_force(socket, bytes).or_else(|_| socket.set_send_buffer_size(bytes))
}

/// Binds a packet socket to an interface, to receive one protocol, or all, or with 0 none.
pub fn bind(socket: &Socket, interface: u32, protocol: i32) -> io::Result<()> {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: zeros are a `sockaddr_ll`, `view_as` checks that one fits, and the length is its own.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = (protocol as u16).to_be();
        address.sll_ifindex = interface as i32;
        socket.bind(&SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t))
    }
}

/// Replaces a buffer's content with a packet socket's next packet, and gives the interface that it came by.
pub fn receive(socket: &Socket, buffer: &mut Vec<u8>) -> io::Result<u32> {
    buffer.clear();
    let (length, from) = socket.recv_from(buffer.spare_capacity_mut())?;
    // SAFETY: the kernel has written so many bytes, and any bytes are a `sockaddr_ll`.
    unsafe {
        buffer.set_len(length);
        Ok(from.as_storage().view_as::<libc::sockaddr_ll>().sll_ifindex as u32)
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
pub(super) struct Mapping(pub MmapRaw);

impl Mapping {
    /// A socket's ring, or a BPF array.
    pub fn of(file: impl AsFd, offset: u64, length: usize) -> io::Result<Self> {
        MmapOptions::new().offset(offset).len(length).populate().map_raw(&file.as_fd()).map(Self)
    }

    /// Zeroed memory, in huge pages where the kernel gives them.
    pub fn anonymous(length: usize) -> io::Result<Self> {
        let memory = MmapRaw::from(MmapMut::map_anon(length)?);
        let _ = memory.advise(Advice::HugePage);
        Ok(Self(memory))
    }

    /// A pointer to `length` bytes at `offset`.
    ///
    /// # Panics
    /// If they are not all inside the mapping.
    #[inline]
    pub fn at(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset <= self.0.len() && length <= self.0.len() - offset);
        self.0.as_mut_ptr().wrapping_add(offset)
    }
}

/// A raw IP socket that does not block.
pub fn raw_socket(family: Family, protocol: i32) -> io::Result<Socket> {
    let domain = if family == Family::V4 { Domain::IPV4 } else { Domain::IPV6 };
    Socket::new(domain, Type::RAW.nonblocking(), Some(protocol.into()))
}

/// Has large blocks go back to the kernel when they are freed. glibc would raise this threshold to the largest so far,
/// and then keep twice as much in each thread's arena.
pub fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and sets a number under the allocator's lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}
