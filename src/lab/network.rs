//! A network in namespaces: each router is a forwarder of its own, with one host behind it that sends and receives.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::{IpNet, Ipv4Net};
use parking_lot::Mutex;
use sapor_core::wire::{self, Family};
use sapor_linux::io::sys;
use sapor_plan::network::{Network, address_towards, interface_towards, lan};
use sapor_plan::workload::Transport;
use socket2::Socket;

use super::load::{self, PlannedFlow, Sent, number_of, source_port};
use super::message::{self, PORT};
use super::{Namespace, Node, Task};

/// The TTL that a host sends with.
const TTL: u8 = 64;
/// The receivers sleep this long between rounds, rather than waking for each packet.
const PERIOD: Duration = Duration::from_millis(2);

pub(super) struct NetworkLab {
    pub routers: Vec<Node>,
    hosts: Vec<Node>,
}

/// What arrived of one flow.
#[derive(Clone, Copy, Default)]
pub(super) struct Arrived {
    pub packets: u32,
    /// The links that its first packet crossed, and whether another crossed more or fewer.
    pub links: u8,
    pub has_moved: bool,
}

/// For each router, the flows of its host's schedule.
type Arrivals = Arc<Mutex<Vec<Vec<Arrived>>>>;

/// Traffic under way. The senders end by themselves.
pub(super) struct Traffic {
    pub senders: Vec<Task<Sent>>,
    receivers: Task<()>,
    arrivals: Arrivals,
}

/// Host 1 or 2 of a router's own network.
fn on_lan(router: usize, host: u32) -> Ipv4Net {
    let address = Ipv4Addr::from_bits(lan(router).network().to_bits() + host);
    Ipv4Net::new_assert(address, lan(router).prefix_len())
}

pub(super) fn host_address(router: usize) -> IpAddr {
    on_lan(router, 2).addr().into()
}

/// Joins two nodes, each by an interface with an address.
fn join(ends: [(&Node, &str, Ipv4Net); 2]) -> Result<()> {
    let [(node, name, _), (peer, peer_name, _)] = ends;
    node.connect(name, peer, peer_name, 1)?;
    for [(node, name, address), (peer, peer_name, far)] in [ends, [ends[1], ends[0]]] {
        node.add_address(name, IpNet::V4(address))?;
        // A flow gives up if its first packet waits for a neighbour.
        let mac = peer.interface(peer_name)?.mac.unwrap_or_default();
        node.add_neighbour(name, far.addr().into(), mac, libc::NUD_PERMANENT)?;
    }
    Ok(())
}

impl NetworkLab {
    /// Builds it in new namespaces that end with this process.
    pub fn build(network: &Network) -> Result<Self> {
        let nodes = || network.routers.iter().map(|_| Node::new(Namespace::new()?, false));
        let routers: Vec<Node> = nodes().collect::<Result<_>>()?;
        let hosts: Vec<Node> = nodes().collect::<Result<_>>()?;
        for (at, (router, host)) in routers.iter().zip(&hosts).enumerate() {
            join([(router, "lan0", on_lan(at, 1)), (host, "eth0", on_lan(at, 2))])?;
            host.add_route(Family::V4.everything(), on_lan(at, 1).addr().into(), 1)?;
        }
        for link in network.links.iter().filter(|link| link.from < link.to) {
            let [near, far] = [link.to, link.from].map(interface_towards);
            join([
                (&routers[link.from], &near, address_towards(link.from, link.to)),
                (&routers[link.to], &far, address_towards(link.to, link.from)),
            ])?;
        }
        routers.iter().chain(&hosts).try_for_each(Node::wait_until_running)?;
        Ok(Self { routers, hosts })
    }

    /// Has each host send its schedule. A flow whose first packet has not arrived sends no more, as a call that is lost
    /// is not tried again.
    pub fn start(&self, schedules: &[Vec<PlannedFlow>], length: Duration) -> Result<Traffic> {
        let unheard = schedules.iter().map(|flows| vec![Arrived::default(); flows.len()]);
        let arrivals = Arrivals::new(Mutex::new(unheard.collect()));
        let sockets =
            self.hosts.iter().enumerate().map(|(at, host)| host.namespace.run(|| listen(at)));
        let sockets: Vec<[Socket; 2]> = sockets.collect::<Result<_>>()?;
        let noted = arrivals.clone();
        let receivers = self.hosts[0].namespace.spawn(move |stopped| {
            while !stopped() {
                std::thread::sleep(PERIOD);
                sockets.iter().try_for_each(|[raw, _]| receive(raw, &noted))?;
            }
            Ok(())
        });
        let began = Instant::now();
        let send = |(at, (host, schedule)): (usize, (&Node, &Vec<PlannedFlow>))| {
            let arrivals = arrivals.clone();
            let ends = load::Ends {
                source: Box::new(move |number, _, _| {
                    (host_address(at), source_port(number)).into()
                }),
                is_heard: Box::new(move |number| arrivals.lock()[at][number].packets > 0),
            };
            load::start_at(host, schedule.clone(), began, length, ends)
        };
        let senders = self.hosts.iter().zip(schedules).enumerate().map(send).collect();
        Ok(Traffic { senders, receivers, arrivals })
    }
}

/// A socket that shows the IP header, and one that keeps the port open.
fn listen(router: usize) -> Result<[Socket; 2]> {
    let raw = sys::raw_socket(Family::V4, libc::IPPROTO_UDP)?;
    sys::enlarge_buffers(&raw, 4 << 20)?;
    let port = message::bind(Transport::Udp, (host_address(router), PORT).into(), None)?;
    port.set_recv_buffer_size(0)?;
    Ok([raw, port])
}

fn receive(mut socket: &Socket, arrivals: &Arrivals) -> Result<()> {
    let mut packet = [0; 2048];
    loop {
        let length = match socket.read(&mut packet) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            length => length?,
        };
        let Ok(header) = wire::parse(Family::V4, &packet[..length]) else { continue };
        let mut arrivals = arrivals.lock();
        let from = (0..arrivals.len()).find(|&at| host_address(at) == header.flow.source().ip());
        if let Some(flow) = from.and_then(|from| arrivals[from].get_mut(number_of(&header.flow))) {
            // A path has one more router than links.
            let links = (TTL - 1).saturating_sub(header.hop_limit);
            flow.links = if flow.packets == 0 { links } else { flow.links };
            flow.has_moved |= flow.links != links;
            flow.packets += 1;
        }
    }
}

impl Traffic {
    /// What each router's host sent, and what arrived of that. Call it once the last packet has had time to arrive.
    pub fn finish(self) -> Result<(Vec<Sent>, Vec<Vec<Arrived>>)> {
        let sent: Vec<Sent> = self.senders.into_iter().map(Task::join).collect::<Result<_>>()?;
        self.receivers.stop()?;
        Ok((sent, std::mem::take(&mut *self.arrivals.lock())))
    }
}
