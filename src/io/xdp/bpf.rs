//! The few `bpf(2)` commands that steering needs.
//!
//! aya 0.14 can neither bind a program to a device nor call a kernel function, and reading a veth's
//! VLAN tag takes both. Its parser is used to find that function.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::{bpf_attach_type, bpf_cmd, bpf_map_type, bpf_prog_type};

use crate::io::sys;

const NO_PREALLOCATION: u32 = 1;
const DEVICE_BOUND: u32 = 1 << 6;
const DRIVER_MODE: u32 = 1 << 2;

/// The start of `union bpf_attr`, in 32-bit words. The kernel takes the rest as zero.
fn call(command: bpf_cmd, attributes: &[u32]) -> io::Result<usize> {
    // SAFETY: the kernel reads `attributes`, and memory that they point to, for these commands.
    sys::checked(unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, attributes.as_ptr(), size_of_val(attributes))
    } as _)
}

fn create(command: bpf_cmd, attributes: &[u32]) -> io::Result<OwnedFd> {
    // SAFETY: these commands return a new descriptor, which nothing else owns.
    call(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// Bytes as the words of an attribute.
fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    std::array::from_fn(|word| {
        u32::from_ne_bytes(std::array::from_fn(|byte| bytes[4 * word + byte]))
    })
}

fn pointer<T>(data: &[T]) -> [u32; 2] {
    words(&(data.as_ptr().expose_provenance() as u64).to_ne_bytes())
}

/// A map with keys of `K` bytes and values of `V`.
pub(super) struct Map<const K: usize, const V: usize>(OwnedFd);

impl<const K: usize, const V: usize> Map<K, V> {
    pub fn new(kind: bpf_map_type, entries: usize) -> io::Result<Self> {
        let flags = if kind == bpf_map_type::BPF_MAP_TYPE_LPM_TRIE { NO_PREALLOCATION } else { 0 };
        create(bpf_cmd::BPF_MAP_CREATE, &[kind as u32, K as u32, V as u32, entries as u32, flags])
            .map(Self)
    }

    pub fn fd(&self) -> i32 {
        self.0.as_raw_fd()
    }

    pub fn set(&self, key: [u8; K], value: [u8; V]) -> io::Result<()> {
        let attributes = [[self.fd() as u32, 0], pointer(&key), pointer(&value)];
        call(bpf_cmd::BPF_MAP_UPDATE_ELEM, attributes.as_flattened()).map(drop)
    }

    pub fn remove(&self, key: [u8; K]) -> io::Result<()> {
        call(bpf_cmd::BPF_MAP_DELETE_ELEM, [[self.fd() as u32, 0], pointer(&key)].as_flattened())
            .map(drop)
    }
}

/// Loads an XDP program. One that asks the driver for metadata must be `bound_to` its interface.
pub(super) fn load(instructions: &[[u8; 8]], bound_to: Option<u32>) -> io::Result<OwnedFd> {
    let attributes = [
        &[bpf_prog_type::BPF_PROG_TYPE_XDP as u32, instructions.len() as u32][..],
        &pointer(instructions),
        // Only a program under a licence compatible with the GPL may call kernel functions.
        &pointer(b"Dual MIT/GPL\0"),
        // No log, and no kernel version.
        &[0; 5],
        &[bound_to.map_or(0, |_| DEVICE_BOUND)],
        &words::<4>(b"sapor_steer\0\0\0\0\0"),
        &[bound_to.unwrap_or(0), bpf_attach_type::BPF_XDP as u32],
    ];
    create(bpf_cmd::BPF_PROG_LOAD, &attributes.concat())
}

/// Attaches a program for as long as the result is open, and so never past the process's end.
pub(super) fn attach(program: &OwnedFd, interface: u32) -> io::Result<OwnedFd> {
    let attributes =
        [program.as_raw_fd() as u32, interface, bpf_attach_type::BPF_XDP as u32, DRIVER_MODE];
    create(bpf_cmd::BPF_LINK_CREATE, &attributes)
}

/// The number by which a program calls a function of the running kernel, if it has that function.
pub(super) fn kernel_function(name: &str) -> Option<u32> {
    Btf::from_sys_fs().ok()?.id_by_type_name_kind(name, BtfKind::Func).ok()
}
