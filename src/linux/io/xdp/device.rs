//! An interface to open, and what of a frame is not its packet.

use std::io;

use sapor_core::wire::ETHERNET;

/// What the kernel keeps free at the start of each frame (`XDP_PACKET_HEADROOM`).
const HEADROOM: usize = 256;
/// The room for each frame. Half of it would hold 1500 bytes, but igc and ixgbe round what the headroom leaves
/// down to whole kilobytes, and an MTU may be raised at any time.
pub(super) const CHUNK: u32 = 4096;
/// An Ethernet header with a priority tag.
pub(super) const LINK_HEADER: usize = ETHERNET + 4;
/// The largest MTU that fits a frame of one page, beside what drivers keep at the page's end.
pub const MAX_MTU: usize = CHUNK as usize - HEADROOM - 320 - LINK_HEADER - 4;

#[derive(Clone, Debug)]
pub struct Device {
    /// Its number.
    pub index: u32,
    /// Its name, for errors.
    pub name: String,
    /// Its receive queues, of which there are at least as many as workers.
    pub queues: usize,
    /// Whether its frames may have unfinished checksums that nothing marks.
    pub is_software: bool,
    /// Whether it is a veth, which passes VLAN tags beside the frame.
    pub veth: bool,
    /// Whether it is one without GRO, whose NAPI instances come and go with the XDP program.
    pub may_coalesce: bool,
}

/// Says which interface an error concerns, and at what step.
pub(super) fn failed(device: &Device, step: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {step} on {}: {error}", device.name))
}
