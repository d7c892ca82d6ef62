//! UDP packets of any flow, made as cheaply as can be, because that work is measured with the forwarder's.

use std::io::IoSlice;

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};
use sapor_core::wire::protocol::UDP;
use sapor_core::wire::{self, ETHERNET, Family, Mac, checksum};
use sapor_linux::io::packet;
use socket2::{Domain, Socket, Type};

use super::job;
use crate::{Node, server_address};

/// The destination port of the first 65,536 flows from each source.
pub const DISCARD: u8 = 9;
/// The longest frame.
pub const LONGEST: usize = ETHERNET + 1500;
/// So much of a frame holds its headers in either family, and a byte of payload.
pub const HEAD: usize = 64;

const SOURCE_MAC: Mac = [2, 0, 0, 0, 9, 9];

#[derive(Clone, Copy)]
pub struct Packet {
    /// The numbers of its source address, below 2^15, and of its pair of ports, below 2^24.
    pub(super) source: u32,
    pub(super) ports: u32,
    /// Of the whole frame.
    pub(super) bytes: usize,
    pub(super) ttl: u8,
    /// Whether it asks for other ports at each hop. `scatter.bpf.c` reads this, and writes the ports.
    pub(super) scatters: bool,
}

impl Packet {
    /// A frame to [`DISCARD`], of a flow below 2^31.
    pub fn new(flow: u64, bytes: usize) -> Self {
        let (source, ports) = ((flow >> 16) as u32, flow as u32 & 0xffff);
        Self { source, ports, bytes, ttl: u8::MAX, scatters: false }
    }
}

/// Sends whole frames to the server, so that a new flow needs no new socket.
pub struct Generator {
    socket: Socket,
    family: Family,
    ethernet: [u8; ETHERNET],
    /// The first source address, and the destination.
    addresses: [u128; 2],
    pub sent: u64,
}

impl Generator {
    pub fn new(node: &Node, interface: &str, to: Mac, family: Family) -> Result<Self> {
        let socket = node.namespace.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, None)?))?;
        packet::bind(&socket, node.interface(interface)?.index, 0)?;
        let ends = [job::sources(family).addr(), server_address(family)];
        let addresses = ends.map(|address| Family::split(address).1);
        let ethernet = wire::ethernet(to, SOURCE_MAC, family);
        Ok(Self { socket, family, ethernet, addresses, sent: 0 })
    }

    /// Makes it wait for a poller that has stalled, where it would overrun a veth's ring of 256 frames.
    pub fn limit_backlog(&self) -> Result<()> {
        Ok(self.socket.set_send_buffer_size(32 << 10)?)
    }

    /// It has no UDP checksum, so there is none to mend.
    fn head(&self, packet: Packet) -> [u8; HEAD] {
        let mut head = [0; HEAD];
        let (ethernet, ip) = head.split_at_mut(ETHERNET);
        ethernet.copy_from_slice(&self.ethernet);
        let [first, destination] = self.addresses;
        let source = first + u128::from(packet.source);
        let length_after =
            |header: usize| ((packet.bytes - ETHERNET - header) as u16).to_be_bytes();
        let header = match self.family {
            Family::V4 => {
                let [high, low] = length_after(0);
                ip[..10].copy_from_slice(&[0x45, 0, high, low, 0, 0, 0, 0, packet.ttl, UDP]);
                ip[12..16].copy_from_slice(&(source as u32).to_be_bytes());
                ip[16..20].copy_from_slice(&(destination as u32).to_be_bytes());
                checksum::refresh_v4(ip);
                20
            }
            Family::V6 => {
                let [high, low] = length_after(40);
                ip[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, UDP, packet.ttl]);
                ip[8..24].copy_from_slice(&source.to_be_bytes());
                ip[24..40].copy_from_slice(&destination.to_be_bytes());
                40
            }
        };
        let udp = &mut ip[header..];
        udp[..4].copy_from_slice(&(packet.ports | u32::from(DISCARD) << 24).to_le_bytes());
        udp[4..6].copy_from_slice(&length_after(header));
        udp[8] = packet.scatters.into();
        head
    }

    /// Sends packets in one system call, all of which must be taken.
    pub fn send(&mut self, packets: &[Packet]) -> Result<()> {
        let taken = self.offer(packets)?;
        ensure!(taken == packets.len(), "the generator's interface refused a packet");
        Ok(())
    }

    /// The same, but gives how many were taken.
    pub fn offer(&mut self, packets: &[Packet]) -> Result<usize> {
        static PAYLOAD: [u8; LONGEST] = [0; _];
        let heads: Vec<_> = packets.iter().map(|&packet| self.head(packet)).collect();
        let slices = heads.iter().zip(packets).map(|(head, packet)| {
            let in_head = packet.bytes.min(HEAD);
            [&head[..in_head], &PAYLOAD[in_head..packet.bytes]].map(IoSlice::new)
        });
        let slices: Vec<_> = slices.collect();
        let mut controls: Vec<_> = slices.iter().map(|_| SendAncillaryBuffer::default()).collect();
        let parts = slices.iter().zip(&mut controls);
        let mut messages: Vec<_> = parts.map(|(slice, none)| MMsgHdr::new(slice, none)).collect();
        let sent = match sendmmsg(&self.socket, &mut messages, SendFlags::empty()) {
            Err(Errno::NOBUFS) => 0,
            outcome => outcome?,
        };
        self.sent += sent as u64;
        Ok(sent)
    }
}
