//! The `netdev` family of generic netlink, which came with Linux 6.3. The constants are those of `linux/netdev.h`.

use std::io;

use netlink_sys::protocols::NETLINK_GENERIC;

use crate::netlink::{Netlink, Request, ne32, text};

/// The length of `struct genlmsghdr`.
pub(super) const HEADER: usize = 4;
const DEV_GET: u8 = 1;
const DEV_IFINDEX: u16 = 1;
const DEV_XDP_FEATURES: u16 = 3;
const XDP_ACT_NDO_XMIT: u64 = 4;

/// A socket to ask it by, in the network namespace of the thread that opened it.
pub struct Netdev {
    pub(super) netlink: Netlink,
    family: u16,
}

impl Netdev {
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::of(NETLINK_GENERIC)?;
        let header = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        let name = text(libc::CTRL_ATTR_FAMILY_NAME as u16, "netdev");
        let request = Request::new(libc::GENL_ID_CTRL as u16, &header).with([name]);
        let id = libc::CTRL_ATTR_FAMILY_ID as u16;
        let family = netlink.get(request, |answer| answer.skip(HEADER).find(id).bytes())?;
        Ok(Self { netlink, family: u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?) })
    }

    pub(super) fn request(&self, command: u8) -> Request {
        Request::new(self.family, &[command, 1, 0, 0])
    }

    /// Whether an XDP program can redirect frames to an interface now. To a veth it can while the far end has
    /// GRO on, or a program of its own.
    pub fn takes_redirects(&self, interface: u32) -> bool {
        let request = self.request(DEV_GET).with([ne32(DEV_IFINDEX, interface)]);
        let features =
            self.netlink.get(request, |own| own.skip(HEADER).find(DEV_XDP_FEATURES).bytes());
        // One that has gone takes none.
        features.ok().flatten().is_some_and(|own| u64::from_ne_bytes(own) & XDP_ACT_NDO_XMIT != 0)
    }
}
