//! Sends probes, and hears their answers. They are the host's own packets, so its firewall sees them; but they bring
//! their own headers, so that they go through their link's next hop whatever the kernel's routes say.

mod echo;
mod http;
mod tcp;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::num::NonZero;
use std::os::fd::OwnedFd;

use ahash::HashMap;
use libc::{BPF_B, BPF_IMM, BPF_LDX, BPF_MSH, BPF_RET};
use rustix::event::epoll;
use sapor_core::config::{LinkId, Method};
use sapor_core::controller::{ProbeAnswer, ProbeRequest, Uplink};
use sapor_core::wire::{Family, Flow, dns, protocol, transport};
use socket2::{Domain, SockAddr, SockFilter, Socket, Type};

use crate::host::{Host, Interface};
use crate::io::sys::raw_socket;
use tcp::Connection;
pub(super) use tcp::FIRST_PORT;

/// Past this many answers on one socket, the caller gets its turn.
const MAX_ANSWERS: usize = 1024;
/// Past so many connections of a kind and a family, the oldest is given up. Each by HTTP has a socket.
const MAX_BY_TCP: usize = 1024;
const MAX_BY_HTTP: usize = 128;

/// What a socket listens for. A raw one hears its kind of answer whichever link that comes back by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Echo,
    Tcp,
    Http,
    /// Each link asks from a port of its own.
    Dns(LinkId),
}

struct Listener {
    socket: UdpSocket,
    /// The latest probes by TCP, or those by HTTP that are under way, the oldest first, each with its next hop.
    connections: VecDeque<(ProbeRequest, SockAddr, Connection)>,
}

/// A probe's link and number.
type Answered = (LinkId, u16);
/// Each link has its own, so that the probes which wait for a dead link fill only its buffer.
type Senders = HashMap<(LinkId, Family), Socket>;

pub(super) struct Prober {
    /// A random number, which answers must show.
    cookie: u32,
    /// Each is opened when it is first needed. The set is readable when any of them is.
    listeners: HashMap<(Kind, Family), Listener>,
    pub set: OwnedFd,
    senders: Senders,
}

impl Prober {
    pub fn open() -> io::Result<Self> {
        let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        rustix::io::ioctl_fionbio(&set, true)?;
        let cookie = ahash::RandomState::new().hash_one(()) as u32;
        let (listeners, senders) = Default::default();
        let mut prober = Self { cookie, listeners, set, senders };
        // Without the right to, no link could pass its probes.
        prober.listen(Kind::Echo, Family::V4)?;
        Ok(prober)
    }

    fn listen(&mut self, kind: Kind, family: Family) -> io::Result<&mut Listener> {
        let place = match self.listeners.entry((kind, family)) {
            Entry::Occupied(open) => return Ok(open.into_mut()),
            Entry::Vacant(place) => place,
        };
        let icmp = if family == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 };
        let socket = match kind {
            Kind::Echo => filtered(family, icmp, &echo::filter(family, self.cookie))?,
            Kind::Tcp => filtered(family, protocol::TCP, &tcp::FILTER)?,
            Kind::Http => filtered(family, protocol::TCP, &tcp::FILTER[..2])?,
            Kind::Dns(_) => UdpSocket::bind((family.join(0), 0))?,
        };
        socket.set_nonblocking(true)?;
        epoll::add(&self.set, &socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(place.insert(Listener { socket, connections: VecDeque::new() }))
    }

    /// The answers that have come, and whether none is left.
    pub fn receive(&mut self) -> (Vec<ProbeAnswer>, bool) {
        let mut answers = Vec::new();
        let mut packet = [0; http::MAX_RESPONSE + 128];
        let cookie = self.cookie as u16;
        let mut is_drained = true;
        for (&(kind, family), listener) in &mut self.listeners {
            is_drained &= (0..MAX_ANSWERS).any(|_| {
                let Ok((length, from)) = listener.socket.recv_from(&mut packet) else {
                    return true;
                };
                let (packet, from) = (&packet[..length], from.ip());
                // Only a raw socket of IPv4 gives the IP header too.
                let header = packet.first().filter(|_| family == Family::V4);
                let start = header.map_or(0, |first| usize::from(first & 0xf) * 4);
                let payload = packet.get(start..).unwrap_or_default();
                let answered = match kind {
                    Kind::Echo => echo::answered(payload),
                    Kind::Tcp | Kind::Http => listener.take_segment(payload, from, &self.senders),
                    Kind::Dns(link) => dns::answered(packet).map(|id| (link, id ^ cookie)),
                };
                if let Some((link, sequence)) = answered {
                    answers.push(ProbeAnswer { link, sequence, from });
                }
                false
            });
        }
        (answers, is_drained)
    }

