//! The kinds of traffic, and the connections that each makes.

use std::ops::Range;
use std::time::Duration;

use ipnet::IpNet;
use rand::RngExt;
use rand_distr::{Distribution, Exp1, StandardNormal};
use rand_pcg::Pcg64;
use sapor_core::units::Rate;

use super::{Direction, SERVER};

/// The servers' ports.
pub mod port {
    pub const SSH: u16 = 22;
    pub const HTTP: u16 = 80;
    pub const HTTPS: u16 = 443;
    pub const OPENVPN: u16 = 1194;
    /// That of a relay for calls (RFC 8656).
    pub const TURN: u16 = 3478;
    pub const WIREGUARD: u16 = 51820;
}

/// A full TCP segment's payload, and its IP and TCP headers with timestamps.
pub const SEGMENT: u64 = 1448;
pub const HEADERS: u32 = 52;
const PAYLOAD_SHARE: f64 = SEGMENT as f64 / (SEGMENT as f64 + HEADERS as f64);

/// A page's connections: how many, their lognormal sizes, and how long they stay open in silence.
const PAGE_CONNECTIONS: usize = 6;
const PAGE_SIZES: Lognormal = Lognormal { median: 20e3, sigma: 1.4 };
const PAGE_LINGER: Duration = Duration::from_secs(5);
/// A player fetches 3 Mbit/s of video in segments.
const SEGMENT_BYTES: u64 = 750_000;
const SEGMENT_PERIOD: Duration = Duration::from_secs(2);
pub(super) const VIDEO_BYTES_A_SECOND: f64 = SEGMENT_BYTES as f64 / SEGMENT_PERIOD.as_secs_f64();
/// A shell prints this much as often as a player fetches.
const SHELL_BYTES: u64 = 2000;
/// Tunnels and shells begin in this first share of their time, and stay to its end.
const SESSIONS_BEGIN: f64 = 0.25;
/// The sizes of a UDP flow's IP packets.
const DATAGRAM_BYTES: std::ops::RangeInclusive<u32> = 32..=1200;
/// About a DNS query's size, with its headers.
const ONE_PACKET_BYTES: u64 = 100;

/// Flow sizes in bytes, as weighted mixtures, from Jurkiewicz, Rzym and Boryło, "Flow length and size
/// distributions in campus Internet traffic", Computer Communications 167, 2021 (data set agh_2015).
const CAMPUS_TCP: [(f64, Lognormal); 8] = [
    (0.356216, Lognormal { median: 97.4, sigma: 0.391 }),
    (0.245962, Lognormal { median: 309.0, sigma: 0.809 }),
    (0.299369, Lognormal { median: 2127.0, sigma: 1.077 }),
    (0.080650, Lognormal { median: 25_681.0, sigma: 1.308 }),
    (0.015039, Lognormal { median: 416_681.0, sigma: 1.351 }),
    (0.002075, Lognormal { median: 5.60e6, sigma: 1.082 }),
    (0.000683, Lognormal { median: 5.34e7, sigma: 1.019 }),
    (0.000008, Lognormal { median: 5.14e8, sigma: 1.190 }),
];
const CAMPUS_UDP: [(f64, Lognormal); 8] = [
    (0.636832, Lognormal { median: 119.0, sigma: 0.306 }),
    (0.202814, Lognormal { median: 319.0, sigma: 0.226 }),
    (0.125295, Lognormal { median: 630.0, sigma: 0.589 }),
    (0.027699, Lognormal { median: 3216.0, sigma: 0.760 }),
    (0.005932, Lognormal { median: 29_017.0, sigma: 1.142 }),
    (0.001189, Lognormal { median: 650_546.0, sigma: 1.301 }),
    (0.000185, Lognormal { median: 1.28e7, sigma: 1.709 }),
    (0.000053, Lognormal { median: 2.25e7, sigma: 1.276 }),
];
/// TCP's share of the flows of those two protocols.
const CAMPUS_TCP_SHARE: f64 = 54.0 / 97.0;
/// The data set has no rates. Here a flow of a kilobyte sends so many bytes a second, and the rate
/// grows with the root of the size, so that larger flows are both faster and longer.
const CAMPUS_KILOBYTE_RATE: f64 = 3750.0;
/// The longest campus flows last an hour, so many are under way when a run starts. They resume over
/// this many seconds.
const CAMPUS_RESUMING: f64 = 10.0;

