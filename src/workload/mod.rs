//! Workloads: seeded traffic over shaped links, which the lab plays on the wire and the simulator on
//! virtual time. Both are given the same [`Connection`]s and return a [`Record`], which is judged here.

mod catalogue;
mod score;
mod traffic;

use std::time::Duration;

use rand::SeedableRng;
use rand_pcg::Pcg64;

pub use catalogue::NAMES;
pub use score::{Record, Score};
pub use traffic::{Connection, Role, Source, Traffic, Transport};

use crate::units::Rate;

/// How long after a workload's end its transfers may still finish.
pub const GRACE: Duration = Duration::from_secs(15);

/// Traffic, and the links that it is meant for.
#[derive(Clone, Debug)]
pub struct Workload {
    /// The links, from the cheapest to the costly one. The lab has room for three.
    pub links: Vec<ShapedLink>,
    /// The share of each link's capacity that is its target.
    pub target: f64,
    /// Which way the bytes go. The client opens every connection.
    pub direction: Direction,
    /// What makes the traffic.
    pub sources: Vec<Source>,
    /// The time at the start in which the links' bytes are not scored.
    pub warm_up: Duration,
    /// The time after which nothing begins, and paced flows end.
    pub length: Duration,
}

/// A link that is alike in both directions, with a drop-tail queue.
#[derive(Clone, Copy, Debug)]
pub struct ShapedLink {
    /// What the configuration calls it.
    pub name: &'static str,
    /// The rate of IP bytes that it carries.
    pub capacity: Rate,
    /// The round-trip time with empty queues.
    pub round_trip: Duration,
    /// The longest that a packet waits in its queue.
    pub queue: Duration,
}

/// Which way a workload's bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client to the server.
    Upload,
    /// From the server to the client.
    Download,
}

impl Workload {
    /// The connections of one run, in the order that they begin.
    pub fn connections(&self, seed: u64) -> Vec<Connection> {
        let mut connections = Vec::new();
        for (stream, source) in (0..).zip(&self.sources) {
            // Each source has its own stream, so that adding one changes no other.
            let mut random = Pcg64::from_rng(&mut Pcg64::new(seed.into(), stream));
            source.draw(self.length.as_secs_f64(), &mut random, &mut connections);
        }
        connections.sort_by_key(|connection| connection.start);
        connections
    }

    /// A configuration for these links in the lab. It sets no key of `[budget]`, and ends within its
    /// one `[[route]]`. Connections are pinned for the whole run, as they must be behind NAT.
    pub fn config(&self) -> String {
        let mut text = "forwarder.interfaces = 'lan0'\nflows.pin = '5m'\n".to_owned();
        for (port, link) in self.links.iter().enumerate() {
            let capacity = link.capacity.bits_per_second();
            text += &format!(
                "[[link]]\nname = '{}'\ninterface = 'wan{port}'\nvia = '198.18.{}.2'\n\
                 capacity = '{capacity}bit'\ndownload = '{capacity}bit'\ntarget = '{}bit'\n",
                link.name,
                port + 1,
                capacity * self.target,
            );
        }
        let names: Vec<&str> = self.links.iter().map(|link| link.name).collect();
        text + &format!("[[route]]\nto = '198.19.0.0/16'\nlinks = {names:?}\n")
    }
}

/// The queue of one direction of a [`ShapedLink`].
pub struct Shaper {
    link: ShapedLink,
    /// When the last packet that it accepted will have been sent.
    busy_until: Duration,
}

impl Shaper {
    /// An empty queue.
    pub fn new(link: ShapedLink) -> Self {
        Self { link, busy_until: Duration::ZERO }
    }

    /// When a packet that comes `now` reaches the link's other end, unless the queue drops it.
    pub fn arrival(&mut self, now: Duration, bytes: u32) -> Option<Duration> {
        if self.busy_until > now + self.link.queue {
            return None;
        }
        let sending = f64::from(bytes) / self.link.capacity.bytes_per_second();
        self.busy_until = self.busy_until.max(now) + Duration::from_secs_f64(sending);
        Some(self.busy_until + self.link.round_trip / 2)
    }
}
