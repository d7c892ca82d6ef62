//! The BPF programs, whose source is in `bpf/`, and what the kernel can do with them.
#![allow(unsafe_code)]

mod call;
mod kept;
mod map;
mod program;

use std::io;

use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::{bpf_attach_type, bpf_cmd, bpf_prog_type};

use call::{address, call, create};
pub use kept::Kept;
pub use map::{Map, Shared};
pub use program::Program;

/// The objects, which `scripts/bpf` compiles.
pub const TC: &[u8] = include_bytes!("tc.bpf.o");
pub const XDP: &[u8] = include_bytes!("xdp.bpf.o");

/// Whether an interface's driver is known to have no XDP. Nothing is attached to find that out: an empty program
/// is loaded as if for the card itself, which the kernel refuses in another way for such a driver.
pub fn lacks_xdp(interface: u32) -> bool {
    let code = [0_u64];
    let kind = [bpf_prog_type::BPF_PROG_TYPE_XDP as u32, code.len() as u32];
    let attributes = [&kind[..], &address(&code), &address(c"".as_ptr()), &[0; 10], &[interface]];
    // SAFETY: the kernel only reads the one instruction and the empty licence.
    unsafe { create(bpf_cmd::BPF_PROG_LOAD, &mut attributes.concat()) }
        .is_err_and(|error| error.raw_os_error() == Some(libc::EOPNOTSUPP))
}

/// Whether the kernel is known to have no tcx, its hook at tc's ingress, which came with Linux 6.6.
pub fn lacks_ingress_hook() -> bool {
    const LOOPBACK: u32 = 1;
    count_at_ingress(LOOPBACK).is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
}

/// How many programs an interface of this thread's namespace has at tc's ingress, which `tc` cannot show.
pub fn count_at_ingress(interface: u32) -> io::Result<u32> {
    let mut query = [0_u32; 16];
    query[..2].copy_from_slice(&[interface, bpf_attach_type::BPF_TCX_INGRESS as u32]);
    // SAFETY: every address is null, and `query` has all of this command's fields.
    unsafe { call(bpf_cmd::BPF_PROG_QUERY, &mut query) }.map(|_| query[6])
}

/// The number by which a program calls a function of the running kernel, if it has that function.
pub fn kernel_function(name: &str) -> Option<u32> {
    Btf::from_sys_fs().ok()?.id_by_type_name_kind(name, BtfKind::Func).ok()
}