    pub fn send(
        &mut self,
        request: &ProbeRequest,
        method: &Method,
        uplink: &Uplink,
        host: &Host,
    ) -> io::Result<()> {
        let &ProbeRequest { link, to, next_hop, sequence, .. } = request;
        let interface = uplink.interface.and_then(|index| host.numbered(index));
        let interface = interface.ok_or(io::ErrorKind::NetworkDown)?;
        let from = source(interface, uplink.mark, to, next_hop);
        let from = from.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let family = Family::of(to);
        // A packet that brings its own header goes to the neighbour that the call names.
        let next_hop: SockAddr = match next_hop {
            IpAddr::V4(_) => SocketAddr::new(next_hop, 0).into(),
            IpAddr::V6(hop) => SocketAddrV6::new(hop, 0, 0, interface.index).into(),
        };
        let packet = match *method {
            Method::Ping => {
                self.listen(Kind::Echo, family)?;
                echo::request(request, from, self.cookie)
            }
            Method::Tcp { port } | Method::Http { port, .. } => {
                let mut connection = Connection::new(request, from, port, self.cookie);
                let (kind, most) = match method {
                    Method::Http { page, .. } => {
                        connection.fetch(page)?;
                        (Kind::Http, MAX_BY_HTTP)
                    }
                    _ => (Kind::Tcp, MAX_BY_TCP),
                };
                let syn = connection.syn(interface.mtu);
                let connections = &mut self.listen(kind, family)?.connections;
                connections.push_back((*request, next_hop.clone(), connection));
                connections.drain(..connections.len().saturating_sub(most));
                syn
            }
            Method::Dns { port, ref name } => {
                let own = self.listen(Kind::Dns(link), family)?.socket.local_addr()?.port();
                let flow = Flow::new(protocol::UDP, (from, own).into(), (to, port).into());
                let query = dns::query(sequence ^ self.cookie as u16, name);
                transport::datagram(&flow.unwrap_or_default(), &query)
            }
        };
        let socket = match self.senders.entry((link, family)) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(raw_socket(family, libc::IPPROTO_RAW)?),
        };
        socket.bind_device_by_index_v4(NonZero::new(interface.index))?;
        socket.set_mark(uplink.mark)?;
        socket.send_to(&packet, &next_hop).map(drop)
    }
}

impl Listener {
    /// Passes a TCP segment to the connection that it is for, and gives the probe that it answers.
    fn take_segment(&mut self, bytes: &[u8], from: IpAddr, senders: &Senders) -> Option<Answered> {
        let all = self.connections.iter_mut().enumerate();
        let mut theirs = all.filter(|(_, (request, ..))| request.to == from);
        let (at, (reply, outcome)) = theirs.find_map(|(at, own)| Some((at, own.2.take(bytes)?)))?;
        let (ProbeRequest { link, sequence, .. }, ref next_hop, ref connection) =
            self.connections[at];
        // If it is lost, so is the probe.
        let _ = senders.get(&(link, Family::of(from))).map(|own| own.send_to(&reply, next_hop));
        let is_answered = outcome?;
        // One by TCP stays, so that a SYN-ACK which comes again, after a lost reset, is reset again.
        if connection.page.is_some() {
            self.connections.remove(at);
        }
        is_answered.then_some((link, sequence))
    }
}

/// The address that Linux would give a packet by an interface. It goes by the route, so where it has none to the
/// destination in IPv4, it is asked of the next hop.
fn source(interface: &Interface, mark: u32, to: IpAddr, next_hop: IpAddr) -> Option<IpAddr> {
    let asked = SocketAddr::new(if mark == 0 && to.is_ipv4() { next_hop } else { to }, 9);
    let ask = || {
        let socket = Socket::new(Domain::for_address(asked), Type::DGRAM, None)?;
        socket.bind_device_by_index_v4(NonZero::new(interface.index))?;
        socket.set_mark(mark)?;
        socket.connect(&asked.into())?;
        UdpSocket::from(socket).local_addr()
    };
    // For want of any on the interface, Linux takes another's.
    let is_its =
        |own: &IpAddr| interface.addresses.iter().any(|one| one.own == *own && !one.is_tentative);
    ask()
        .ok()
        .map(|own| own.ip())
        .filter(is_its)
        .or_else(|| interface.address_for(to).filter(is_its))
}

/// A raw socket that no flood of other packets can crowd. Each of the `tests` is a classic BPF instruction, whose
/// index register is where the IP header ends. A jump that fails refuses the packet.
fn filtered(family: Family, protocol: u8, tests: &[(u32, u32)]) -> io::Result<UdpSocket> {
    let start = BPF_LDX | if family == Family::V4 { BPF_B | BPF_MSH } else { BPF_IMM };
    let mut steps = vec![SockFilter::new(start as u16, 0, 0, 0)];
    for (at, &(code, value)) in tests.iter().enumerate() {
        let to_refusal = if code & 7 == libc::BPF_JMP { tests.len() - at } else { 0 };
        steps.push(SockFilter::new(code as u16, 0, to_refusal as u8, value));
    }
    steps.extend([u32::MAX, 0].map(|kept| SockFilter::new(BPF_RET as u16, 0, 0, kept)));
    let socket = raw_socket(family, protocol.into())?;
    socket.attach_filter(&steps).map(|()| socket.into())
}
