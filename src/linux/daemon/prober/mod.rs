//! Sends probes, and hears their answers. They are the host's own packets, so its firewall sees them; but they bring
//! their own headers, so that they go through their link's next hop whatever the kernel's routes say.

mod dns;
mod echo;
mod http;
mod tcp;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ahash::HashMap;
use libc::{BPF_B, BPF_IMM, BPF_LDX, BPF_MSH, BPF_RET};
use rustix::event::epoll;
use sapor_core::config::{LinkId, Method};
use sapor_core::controller::{ProbeAnswer, ProbeRequest, Uplink};
use sapor_core::wire::Family;
use sapor_core::wire::transport::{RST, segment, syn};
use socket2::{Domain, SockAddr, SockFilter, Socket, Type};

use crate::host::{Host, Interface};
use crate::io::sys::raw_socket;
use http::{Fetch, Step};
pub(super) use tcp::FIRST_PORT;

/// Past this many answers on one socket, the caller gets its turn.
const MAX_ANSWERS: usize = 1024;
/// Past so many connections that are under way, the oldest is given up.
const MAX_CONNECTIONS: usize = 128;

/// What a socket hears. A raw one hears its kind of answer whichever link that comes back by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Ear {
    Echo,
    Tcp,
    Http,
    Dns(LinkId),
}

pub(super) struct Prober {
    /// A random number, which answers must show.
    cookie: u32,
    /// Each is opened when it is first needed. The set is readable when any of them is.
    ears: HashMap<(Ear, Family), UdpSocket>,
    set: OwnedFd,
    /// Each link has its own, so that the probes which wait for a dead link fill only its buffer.
    senders: HashMap<(LinkId, Family), Socket>,
    /// The oldest first.
    connections: VecDeque<Connection>,
}

/// A probe by TCP or HTTP.
struct Connection {
    probe: ProbeRequest,
    next_hop: SockAddr,
    rest: Rest,
}

/// What follows when a SYN is accepted.
enum Rest {
    Reset(Vec<u8>),
    Fetch(Fetch),
}

impl Prober {
    pub fn open() -> io::Result<Self> {
        let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        rustix::io::ioctl_fionbio(&set, true)?;
        let cookie = ahash::RandomState::new().hash_one(()) as u32;
        let (ears, senders, connections) = Default::default();
        let mut prober = Self { cookie, ears, set, senders, connections };
        // Without the right to, no link could pass its probes.
        prober.listen(Ear::Echo, Family::V4)?;
        Ok(prober)
    }

