//! Frames made and read by etherparse and by hand, independently of the forwarder's own code.

use std::io::Read;
use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{Ipv4Header, PacketBuilder};
use sapor_core::wire::Family;
use sapor_lab::tap::is_tcp_probe;
use sapor_lab::{Lab, Node, client_address, server_address};
use sapor_linux::io::{packet, sys};
use socket2::{Domain, Socket, Type};

use crate::rig::{PATIENCE, uninterrupted};

/// A UDP packet to port 9, with DF set.
pub fn udp(from: IpAddr, to: IpAddr, hop_limit: u8, payload: &[u8]) -> Vec<u8> {
    let builder = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), hop_limit)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            PacketBuilder::ipv6(from.octets(), to.octets(), hop_limit)
        }
        _ => panic!("two families"),
    };
    let mut packet = Vec::new();
    builder.udp(4000, 9).write(&mut packet, payload).unwrap();
    packet
}

pub fn to_server(family: Family, payload: &[u8]) -> Vec<u8> {
    udp(client_address(family, 0), server_address(family), 64, payload)
}

/// An IPv4 packet with its header changed, and its lengths and checksum put right.
pub fn with_v4(packet: &[u8], change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, payload) = Ipv4Header::from_slice(packet).unwrap();
    change(&mut header);
    header.set_payload_len(payload.len()).unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], payload].concat()
}

/// An IPv6 packet with an extension header put first. Its "next header" is filled in.
pub fn with_extension(packet: &[u8], kind: u8, extension: &[u8]) -> Vec<u8> {
    let mut result = [&packet[..40], extension, &packet[40..]].concat();
    result[6] = kind;
    result[40] = packet[6];
    let length = result.len() as u16 - 40;
    result[4..6].copy_from_slice(&length.to_be_bytes());
    result
}

pub fn sums_to_zero(bytes: &[u8]) -> bool {
    Sum16BitWords::new().add_slice(bytes).ones_complement() == 0
}

/// A packet socket on one interface.
pub struct Tap {
    pub socket: Socket,
    pub mac: [u8; 6],
}

impl Tap {
    pub fn open(node: &Node, name: &str) -> Self {
        let interface = node.interface(name).unwrap();
        let socket =
            node.namespace.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, None)?)).unwrap();
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1).unwrap();
        sys::enlarge_buffers(&socket, 16 << 20).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        packet::bind(&socket, interface.index, libc::ETH_P_ALL).unwrap();
        Self { socket, mac: interface.mac.unwrap() }
    }

    /// Sends `packet` to a station, after these bytes of VLAN tags.
    pub fn send(&self, to: [u8; 6], tags: &[u8], family: Family, packet: &[u8]) {
        let ether_type: &[u8] = if family == Family::V4 { &[0x08, 0x00] } else { &[0x86, 0xdd] };
        self.socket.send(&[&to, &self.mac, tags, ether_type, packet].concat()).unwrap();
    }

    /// The next IP packet for this station that is not neighbour discovery or a probe.
    pub fn next(&self) -> Vec<u8> {
        let mut frame = vec![0; 1 << 16];
        loop {
            let length = uninterrupted(|| (&self.socket).read(&mut frame))
                .expect("a packet that should have come");
            let discovery =
                frame[12] == 0x86 && frame[20] == 58 && (133..=137).contains(&frame[54]);
            // An echo request with 56 bytes of data.
            let probe = (frame[12], length, frame[23], frame[34]) == (0x08, 98, 1, 8)
                || (frame[12], length, frame[20], frame[54]) == (0x86, 118, 58, 128);
            let probe = probe || is_tcp_probe(&frame[..length]);
            if frame[..6] == self.mac
                && matches!(frame[12..14], [0x08, 0x00] | [0x86, 0xdd])
                && !discovery
                && !probe
            {
                // A card pads a short frame.
                let claimed = 14 + usize::from(u16::from_be_bytes([frame[16], frame[17]]));
                let is_padded = length == 60
                    && frame[12] == 0x08
                    && (crate::wires::kind() == "card"
                        || frame[claimed.min(60)..60].iter().all(|&byte| byte == 0));
                return frame[14..if is_padded { claimed.clamp(14, 60) } else { length }].to_vec();
            }
        }
    }

    /// The packets that come before one which ends with `mark`.
    pub fn until(&self, mark: &[u8]) -> Vec<Vec<u8>> {
        std::iter::repeat_with(|| self.next())
            .take_while(|packet| !packet.ends_with(mark))
            .collect()
    }
}

/// Taps on both sides of the forwarder: at the client, and at the first link.
pub struct Probe {
    pub client: Tap,
    pub link: Tap,
    pub lan: [u8; 6],
    pub wan: [u8; 6],
}

/// The IP packets that came out of the forwarder.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub forwarded: Vec<Vec<u8>>,
    pub returned: Vec<Vec<u8>>,
}

impl Probe {
    /// The link stops forwarding, so that nothing beyond it answers. Both sides send on one queue,
    /// so that packets of different flows stay in order too.
    pub fn new(lab: &Lab) -> Self {
        crate::wires::send_on_one_queue(&lab.client, "eth0");
        crate::wires::send_on_one_queue(&lab.links[0], "near");
        // That takes the carrier from both ends for a moment.
        let ends = [
            (&lab.client, "eth0"),
            (&lab.forwarder, "lan0"),
            (&lab.forwarder, "wan0"),
            (&lab.links[0], "near"),
        ];
        crate::rig::eventually("the veths are up again", || {
            ends.iter().all(|(node, name)| node.interface(name).unwrap().running)
        });
        lab.links[0].set(&[("ipv4/ip_forward", "0"), ("ipv6/conf/all/forwarding", "0")]).unwrap();
        let mac = |name| lab.forwarder.interface(name).unwrap().mac.unwrap();
        Self {
            client: Tap::open(&lab.client, "eth0"),
            link: Tap::open(&lab.links[0], "near"),
            lan: mac("lan0"),
            wan: mac("wan0"),
        }
    }

    pub fn send(&self, family: Family, packet: &[u8]) {
        self.client.send(self.lan, &[], family, packet);
    }

    /// What has come to the link, up to a marked packet between these addresses.
    pub fn forwarded(&self, from: IpAddr, to: IpAddr) -> Vec<Vec<u8>> {
        let family = Family::of(to);
        // Of a protocol that is never offloaded, so that it queues behind whatever a worker has.
        let mut mark = udp(from, to, 64, b"that is all");
        match family {
            Family::V4 => mark = with_v4(&mark, |header| header.protocol = 253.into()),
            Family::V6 => mark[6] = 253,
        }
        self.send(family, &mark);
        self.link.until(b"that is all")
    }

    /// What came of everything sent so far. A marked packet each way shows that no more is to come.
    pub fn outcome(&self, family: Family) -> Outcome {
        let forwarded = self.forwarded(client_address(family, 0), server_address(family));
        let mut back = udp(server_address(family), client_address(family, 0), 64, b"that is all");
        // An ICMP error from the client would be one more packet: give it an unknown length to ignore.
        let udp_length = back.len() - 15;
        back[udp_length] = 0xff;
        self.link.send(self.wan, &[], family, &back);
        Outcome { forwarded, returned: self.client.until(b"that is all") }
    }
}
