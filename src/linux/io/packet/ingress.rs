//! The programs at tc's ingress, which keep the kernel off the packets in transit, and carry those of offloaded
//! flows. The first is what `host::guard` does for several times the cost, without the right to load BPF.

use std::io;
use std::os::fd::OwnedFd;

use ipnet::IpNet;

use crate::io::bpf::{self, Kept, Program};
use crate::io::offload::OffloadTable;
use crate::io::{Port, swap};

/// The mark of the frames that are for the sockets behind tc. They go no further, so it can be anyone's.
pub(super) const DIVERTED: u32 = 0x5a90_5a90;

/// The programs, for as long as this lives.
pub struct Ingress {
    pub kept: Kept,
    links: Vec<Option<OwnedFd>>,
}

impl Ingress {
    /// On the interfaces with these numbers, leaves the kernel only the destinations that are kept.
    pub fn install(
        interfaces: &[u32],
        prefixes: &[IpNet],
        offload: Option<&OffloadTable>,
    ) -> io::Result<Self> {
        let mut ingress = Self { kept: Kept::new()?, links: Vec::new() };
        ingress.kept.update(prefixes)?;
        for (port, &interface) in interfaces.iter().enumerate() {
            ingress.attach(port, interface, offload)?;
        }
        Ok(ingress)
    }

    /// Whether the kernel would accept the program for offload. This touches no interface.
    pub fn verify_offload() -> io::Result<()> {
        Self::install(&[], &[], None)?.program(0, Some(&OffloadTable::new(1)?)).verify()
    }

    fn program<'a>(&'a self, port: Port, offload: Option<&'a OffloadTable>) -> Program<'a> {
        self.kept.add_maps_to(match offload {
            Some(table) => table
                .add_maps_to(port, Program::new(bpf::TC, "carry_or_divert"))
                .set("diverted", DIVERTED),
            None => Program::new(bpf::TC, "drop_transit"),
        })
    }

    /// Does the same on one more.
    pub fn attach(
        &mut self,
        port: Port,
        interface: u32,
        offload: Option<&OffloadTable>,
    ) -> io::Result<()> {
        let link = self.program(port, offload).attach(interface)?;
        swap(&mut self.links, port, Some(link));
        Ok(())
    }

    /// Leaves a port's interface alone.
    pub fn detach(&mut self, port: Port) {
        swap(&mut self.links, port, None);
    }
}