/// From one second of a run to another.
type Span = Range<f64>;

/// One kind of traffic, and the seconds of a run in which it goes on.
#[derive(Clone, Debug)]
pub struct Source {
    pub traffic: Traffic,
    pub during: Span,
    /// Without one, it is the workload's.
    pub direction: Option<Direction>,
    /// The far end, which chooses the route. Without one, it is the widest route.
    pub to: Option<IpNet>,
    /// The server's port. Without one, it is the usual one for its kind.
    pub port: Option<u16>,
}

/// A kind of traffic. Times are in seconds, and arrivals are Poisson unless it says otherwise.
#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// Web pages.
    Pages { per_second: f64 },
    /// One page of equal connections.
    Page { connections: usize, bytes: u64 },
    /// Video players, which begin at random in the first so many seconds.
    Players { count: usize, within: f64 },
    /// Video players, which begin at any time and play for so long.
    Films { count: usize, duration: f64 },
    /// UDP flows with this rate each way, which begin at any time and last for so long.
    Calls { count: usize, duration: f64, rate: Rate },
    /// UDP flows with this rate each way, which begin early and stay.
    Tunnels { count: usize, rate: Rate },
    /// TCP connections of small requests and replies, which begin early and stay.
    Shells { count: usize },
    /// One transfer, as fast as it can go.
    Bulk { bytes: u64 },
    /// Transfers of exponential size in IP bytes, each as fast as it can go up to `peak`.
    Transfers { load: Rate, mean_bytes: f64, peak: Option<Rate> },
    /// Connections of exponential size that open together, at even intervals.
    Bursts { every: f64, connections: usize, mean_bytes: f64 },
    /// One UDP flow of constant rate.
    Stream { rate: Rate },
    /// The papers' flows: UDP at a constant rate, with exponential rates and durations.
    Steady { load: Rate, mean_rate: Rate, mean_duration: f64 },
    /// UDP flows of one packet.
    Mice { per_second: f64 },
    /// TCP and UDP flows with a campus's sizes, none faster than `peak`.
    Campus { load: Rate, peak: Rate },
}

impl Traffic {
    pub(super) fn port(self) -> u16 {
        match self {
            Self::Films { .. } => port::HTTPS,
            Self::Calls { .. } => port::TURN,
            Self::Tunnels { .. } => port::WIREGUARD,
            Self::Shells { .. } => port::SSH,
            _ => SERVER.port(),
        }
    }

    /// About how many connections it makes in so many seconds, and how many bytes they carry.
    pub(super) fn expected(self, seconds: f64) -> (f64, f64) {
        let of_size = |connections: f64, bytes: f64| (connections, connections * bytes);
        let of_load =
            |load: Rate, bytes: f64| of_size(load.bytes_per_second() * seconds / bytes, bytes);
        let video = |seconds: f64| VIDEO_BYTES_A_SECOND * seconds;
        let both_ways = |rate: Rate, seconds: f64| 2.0 * rate.bytes_per_second() * seconds;
        match self {
            Self::Pages { per_second } => {
                of_size(per_second * seconds * PAGE_CONNECTIONS as f64, PAGE_SIZES.mean())
            }
            Self::Page { connections, bytes } => of_size(connections as f64, bytes as f64),
            Self::Players { count, .. } => of_size(count as f64, video(seconds)),
            Self::Films { count, duration } => of_size(count as f64, video(duration.min(seconds))),
            Self::Calls { count, duration, rate } => {
                of_size(count as f64, both_ways(rate, duration.min(seconds)))
            }
            Self::Tunnels { count, rate } => of_size(count as f64, both_ways(rate, seconds)),
            Self::Shells { count } => {
                of_size(count as f64, SHELL_BYTES as f64 * seconds / SEGMENT_PERIOD.as_secs_f64())
            }
            Self::Bulk { bytes } => (1.0, bytes as f64),
            Self::Transfers { load, mean_bytes, .. } => of_load(load, mean_bytes),
            Self::Bursts { every, connections, mean_bytes } => {
                of_size((seconds / every).ceil() * connections as f64, mean_bytes)
            }
            Self::Stream { rate } => (1.0, rate.bytes_per_second() * seconds),
            Self::Steady { load, mean_rate, mean_duration } => {
                of_load(load, mean_rate.bytes_per_second() * mean_duration)
            }
            Self::Mice { per_second } => of_size(per_second * seconds, ONE_PACKET_BYTES as f64),
            Self::Campus { load, .. } => of_load(load, campus_mean_bytes()),
        }
    }
}

