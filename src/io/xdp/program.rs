//! The XDP program. In outline:
//!
//! ```text
//! if the frame belongs to a VLAN, or is not for this station, or is not IP:  pass
//! if its flow is offloaded:                                                  see `offload`
//! if its destination is one that the kernel keeps:                           pass
//! if its queue has no socket:                                                count it, and drop it
//! otherwise redirect it to that socket
//! ```

use crate::io::bpf::assembler::Test::{HasAnyOf, Is, IsNot};
use crate::io::bpf::assembler::Width::{U16, U32};
use crate::io::bpf::assembler::{CONTEXT, FRAME, Helper, R0, R1, R2, R3, R9, STACK, on_wire};
use crate::io::bpf::{Hook, Kept};
use crate::io::offload::program as offload;

/// The maps that the program reads, by descriptor.
pub(super) struct Maps {
    /// An array of one: the interface's Ethernet address.
    pub station: i32,
    /// The socket of each queue.
    pub sockets: i32,
    /// An array of one: the count of frames that found no socket.
    pub strays: i32,
}

/// In `struct xdp_md`.
const QUEUE: i16 = 16;
const DROP: i32 = 1;

/// The program. `vlan_tag` is the number of `bpf_xdp_metadata_rx_vlan_tag`, if it is to be asked.
pub(super) fn assemble(
    maps: &Maps,
    kept: &Kept,
    vlan_tag: Option<u32>,
    offloaded: Option<offload::Maps>,
) -> Vec<[u8; 8]> {
    Hook::Xdp.program(|a, pass| {
        let [not_offloaded, untagged, done] = a.labels();
        if let Some(function) = vlan_tag {
            // With no tag, the function leaves these zeros alone.
            a.store(U32, STACK, -4, 0);
            a.set(R1, CONTEXT);
            a.point(R2, STACK, -4);
            a.point(R3, STACK, -2);
            a.call_kernel(function);
            a.set(R9, R0);
            a.load(R1, U16, STACK, -2);
            a.jump_if(R1, HasAnyOf, 0xfff, pass);
        }
        a.jump_if_shorter(18, pass);
        a.map_value(R3, maps.station);
        for (width, offset) in [(U32, 0), (U16, 4)] {
            a.load(R1, width, FRAME, offset);
            a.load(R2, width, R3, offset);
            a.jump_if(R1, IsNot, R2, pass);
        }
        if let Some(maps) = offloaded {
            // A priority tag beside the frame would stay on it.
            if vlan_tag.is_some() {
                a.jump_if(R9, Is, 0, not_offloaded);
            }
            offload::carry(a, Hook::Xdp, &maps);
            a.place(not_offloaded);
            a.jump_if_shorter(18, pass);
        }

        // VLAN 0 only carries a priority: step over it.
        a.load(R2, U16, FRAME, 12);
        a.jump_if(R2, IsNot, on_wire(0x8100), untagged);
        a.load(R2, U16, FRAME, 14);
        a.jump_if(R2, HasAnyOf, on_wire(0xfff), pass);
        a.load(R2, U16, FRAME, 16);
        a.point(FRAME, FRAME, 4);

        a.place(untagged);
        kept.ask(a, pass);
        a.map(R1, maps.sockets);
        a.load(R2, U32, CONTEXT, QUEUE);
        a.set(R3, DROP);
        a.call(Helper::RedirectMap);
        a.jump_if(R0, IsNot, DROP, done);
        a.map_value(R1, maps.strays);
        a.set(R2, 1);
        a.add_atomically(R1, 0, R2);
        a.place(done);
        a.exit();
    })
}
