//! The `bpf(2)` system call. Its argument is the start of `union bpf_attr`, in 32-bit words, and the kernel takes
//! the rest as zero.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use aya_obj::generated::bpf_cmd;

use crate::io::sys;

/// # Safety
/// Each address among the `attributes` must be valid for all that the `command` reads or writes there, and
/// `attributes` must reach as far as any field that it writes.
pub(super) unsafe fn call(command: bpf_cmd, attributes: &mut [u32]) -> io::Result<usize> {
    let size = size_of_val(attributes);
    // SAFETY: the caller answers for all that the kernel touches.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command as u32, attributes.as_mut_ptr(), size) };
    sys::checked(result as _)
}

/// # Safety
/// As for [`call`], and the command must be one that returns a new descriptor.
pub(super) unsafe fn create(command: bpf_cmd, attributes: &mut [u32]) -> io::Result<OwnedFd> {
    // SAFETY: nothing else owns a new descriptor.
    unsafe { call(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd as i32)) }
}

pub(super) fn address<T>(pointer: *const T) -> [u32; 2] {
    bytemuck::cast(pointer.expose_provenance() as u64)
}
