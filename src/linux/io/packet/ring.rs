//! A `TPACKET_V2` receive ring. (Version 3 holds frames back until a block fills, which costs
//! milliseconds at low rates.)
//!
//! A frame too long for a slot leaves a stub there, in its turn, and waits whole in the socket's
//! ordinary queue. So the ring stays small and super-packets stay in order.
#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::{AtomicU32, Ordering};

use arrayvec::ArrayVec;
use libc::{sockaddr_ll, tpacket2_hdr};
use rustix::net::RecvFlags;
use sapor_core::memory::prefetch;
use sapor_core::wire::{self, ETHERNET, offload};
use socket2::Socket;

use crate::io::{BATCH, sys};

/// Holds a 1500-byte packet and the headers before it. It is an odd number of cache lines, so the
/// slots' first lines spread over the whole cache and do not crowd into a few of its sets.
const SLOT: usize = 1600;
const BLOCK: usize = 1 << 16;
/// For a port. Behind tc, each family has half, and the heavy flows need none.
const BLOCKS: usize = 50;
const SLOTS_A_BLOCK: usize = BLOCK / SLOT;
/// The offload header, the Ethernet header and the longest IPv6 packet.
const LONGEST: usize = offload::LENGTH + ETHERNET + 40 + 65_535;
/// The long frames in one batch. Four would stay in the cache, but a TCP stream is a tenth faster for
/// waking its ends less often.
const SPILLED: usize = 16;

pub(super) struct Ring {
    mapping: sys::Mapping,
    interface: u32,
    /// Whether tc has picked its frames.
    is_behind_tc: bool,
    blocks: usize,
    next: usize,
    /// Whether a frame has been taken since [`Ring::tend`] last ran.
    moved: bool,
    jams: u64,
}

/// Room for the frames that did not fit a slot.
pub(super) struct Spill(Box<[u8]>);

impl Default for Spill {
    fn default() -> Self {
        Self(vec![0; SPILLED * LONGEST].into())
    }
}