/// What a connection's user waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The last of the connections of this role that begin at the same time.
    Page,
    /// Each fetch, before the next is due.
    Video,
    /// Its end.
    Transfer,
    /// That it lasts: a call, a tunnel or a shell. Over UDP, it sends the same both ways.
    Session,
    /// Nothing: it keeps its own pace.
    Background,
}

/// A connection's protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

/// One TCP connection or UDP flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Connection {
    /// Its source's position in the workload.
    pub source: usize,
    pub direction: Direction,
    pub role: Role,
    pub transport: Transport,
    /// The server's port, and the client's host if the workload has hosts.
    pub port: u16,
    pub host: Option<usize>,
    /// When the client opens it.
    pub start: Duration,
    /// The size of each fetch: TCP's payload, or UDP's whole IP packets.
    pub bytes: u64,
    /// How many fetches it makes. Each begins when it is due, or when the one before has ended.
    pub fetches: u32,
    /// The most that it sends, as behind a slow access line.
    pub pace: Option<Rate>,
    /// How long it stays open after its last fetch.
    pub linger: Duration,
}

impl Connection {
    fn tcp(role: Role, start: f64, bytes: u64) -> Self {
        Self {
            source: 0,
            direction: Direction::Download,
            role,
            transport: Transport::Tcp,
            port: SERVER.port(),
            host: None,
            start: Duration::from_secs_f64(start),
            bytes: bytes.max(1),
            fetches: 1,
            pace: None,
            linger: Duration::ZERO,
        }
    }

    /// A flow that sends so many bytes a second for a span of seconds.
    fn paced(transport: Transport, span: Span, rate: f64) -> Self {
        let bytes = rate * (span.end - span.start);
        let payload = if transport == Transport::Tcp { bytes * PAYLOAD_SHARE } else { bytes };
        let pace = Some(Rate::from_bytes_per_second(rate));
        Self { transport, pace, ..Self::tcp(Role::Background, span.start, payload as u64) }
    }

    /// One that fetches so many bytes at even intervals for a span of seconds.
    fn periodic(role: Role, span: Span, bytes: u64) -> Self {
        let fetches = ((span.end - span.start) / SEGMENT_PERIOD.as_secs_f64()).ceil() as u32;
        Self { fetches, ..Self::tcp(role, span.start, bytes) }
    }

    /// Whether it is a browser's or a player's, which may be reset between two fetches without harm.
    pub fn is_web(&self) -> bool {
        matches!(self.role, Role::Page | Role::Video)
    }

    /// Whether it is a session that a change of its link ends. WireGuard follows its peer.
    pub fn needs_its_link(&self) -> bool {
        self.role == Role::Session && self.port != port::WIREGUARD
    }

    /// When a fetch is due.
    pub fn due(&self, fetch: u32) -> Duration {
        self.start + SEGMENT_PERIOD * fetch
    }

    /// The IP bytes of a TCP fetch, without its handshake.
    pub fn ip_bytes(&self) -> u64 {
        self.bytes + self.bytes.div_ceil(SEGMENT) * u64::from(HEADERS)
    }

