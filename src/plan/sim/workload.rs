//! Plays a workload through the engine, packet by packet, on virtual time.
//!
//! TCP has a handshake, slow start, additive increase and CUBIC's decrease. It learns of a loss a round
//! trip later, and never times out. Acknowledgements share the other direction's queue, and a later one
//! makes up for one that is lost.
//!
//! A connection is played by a *socket* with the same number. A player that is reset goes on with a new socket.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use sapor_core::config::{Config, LinkId};
use sapor_core::engine::{Classifier, Origin, Packet};
use sapor_core::recall::{Data, Glimpse, Segment};
use sapor_core::wire::{Flow, protocol};

use super::forwarder::Forwarder;
use super::outcome::Fate;
use super::path::Path;
use crate::planner::Destinations;
use crate::workload::{
    Connection, Direction, HEADERS, MAX_CONNECTIONS, Record, Role, SEGMENT, Shaper, Source,
    Transport, Workload, client,
};

/// In segments (RFC 6928).
const INITIAL_WINDOW: f64 = 10.0;
/// What a loss leaves of the window (RFC 9438).
const DECREASE: f64 = 0.7;
/// A receiver acknowledges every other segment, which comes to this much for each.
const ACKNOWLEDGEMENT: u32 = HEADERS / 2;
/// The bytes that recall takes a request to have.
const REQUEST: u32 = 500;
/// The wait before a client repeats a packet that the forwarder dropped (RFC 6298).
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// The client sends a SYN, a request for the next fetch, or a FIN.
    Open,
    Request,
    Close,
    /// The sender begins a fetch.
    Begin,
    /// A paced TCP sender may send again.
    Resume,
    /// A UDP sender sends the datagram with this number.
    Datagram(u64),
    /// So many IP bytes reach the receiver.
    Arrive(u32),
    /// So many of a session's reach the sender.
    Return(u32),
    /// The sender learns that a segment arrived.
    Acknowledged,
    /// The sender learns that so many bytes of payload did not.
    Lost(u64),
}

/// A socket's event, and its time. Ordering these is a run's largest cost, so one number decides nearly always.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    nanoseconds: u64,
    number: u32,
    event: Event,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// It has no link yet.
    #[default]
    Unopened,
    /// It is in its handshake or in a fetch.
    Busy,
    Idle,
    Closed,
}

/// Windows are in segments.
#[derive(Clone, Default)]
struct Socket {
    /// Its connection's number.
    connection: usize,
    /// That of the client's packets.
    flow: Flow,
    state: State,
    link: usize,
    /// Whether the engine has been offered it.
    is_offered: bool,
    /// When a UDP flow's first datagram is sent.
    began: Duration,
    unsent: u64,
    unreceived: u64,
    /// The sequence number that its client expects next.
    expected: u32,
    in_flight: u32,
    window: f64,
    /// The window at which slow start ends, once there has been a loss.
    threshold: Option<f64>,
    /// Losses before this belong to the last one.
    recovering_until: Duration,
    /// Its pace allows no segment before this.
    paused_until: Duration,
}

/// What became of one seed's connections.
pub struct Played {
    pub connections: Vec<Connection>,
    pub record: Record,
    /// The connections that found no room on their route's first link.
    pub blocked: u64,
    /// For each route: such connections, and all that it was offered.
    pub routes: Vec<(f64, f64)>,
}

struct Run<'a> {
    workload: &'a Workload,
    connections: &'a [Connection],
    /// For each source.
    servers: Vec<IpAddr>,
    origin: Origin,
    classifier: Classifier,
    sockets: Vec<Socket>,
    shapers: Vec<[Shaper; 2]>,
    /// One for each link, if any policy may ask about them.
    paths: Vec<Path>,
    forwarder: Forwarder,
    events: BinaryHeap<Reverse<Due>>,
    now: Duration,
    record: Record,
    blocked: u64,
    routes: Vec<(f64, f64)>,
}

