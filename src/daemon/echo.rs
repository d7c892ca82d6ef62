//! The sockets that probes go by. They are the host's own packets, so its firewall sees them as pings.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};

use ahash::HashMap;
use libc::{BPF_B, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_W};
use socket2::{SockFilter, Socket};

use crate::config::{LinkId, MAX_LINKS};
use crate::controller::{ProbeAnswer, ProbeRequest, Uplink};
use crate::host::Host;
use crate::io::sys::raw_socket;
use crate::wire::{Family, icmp};

/// These bits of an echo's identifier are its link, and the others change with each run.
const LINK_BITS: u16 = MAX_LINKS as u16 - 1;
/// As much as `ping` sends. Some providers drop echoes that have less.
const DATA: usize = 56;
/// Past this many answers in one go, the caller gets its turn.
const MAX_ANSWERS: usize = 1024;

pub(super) struct Echoes {
    /// The start of each echo's data, which is random.
    cookie: u32,
    /// Raw sockets for the answers, whichever link they come back by, in each family that the kernel has.
    receivers: [Option<UdpSocket>; 2],
    /// Each link has its own, so that the probes which wait for a dead link fill only its buffer.
    senders: HashMap<(LinkId, bool), Socket>,
}

impl Echoes {
    pub fn open() -> io::Result<Self> {
        let cookie = ahash::RandomState::new().hash_one(()) as u32;
        let open = |family: Family| {
            let step = |code: u32, skip_unless: u8, k: u32| {
                SockFilter::new(code as u16, 0, skip_unless, k)
            };
            // Only in IPv4 does the packet start with its IP header.
            let (protocol, reply, start) = match family {
                Family::V4 => (libc::IPPROTO_ICMP, 0, BPF_B | BPF_MSH),
                Family::V6 => (libc::IPPROTO_ICMPV6, 129, BPF_IMM),
            };
            let socket = match raw_socket(family, protocol) {
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => return Ok(None),
                outcome => outcome?,
            };
            // No flood of other ICMP may crowd the answers out.
            socket.attach_filter(&[
                step(BPF_LDX | start, 0, 0),
                step(BPF_LD | BPF_B | BPF_IND, 0, 0),
                step(BPF_JMP | BPF_JEQ, 3, reply),
                step(BPF_LD | BPF_W | BPF_IND, 0, 8),
                step(BPF_JMP | BPF_JEQ, 1, cookie),
                step(BPF_RET, 0, u32::MAX),
                step(BPF_RET, 0, 0),
            ])?;
            io::Result::Ok(Some(socket.into()))
        };
        let [v4, v6] = Family::BOTH.map(open);
        Ok(Self { cookie, receivers: [v4?, v6?], senders: HashMap::default() })
    }

    pub fn sockets(&self) -> [Option<BorrowedFd<'_>>; 2] {
        self.receivers.each_ref().map(|socket| socket.as_ref().map(AsFd::as_fd))
    }

    /// The answers that have come, and whether none is left.
    pub fn receive(&self) -> (Vec<ProbeAnswer>, bool) {
        let mut answers = Vec::new();
        let mut packet = [0; 128];
        let mut is_drained = true;
        for socket in self.receivers.iter().flatten() {
            is_drained &= (0..MAX_ANSWERS).any(|_| {
                let Ok((length, from)) = socket.recv_from(&mut packet) else { return true };
                let start = if from.is_ipv4() { usize::from(packet[0] & 0xf) * 4 } else { 0 };
                if let Some(&[.., identifier, high, low]) = packet[..length].get(start..start + 8) {
                    answers.push(ProbeAnswer {
                        link: LinkId::new(identifier & LINK_BITS as u8),
                        sequence: u16::from_be_bytes([high, low]),
                        from: from.ip(),
                    });
                }
                false
            });
        }
        (answers, is_drained)
    }

    pub fn send(&mut self, request: &ProbeRequest, uplink: &Uplink, host: &Host) -> io::Result<()> {
        let &ProbeRequest { link, run, sequence, to, next_hop } = request;
        let interface = uplink.interface.and_then(|index| host.numbered(index));
        let interface = interface.ok_or(io::ErrorKind::NetworkDown)?;
        let (family, from) =
            Family::split(interface.address_for(to).ok_or(io::ErrorKind::AddrNotAvailable)?);
        let socket = match self.senders.entry((link, to.is_ipv6())) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(raw_socket(family, libc::IPPROTO_RAW)?),
        };
        socket.bind_device_by_index_v4(NonZero::new(interface.index))?;
        socket.set_mark(uplink.mark)?;
        let identifier =
            run.wrapping_add(self.cookie as u16).wrapping_mul(LINK_BITS + 1) | link.index() as u16;
        let mut data: [u8; DATA] = std::array::from_fn(|at| at as u8);
        data[..4].copy_from_slice(&self.cookie.to_be_bytes());
        let packet =
            icmp::echo_request(family, [from, Family::split(to).1], identifier, sequence, &data);
        // A packet that brings its own header goes to the neighbour that the call names.
        let next_hop = match next_hop {
            IpAddr::V4(_) => SocketAddr::new(next_hop, 0),
            IpAddr::V6(hop) => SocketAddrV6::new(hop, 0, 0, interface.index).into(),
        };
        socket.send_to(&packet, &next_hop.into()).map(drop)
    }
}
