//! The XDP program. In outline:
//!
//! ```text
//! if the frame belongs to a VLAN, or is not for this station, or is not IP:  pass
//! if its flow is offloaded:                                                  see `offload`
//! if its destination is one that the kernel keeps:                           pass
//! otherwise redirect it to its queue's socket
//! ```

use crate::io::bpf::Hook;
use crate::io::bpf::assembler::Test::{HasAnyOf, Is, IsNot};
use crate::io::bpf::assembler::Width::{U16, U32};
use crate::io::bpf::assembler::{
    Assembler, CONTEXT, FRAME, Helper, Label, R0, R1, R2, R3, STACK, on_wire,
};
use crate::io::offload::program as offload;

/// The maps that the program reads, by descriptor.
pub(super) struct Maps {
    /// An array of one: the interface's Ethernet address.
    pub station: i32,
    /// A prefix trie, keyed by [`KEY`] bytes.
    pub kept: i32,
    /// The socket of each queue.
    pub sockets: i32,
}

/// A trie key: the prefix length with the next word's 32 bits, a word that is 4 or 6, the address.
pub(super) const KEY: usize = 24;
const KEY_AT: i16 = -(KEY as i16);

/// In `struct xdp_md`.
const QUEUE: i16 = 16;

/// Puts a trie key on the stack, for the address of so many words at `offset` in the frame.
fn key(a: &mut Assembler, version: i32, offset: i16, words: i16, too_short: Label) {
    a.jump_if_shorter(offset + 4 * words, too_short);
    a.store(U32, STACK, KEY_AT, i32::from(32 + 32 * words));
    a.store(U32, STACK, KEY_AT + 4, version);
    a.copy(words, (STACK, KEY_AT + 8), (FRAME, offset));
    (words..4).for_each(|word| a.store(U32, STACK, KEY_AT + 8 + 4 * word, 0));
}

/// The program. `vlan_tag` is the number of `bpf_xdp_metadata_rx_vlan_tag`, if it is to be asked.
pub(super) fn assemble(
    maps: &Maps,
    vlan_tag: Option<u32>,
    offloaded: Option<offload::Maps>,
) -> Vec<[u8; 8]> {
    let a = &mut Assembler::default();
    let [untagged, ipv6, look_up, redirect, pass] = a.labels();
    a.set(CONTEXT, R1);
    if let Some(function) = vlan_tag {
        // With no tag, the function leaves these zeros alone.
        a.store(U32, STACK, -4, 0);
        a.point(R2, STACK, -4);
        a.point(R3, STACK, -2);
        a.call_kernel(function);
        a.load(R1, U16, STACK, -2);
        a.jump_if(R1, HasAnyOf, 0xfff, pass);
    }
    Hook::Xdp.find_frame(a);
    a.jump_if_shorter(18, pass);
    a.map_value(R3, maps.station);
    for (width, offset) in [(U32, 0), (U16, 4)] {
        a.load(R1, width, FRAME, offset);
        a.load(R2, width, R3, offset);
        a.jump_if(R1, IsNot, R2, pass);
    }
    if let Some(maps) = offloaded {
        offload::carry(a, Hook::Xdp, &maps);
        a.jump_if_shorter(18, pass);
    }

    // VLAN 0 only carries a priority: step over it.
    a.load(R2, U16, FRAME, 12);
    a.jump_if(R2, IsNot, on_wire(0x8100), untagged);
    a.load(R2, U16, FRAME, 14);
    a.jump_if(R2, HasAnyOf, on_wire(0xfff), pass);
    a.load(R2, U16, FRAME, 16);
    a.point(FRAME, FRAME, 4);

    // A packet too short to have a destination is redirected, to be counted as malformed.
    a.place(untagged);
    a.jump_if(R2, Is, on_wire(0x86dd), ipv6);
    a.jump_if(R2, IsNot, on_wire(0x0800), pass);
    key(a, 4, 30, 1, redirect);
    a.jump(look_up);
    a.place(ipv6);
    key(a, 6, 38, 4, redirect);

    a.place(look_up);
    a.look_up(maps.kept, KEY_AT);
    a.jump_if(R0, IsNot, 0, pass);

    a.place(redirect);
    a.map(R1, maps.sockets);
    a.load(R2, U32, CONTEXT, QUEUE);
    a.set(R3, Hook::Xdp.pass());
    a.call(Helper::RedirectMap);
    a.exit();

    a.place(pass);
    a.set(R0, Hook::Xdp.pass());
    a.exit();
    a.finish()
}
