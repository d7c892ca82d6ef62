//! Plays a workload through the engine, packet by packet, on virtual time.
//!
//! TCP has a handshake, slow start, additive increase and CUBIC's decrease. It learns of a loss a round
//! trip later, and never times out. Only the direction that carries the data has a queue.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Context, Result};

use super::forwarder::Forwarder;
use crate::config::{Config, LinkId};
use crate::engine::Packet;
use crate::wire::{Family, Flow, protocol};
use crate::workload::{Connection, Direction, GRACE, Record, Shaper, Transport, Workload};

/// A segment's payload, and its IP and TCP headers with timestamps.
const SEGMENT: u64 = 1448;
const HEADERS: u32 = 52;
/// In segments (RFC 6928).
const INITIAL_WINDOW: f64 = 10.0;
/// What a loss leaves of the window (RFC 9438).
const DECREASE: f64 = 0.7;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// The client sends a packet without data: a SYN, a request or a FIN.
    Speak,
    /// The sender begins a fetch.
    Begin,
    /// A paced TCP sender may send again.
    Resume,
    /// A UDP sender sends so many IP bytes.
    Datagram(u32),
    /// So many IP bytes reach the receiver.
    Arrive(u32),
    /// The sender learns that a segment arrived.
    Acknowledged,
    /// The sender learns that so many bytes of payload did not.
    Lost(u64),
}

/// One connection's state. Windows are in segments.
#[derive(Clone, Default)]
struct Socket {
    link: usize,
    unsent: u64,
    unreceived: u64,
    in_flight: u32,
    window: f64,
    /// The window at which slow start ends, once there has been a loss.
    threshold: Option<f64>,
    /// Losses before this belong to the last one.
    recovering_until: Duration,
    /// Its pace allows no segment before this.
    paused_until: Duration,
}

struct Run<'a> {
    workload: &'a Workload,
    connections: &'a [Connection],
    sockets: Vec<Socket>,
    shapers: Vec<Shaper>,
    forwarder: Forwarder,
    events: BinaryHeap<Reverse<(Duration, usize, Event)>>,
    now: Duration,
    record: Record,
}

/// Plays connections over a workload's links, which the configuration must have in the same order.
pub fn play(workload: &Workload, connections: &[Connection], config: &Config) -> Result<Record> {
    let config = config.for_one_worker(None, connections.len() as u32 + 1);
    let mut run = Run {
        workload,
        connections,
        sockets: vec![Socket::default(); connections.len()],
        shapers: workload.links.iter().copied().map(Shaper::new).collect(),
        forwarder: Forwarder::new(&config, &[])?,
        events: BinaryHeap::new(),
        now: Duration::ZERO,
        record: Record::new(connections.len()),
    };
    let mut unopened = connections.iter().enumerate().peekable();
    let mut tick = config.budget().interval;
    while tick < workload.length + GRACE {
        let next_event = run.events.peek().map_or(tick, |&Reverse((at, ..))| at.min(tick));
        if let Some((number, connection)) = unopened.next_if(|(_, next)| next.start < next_event) {
            run.now = connection.start;
            run.open(number)?;
        } else if next_event == tick {
            run.forwarder.tick(tick);
            tick += config.budget().interval;
        } else if let Some(Reverse((at, number, event))) = run.events.pop() {
            run.now = at;
            run.handle(number, event)?;
        }
    }
    Ok(run.record)
}

fn flow(number: usize) -> Flow {
    let (family, destination) = Family::split([198, 19, 0, 1].into());
    let source = Family::split(family.join(number as u128)).1;
    Flow { source, destination, ports: [1, 1], protocol: protocol::TCP, family }
}