    fn listen(&mut self, ear: Ear, family: Family) -> io::Result<&UdpSocket> {
        let place = match self.ears.entry((ear, family)) {
            Entry::Occupied(open) => return Ok(open.into_mut()),
            Entry::Vacant(place) => place,
        };
        let socket = match ear {
            Ear::Echo => {
                filtered(family, echo::protocol(family), &echo::filter(family, self.cookie))?
            }
            Ear::Tcp => filtered(family, libc::IPPROTO_TCP, &tcp::FILTER)?,
            Ear::Http => filtered(family, libc::IPPROTO_TCP, &http::FILTER)?,
            Ear::Dns(_) => UdpSocket::bind((family.join(0), 0))?,
        };
        socket.set_nonblocking(true)?;
        epoll::add(&self.set, &socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(place.insert(socket))
    }

    /// The answers that have come, and whether none is left.
    pub fn receive(&mut self) -> (Vec<ProbeAnswer>, bool) {
        let mut answers = Vec::new();
        let mut packet = [0; http::MAX_RESPONSE + 128];
        let Self { ears, senders, connections, cookie, .. } = self;
        let mut is_drained = true;
        for (&(ear, family), socket) in &*ears {
            is_drained &= (0..MAX_ANSWERS).any(|_| {
                let Ok((length, from)) = socket.recv_from(&mut packet) else { return true };
                // Only a raw socket of IPv4 gives the IP header too.
                let start = if family == Family::V4 { usize::from(packet[0] & 0xf) * 4 } else { 0 };
                let payload = packet[..length].get(start..).unwrap_or_default();
                let answered = match ear {
                    Ear::Echo => echo::answered(payload),
                    Ear::Dns(link) => {
                        dns::answered(&packet[..length], *cookie).map(|own| (link, own))
                    }
                    Ear::Tcp => tcp::answered(payload, *cookie).inspect(|&accepted| {
                        // The kernel sends a reset too, if it has a route.
                        take_segment(connections, senders, from.ip(), |own| match &own.rest {
                            Rest::Reset(packet)
                                if (own.probe.link, own.probe.sequence) == accepted =>
                            {
                                Some(Step::End(true, packet.clone()))
                            }
                            _ => None,
                        });
                    }),
                    Ear::Http => {
                        take_segment(connections, senders, from.ip(), |own| match &mut own.rest {
                            Rest::Fetch(fetch) => fetch.take(payload),
                            Rest::Reset(_) => None,
                        })
                    }
                };
                answers.extend(answered.map(|(link, sequence)| ProbeAnswer {
                    link,
                    sequence,
                    from: from.ip(),
                }));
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
        let &ProbeRequest { link, to, next_hop, .. } = request;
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
                self.listen(Ear::Echo, family)?;
                echo::request(request, from, self.cookie)
            }
            Method::Tcp { port } | Method::Http { port, .. } => {
                let (flow, first) = tcp::opening(request, from, port, self.cookie);
                let (ear, rest) = match method {
                    Method::Http { page, .. } => {
                        (Ear::Http, Rest::Fetch(Fetch::new(flow, first, page)?))
                    }
                    _ => (
                        Ear::Tcp,
                        Rest::Reset(segment(&flow, [first.wrapping_add(1), 0], RST, &[])),
                    ),
                };
                self.listen(ear, family)?;
                self.connections.push_back(Connection {
                    probe: *request,
                    next_hop: next_hop.clone(),
                    rest,
                });
                self.connections.drain(..self.connections.len().saturating_sub(MAX_CONNECTIONS));
                syn(&flow, first, interface.mtu)
            }
            Method::Dns { port, ref name } => {
                let own = self.listen(Ear::Dns(link), family)?.local_addr()?.port();
                dns::request(request, SocketAddr::new(from, own), port, name, self.cookie)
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

/// Passes a TCP segment to the connection that it is for, and gives the probe that it answers.
fn take_segment(
    connections: &mut VecDeque<Connection>,
    senders: &HashMap<(LinkId, Family), Socket>,
    from: IpAddr,
    mut step: impl FnMut(&mut Connection) -> Option<Step>,
) -> Option<(LinkId, u16)> {
    let mut theirs = connections.iter_mut().enumerate().filter(|(_, own)| own.probe.to == from);
    let (at, step) = theirs.find_map(|(at, own)| Some((at, step(own)?)))?;
    let Connection { probe, next_hop, .. } = &connections[at];
    let (Step::Send(packet) | Step::End(_, packet)) = &step;
    // If it is lost, so is the probe.
    let _ = senders.get(&(probe.link, Family::of(from))).map(|own| own.send_to(packet, next_hop));
    let Step::End(is_answered, _) = step else { return None };
    let Connection { probe, .. } = connections.remove(at)?;
    is_answered.then_some((probe.link, probe.sequence))
}

impl AsFd for Prober {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.set.as_fd()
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
    let is_its = |own: &IpAddr| interface.addresses.iter().any(|one| one.own == *own);
    ask().ok().map(|own| own.ip()).filter(is_its).or_else(|| interface.address_for(to))
}

/// A raw socket that no flood of other packets can crowd. Each of the `tests` is a classic BPF instruction, whose
/// index register is where the IP header ends. A jump that fails refuses the packet.
fn filtered(family: Family, protocol: i32, tests: &[(u32, u32)]) -> io::Result<UdpSocket> {
    let start = BPF_LDX | if family == Family::V4 { BPF_B | BPF_MSH } else { BPF_IMM };
    let mut steps = vec![SockFilter::new(start as u16, 0, 0, 0)];
    for (at, &(code, value)) in tests.iter().enumerate() {
        let to_refusal = if code & 7 == libc::BPF_JMP { tests.len() - at } else { 0 };
        steps.push(SockFilter::new(code as u16, 0, to_refusal as u8, value));
    }
    steps.extend([u32::MAX, 0].map(|kept| SockFilter::new(BPF_RET as u16, 0, 0, kept)));
    let socket = raw_socket(family, protocol)?;
    socket.attach_filter(&steps).map(|()| socket.into())
}
