//! The offload programs' picture of a port. The kernel announces neither an interface's queues nor, to this socket,
//! whether XDP may redirect to it, so those are asked for.

use crate::host::{Host, Interface, ethtool};
use crate::io::offload::Egress;
use crate::io::xdp::Netdev;

/// There is a `netdev` under `xdp`, if the kernel has it.
pub(super) fn describe(host: &Host, interface: &Interface, netdev: Option<&Netdev>) -> Egress {
    let is_one_queue = interface.is_veth() && ethtool::queues(&interface.name).1 == 1;
    // At XDP the sending core picks the queue. A card keeps a flow on one core, and a veth does not.
    let takes_xdp = (is_one_queue || !interface.is_veth())
        && host.shaper_of(interface.index).is_none()
        && netdev.is_some_and(|netdev| netdev.takes_redirects(interface.index));
    let has_qdisc = host.qdiscs.iter().any(|qdisc| qdisc.interface == interface.index);
    Egress {
        interface: interface.index,
        mtu: interface.mtu as u32,
        mac: interface.mac.unwrap_or_default(),
        has_queues: (has_qdisc || !is_one_queue).into(),
        takes_xdp: takes_xdp.into(),
    }
}