impl Ring {
    pub fn attach(socket: &Socket, interface: u32, is_behind_tc: bool) -> io::Result<Self> {
        let blocks = if is_behind_tc { BLOCKS / 2 } else { BLOCKS };
        let version = libc::tpacket_versions::TPACKET_V2 as i32;
        sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1)?;
        resize(socket, blocks)?;
        let mapping = sys::Mapping::of(socket, 0, blocks * BLOCK)?;
        Ok(Self { mapping, interface, is_behind_tc, blocks, next: 0, moved: false, jams: 0 })
    }

    /// Gives the frames that the kernel has dropped since the last call.
    ///
    /// A super-packet that no offload header can describe makes some kernels keep its slot for ever,
    /// and drop everything after it. Drops into an empty, idle ring show that; a new ring cures it.
    pub fn tend(&mut self, socket: &Socket) -> io::Result<u64> {
        let drops = take_drops(socket)?;
        let idle = !std::mem::take(&mut self.moved) && !self.is_filled(0);
        if drops > 0 && idle {
            // The kernel frees no ring that is mapped.
            self.mapping = sys::Mapping::anonymous(self.blocks * BLOCK)?;
            resize(socket, 0)?;
            resize(socket, self.blocks)?;
            self.mapping = sys::Mapping::of(socket, 0, self.blocks * BLOCK)?;
            self.next = 0;
            self.jams += 1;
            if self.jams.is_power_of_two() {
                tracing::warn!(
                    times = self.jams,
                    "restarted a receive ring after a super-packet that AF_PACKET cannot carry: SCTP, UFO, or \
                     before Linux 6.2 any UDP; turn that offload off at its sender"
                );
            }
        }
        Ok(drops.into())
    }

    /// The number of the slot that is so many past the next.
    #[inline]
    fn number(&self, ahead: usize) -> usize {
        let number = self.next + ahead;
        number.checked_sub(self.blocks * SLOTS_A_BLOCK).unwrap_or(number)
    }

    #[inline]
    fn slot(&self, ahead: usize) -> *mut u8 {
        let number = self.number(ahead);
        self.mapping.at(number / SLOTS_A_BLOCK * BLOCK + number % SLOTS_A_BLOCK * SLOT, SLOT)
    }

    #[inline]
    fn status(&self, ahead: usize) -> &AtomicU32 {
        // SAFETY: a slot starts with its aligned status word, which both sides use atomically.
        unsafe { AtomicU32::from_ptr(self.slot(ahead).cast()) }
    }

    #[inline]
    fn is_filled(&self, ahead: usize) -> bool {
        self.status(ahead).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    /// If frames have arrived, lends `use_them` those that are ours to forward, each with its
    /// offload header, and tells it how many were lost for want of room.
    #[inline]
    pub fn with_batch(
        &mut self,
        socket: &Socket,
        spill: &mut Spill,
        use_them: impl FnOnce(&mut [&mut [u8]], u64),
    ) -> bool {
        let mut frames: ArrayVec<&mut [u8], BATCH> = ArrayVec::new();
        let mut rooms = spill.0.chunks_exact_mut(LONGEST);
        let mut taken = 0;
        let mut lost = 0;
        while taken < BATCH && self.is_filled(taken) {
            prefetch(self.slot(taken + 2));
            prefetch(self.slot(taken + 2).wrapping_add(64));
            let slot = self.slot(taken);
            // SAFETY: the status says that the slot is ours, and that its header is written.
            let header = unsafe { slot.cast::<tpacket2_hdr>().read() };
            // SAFETY: so is the address that follows the header.
            let link = unsafe { slot.add(size_of::<tpacket2_hdr>()).cast::<sockaddr_ll>().read() };
            let mac = usize::from(header.tp_mac);
            let end = mac + header.tp_snaplen as usize;
            assert!(mac >= libc::TPACKET2_HDRLEN + offload::LENGTH && end <= SLOT);
            let start = mac - offload::LENGTH;
            // SAFETY: the range is inside the slot and past its status, and is ours until released below.
            let stub = unsafe { std::slice::from_raw_parts_mut(slot.add(start), end - start) };
            // VLAN 0 only carries a priority, and counts as untagged.
            let tagged = header.tp_status & libc::TP_STATUS_VLAN_VALID != 0
                && header.tp_vlan_tci & 0xfff != 0;
            // Behind tc, a socket also gets the frames of VLANs and macvlans on top of its interface.
            let ours = (self.is_behind_tc || link.sll_pkttype == libc::PACKET_HOST)
                && link.sll_ifindex as u32 == self.interface
                && !tagged
                && wire::packet_in(&stub[offload::LENGTH..]).is_some();
            let whole = if header.tp_status & libc::TP_STATUS_COPY == 0 {
                (header.tp_snaplen == header.tp_len).then_some(stub)
            } else {
                let Some(room) = rooms.next() else { break };
                fetch(socket, if ours { room } else { &mut room[..offload::LENGTH] })
            };
            taken += 1;
            match whole {
                Some(frame) if ours => frames.push(frame),
                _ => lost += u64::from(ours),
            }
        }
        if taken == 0 {
            return false;
        }
        use_them(&mut frames, lost);
        for ahead in 0..taken {
            self.status(ahead).store(libc::TP_STATUS_KERNEL, Ordering::Release);
        }
        self.next = self.number(taken);
        self.moved = true;
        true
    }
}

/// The frames that the kernel has had no room for on a packet socket, since the last call.
pub fn take_drops(socket: &Socket) -> io::Result<u32> {
    let [_packets, drops] = sys::get_option(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
    Ok(drops)
}

fn resize(socket: &Socket, blocks: usize) -> io::Result<()> {
    let shape = libc::tpacket_req {
        tp_block_size: BLOCK as u32,
        tp_block_nr: blocks as u32,
        tp_frame_size: SLOT as u32,
        tp_frame_nr: (blocks * SLOTS_A_BLOCK) as u32,
    };
    sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &shape)
}

/// Takes the next long frame off the socket's queue.
fn fetch<'a>(socket: &Socket, room: &'a mut [u8]) -> Option<&'a mut [u8]> {
    let mut receive =
        || rustix::net::recv(socket, &mut *room, RecvFlags::DONTWAIT | RecvFlags::TRUNC);
    // An error left by the interface going down comes first, once, and takes no frame with it.
    let (_, length) = match receive() {
        Err(rustix::io::Errno::NETDOWN) => receive().ok()?,
        other => other.ok()?,
    };
    room.get_mut(..length).filter(|frame| frame.len() >= offload::LENGTH)
}
