//! IPsec's policies, by which a VPN takes packets without any route.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_XFRM;

use super::condition::Condition;
use crate::netlink::{Attributes, Channel, bytes};

// From `linux/xfrm.h`.
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_BLOCK: u8 = 1;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
/// The size of `xfrm_userpolicy_info`, and the offsets of its fields.
const INFO: usize = 168;
const DESTINATION: usize = 0;
const SOURCE: usize = 16;
const DESTINATION_PORT: usize = 32;
const SOURCE_PORT: usize = 36;
const FAMILY: usize = 40;
const DESTINATION_LENGTH: usize = 42;
const SOURCE_LENGTH: usize = 43;
const PROTOCOL: usize = 44;
const PRIORITY: usize = 152;
const DIRECTION: usize = 160;
const ACTION: usize = 161;

/// The outbound ones in their order, each with whether it wraps or blocks its packets.
pub(super) fn policies() -> io::Result<Vec<(Condition, bool)>> {
    let channel = match Channel::open(NETLINK_XFRM) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => return Ok(Vec::new()),
        outcome => outcome?,
    };
    let mut all: Vec<_> =
        channel.dump(XFRM_MSG_GETPOLICY, [0; 4], &[], |all: &mut Vec<_>, start, rest| {
            all.extend(policy(&[&start, rest.raw()].concat()));
        })?;
    // Of two with one priority, the one that takes packets comes first.
    all.sort_by_key(|&(priority, (_, takes))| (priority, !takes));
    Ok(all.into_iter().map(|(_, policy)| policy).collect())
}

fn policy(message: &[u8]) -> Option<(u32, (Condition, bool))> {
    let (info, attributes) = message.split_first_chunk::<INFO>()?;
    let [templates, mark, interface] =
        Attributes::within(Some(attributes)).get([XFRMA_TMPL, XFRMA_MARK, XFRMA_IF_ID]);
    let is_ipv4 = bytes(info.get(FAMILY..)) == Some((libc::AF_INET as u16).to_ne_bytes());
    let prefix = |at: usize, length: usize| {
        let address = match is_ipv4 {
            true => IpAddr::from(bytes::<4>(info.get(at..))?),
            false => IpAddr::from(bytes::<16>(info.get(at..))?),
        };
        IpNet::new(address, info[length]).ok().map(|prefix| prefix.trunc())
    };
    let ports = [SOURCE_PORT, DESTINATION_PORT].map(|at| {
        let [port, mask] = [at, at + 2].map(|at| u16::from_be_bytes([info[at], info[at + 1]]));
        (mask != 0).then_some(port & mask..=port | !mask)
    });
    let condition = Condition {
        // One for an xfrm interface sees only what is routed there.
        is_never_met: [mark, interface].into_iter().filter_map(bytes::<4>).any(|own| own != [0; 4]),
        from: prefix(SOURCE, SOURCE_LENGTH),
        to: prefix(DESTINATION, DESTINATION_LENGTH),
        protocol: Some(info[PROTOCOL]).filter(|&protocol| protocol != 0),
        ports,
        ..Condition::default()
    };
    let takes = templates.is_some() || info[ACTION] == XFRM_POLICY_BLOCK;
    let priority = u32::from_ne_bytes(bytes(info.get(PRIORITY..))?);
    (info[DIRECTION] == XFRM_POLICY_OUT).then_some((priority, (condition, takes)))
}
