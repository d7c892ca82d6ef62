//! Drops the kernel's own copy of each packet in transit, at tc, just after the packet socket has had
//! its copy. That does what `host::guard` does for a fraction of the cost, but needs the right to load BPF.

use std::io;
use std::os::fd::OwnedFd;

use ipnet::IpNet;

use crate::io::bpf::assembler::Test::{HasAnyOf, Is, IsNot};
use crate::io::bpf::assembler::Width::{U8, U16, U32};
use crate::io::bpf::assembler::{CONTEXT, FRAME, R0, R1, R2, on_wire};
use crate::io::bpf::{self, Hook, Kept, skb};
use crate::io::{Port, swap};
use crate::wire::protocol;

const DROP: i32 = 2;
const DHCP_CLIENT: u16 = 68;

/// The programs, for as long as this lives.
pub struct TcDrop {
    kept: Kept,
    code: Vec<[u8; 8]>,
    links: Vec<Option<OwnedFd>>,
}

impl TcDrop {
    /// On the interfaces with these numbers, drops all but the destinations that are kept.
    pub fn install(interfaces: &[u32], prefixes: &[IpNet]) -> io::Result<Self> {
        let mut kept = Kept::new()?;
        kept.update(prefixes)?;
        let code = Hook::Ingress.program(|a, pass| {
            let [untagged, drop] = a.labels();
            a.load(R1, U32, CONTEXT, skb::PACKET_TYPE);
            a.jump_if(R1, IsNot, 0, pass);
            a.load(R1, U32, CONTEXT, skb::VLAN_PRESENT);
            a.jump_if(R1, Is, 0, untagged);
            a.load(R1, U32, CONTEXT, skb::VLAN_TAG);
            a.jump_if(R1, HasAnyOf, 0xfff, pass);
            a.place(untagged);
            a.jump_if_shorter(14, pass);
            a.load(R2, U16, FRAME, 12);
            kept.ask(a, pass);
            // A DHCP offer comes to an address that is not yet the host's, and clients listen after tc.
            a.jump_if_shorter(38, drop);
            for (width, offset, value) in [
                (U16, 12, on_wire(0x0800)),
                (U8, 23, protocol::UDP.into()),
                (U16, 36, on_wire(DHCP_CLIENT)),
            ] {
                a.load(R1, width, FRAME, offset);
                a.jump_if(R1, IsNot, value, drop);
            }
            a.jump(pass);
            a.place(drop);
            a.set(R0, DROP);
            a.exit();
        });
        let mut tc_drop = Self { kept, code, links: Vec::new() };
        interfaces
            .iter()
            .enumerate()
            .try_for_each(|(port, &interface)| tc_drop.attach(port, interface))?;
        Ok(tc_drop)
    }

    /// Does the same on one more.
    pub fn attach(&mut self, port: Port, interface: u32) -> io::Result<()> {
        swap(
            &mut self.links,
            port,
            Some(bpf::attach(Hook::Ingress, &self.code, interface, false)?),
        );
        Ok(())
    }

    /// Leaves a port's interface alone.
    pub fn detach(&mut self, port: Port) {
        swap(&mut self.links, port, None);
    }

    /// Changes the destinations that are kept.
    pub fn update(&mut self, prefixes: &[IpNet]) -> io::Result<()> {
        self.kept.update(prefixes)
    }
}