/// Plays a workload over its links, which the configuration must have in the same order.
pub fn play(workload: &Workload, seed: u64, config: &Config) -> Result<Played> {
    let connections = workload.connections(seed);
    let count = connections.len();
    ensure!(count <= MAX_CONNECTIONS, "a workload has at most {MAX_CONNECTIONS} connections");
    // A player may need a socket for each fetch.
    let sockets = connections.iter().fold(0, |sum, one| one.fetches.saturating_add(sum));
    let config = config.for_one_worker(None, config.flows().max.min(sockets.saturating_mul(2) | 1));
    let server = |source: &Source| Ok(Destinations::new(&config).address(source.to, None)?.1);
    let classifier = Classifier::new(&config);
    let shapers =
        workload.links.iter().map(|link| Direction::BOTH.map(|way| Shaper::new(link, way)));
    let is_asked = config.routes().iter().any(|route| route.policy.is_own());
    let mut run = Run {
        workload,
        connections: &connections,
        servers: workload.sources.iter().map(server).collect::<Result<_>>()?,
        origin: Origin::Wire {
            interface: classifier.class_of(config.usual_entry()),
            dscp: 0,
            sender: sapor_core::wire::mac::NONE,
        },
        classifier,
        sockets: Vec::new(),
        shapers: shapers.collect(),
        paths: vec![Path::default(); if is_asked { workload.links.len() } else { 0 }],
        forwarder: Forwarder::new(&config, &[])?,
        events: BinaryHeap::new(),
        now: Duration::ZERO,
        record: Record::new(count, workload.links.len()),
        blocked: 0,
        routes: vec![(0.0, 0.0); config.routes().len()],
    };
    for connection in 0..count {
        run.add_socket(connection);
    }
    run.probe();
    let mut unopened = connections.iter().enumerate().peekable();
    let mut tick = config.budget().interval;
    let end = workload.scored().end;
    while tick < end {
        let due = run.events.peek().map(|Reverse(due)| Duration::from_nanos(due.nanoseconds));
        let next_event = due.map_or(tick, |at| at.min(tick));
        if let Some((number, connection)) = unopened.next_if(|(_, next)| next.start < next_event) {
            run.now = connection.start;
            run.open(number);
        } else if next_event == tick {
            run.tick(tick);
            tick += config.budget().interval;
        } else if let Some(Reverse(Due { number, event, .. })) = run.events.pop() {
            run.now = next_event;
            run.handle(number as usize, event);
        }
    }
    let Run { record, blocked, routes, .. } = run;
    Ok(Played { connections, record, blocked, routes })
}

impl<'a> Run<'a> {
    /// Gives a connection a socket with a port of its own, and returns that socket's number.
    fn add_socket(&mut self, connection: usize) -> usize {
        let Connection { source, transport, port, host, .. } = self.connections[connection];
        let number = self.sockets.len();
        let server = SocketAddr::new(self.servers[source], port);
        let mut client = client(number, host);
        if let (IpAddr::V4(address), true) = (client.ip(), server.is_ipv6()) {
            client.set_ip(address.to_ipv6_compatible().into());
        }
        let protocol = if transport == Transport::Tcp { protocol::TCP } else { protocol::UDP };
        let flow = Flow::new(protocol, client, server).unwrap_or_default();
        // Only a connection's first socket can count as blocked.
        let is_offered = number != connection;
        self.sockets.push(Socket { connection, flow, is_offered, ..Socket::default() });
        number
    }