    /// Its [`datagram`] with this number.
    pub fn datagram(&self, number: u64) -> Option<(Duration, u32)> {
        datagram(self.bytes, self.pace.map_or(f64::INFINITY, Rate::bytes_per_second), number)
    }

    pub fn datagrams(self) -> impl Iterator<Item = (Duration, u32)> {
        (0..).map_while(move |number| self.datagram(number))
    }
}

/// A packet of a UDP flow that sends `bytes` at so many a second: its time after the first, and its IP bytes.
/// A slow flow sends small ones, four a second, so that it never seems idle.
pub fn datagram(bytes: u64, rate: f64, number: u64) -> Option<(Duration, u32)> {
    let (least, most) = DATAGRAM_BYTES.into_inner();
    let size = u64::from(((rate / 4.0) as u32).clamp(least, most));
    let sent = Some(number * size).filter(|&sent| sent < bytes)?;
    let left = (bytes - sent).min(size) as u32;
    Some((Duration::from_secs_f64(sent as f64 / rate), left.max(least)))
}

#[derive(Clone, Copy)]
struct Lognormal {
    median: f64,
    sigma: f64,
}

impl Lognormal {
    fn draw(self, random: &mut Pcg64) -> f64 {
        let normal: f64 = StandardNormal.sample(random);
        self.median * (self.sigma * normal).exp()
    }

    fn mean(self) -> f64 {
        self.median * (self.sigma * self.sigma / 2.0).exp()
    }
}

fn exponential(mean: f64, random: &mut Pcg64) -> f64 {
    let unit: f64 = Exp1.sample(random);
    mean * unit
}

/// Calls `each` with the time of every Poisson arrival in a span, at so many a second.
fn arrivals(span: Span, rate: f64, random: &mut Pcg64, mut each: impl FnMut(f64, &mut Pcg64)) {
    let mut time = span.start + exponential(1.0 / rate, random);
    while time < span.end {
        each(time, random);
        time += exponential(1.0 / rate, random);
    }
}

/// So many spans of a duration, which begin at random in the first seconds of another and end with it at the latest.
fn spans(
    count: usize,
    duration: f64,
    (within, outer): (f64, Span),
    random: &mut Pcg64,
) -> impl Iterator<Item = Span> {
    (0..count).map(move |_| {
        let start = outer.start + within.min(outer.end - outer.start) * random.random::<f64>();
        start..outer.end.min(start + duration)
    })
}

