//! IPsec's policies, by which a VPN takes packets without any route.

use std::io;

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_XFRM;

use super::condition::Condition;
use crate::netlink::{Ignoring, Netlink, Request, Value, family_of};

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
    let dump = |netlink: Netlink| netlink.dump(Request::new(XFRM_MSG_GETPOLICY, &[0; 4]), policy);
    let mut all = Netlink::of(NETLINK_XFRM).and_then(dump).ignoring(&[libc::EPROTONOSUPPORT])?;
    // Of two with one priority, the one that takes packets comes first.
    all.sort_by_key(|&(priority, (_, takes))| (priority, !takes));
    Ok(all.into_iter().map(|(_, policy)| policy).collect())
}

fn policy(message: Value<'_>) -> Option<(u32, (Condition, bool))> {
    let info = message.bytes::<INFO>()?;
    let [templates, mark, interface] =
        message.skip(INFO).get([XFRMA_TMPL, XFRMA_MARK, XFRMA_IF_ID]);
    let family = family_of(u16::from_ne_bytes([info[FAMILY], info[FAMILY + 1]]) as u8);
    let prefix = |at: usize, length: usize| {
        let address = message.skip(at).address(family?)?;
        IpNet::new(address, info[length]).ok().map(|prefix| prefix.trunc())
    };
    let ports = [SOURCE_PORT, DESTINATION_PORT].map(|at| {
        let [port, mask] = [at, at + 2].map(|at| u16::from_be_bytes([info[at], info[at + 1]]));
        (mask != 0).then_some(port & mask..=port | !mask)
    });
    let condition = Condition {
        // One for an xfrm interface sees only what is routed there.
        is_never_met: [mark, interface].into_iter().filter_map(Value::ne32).any(|own| own != 0),
        from: prefix(SOURCE, SOURCE_LENGTH),
        to: prefix(DESTINATION, DESTINATION_LENGTH),
        protocol: Some(info[PROTOCOL]).filter(|&protocol| protocol != 0),
        ports,
        ..Condition::default()
    };
    let takes = !templates.0.is_empty() || info[ACTION] == XFRM_POLICY_BLOCK;
    let priority = message.skip(PRIORITY).ne32()?;
    (info[DIRECTION] == XFRM_POLICY_OUT).then_some((priority, (condition, takes)))
}
