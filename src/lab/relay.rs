//! Gives the lab's links a rate, a queue and a round-trip time.
//!
//! Not every kernel has netem, and the demo needs no other program. So the links' nodes stop
//! forwarding, and one thread carries the server's IPv4 frames across them through packet sockets.

use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sapor_core::wire::{self, Family, Mac, offload};
use sapor_linux::io::packet;
use sapor_plan::workload::{
    Connection, Direction, Record, Role, ShapedLink, Shaper, Workload, client,
};
use socket2::Socket;

use crate::tap::ReceiverTap;
use crate::{LINKS, Lab, Node, server_address};

/// The relay sleeps this long between rounds, rather than waking for each packet.
const PERIOD: Duration = Duration::from_millis(1);
/// Where a frame's parts begin, behind the offload header that carries an unfinished checksum.
const ETHERNET: usize = offload::LENGTH;
const IP: usize = ETHERNET + 14;
const SOURCE: usize = IP + 12;
const DESTINATION: usize = IP + 16;

/// One direction of one link.
struct Lane {
    link: usize,
    direction: Direction,
    input: Socket,
    output: Socket,
    /// The destination and the source of the frames that leave.
    addresses: [Mac; 2],
    shaper: Shaper,
    /// Frames on their way, each with the time when it arrives.
    frames: VecDeque<(Duration, Vec<u8>)>,
}

fn open(node: &Node, interface: &str, protocol: i32) -> Result<Socket> {
    let index = node.interface(interface)?.index;
    node.namespace.run(|| {
        let socket = packet::socket()?;
        packet::bind(&socket, index, protocol)?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    })
}

fn mac(node: &Node, interface: &str) -> Result<Mac> {
    node.interface(interface)?.mac.context("a veth of the lab has no Ethernet address")
}

impl Lane {
    fn new(lab: &Lab, link: usize, shape: &ShapedLink, direction: Direction) -> Result<Self> {
        let node = &lab.links[link];
        let (from, to, next_hop) = match direction {
            Direction::Upload => ("near", "far", mac(&lab.server, LINKS[link])?),
            Direction::Download => ("far", "near", mac(&lab.forwarder, &format!("wan{link}"))?),
        };
        Ok(Self {
            link,
            direction,
            input: open(node, from, libc::ETH_P_IP)?,
            output: open(node, to, 0)?,
            addresses: [next_hop, mac(node, to)?],
            shaper: Shaper::new(shape, direction),
            frames: VecDeque::new(),
        })
    }

    /// Queues the frames that have come, and gives the IP bytes for which there was no room.
    fn receive(&mut self, now: Duration, buffer: &mut [u8]) -> Result<u64> {
        let server_at = if self.direction == Direction::Upload { DESTINATION } else { SOURCE };
        let mut dropped = 0;
        loop {
            let frame = match self.input.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(dropped),
                length => &mut buffer[..length?],
            };
            // The node itself answers the forwarder's probes.
            let end = frame.get(server_at..).and_then(<[u8]>::first_chunk);
            if end.is_none_or(|&end| Ipv4Addr::from(end) != server_address(Family::V4)) {
                continue;
            }
            frame[ETHERNET..][..12].copy_from_slice(self.addresses.as_flattened());
            let bytes = (frame.len() - IP) as u32;
            match self.shaper.arrival(now, bytes) {
                Some(arrival) => self.frames.push_back((arrival, frame.to_vec())),
                None => dropped += u64::from(bytes),
            }
        }
    }
}

/// Tells whose a packet is by the client's end.
struct Owners {
    /// Each connection, with its number and the link that it was last sent by.
    known: HashMap<SocketAddr, (Connection, usize, Option<usize>)>,
    /// Any other end is that of a player which has connected again.
    player: Option<Connection>,
}

impl Owners {
    fn new(connections: &[Connection]) -> Self {
        let numbered = connections.iter().enumerate();
        let known = numbered.map(|(number, &one)| (client(number, one.host), (one, number, None)));
        let player = connections.iter().find(|one| one.role == Role::Video).copied();
        Self { known: known.collect(), player }
    }

    /// Notes that a lane has delivered a packet.
    fn note(&mut self, record: &mut Record, now: Duration, lane: &Lane, packet: &[u8]) {
        let Lane { link, direction, .. } = *lane;
        let end = wire::parse(Family::V4, packet).ok().map(|header| match direction {
            Direction::Upload => header.flow.source(),
            Direction::Download => header.flow.destination(),
        });
        let mut owner = self.player.as_ref();
        if let Some((connection, number, last)) = end.and_then(|end| self.known.get_mut(&end)) {
            if connection.needs_its_link() && last.replace(link).is_some_and(|last| last != link) {
                record.broken.insert(*number);
            }
            owner = Some(connection);
        }
        let is_web = owner.is_some_and(Connection::is_web);
        record.deliver(now, link, direction, packet.len() as u32, is_web);
    }
}

/// Takes over the forwarding of the links' nodes, and gives the tap that counts what they deliver.
pub(super) fn start(
    lab: &Lab,
    workload: &Workload,
    connections: &[Connection],
) -> Result<ReceiverTap> {
    ensure!(workload.links.len() <= LINKS.len(), "the lab has only {} links", LINKS.len());
    // A queue must count and drop packets as they would be on a cable, not super-packets.
    lab.client.send_single_segments("eth0")?;
    let mut lanes = Vec::new();
    for (link, shape) in workload.links.iter().enumerate() {
        lab.server.send_single_segments(LINKS[link])?;
        lab.links[link].set(&[("ipv4/ip_forward", "0")])?;
        for direction in Direction::BOTH {
            lanes.push(Lane::new(lab, link, shape, direction)?);
        }
    }
    let mut owners = Owners::new(connections);
    Ok(ReceiverTap::spawn(&lab.client, workload.direction, move |began, received, stopped| {
        let mut buffer = vec![0; 1 << 16];
        while !stopped() {
            std::thread::sleep(PERIOD);
            let now = began.elapsed();
            for lane in &mut lanes {
                let dropped = lane.receive(now, &mut buffer)?;
                received.lock().loads.lose(lane.link, lane.direction, dropped);
                // A frame waits half a period on average to be read, and as long to be sent.
                while let Some((_, frame)) = lane.frames.pop_front_if(|(at, _)| *at <= now + PERIOD)
                {
                    lane.output.send(&frame).context("a link of the lab cannot send")?;
                    owners.note(&mut received.lock().loads, now, lane, &frame[IP..]);
                }
            }
        }
        for Lane { input, .. } in &lanes {
            received.lock().missed += u64::from(packet::take_drops(input)?);
        }
        Ok(())
    }))
}
