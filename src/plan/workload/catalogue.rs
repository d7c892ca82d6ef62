//! The named workloads. `docs/reference/workloads.md` describes each.

use std::time::Duration;

use sapor_core::units::Rate;

use super::{Direction, ShapedLink, Source, Traffic, Workload, port};

/// Every name that [`Workload::named`] knows.
pub const NAMES: [&str; 16] = [
    "quiet",
    "evening",
    "workday",
    "office",
    "light",
    "busy",
    "bulk",
    "over",
    "bursts",
    "stream",
    "slow-link",
    "campus",
    "campus-over",
    "steady",
    "mice",
    "steady-over",
];

/// An office's players begin in a scene's first so many seconds.
const PLAYERS_BEGIN: f64 = 10.0;

fn mbit(mbits: f64) -> Rate {
    Rate::from_bits_per_second(mbits * 1e6)
}

fn link(name: &str, mbits: f64, round_trip: u64, queue: u64) -> ShapedLink {
    ShapedLink {
        name: name.to_owned(),
        capacity: mbit(mbits),
        download: None,
        round_trip: Duration::from_millis(round_trip),
        queue: Duration::from_millis(queue),
        price: None,
    }
}

pub(super) fn two_links(cheap: f64, costly: f64) -> Vec<ShapedLink> {
    vec![link("cheap", cheap, 20, 100), link("costly", costly, 50, 100)]
}

fn pages(per_second: f64) -> Traffic {
    Traffic::Pages { per_second }
}

pub(super) fn players(count: usize) -> Traffic {
    Traffic::Players { count, within: PLAYERS_BEGIN }
}

fn steady(mbits: f64, mean_mbits: f64) -> Traffic {
    Traffic::Steady { load: mbit(mbits), mean_rate: mbit(mean_mbits), mean_duration: 5.0 }
}

/// An hour of pages, from several hosts, beside a metered link.
fn hour(pages_a_second: f64) -> Workload {
    let mut links = two_links(20.0, 20.0);
    links[1].price = Some(1.0);
    let empty = Workload { hosts: Some(5), ..Workload::new(links, 3600) };
    empty.with(pages(pages_a_second)).on(port::HTTPS)
}

fn home(download_mbits: f64, films: usize) -> Workload {
    hour(0.3)
        .with(Traffic::Transfers { load: mbit(download_mbits), mean_bytes: 50e6, peak: None })
        .on(port::HTTPS)
        .with(Traffic::Films { count: films, duration: 600.0 })
}

fn workday() -> Workload {
    let update = Traffic::Bursts { every: 3600.0, connections: 24, mean_bytes: 20e6 };
    hour(0.5)
        .with(Traffic::Films { count: 6, duration: 300.0 })
        .with(Traffic::Calls { count: 6, duration: 900.0, rate: mbit(1.5) })
        .with(Traffic::Tunnels { count: 2, rate: mbit(0.3) })
        .with(Traffic::Tunnels { count: 1, rate: mbit(0.3) })
        .on(port::OPENVPN)
        .with(Traffic::Shells { count: 3 })
        .during(600.0, 3600.0, Traffic::Bulk { bytes: 1_000_000_000 })
        .on(port::SSH)
        .uploaded()
        .during(2100.0, 3600.0, update)
        .on(port::HTTPS)
}

impl Workload {
    /// The workload of one of the [`NAMES`].
    pub fn named(name: &str) -> Option<Self> {
        let office = Self::new(two_links(20.0, 20.0), 40);
        let large = Self::new(two_links(100.0, 200.0), 60);
        let campus = |mbits: f64| Traffic::Campus { load: mbit(mbits), peak: mbit(2.0) };
        let page = Traffic::Page { connections: 30, bytes: 5000 };
        let uploads =
            |links, seconds| Self { direction: Direction::Upload, ..Self::new(links, seconds) };
        Some(match name {
            "quiet" => home(2.0, 6),
            "evening" => home(4.0, 10),
            "workday" => workday(),
            "office" => Self::new(two_links(20.0, 20.0), 45)
                .with(pages(1.5))
                .with(Traffic::Players { count: 1, within: 1.0 })
                .during(12.0, 34.0, players(6)),
            "light" => office.with(pages(1.0)).with(players(1)),
            "busy" => office.with(pages(1.5)).with(players(3)),
            "bulk" => Self::named("light")?.during(10.0, 40.0, Traffic::Bulk { bytes: 30_000_000 }),
            "over" => office.with(pages(2.0)).with(players(7)),
            "bursts" => {
                let links = vec![
                    link("cheap", 20.0, 20, 50),
                    link("small", 5.0, 20, 50),
                    link("costly", 15.0, 50, 50),
                ];
                let bursts = Traffic::Bursts { every: 3.0, connections: 60, mean_bytes: 100e3 };
                uploads(links, 30).with(bursts)
            }
            "stream" => Self::new(two_links(50.0, 50.0), 15)
                .with(Traffic::Stream { rate: mbit(20.0) })
                .during(12.0, 15.0, page),
            "slow-link" => uploads(two_links(1.0, 20.0), 3).during(1.0, 3.0, page),
            "campus" => large.with(campus(80.0 * 2.0 / 3.0)).after(15),
            "campus-over" => large.with(campus(80.0 * 1.5)).after(15),
            "steady" => large.with(steady(60.0, 0.1)),
            "mice" => Self::named("steady")?.with(Traffic::Mice { per_second: 2000.0 }),
            "steady-over" => Self::new(two_links(25.0, 200.0), 80)
                .during(0.0, 45.0, steady(40.0, 0.1))
                .during(45.0, 80.0, steady(120.0, 0.3))
                .after(15),
            _ => return None,
        })
    }

    /// So many seconds without traffic, with the default targets, for downloads.
    pub fn new(links: Vec<ShapedLink>, seconds: u64) -> Self {
        Self {
            default_link: 0,
            costly_link: links.len().saturating_sub(1),
            links,
            target: 0.8,
            direction: Direction::Download,
            sources: Vec::new(),
            hosts: None,
            warm_up: Duration::ZERO,
            length: Duration::from_secs(seconds),
            part: None,
        }
    }

    /// This, with more traffic throughout.
    pub fn with(self, traffic: Traffic) -> Self {
        self.during(0.0, f64::INFINITY, traffic)
    }

    /// This, with more traffic from one second to another.
    pub fn during(mut self, from: f64, until: f64, traffic: Traffic) -> Self {
        let during = from..until;
        self.sources.push(Source { traffic, during, direction: None, to: None, port: None });
        self
    }

    /// This, with its latest traffic going to a port.
    pub fn on(mut self, port: u16) -> Self {
        self.sources.last_mut().into_iter().for_each(|source| source.port = Some(port));
        self
    }

    /// This, with its latest traffic going from the client.
    fn uploaded(mut self) -> Self {
        let latest = self.sources.last_mut().into_iter();
        latest.for_each(|source| source.direction = Some(Direction::Upload));
        self
    }

    fn after(self, warm_up: u64) -> Self {
        Self { warm_up: Duration::from_secs(warm_up), ..self }
    }
}