impl Source {
    /// Adds this source's connections in a run of so many seconds.
    pub(super) fn draw(&self, length: f64, random: &mut Pcg64, all: &mut Vec<Connection>) {
        let span = self.during.start..self.during.end.min(length);
        let part_of_page = |start: f64, bytes: u64| Connection {
            linger: PAGE_LINGER,
            ..Connection::tcp(Role::Page, start, bytes)
        };
        let player = |span| Connection::periodic(Role::Video, span, SEGMENT_BYTES);
        let session = |span, rate: Rate| Connection {
            role: Role::Session,
            ..Connection::paced(Transport::Udp, span, rate.bytes_per_second())
        };
        let any_time = (length, span.clone());
        let early = (SESSIONS_BEGIN * (span.end - span.start), span.clone());
        match self.traffic {
            Traffic::Pages { per_second } => arrivals(span, per_second, random, |start, random| {
                let sizes = (0..PAGE_CONNECTIONS).map(|_| PAGE_SIZES.draw(random) as u64);
                all.extend(sizes.map(|bytes| part_of_page(start, bytes)));
            }),
            Traffic::Page { connections, bytes } => {
                all.extend(vec![part_of_page(span.start, bytes); connections]);
            }
            Traffic::Players { count, within } => {
                all.extend(spans(count, length, (within, span), random).map(player));
            }
            Traffic::Films { count, duration } => {
                all.extend(spans(count, duration, any_time, random).map(player));
            }
            Traffic::Calls { count, duration, rate } => {
                all.extend(spans(count, duration, any_time, random).map(|at| session(at, rate)));
            }
            Traffic::Tunnels { count, rate } => {
                all.extend(spans(count, length, early, random).map(|at| session(at, rate)));
            }
            Traffic::Shells { count } => {
                let shell = |span| Connection::periodic(Role::Session, span, SHELL_BYTES);
                all.extend(spans(count, length, early, random).map(shell));
            }
            Traffic::Bulk { bytes } => all.push(Connection::tcp(Role::Transfer, span.start, bytes)),
            Traffic::Transfers { load, mean_bytes, peak } => {
                arrivals(span, load.bytes_per_second() / mean_bytes, random, |start, random| {
                    let bytes = exponential(mean_bytes * PAYLOAD_SHARE, random) as u64;
                    let transfer = Connection::tcp(Role::Transfer, start, bytes);
                    all.push(Connection { pace: peak, ..transfer });
                });
            }
            Traffic::Bursts { every, connections, mean_bytes } => {
                let starts = (0..).map(|burst| span.start + every * f64::from(burst));
                for start in starts.take_while(|&start| start < span.end) {
                    let sizes = (0..connections).map(|_| exponential(mean_bytes, random) as u64);
                    all.extend(sizes.map(|bytes| Connection::tcp(Role::Transfer, start, bytes)));
                }
            }
            Traffic::Stream { rate } => {
                all.push(Connection::paced(Transport::Udp, span, rate.bytes_per_second()));
            }
            Traffic::Steady { load, mean_rate, mean_duration } => {
                let erlangs = load.bits_per_second() / mean_rate.bits_per_second();
                arrivals(span, erlangs / mean_duration, random, |start, random| {
                    let end = length.min(start + exponential(mean_duration, random));
                    let rate = exponential(mean_rate.bytes_per_second(), random);
                    all.push(Connection::paced(Transport::Udp, start..end, rate));
                });
            }
            Traffic::Mice { per_second } => arrivals(span, per_second, random, |start, _| {
                let packet = Connection::tcp(Role::Background, start, ONE_PACKET_BYTES);
                all.push(Connection { transport: Transport::Udp, ..packet });
            }),
            Traffic::Campus { load, peak } => campus(span, load, peak, random, all),
        }
    }
}

/// Each protocol's classes of sizes, with their shares of all flows.
fn campus_classes() -> impl Iterator<Item = (Transport, f64, Lognormal)> {
    let tcp = CAMPUS_TCP.map(|(weight, sizes)| (Transport::Tcp, CAMPUS_TCP_SHARE * weight, sizes));
    let udp_share = 1.0 - CAMPUS_TCP_SHARE;
    let udp = CAMPUS_UDP.map(|(weight, sizes)| (Transport::Udp, udp_share * weight, sizes));
    tcp.into_iter().chain(udp)
}

fn campus_mean_bytes() -> f64 {
    campus_classes().map(|(_, weight, sizes)| weight * sizes.mean()).sum()
}

fn campus(span: Span, load: Rate, peak: Rate, random: &mut Pcg64, all: &mut Vec<Connection>) {
    let mean_bytes = campus_mean_bytes();
    let rate_of =
        |bytes: f64| peak.bytes_per_second().min(CAMPUS_KILOBYTE_RATE * (bytes / 1e3).sqrt());
    for (transport, weight, sizes) in campus_classes() {
        let per_second = weight * load.bytes_per_second() / mean_bytes;
        // Larger flows than this hold a thousandth of the class's bytes.
        let largest = sizes.median * (sizes.sigma * (sizes.sigma + 3.1)).exp();
        let history = largest / rate_of(largest);
        arrivals(span.start - history..span.end, per_second, random, |start, random| {
            let bytes = sizes.draw(random);
            let rate = rate_of(bytes);
            let end = span.end.min(start + bytes / rate);
            let resumes = span.start + CAMPUS_RESUMING * random.random::<f64>();
            let start = if start < span.start { resumes } else { start };
            if start < end {
                all.push(Connection::paced(transport, start..end, rate));
            }
        });
    }
}
