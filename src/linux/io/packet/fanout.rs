//! Shares an interface's frames among the workers, a flow to each.
//!
//! The kernel's own hash uses ports where it finds them, so it parts a flow's fragments from its
//! whole packets, and reorders them. This one uses ports only for TCP that cannot be fragmented on
//! the way, and addresses alone for the rest. It is classic BPF, which needs no privilege.

use std::io;

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD,
    BPF_LDX, BPF_MISC, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH, BPF_W, BPF_X, sock_filter,
};
use sapor_core::wire::protocol::TCP;
use socket2::{SockFilter, Socket};

use crate::io::sys;

const RETURN_ACCUMULATOR: u32 = BPF_RET | 0x10;
const ACCUMULATOR_TO_X: u32 = BPF_MISC;
const X_TO_ACCUMULATOR: u32 = BPF_MISC | 0x80;

/// Puts a bound socket into a group, or into a new one, and gives the group's setting.
pub(super) fn join(socket: &Socket, group: Option<u32>) -> io::Result<u32> {
    let set =
        |setting: u32| sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &setting);
    if let Some(group) = group {
        return set(group).map(|()| group);
    }
    let mode = libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING;
    set((mode | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16)?;
    let mut program = program();
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, &program)?;
    let id = sys::get_option::<u32>(socket, libc::SOL_PACKET, libc::PACKET_FANOUT)? & 0xffff;
    Ok(mode << 16 | id)
}

/// A filter that takes a frame if any of these `SKF_AD_*` fields has its value.
pub(super) fn any_of(tests: &[(i32, u32)]) -> Vec<SockFilter> {
    let keep = [op(BPF_RET | BPF_K, u32::MAX)];
    let test =
        |&(field, value): &(i32, u32)| when(BPF_W, (libc::SKF_AD_OFF + field) as u32, value, &keep);
    let steps = tests.iter().flat_map(test).chain([op(BPF_RET | BPF_K, 0)]);
    steps.map(|step| SockFilter::new(step.code, step.jt, step.jf, step.k)).collect()
}

fn op(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Runs `body` if the field at `offset` of the packet has this value.
fn when(size: u32, offset: u32, value: u32, body: &[sock_filter]) -> Vec<sock_filter> {
    let test = sock_filter { jf: body.len() as u8, ..op(BPF_JMP | BPF_JEQ | BPF_K, value) };
    [&[op(BPF_LD | size | BPF_ABS, offset), test], body].concat()
}

/// Mixes the words at these offsets of the packet into the hash, which is kept in X.
fn hash(offsets: impl IntoIterator<Item = u32>) -> Vec<sock_filter> {
    let add = op(BPF_ALU | BPF_ADD | BPF_X, 0);
    let golden_ratio = op(BPF_ALU | BPF_MUL | BPF_K, 0x9e37_79b1);
    let keep = op(ACCUMULATOR_TO_X, 0);
    let word = |offset: u32| [op(BPF_LD | BPF_W | BPF_ABS, offset), add, golden_ratio, keep];
    offsets.into_iter().flat_map(word).collect()
}

/// The program runs with the IP header at offset zero. Its result is taken modulo the workers.
fn program() -> Vec<sock_filter> {
    let v4_ports = [
        op(BPF_LDX | BPF_B | BPF_MSH, 0),
        op(BPF_LD | BPF_W | BPF_IND, 0),
        op(ACCUMULATOR_TO_X, 0),
    ];
    let unfragmentable = when(BPF_H, 6, 0x4000, &v4_ports);
    let v4 = [when(BPF_B, 9, TCP.into(), &unfragmentable), hash([12, 16])].concat();
    let v6 = [when(BPF_B, 6, TCP.into(), &hash([40])), hash((8..40).step_by(4))].concat();
    let v6_and_skip = [v6, vec![op(BPF_JMP | BPF_JA, v4.len() as u32)]].concat();
    let ether_type = (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32;
    let finish =
        vec![op(X_TO_ACCUMULATOR, 0), op(BPF_ALU | BPF_RSH | BPF_K, 20), op(RETURN_ACCUMULATOR, 0)];
    [when(BPF_H, ether_type, libc::ETH_P_IPV6 as u32, &v6_and_skip), v4, finish].concat()
}