impl Run<'_> {
    fn at(&mut self, time: Duration, number: usize, event: Event) {
        self.events.push(Reverse((time, number, event)));
    }

    fn round_trip(&self, number: usize) -> Duration {
        self.workload.links[self.sockets[number].link].round_trip
    }

    /// How long after the client's request the sender can begin.
    fn request_time(&self, number: usize) -> Duration {
        match self.workload.direction {
            Direction::Upload => Duration::ZERO,
            Direction::Download => self.round_trip(number) / 2,
        }
    }

    /// Shows the engine a packet of the client's.
    fn route(&mut self, number: usize, bytes: u32) -> Result<()> {
        let verdicts = self.forwarder.route(self.now, &[Packet::new(flow(number), bytes)]);
        let link = verdicts[0].link().context("a workload's flow was given no link")?;
        self.sockets[number].link = link.index();
        Ok(())
    }

    fn open(&mut self, number: usize) -> Result<()> {
        let connection = &self.connections[number];
        if connection.transport == Transport::Tcp {
            self.route(number, HEADERS)?;
            self.request(number, self.now + self.round_trip(number));
            return Ok(());
        }
        if self.workload.direction == Direction::Download {
            self.route(number, HEADERS)?;
        }
        let first = self.now + self.request_time(number);
        for (after, bytes) in connection.datagrams() {
            self.at(first + after, number, Event::Datagram(bytes));
        }
        Ok(())
    }

    fn request(&mut self, number: usize, time: Duration) {
        self.at(time, number, Event::Speak);
        self.at(time + self.request_time(number), number, Event::Begin);
    }

    fn handle(&mut self, number: usize, event: Event) -> Result<()> {
        let round_trip = self.round_trip(number);
        let socket = &mut self.sockets[number];
        match event {
            Event::Speak => return self.route(number, HEADERS),
            Event::Datagram(bytes) => return self.transmit(number, bytes).map(drop),
            Event::Arrive(bytes) => return self.arrive(number, bytes),
            Event::Resume => {}
            Event::Begin => {
                socket.unsent = self.connections[number].bytes;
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
                    socket.recovering_until =
                        self.now + round_trip + self.workload.links[socket.link].queue;
                }
            }
        }
        self.send_segments(number)
    }

    /// Sends as much as the window and the pace allow.
    fn send_segments(&mut self, number: usize) -> Result<()> {
        loop {
            let socket = &mut self.sockets[number];
            let has_room = f64::from(socket.in_flight) < socket.window;
            if socket.unsent == 0 || !has_room || self.now < socket.paused_until {
                return Ok(());
            }
            let payload = socket.unsent.min(SEGMENT);
            let bytes = payload as u32 + HEADERS;
            socket.unsent -= payload;
            socket.in_flight += 1;
            if let Some(pace) = self.connections[number].pace {
                let resume =
                    self.now + Duration::from_secs_f64(f64::from(bytes) / pace.bytes_per_second());
                socket.paused_until = resume;
                self.at(resume, number, Event::Resume);
            }
            let link = self.workload.links[self.sockets[number].link];
            match self.transmit(number, bytes)? {
                Some(arrival) => {
                    self.at(arrival + link.round_trip / 2, number, Event::Acknowledged)
                }
                None => {
                    self.at(self.now + link.queue + link.round_trip, number, Event::Lost(payload))
                }
            }
        }
    }

    /// Puts a packet of data in its link's queue, and gives when it arrives, if it does.
    fn transmit(&mut self, number: usize, bytes: u32) -> Result<Option<Duration>> {
        if self.workload.direction == Direction::Upload {
            self.route(number, bytes)?;
        }
        let arrival = self.shapers[self.sockets[number].link].arrival(self.now, bytes);
        match arrival {
            Some(time) => self.at(time, number, Event::Arrive(bytes)),
            None => self.record.dropped += u64::from(bytes),
        }
        Ok(arrival)
    }

    fn arrive(&mut self, number: usize, bytes: u32) -> Result<()> {
        let connection = &self.connections[number];
        let link = self.sockets[number].link;
        self.record.deliver(self.now, link, bytes);
        if self.workload.direction == Direction::Download {
            let reply = Packet::new(flow(number).reversed(), bytes);
            self.forwarder.worker.receive(self.now, LinkId::new(link as u8), &[reply]);
        }
        if connection.transport == Transport::Udp {
            return Ok(());
        }
        self.sockets[number].unreceived -= u64::from(bytes - HEADERS);
        if self.sockets[number].unreceived == 0 {
            let finished = &mut self.record.finished[number];
            finished.push(self.now);
            match finished.len() as u32 {
                next if next < connection.fetches => {
                    self.request(number, self.now.max(connection.due(next)));
                }
                _ => self.at(self.now + connection.linger, number, Event::Speak),
            }
        }
        Ok(())
    }
}
