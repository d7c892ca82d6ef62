//! Aborts the host's own TCP connections, by `sock_diag`. Nothing else can tell one whose address has gone.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use crate::netlink::{Attributes, Channel, bytes};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;
pub const CONNECTING: u32 = 1 << 2;
/// That, established, the two waits for a FIN, and waiting to close.
pub const OPEN: u32 = CONNECTING | 1 << 1 | 1 << 4 | 1 << 5 | 1 << 8;
const LISTENING: u32 = 1 << 10;
/// The length of an `inet_diag_sockid`, whose source address follows its two ports.
const ID: usize = 48;

/// Aborts those in some states that are from one of these addresses, but for those that were made to the host.
pub fn abort_from(addresses: &[IpAddr], states: u32) -> io::Result<()> {
    let channel = Channel::open(NETLINK_SOCK_DIAG)?;
    for family in [libc::AF_INET, libc::AF_INET6] {
        // With the header, an `inet_diag_req_v2`.
        let header = [family as u8, libc::IPPROTO_TCP as u8, 0, 0];
        let request = |states: u32, id: [u8; ID]| [states.to_ne_bytes().to_vec(), id.to_vec()];
        let all = |states: u32| {
            let mut ids: Vec<[u8; ID]> = Vec::new();
            let each = |socket: Attributes<'_>| ids.extend(bytes(Some(socket.raw())));
            channel
                .ask(SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, header, &request(states, [0; ID]), each)
                .map(|()| ids)
        };
        let source = |id: &[u8; ID]| match family {
            libc::AF_INET => bytes::<4>(id.get(4..)).map(IpAddr::from),
            _ => bytes::<16>(id.get(4..)).map(|own| IpAddr::from(own).to_canonical()),
        };
        let listeners = all(LISTENING)?;
        let mut ids = all(states)?;
        ids.retain(|id| source(id).is_some_and(|own| addresses.contains(&own)));
        ids.retain(|id| listeners.iter().all(|listener| listener[..2] != id[..2]));
        for id in ids {
            match channel.ask(SOCK_DESTROY, 0, header, &request(states, id), |_| {}) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                outcome => outcome?,
            }
        }
    }
    Ok(())
}
