//! Keeps the offload programs' picture of each port up to date. The kernel announces neither an interface's queues
//! nor, to this socket, whether XDP may redirect to it, so those are asked for.

use std::io;
use std::time::Duration;

use crate::host::{Host, Interface, ethtool};
use crate::io::offload::{Egress, OffloadTable};
use crate::io::xdp::Netdev;
use crate::router::View;

const ASK_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Egresses {
    /// Under `xdp`, if the kernel has it.
    netdev: Option<Netdev>,
    /// When the picture is stale.
    pub ask_at: Duration,
}

impl Egresses {
    pub fn new(is_xdp: bool) -> Self {
        Self { netdev: is_xdp.then(Netdev::open).and_then(Result::ok), ask_at: Duration::ZERO }
    }

    pub fn update(
        &mut self,
        now: Duration,
        table: &OffloadTable,
        host: &Host,
        view: &View,
    ) -> io::Result<()> {
        self.ask_at = now + ASK_EVERY;
        let mut running = view.topology.interfaces().enumerate().filter(|(_, own)| own.running);
        running.try_for_each(|(port, own)| table.set_egress(port, self.describe(host, own)))
    }

    fn describe(&self, host: &Host, interface: &Interface) -> Egress {
        let is_one_queue = interface.is_veth() && ethtool::queues(&interface.name).1 == 1;
        // At XDP the sending core picks the queue. A card keeps a flow on one core, and a veth does not.
        let takes_xdp = (is_one_queue || !interface.is_veth())
            && host.shaper_of(interface.index).is_none()
            && self.netdev.as_ref().is_some_and(|netdev| netdev.takes_redirects(interface.index));
        let has_qdisc = host.qdiscs.iter().any(|qdisc| qdisc.interface == interface.index);
        Egress {
            interface: interface.index,
            mtu: interface.mtu as u32,
            mac: interface.mac.unwrap_or_default(),
            has_queues: (has_qdisc || !is_one_queue).into(),
            takes_xdp: takes_xdp.into(),
        }
    }
}
