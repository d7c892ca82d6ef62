//! UDP packets of any flow, and a sink that counts them. Both do as little as they can, because
//! their work is measured with the forwarder's.

use std::io::IoSlice;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use etherparse::PacketBuilder;
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};
use sapor_core::wire::{ETHERNET, Mac, checksum};
use sapor_lab::Node;
use sapor_linux::io::packet;
use socket2::{Domain, Socket, Type};

use crate::rig::{SERVER, run};

pub const TTL: u8 = 255;
/// A packet that takes longer than this is lost.
pub const PATIENCE: Duration = Duration::from_secs(5);

const DISCARD: u16 = 9;
/// Where the fields that differ by flow are in a frame.
const LENGTH: usize = ETHERNET + 2;
const SOURCE: usize = ETHERNET + 12;
const UDP: usize = ETHERNET + 20;
/// Sources start here. No forwarder has a route back, so "time exceeded" does not join a loop.
const FIRST_SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 128, 0);
const SOURCE_MAC: Mac = [2, 0, 0, 0, 9, 9];

/// Sends whole frames to the server, so that a new flow needs no new socket.
pub struct Generator {
    socket: Socket,
    /// A frame of flow zero, without a payload.
    headers: Vec<u8>,
    pub sent: u64,
}

impl Generator {
    pub fn new(node: &Node, interface: &str, to: Mac) -> Result<Self> {
        let socket = node.namespace.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, None)?))?;
        packet::bind(&socket, node.interface(interface)?.index, 0)?;
        let mut headers = Vec::new();
        PacketBuilder::ethernet2(SOURCE_MAC, to)
            .ipv4(FIRST_SOURCE.octets(), SERVER.octets(), TTL)
            .udp(0, DISCARD)
            .write(&mut headers, &[])?;
        // No UDP checksum, so there is none to mend.
        headers[UDP + 6..].fill(0);
        Ok(Self { socket, headers, sent: 0 })
    }

    /// Makes it wait for a poller that has stalled, where it would overrun a veth's ring of 256 frames.
    pub fn limit_backlog(&self) -> Result<()> {
        Ok(self.socket.set_send_buffer_size(32 << 10)?)
    }

    /// Sends `count` frames of so many bytes, which take turns among `flows` flows.
    pub fn send(&mut self, count: usize, bytes: usize, flows: u64) -> Result<()> {
        let frames = (self.sent..).take(count).map(|number| (number % flows, bytes));
        ensure!(self.send_each(frames)? == count, "the generator's interface refused a packet");
        Ok(())
    }

    /// Sends frames in one system call, each of a flow below 2^31 and of so many bytes. Gives how many were taken.
    pub fn send_each(&mut self, frames: impl Iterator<Item = (u64, usize)>) -> Result<usize> {
        static PAYLOAD: [u8; 1500] = [0; _];
        let frame = |(flow, bytes): (u64, usize)| {
            let mut headers = [0; UDP + 8];
            headers.copy_from_slice(&self.headers);
            let source = FIRST_SOURCE.to_bits() + (flow >> 16) as u32;
            headers[SOURCE..][..4].copy_from_slice(&source.to_be_bytes());
            let fields = [(LENGTH, bytes - ETHERNET), (UDP, flow as usize), (UDP + 4, bytes - UDP)];
            for (at, value) in fields {
                headers[at..][..2].copy_from_slice(&(value as u16).to_be_bytes());
            }
            checksum::refresh_v4(&mut headers[ETHERNET..]);
            (headers, &PAYLOAD[..bytes - UDP - 8])
        };
        let frames: Vec<_> = frames.map(frame).collect();
        let slices: Vec<_> =
            frames.iter().map(|(headers, payload)| [headers, *payload].map(IoSlice::new)).collect();
        let mut controls: Vec<_> = slices.iter().map(|_| SendAncillaryBuffer::default()).collect();
        let mut messages: Vec<_> = slices
            .iter()
            .zip(&mut controls)
            .map(|(slice, none)| MMsgHdr::new(slice, none))
            .collect();
        let sent = match sendmmsg(&self.socket, &mut messages, SendFlags::empty()) {
            Err(Errno::NOBUFS) => 0,
            outcome => outcome?,
        };
        self.sent += sent as u64;
        Ok(sent)
    }
}

/// Counts all that reaches the server from now on, by its interface's counter.
pub struct Sink<'a> {
    server: &'a Node,
    before: u64,
}

impl<'a> Sink<'a> {
    /// Makes a server drop a generator's packets as soon as they are counted.
    pub fn install(server: &Node) -> Result<()> {
        run(server, "nft add table netdev sink")?;
        run(
            server,
            "nft add chain netdev sink first { type filter hook ingress device eth0 priority 0 ; }",
        )?;
        run(server, &format!("nft add rule netdev sink first udp dport {DISCARD} drop"))
    }

    pub fn new(server: &'a Node) -> Result<Self> {
        Ok(Self { server, before: server.interface("eth0")?.received })
    }

    pub fn count(&self) -> Result<u64> {
        Ok(self.server.interface("eth0")?.received - self.before)
    }

    /// Waits until so many packets have come in all, and gives the number that have.
    pub fn wait_for(&self, packets: u64) -> Result<u64> {
        let start = Instant::now();
        loop {
            let arrived = self.count()?;
            if arrived >= packets {
                return Ok(arrived);
            }
            ensure!(start.elapsed() < PATIENCE, "{} packets were lost", packets - arrived);
            std::thread::yield_now();
        }
    }

    /// Waits for the last of so many packets, and checks that there were no more.
    pub fn finish(self, packets: u64) -> Result<()> {
        ensure!(self.wait_for(packets)? == packets, "packets were doubled");
        Ok(())
    }
}
