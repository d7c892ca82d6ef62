//! Gives the lab's links a rate, a queue and a round-trip time.
//!
//! Not every kernel has netem, and the demo needs no other program. So the links' nodes stop
//! forwarding, and one thread carries the server's frames across them through packet sockets.

use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_core::wire::{self, Family, Mac, offload};
use sapor_linux::io::packet;
use sapor_plan::workload::{
    Connection, Direction, Record, Role, ShapedLink, Shaper, Workload, client,
};
use socket2::Socket;

use crate::tap::ReceiverTap;
use crate::topology::address;
use crate::{LINKS, Lab, Node, server_address};

/// The relay sleeps this long between rounds, rather than waking for each packet.
const PERIOD: Duration = Duration::from_millis(1);
/// Where a frame's parts begin, behind the offload header that carries an unfinished checksum.
const ETHERNET: usize = offload::LENGTH;
const IP: usize = ETHERNET + 14;

/// One direction of one link.
struct Lane {
    link: usize,
    direction: Direction,
    inputs: Vec<(Family, Socket)>,
    /// The server's addresses by this link. The node itself answers what is sent to its own, such as probes.
    server: Vec<IpAddr>,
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
    fn new(
        lab: &Lab,
        link: usize,
        shape: &ShapedLink,
        direction: Direction,
        families: &[Family],
    ) -> Result<Self> {
        let node = &lab.links[link];
        let (from, to, next_hop) = match direction {
            Direction::Upload => ("near", "far", mac(&lab.server, LINKS[link])?),
            Direction::Download => ("far", "near", mac(&lab.forwarder, &format!("wan{link}"))?),
        };
        let input = |&family: &Family| {
            let protocol = if family == Family::V4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
            Ok((family, open(node, from, protocol)?))
        };
        let server =
            |&family: &Family| [server_address(family), address(family, 11 + link as u8, 2).addr()];
        Ok(Self {
            link,
            direction,
            inputs: families.iter().map(input).collect::<Result<_>>()?,
            server: families.iter().flat_map(server).collect(),
            output: open(node, to, 0)?,
            addresses: [next_hop, mac(node, to)?],
            shaper: Shaper::new(shape, direction),
            frames: VecDeque::new(),
        })
    }

    /// Queues the frames that have come, and gives the IP bytes for which there was no room.
    fn receive(&mut self, now: Duration, buffer: &mut [u8]) -> Result<u64> {
        let mut dropped = 0;
        for (family, input) in &mut self.inputs {
            loop {
                let frame = match input.read(buffer) {
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::WouldBlock | ErrorKind::NetworkDown
                        ) =>
                    {
                        break;
                    }
                    length => &mut buffer[..length?],
                };
                let Some([source, destination]) =
                    frame.get(IP..).and_then(|packet| ends(*family, packet))
                else {
                    continue;
                };
                let (far, near) = match self.direction {
                    Direction::Upload => (destination, source),
                    Direction::Download => (source, destination),
                };
                let own = address(*family, 11 + self.link as u8, 1).addr();
                if !self.server.contains(&far) || near == own || near.is_multicast() {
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
        Ok(dropped)
    }

    /// The next frame that is due. It waits half a period on average to be read, and as long to be sent.
    fn due(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.frames.pop_front_if(|(at, _)| *at <= now + PERIOD).map(|(_, frame)| frame)
    }
}

/// A packet's source and destination.
fn ends(family: Family, packet: &[u8]) -> Option<[IpAddr; 2]> {
    fn both<const N: usize>(bytes: &[u8]) -> Option<[[u8; N]; 2]> {
        bytes.as_chunks().0.first_chunk().copied()
    }
    Some(match family {
        Family::V4 => both::<4>(packet.get(12..)?)?.map(IpAddr::from),
        Family::V6 => both::<16>(packet.get(8..)?)?.map(IpAddr::from),
    })
}

/// Both directions of some of the lab's links.
pub struct Relay(Vec<Lane>);

impl Relay {
    /// Takes over the forwarding of the first links' nodes, for some families.
    pub fn new(lab: &Lab, links: &[ShapedLink], families: &[Family]) -> Result<Self> {
        ensure!(links.len() <= LINKS.len(), "the lab has only {} links", LINKS.len());
        // A queue must count and drop packets as they would be on a cable, not super-packets.
        lab.client.send_single_segments("eth0")?;
        let mut lanes = Vec::new();
        for (link, shape) in links.iter().enumerate() {
            lab.forwarder.send_single_segments(&format!("wan{link}"))?;
            lab.server.send_single_segments(LINKS[link])?;
            for &family in families {
                let switch = if family == Family::V4 {
                    "ipv4/ip_forward"
                } else {
                    "ipv6/conf/all/forwarding"
                };
                lab.links[link].set(&[(switch, "0")])?;
            }
            for direction in Direction::BOTH {
                lanes.push(Lane::new(lab, link, shape, direction, families)?);
            }
        }
        Ok(Self(lanes))
    }

    /// Carries frames until the process is ended.
    pub fn serve(mut self) -> Result<()> {
        let (began, mut buffer) = (Instant::now(), vec![0; 1 << 16]);
        loop {
            std::thread::sleep(PERIOD);
            let now = began.elapsed();
            for lane in &mut self.0 {
                lane.receive(now, &mut buffer)?;
                while let Some(frame) = lane.due(now) {
                    // A person may have set the link down, which loses its frames.
                    let _ = lane.output.send(&frame);
                }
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
    let Relay(mut lanes) = Relay::new(lab, &workload.links, &[Family::V4])?;
    let mut owners = Owners::new(connections);
    Ok(ReceiverTap::spawn(&lab.client, workload.direction, move |began, received, stopped| {
        let mut buffer = vec![0; 1 << 16];
        while !stopped() {
            std::thread::sleep(PERIOD);
            let now = began.elapsed();
            for lane in &mut lanes {
                let dropped = lane.receive(now, &mut buffer)?;
                received.lock().loads.lose(lane.link, lane.direction, dropped);
                while let Some(frame) = lane.due(now) {
                    lane.output.send(&frame).context("a link of the lab cannot send")?;
                    owners.note(&mut received.lock().loads, now, lane, &frame[IP..]);
                }
            }
        }
        for (_, input) in lanes.iter().flat_map(|lane| &lane.inputs) {
            received.lock().missed += u64::from(packet::take_drops(input)?);
        }
        Ok(())
    }))
}
