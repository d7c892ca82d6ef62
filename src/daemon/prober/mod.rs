//! Sends probes, and hears their answers. They are the host's own packets, so its firewall sees them; but they bring
//! their own headers, so that they go through their link's next hop whatever the kernel's routes say.

mod dns;
mod echo;
mod tcp;

use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ahash::HashMap;
use libc::{BPF_B, BPF_IMM, BPF_LDX, BPF_MSH, BPF_RET};
use rustix::event::epoll;
use socket2::{Domain, SockAddr, SockFilter, Socket, Type};

use crate::config::{LinkId, Method};
use crate::controller::{ProbeAnswer, ProbeRequest, Uplink};
use crate::host::{Host, Interface};
use crate::io::sys::raw_socket;
use crate::wire::Family;

/// Past this many answers on one socket, the caller gets its turn.
const MAX_ANSWERS: usize = 1024;

/// What a socket hears. A raw one hears its kind of answer whichever link that comes back by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Ear {
    Echo,
    Tcp,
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
    /// For each link and address, what ends the latest connection there once it is answered, and the next hop.
    resets: HashMap<(LinkId, IpAddr), (Vec<u8>, SockAddr)>,
}

impl Prober {
    pub fn open() -> io::Result<Self> {
        let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        rustix::io::ioctl_fionbio(&set, true)?;
        let cookie = ahash::RandomState::new().hash_one(()) as u32;
        let (ears, senders, resets) = Default::default();
        let mut prober = Self { cookie, ears, set, senders, resets };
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
            Ear::Dns(_) => UdpSocket::bind((family.join(0), 0))?,
        };
        socket.set_nonblocking(true)?;
        epoll::add(&self.set, &socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(place.insert(socket))
    }

    /// The answers that have come, and whether none is left.
    pub fn receive(&mut self) -> (Vec<ProbeAnswer>, bool) {
        let mut answers = Vec::new();
        let mut packet = [0; 128];
        let mut is_drained = true;
        for (&(ear, family), socket) in &self.ears {
            is_drained &= (0..MAX_ANSWERS).any(|_| {
                let Ok((length, from)) = socket.recv_from(&mut packet) else { return true };
                // Only a raw socket of IPv4 gives the IP header too.
                let start = if family == Family::V4 { usize::from(packet[0] & 0xf) * 4 } else { 0 };
                let payload = packet[..length].get(start..).unwrap_or_default();
                let answered = match ear {
                    Ear::Echo => echo::answered(payload),
                    Ear::Tcp => tcp::answered(payload, self.cookie),
                    Ear::Dns(link) => {
                        dns::answered(&packet[..length], self.cookie).map(|own| (link, own))
                    }
                };
                let Some((link, sequence)) = answered else { return false };
                let reset = self.resets.remove(&(link, from.ip())).filter(|_| ear == Ear::Tcp);
                if let Some(((reset, hop), sender)) = reset.zip(self.senders.get(&(link, family))) {
                    // The kernel sends one too, if it has a route.
                    let _ = sender.send_to(&reset, &hop);
                }
                answers.push(ProbeAnswer { link, sequence, from: from.ip() });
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
            Method::Tcp { port } => {
                self.listen(Ear::Tcp, family)?;
                let [open, reset] = tcp::request(request, from, port, interface.mtu, self.cookie);
                self.resets.insert((link, to), (reset, next_hop.clone()));
                open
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