    fn connection(&self, number: usize) -> &'a Connection {
        &self.connections[self.sockets[number].connection]
    }

    fn probe(&mut self) {
        for (link, (path, queues)) in (0..).zip(self.paths.iter_mut().zip(&mut self.shapers)) {
            let (latency, loss) = path.probe(queues, self.now);
            self.forwarder.controller.engine().set_path(LinkId::new(link), latency, Some(loss));
        }
    }

    /// Runs the forwarder's tick, and resets the TCP connections that it has closed, or a gateway has ended.
    fn tick(&mut self, now: Duration) {
        self.now = now;
        self.probe();
        let has_moved = self.forwarder.tick(now);
        for (closed, sequence) in std::mem::take(&mut self.forwarder.closed) {
            let is_it = |own: &Socket| (own.flow, own.expected) == (closed.key.flow(), sequence);
            self.sockets.iter().position(is_it).into_iter().for_each(|number| self.reset(number));
        }
        if !has_moved {
            return;
        }
        for number in 0..self.sockets.len() {
            let flow = &self.sockets[number].flow;
            let conntrack = self.forwarder.conntrack.as_ref();
            let is_ended = conntrack.is_some_and(|rows| rows.link_of(flow, now).is_none());
            if is_ended && flow.protocol == protocol::TCP {
                self.reset(number);
            }
        }
    }

    /// The client of an open socket gets a reset. A player connects again when its next fetch is due, or at once
    /// to repeat one that was cut.
    fn reset(&mut self, number: usize) {
        let connection = self.connection(number);
        let Socket { connection: own, state, .. } = self.sockets[number];
        if matches!(state, State::Unopened | State::Closed) {
            return;
        }
        self.sockets[number].state = State::Closed;
        if state == State::Busy || !connection.is_web() {
            self.record.broken.insert(own);
        }
        let next = self.record.finished[own].len() as u32;
        if connection.role == Role::Video && next < connection.fetches {
            let again = self.add_socket(own);
            self.at(self.now.max(connection.due(next)), again, Event::Open);
        }
    }

    /// Notes that a socket's link delivers a packet at some time.
    fn deliver(&mut self, at: Duration, number: usize, direction: Direction, bytes: u32) {
        let is_web = self.connection(number).is_web();
        self.record.deliver(at, self.sockets[number].link, direction, bytes, is_web);
    }

    fn at(&mut self, time: Duration, number: usize, event: Event) {
        let nanoseconds = time.as_nanos().try_into().unwrap_or(u64::MAX);
        self.events.push(Reverse(Due { nanoseconds, number: number as u32, event }));
    }

    fn round_trip(&self, number: usize) -> Duration {
        self.workload.links[self.sockets[number].link].round_trip
    }

    /// How long after the client's request the sender can begin.
    fn request_time(&self, number: usize) -> Duration {
        match self.connection(number).direction {
            Direction::Upload => Duration::ZERO,
            Direction::Download => self.round_trip(number) / 2,
        }
    }

    /// Shows the engine a packet of the client's, and says whether it has a link.
    fn route(&mut self, number: usize, bytes: u32) -> bool {
        let packet = Packet::new(self.sockets[number].flow, bytes).from(self.origin);
        let verdict = self.forwarder.route(self.now, &[packet])[0];
        let socket = &mut self.sockets[number];
        if !std::mem::replace(&mut socket.is_offered, true) {
            let route = self.classifier.classify(&packet.flow, self.origin);
            let routes = self.forwarder.controller.config().routes();
            let defaults = route.map(|found| routes[usize::from(found.route)].default_links());
            let fate = Fate::of(verdict, defaults.unwrap_or_default());
            let is_blocked = fate != Fate::Default;
            self.blocked += u64::from(is_blocked);
            if let Some((blocked, all)) =
                route.map(|found| &mut self.routes[usize::from(found.route)])
            {
                *blocked += f64::from(is_blocked);
                *all += 1.0;
            }
        }
        let Some(link) = verdict.link().map(LinkId::index) else { return false };
        if socket.state == State::Unopened {
            socket.state = State::Busy;
        } else if link != socket.link {
            let is_cut = socket.unreceived > 0;
            if is_cut || self.connections[socket.connection].needs_its_link() {
                self.record.broken.insert(socket.connection);
            }
        }
        socket.link = link;
        true
    }

    /// Shows recall a TCP segment of the client's.
    fn show(&mut self, number: usize, data: Data) {
        let Socket { ref flow, expected: acknowledged, .. } = self.sockets[number];
        let recaller = &mut self.forwarder.controller.recaller;
        if recaller.watched().contains(flow) {
            let segment = Segment { acknowledged, window: u16::MAX, has_gap: false, data };
            recaller.see(self.now, flow, Glimpse::Segment(segment));
        }
    }

    /// Shows the engine a packet of the server's.
    fn receive(&mut self, number: usize, bytes: u32) {
        let reply = Packet::new(self.sockets[number].flow.reversed(), bytes).from(self.origin);
        self.forwarder.receive(self.now, LinkId::new(self.sockets[number].link as u8), reply);
    }

    /// Sends a packet of the client's that has no data. If the forwarder drops it, `event` comes again.
    fn speak(&mut self, number: usize, event: Event) -> bool {
        let is_sent = self.route(number, HEADERS);
        if is_sent {
            self.deliver(self.now, number, Direction::Upload, HEADERS);
        } else if event != Event::Close {
            self.at(self.now + RETRY, number, event);
        }
        is_sent
    }

    fn open(&mut self, number: usize) {
        let connection = self.connection(number);
        let just_sends =
            connection.transport == Transport::Udp && connection.direction == Direction::Upload;
        if !just_sends && !self.speak(number, Event::Open) {
            return;
        }
        if connection.transport == Transport::Tcp {
            self.at(self.now + self.round_trip(number), number, Event::Request);
        } else {
            self.sockets[number].began = self.now + self.request_time(number);
            self.at(self.sockets[number].began, number, Event::Datagram(0));
        }
    }

    fn send_datagram(&mut self, number: usize, nth: u64) {
        let connection = self.connection(number);
        if let Some((_, bytes)) = connection.datagram(nth) {
            self.transmit(number, connection.direction, bytes);
            if connection.role == Role::Session {
                self.transmit(number, connection.direction.reversed(), bytes);
            }
        }
        if let Some((after, _)) = connection.datagram(nth + 1) {
            self.at(self.sockets[number].began + after, number, Event::Datagram(nth + 1));
        }
    }

    fn handle(&mut self, number: usize, event: Event) {
        let connection = self.connection(number);
        let onward = connection.direction;
        let socket = &mut self.sockets[number];
        match event {
            Event::Arrive(bytes) => return self.arrive(number, onward, bytes),
            Event::Return(bytes) => return self.arrive(number, onward.reversed(), bytes),
            _ if socket.state == State::Closed => return,
            Event::Open => return self.open(number),
            Event::Close => {
                socket.state = State::Closed;
                self.speak(number, event);
                return;
            }
            Event::Request => {
                socket.state = State::Busy;
                if self.speak(number, event) {
                    self.show(number, Data::Request(REQUEST));
                    self.at(self.now + self.request_time(number), number, Event::Begin);
                }
                return;
            }
            Event::Datagram(nth) => return self.send_datagram(number, nth),
            Event::Resume => {}
            Event::Begin => {
                socket.unsent = connection.bytes;
                socket.unreceived = socket.unsent;
                socket.window = INITIAL_WINDOW;
            }
            Event::Acknowledged => {
                let is_starting = socket.threshold.is_none_or(|end| socket.window < end);
                if f64::from(2 * socket.in_flight) >= socket.window {
                    socket.window += if is_starting { 1.0 } else { 1.0 / socket.window };
                }
                socket.in_flight -= 1;
            }
            Event::Lost(payload) => {
                socket.in_flight -= 1;
                socket.unsent += payload;
                if self.now >= socket.recovering_until {
                    socket.window = (socket.window * DECREASE).max(1.0);
                    socket.threshold = Some(socket.window);
                    let link = &self.workload.links[socket.link];
                    socket.recovering_until = self.now + link.round_trip + link.queue;
                }
            }
        }
        self.send_segments(number);
    }

    /// Sends as much as the window and the pace allow.
    fn send_segments(&mut self, number: usize) {
        let connection = self.connection(number);
        loop {
            let socket = &mut self.sockets[number];
            let has_room = f64::from(socket.in_flight) < socket.window;
            if socket.unsent == 0 || !has_room || self.now < socket.paused_until {
                return;
            }
            let payload = socket.unsent.min(SEGMENT);
            let bytes = payload as u32 + HEADERS;
            socket.unsent -= payload;
            socket.in_flight += 1;
            if let Some(pace) = connection.pace {
                let pause = Duration::from_secs_f64(f64::from(bytes) / pace.bytes_per_second());
                socket.paused_until = self.now + pause;
                self.at(self.now + pause, number, Event::Resume);
            }
            if !self.transmit(number, connection.direction, bytes) {
                let link = &self.workload.links[self.sockets[number].link];
                self.at(self.now + link.queue + link.round_trip, number, Event::Lost(payload));
            }
        }
    }

    /// Puts a packet of data in its link's queue, and says whether it will arrive.
    fn transmit(&mut self, number: usize, direction: Direction, bytes: u32) -> bool {
        if direction == Direction::Upload && !self.route(number, bytes) {
            return false;
        }
        let link = self.sockets[number].link;
        let arrival = self.shapers[link][direction as usize].arrival(self.now, bytes);
        let is_onward = direction == self.connection(number).direction;
        match arrival {
            Some(time) if is_onward => self.at(time, number, Event::Arrive(bytes)),
            Some(time) => self.at(time, number, Event::Return(bytes)),
            None => self.record.lose(link, direction, bytes.into()),
        }
        arrival.is_some()
    }

    fn acknowledge(&mut self, number: usize) {
        let direction = self.connection(number).direction.reversed();
        match direction {
            Direction::Upload => _ = self.route(number, ACKNOWLEDGEMENT),
            Direction::Download => self.receive(number, ACKNOWLEDGEMENT),
        }
        let link = self.sockets[number].link;
        let shaper = &mut self.shapers[link][direction as usize];
        let wait = shaper.wait(self.now);
        match shaper.arrival(self.now, ACKNOWLEDGEMENT) {
            Some(time) => self.deliver(time, number, direction, ACKNOWLEDGEMENT),
            None => self.record.lose(link, direction, ACKNOWLEDGEMENT.into()),
        }
        self.at(self.now + wait + self.round_trip(number) / 2, number, Event::Acknowledged);
    }

    fn arrive(&mut self, number: usize, direction: Direction, bytes: u32) {
        let connection = self.connection(number);
        self.deliver(self.now, number, direction, bytes);
        if direction == Direction::Download {
            self.receive(number, bytes);
        }
        if connection.transport == Transport::Udp || self.sockets[number].state == State::Closed {
            return;
        }
        self.acknowledge(number);
        if direction == Direction::Download {
            let expected = &mut self.sockets[number].expected;
            *expected = expected.wrapping_add(bytes - HEADERS);
            self.show(number, Data::None);
        }
        let socket = &mut self.sockets[number];
        socket.unreceived -= u64::from(bytes - HEADERS);
        if socket.unreceived == 0 {
            socket.state = State::Idle;
            let finished = &mut self.record.finished[socket.connection];
            finished.push(self.now);
            match finished.len() as u32 {
                next if next < connection.fetches => {
                    self.at(self.now.max(connection.due(next)), number, Event::Request);
                }
                _ => self.at(self.now + connection.linger, number, Event::Close),
            }
        }
    }
}
