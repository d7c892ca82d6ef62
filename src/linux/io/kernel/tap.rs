//! Copies of the packets that arrive from some ports or for others, by any interface. They are taken before any table or flowtable
//! sees them, and the packets themselves wait for nothing.

use std::io;

use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_LDX, BPF_MSH,
    BPF_RET,
};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::io::sys;

/// A socket that gives each such packet from its IP header on, and does not block.
pub fn open(ports: &[Vec<u16>; 2]) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    select(&socket, ports)?;
    sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
    sys::enlarge_buffers(&socket, 1 << 20)?;
    sys::bind(&socket, 0, libc::ETH_P_ALL).map(|()| socket)
}

/// Has it take those from and to other ports. It may let a few packets of other protocols through.
pub fn select(socket: &Socket, ports: &[Vec<u16>; 2]) -> io::Result<()> {
    let step = |code: u32, [yes, no]: [u8; 2], k: u32| SockFilter::new(code as u16, yes, no, k);
    let is_equal = BPF_JMP | BPF_JEQ | BPF_K;
    // X becomes the length of the IP header.
    let mut program = vec![
        step(BPF_LDX | BPF_B | BPF_MSH, [0, 0], 0),
        step(BPF_LD | BPF_H | BPF_ABS, [0, 0], (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32),
        step(is_equal, [0, 1], libc::ETH_P_IPV6 as u32),
        step(BPF_LDX | BPF_IMM, [0, 0], 40),
    ];
    for (offset, ports) in [0, 2].into_iter().zip(ports) {
        program.push(step(BPF_LD | BPF_H | BPF_IND, [0, 0], offset));
        for &port in ports {
            program.push(step(is_equal, [0, 1], port.into()));
            program.push(step(BPF_RET | BPF_K, [0, 0], u32::MAX));
        }
    }
    program.push(step(BPF_RET | BPF_K, [0, 0], 0));
    socket.attach_filter(&program)
}
