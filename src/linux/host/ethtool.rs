//! What a driver says of its queues and offloads.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const GET_FLAGS: u32 = 0x25;
const GET_GRO: u32 = 0x2b;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

/// The numbers of receive and of send queues in use.
pub fn queues(interface: &str) -> (usize, usize) {
    // `struct ethtool_channels`: the command, four maxima, then receive, send, other and combined.
    // A driver that does not answer has one of each.
    let [.., receive, send, _, combined] = ask(interface, GET_CHANNELS).unwrap_or_default();
    ((receive + combined).max(1) as usize, (send + combined).max(1) as usize)
}

/// Whether the driver moves VLAN tags out of the frame, into metadata.
pub fn strips_vlan_tags(interface: &str) -> bool {
    ask(interface, GET_FLAGS).is_ok_and(|[_, flags, ..]| flags & FLAG_RX_VLAN != 0)
}

/// Whether the card merges arriving packets in a way that cannot be undone.
pub fn has_lro(interface: &str) -> bool {
    ask(interface, GET_FLAGS).is_ok_and(|[_, flags, ..]| flags & FLAG_LRO != 0)
}

/// Whether the kernel merges arriving packets, or the driver does not say.
pub fn may_have_gro(interface: &str) -> bool {
    !ask(interface, GET_GRO).is_ok_and(|[_, on, ..]| on == 0)
}

fn ask(interface: &str, command: u32) -> io::Result<[u32; 9]> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: `request` points at `words`, which outlives the call and holds either command's answer.
    let code = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if code == 0 { Ok(words) } else { Err(io::Error::last_os_error()) }
}
