//! Workloads: seeded traffic over shaped links, which the lab plays on the wire and the simulator on
//! virtual time. Both are given the same [`Connection`]s and return a [`Record`], which is judged here.

mod catalogue;
mod file;
mod foresight;
mod needless;
mod part;
mod scale;
mod score;
mod traffic;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rand::SeedableRng;
use rand_pcg::Pcg64;

pub use catalogue::NAMES;
pub use part::{Minutes, Part};
pub use score::{Record, Score};
pub use traffic::{Connection, HEADERS, Role, SEGMENT, Source, Traffic, Transport, datagram, port};

use sapor_core::units::Rate;

use crate::queue::DropTail;

/// How long after a workload's end its transfers may still finish.
pub const GRACE: Duration = Duration::from_secs(15);

/// The lab's server with the port of traffic that has no other, and the first of its client's addresses and ports.
pub const SERVER: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::new(198, 19, 0, 1)), 7000);
const FIRST_CLIENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const FIRST_PORT: usize = 1024;
const PORTS: usize = (1 << 16) - FIRST_PORT;
/// The client has several addresses, as workers share traffic by address.
pub const CLIENTS: usize = 8;
/// Each connection has an address and a port of its own, so that none inherits another's link.
pub const MAX_CONNECTIONS: usize = PORTS * CLIENTS;

/// The client's end of the connection with this number, from a host or else from each in turn. It is the same on
/// the wire and on virtual time, so that a policy which draws lots draws the same ones.
pub fn client(number: usize, host: Option<usize>) -> SocketAddr {
    let (host, port) = host.map_or((number % CLIENTS, number / CLIENTS), |host| (host, number));
    let address = Ipv4Addr::from_bits(FIRST_CLIENT.to_bits() + host as u32);
    (address, (FIRST_PORT + port % PORTS) as u16).into()
}

/// Traffic, and the links that it is meant for.
#[derive(Clone, Debug)]
pub struct Workload {
    /// The lab has room for three.
    pub links: Vec<ShapedLink>,
    /// The positions of the link that is filled first, and of the costly one.
    pub default_link: usize,
    pub costly_link: usize,
    /// The share of the default link's capacity that is its target.
    pub target: f64,
    /// Which way the bytes go, unless a source says otherwise. The client opens every connection.
    pub direction: Direction,
    /// What makes the traffic.
    pub sources: Vec<Source>,
    /// The number of hosts, up to [`CLIENTS`]. With it, connections that begin together come from the same one.
    pub hosts: Option<usize>,
    /// The time at the start in which the links' bytes are not scored.
    pub warm_up: Duration,
    /// The time after which nothing begins, and paced flows end.
    pub length: Duration,
    /// If it is only some minutes of a longer run, which they are.
    pub part: Option<Part>,
}

/// A link with a drop-tail queue in each direction.
#[derive(Clone, Debug)]
pub struct ShapedLink {
    pub name: String,
    /// The rate of IP bytes that it sends, and unless `download` is given, that it receives.
    pub capacity: Rate,
    pub download: Option<Rate>,
    /// The round-trip time with empty queues.
    pub round_trip: Duration,
    /// The longest that a packet waits in its queue.
    pub queue: Duration,
    /// What a gigabyte costs, if it is metered.
    pub price: Option<f64>,
}

impl ShapedLink {
    pub fn rate(&self, direction: Direction) -> Rate {
        self.download.filter(|_| direction == Direction::Download).unwrap_or(self.capacity)
    }
}

/// Which way a workload's bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client to the server.
    Upload,
    /// From the server to the client.
    Download,
}

impl Direction {
    /// Both, each at the position that `as usize` gives.
    pub const BOTH: [Self; 2] = [Self::Upload, Self::Download];

    pub fn reversed(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

impl Workload {
    /// The connections of one run, in the order that they begin.
    pub fn connections(&self, seed: u64) -> Vec<Connection> {
        let mut connections = Vec::new();
        let whole = self.part.map_or(self.length, |part| part.whole);
        for (stream, source) in (0..).zip(&self.sources) {
            // Each source has its own stream, so that adding one changes no other.
            let mut random = Pcg64::from_rng(&mut Pcg64::new(seed.into(), stream));
            let first = connections.len();
            source.draw(whole.as_secs_f64(), &mut random, &mut connections);
            for connection in &mut connections[first..] {
                connection.source = stream as usize;
                connection.direction = source.direction.unwrap_or(self.direction);
                connection.port = source.port.unwrap_or(source.traffic.port());
                let lot = connection.start.subsec_nanos() as usize + connection.source;
                connection.host = self.hosts.map(|hosts| lot % hosts);
            }
        }
        if let Some(part) = self.part {
            connections = connections.iter().filter_map(|one| part.cut(self.length, one)).collect();
        }
        connections.sort_by_key(|connection| connection.start);
        connections
    }

    /// A configuration for these links in the lab. It sets no key of `[budget]`, and ends within its
    /// one `[[route]]`. Connections are pinned for the whole run, as they must be behind NAT.
    pub fn config(&self) -> String {
        let mut text = "forwarder.interfaces = 'lan0'\nflows.pin = '5m'\n".to_owned();
        for (port, link) in self.links.iter().enumerate() {
            let [capacity, download] = Direction::BOTH.map(|way| link.rate(way).bits_per_second());
            text += &format!(
                "[[link]]\nname = '{}'\ninterface = 'wan{port}'\nvia = '198.18.{}.2'\n\
                 capacity = '{capacity}bit'\ndownload = '{download}bit'\ntarget = '{}%'\n",
                link.name,
                port + 1,
                100.0 * self.target,
            );
            text.extend(link.price.map(|price| format!("price = {price}\n")));
        }
        let names: Vec<&str> = self.links.iter().map(|link| &*link.name).collect();
        text + &format!("[[route]]\nto = '198.19.0.0/16'\nlinks = {names:?}\n")
    }
}

/// One direction of a [`ShapedLink`].
pub struct Shaper {
    queue: DropTail,
    delay: Duration,
}

impl Shaper {
    pub fn new(link: &ShapedLink, direction: Direction) -> Self {
        let queue = DropTail::new(Some(link.rate(direction)), link.queue);
        Self { queue, delay: link.round_trip / 2 }
    }

    /// How long a packet that comes `now` would wait.
    pub fn wait(&mut self, now: Duration) -> Duration {
        self.queue.drain(now.as_secs_f64());
        Duration::from_nanos((self.queue.time_to_empty() * 1e9) as u64)
    }

    /// When a packet that comes `now` reaches the link's other end, unless the queue drops it.
    pub fn arrival(&mut self, now: Duration, bytes: u32) -> Option<Duration> {
        self.queue.offer(now.as_secs_f64(), bytes.into())?;
        Some(now + self.wait(now) + self.delay)
    }
}
