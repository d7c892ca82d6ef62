//! The `netdev` family of generic netlink, which came with Linux 6.3. The constants are those of `linux/netdev.h`.

use std::io;

use netlink_sys::protocols::NETLINK_GENERIC;

use crate::netlink::{self, Attribute, Attributes, Channel, attribute, text};

const DEV_GET: u8 = 1;
const DEV_IFINDEX: u16 = 1;
const DEV_XDP_FEATURES: u16 = 3;
const XDP_ACT_NDO_XMIT: u64 = 4;

/// A socket to ask it by, in the network namespace of the thread that opened it.
pub struct Netdev {
    channel: Channel,
    family: u16,
}

impl Netdev {
    pub fn open() -> io::Result<Self> {
        let channel = Channel::open(NETLINK_GENERIC)?;
        let mut family = None;
        let header = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        let name = text(libc::CTRL_ATTR_FAMILY_NAME as u16, "netdev");
        channel.ask(libc::GENL_ID_CTRL as u16, 0, header, &[name], |answer| {
            family = netlink::bytes(answer.get([libc::CTRL_ATTR_FAMILY_ID as u16])[0]);
        })?;
        Ok(Self { channel, family: u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?) })
    }

    pub(super) fn ask(
        &self,
        command: u8,
        flags: u16,
        attributes: &[Attribute],
        each: impl FnMut(Attributes<'_>),
    ) -> io::Result<()> {
        self.channel.ask(self.family, flags, [command, 1, 0, 0], attributes, each)
    }

    /// Whether an XDP program can redirect frames to an interface now. To a veth it can while the far end has
    /// GRO on, or a program of its own.
    pub fn takes_redirects(&self, interface: u32) -> bool {
        let mut features = None;
        // One that has gone takes none.
        let _ = self.ask(DEV_GET, 0, &[attribute(DEV_IFINDEX, &interface.to_ne_bytes())], |own| {
            features = netlink::bytes(own.get([DEV_XDP_FEATURES])[0]).map(u64::from_ne_bytes);
        });
        features.is_some_and(|features| features & XDP_ACT_NDO_XMIT != 0)
    }
}
