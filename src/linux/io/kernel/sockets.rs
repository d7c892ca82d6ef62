//! Aborts the host's own TCP connections, by `sock_diag`. Nothing else can tell one whose address has gone.

use std::io;
use std::net::IpAddr;

use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use sapor_core::wire::Family;

use crate::netlink::{Ignoring, Netlink, Request, Value, family_code};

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
    let netlink = Netlink::of(NETLINK_SOCK_DIAG)?;
    for family in Family::BOTH {
        // An `inet_diag_req_v2`.
        let request = |kind: u16, states: u32, id: [u8; ID]| {
            let start = [family_code(family), libc::IPPROTO_TCP as u8, 0, 0];
            Request::new(kind, &[&start[..], &states.to_ne_bytes(), &id].concat())
        };
        let id = |socket: Value<'_>| socket.skip(4).bytes::<ID>();
        let all = |states: u32| netlink.dump(request(SOCK_DIAG_BY_FAMILY, states, [0; ID]), id);
        let source = |id: &[u8; ID]| Some(Value(id).skip(4).address(family)?.to_canonical());
        let listeners = all(LISTENING)?;
        let mut ids = all(states)?;
        ids.retain(|id| source(id).is_some_and(|own| addresses.contains(&own)));
        ids.retain(|id| listeners.iter().all(|listener| listener[..2] != id[..2]));
        for id in ids {
            netlink.change(request(SOCK_DESTROY, states, id)).ignoring(&[libc::ENOENT])?;
        }
    }
    Ok(())
}
