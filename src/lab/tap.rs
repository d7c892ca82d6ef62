//! What a receiver saw of the lab's traffic on its own interfaces. The forwarder is judged by this,
//! never by its own counters.

use std::collections::HashMap;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, eventfd};
use sapor_core::wire::transport::{FIN, FLAGS_AT, RST, SYN};
use sapor_core::wire::{self, Flow, protocol};
use sapor_linux::io::{Counters, Frame, Outbox, packet};
use sapor_plan::workload::{Direction, Record};

use super::message::{Header, PORT};
use super::topology::is_forwarders;
use super::{LINKS, Lab, Node, Task};

/// What was seen of one flow.
#[derive(Clone, Debug, Default)]
pub struct ReceivedFlow {
    /// The links that it came by, in order, each stay once.
    pub links: Vec<usize>,
    /// Its packets.
    pub packets: u64,
    /// Whether a packet came after a later one.
    pub reordered: bool,
    /// The sequence number that would come next, and whether any has been skipped.
    next: Option<u32>,
    skipped: bool,
}

impl ReceivedFlow {
    /// The datagrams before its latest that have not come.
    pub fn missing(&self) -> u64 {
        u64::from(self.next.unwrap_or(0)).saturating_sub(self.packets)
    }
}

/// All that was seen.
#[derive(Clone, Debug)]
pub struct Received {
    pub flows: HashMap<Flow, ReceivedFlow>,
    /// The packets that the tap had no room for.
    pub(super) missed: u64,
    /// The links' IP bytes over time, and the direction that is watched.
    pub(super) loads: Record,
    direction: Direction,
}

/// Whether a frame is the SYN or the reset by which the forwarder probes a host, from its own address on a link.
pub fn is_tcp_probe(frame: &[u8]) -> bool {
    let flags = || {
        let (family, packet) = wire::packet_in(frame)?;
        let wire::Header { flow, transport, .. } = wire::parse(family, packet).ok()?;
        let is_own = flow.protocol == protocol::TCP && is_forwarders(flow.source().ip());
        packet.get(transport + FLAGS_AT).filter(|_| is_own)
    };
    matches!(flags(), Some(&(SYN | RST)))
}

impl Received {
    /// Each link's bits a second between two times since the tap began, rounded down to steps of the record.
    pub fn rates(&self, from: Duration, to: Duration) -> [f64; 3] {
        let [first, last] = [from, to].map(|time| time.div_duration_f64(Record::STEP).floor());
        let seconds = Record::STEP.as_secs_f64() * (last - first).max(1.0);
        self.bytes_in(from..to).map(|bytes| 8.0 * bytes as f64 / seconds)
    }

    /// Each link's IP bytes.
    pub fn bytes(&self) -> [u64; 3] {
        self.bytes_in(Duration::ZERO..Duration::from_hours(365 * 24))
    }

    pub(super) fn bytes_in(&self, during: Range<Duration>) -> [u64; 3] {
        [0, 1, 2].map(|link| self.loads.bytes(link, self.direction, during.clone()))
    }

    /// It is an error if the tap missed anything.
    pub fn ensure_whole(&self) -> Result<()> {
        let missed = self.missed;
        ensure!(
            missed == 0,
            "the machine could not keep up: the lab's tap missed {missed} packets"
        );
        Ok(())
    }

    /// The flows that began on each link.
    pub fn flows_by_link(&self) -> [usize; 3] {
        [0, 1, 2].map(|link| self.flows.values().filter(|seen| seen.links[0] == link).count())
    }

    /// The flows that came by more than one link.
    pub fn moved(&self) -> usize {
        self.flows.values().filter(|seen| seen.links.len() > 1).count()
    }

    /// The flows whose packets came out of order.
    pub fn reordered(&self) -> usize {
        self.flows.values().filter(|seen| seen.reordered).count()
    }

    /// The UDP datagrams.
    pub fn datagrams(&self) -> u64 {
        self.flows
            .iter()
            .filter(|(flow, _)| flow.protocol == protocol::UDP)
            .map(|(_, seen)| seen.packets)
            .sum()
    }

    /// Notes a frame that came by `link`, or else by the link that it names.
    fn note(&mut self, at: Duration, link: Option<usize>, frame: &Frame<'_>) -> Option<()> {
        let (family, packet) =
            wire::packet_in(frame.bytes).filter(|_| !is_tcp_probe(frame.bytes))?;
        let header =
            wire::parse(family, packet).ok().filter(|header| header.flow.ports.contains(&PORT))?;
        let transport = &packet[header.transport..header.length];
        let (link, sequence, length) = if header.flow.protocol == protocol::TCP {
            let sequence = u32::from_be_bytes(*transport.get(4..)?.first_chunk()?);
            let &[offset, flags] = transport.get(12..)?.first_chunk()?;
            let data = transport.len().checked_sub(usize::from(offset >> 4) * 4)? as u32;
            // SYN and FIN each count as a byte.
            (link?, sequence, data + (flags & (SYN | FIN)).count_ones())
        } else {
            let message = Header::read(transport.get(8..)?)?;
            (link.unwrap_or(message.link as usize), message.turn, 1)
        };
        let bytes = frame.offload.extent(&header, packet)?.bytes as u32;
        self.loads.deliver(at, link, self.direction, bytes, false);

        let seen = self.flows.entry(header.flow).or_default();
        seen.packets += 1;
        let ahead = seen.next.map_or(0, |next| sequence.wrapping_sub(next) as i32);
        // The links are read in turn, so older packets may still come by the one that a flow has just left.
        let is_straggler = ahead < 0 && seen.links.iter().nth_back(1) == Some(&link);
        if seen.links.last() != Some(&link) && !is_straggler {
            seen.links.push(link);
        }
        seen.skipped |= ahead > 0;
        // TCP may repeat what has already come, which is no reordering.
        seen.reordered |= ahead < 0 && (seen.skipped || header.flow.protocol != protocol::TCP);
        if ahead + length as i32 > 0 {
            seen.next = Some(sequence.wrapping_add(length));
        }
        Some(())
    }
}

/// Watches a receiver's interfaces.
pub struct ReceiverTap {
    record: Arc<Mutex<Received>>,
    pub(super) began: Instant,
    task: Task<()>,
    _report: ReportOnPanic,
}

/// Says what the receiver saw, if a test fails while it is watched.
struct ReportOnPanic(Arc<Mutex<Received>>);

impl Drop for ReportOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let record = self.0.lock();
            eprintln!(
                "the receiver saw {} datagrams, and flows begin on the links as {:?}; {} moved, and its own ring had no room for {} packets",
                record.datagrams(),
                record.flows_by_link(),
                record.moved(),
                record.missed
            );
        }
    }
}

impl ReceiverTap {
    /// Watches what reaches the server.
    pub fn at_server(lab: &Lab) -> Result<Self> {
        Self::start(&lab.server, &LINKS, Direction::Upload)
    }

    /// Watches the UDP replies that reach the client.
    pub fn at_client(lab: &Lab) -> Result<Self> {
        Self::start(&lab.client, &["eth0"], Direction::Download)
    }

    fn start(node: &Node, interfaces: &[&str], direction: Direction) -> Result<Self> {
        let indexes = interfaces
            .iter()
            .map(|name| Ok(node.interface(name)?.index))
            .collect::<Result<Vec<u32>>>()?;
        let counters = Arc::new(Counters::default());
        let mut tap = node
            .namespace
            .run(|| Ok(packet::open(&indexes, 1, packet::Tap::First, &counters)?.remove(0)))?;
        Ok(Self::spawn(node, direction, move |began, shared, stopped| {
            let mut unused = Outbox::default();
            let no_wakeup = eventfd(0, EventfdFlags::CLOEXEC)?;
            let mut note = |port: usize, frames: &mut [Frame<'_>], _: &mut Outbox| {
                let mut record = shared.lock();
                let now = began.elapsed();
                for frame in frames {
                    record.note(now, (indexes.len() > 1).then_some(port), frame);
                }
            };
            let mut tended = began;
            loop {
                let last_round = stopped();
                while tap.exchange(&mut unused, &mut note) {}
                if last_round || tended.elapsed() >= Record::STEP {
                    tended = Instant::now();
                    tap.tend()?;
                    shared.lock().missed = counters.read().overrun;
                }
                if last_round {
                    break;
                }
                tap.wait(no_wakeup.as_fd(), Duration::from_millis(20))?;
            }
            Ok(())
        }))
    }

    /// Starts `watch`, which notes what it sees until it is stopped, with times since the one that it is given.
    pub(super) fn spawn(
        node: &Node,
        direction: Direction,
        watch: impl FnOnce(Instant, &Mutex<Received>, &dyn Fn() -> bool) -> Result<()> + Send + 'static,
    ) -> Self {
        let loads = Record::new(0, LINKS.len());
        let record =
            Arc::new(Mutex::new(Received { flows: HashMap::new(), missed: 0, loads, direction }));
        let began = Instant::now();
        let shared = record.clone();
        let task = node.namespace.spawn(move |stopped| watch(began, &shared, stopped));
        Self { _report: ReportOnPanic(record.clone()), record, began, task }
    }

    /// The time since it began.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// What it has seen so far. It sees no more until this is dropped.
    pub fn record(&self) -> MutexGuard<'_, Received> {
        self.record.lock()
    }

    /// Stops watching. It is an error if it missed anything.
    pub fn finish(self) -> Result<Received> {
        let received = self.finish_counting()?;
        received.ensure_whole().map(|()| received)
    }

    /// Stops watching, and leaves it to the caller to judge what it missed.
    pub(super) fn finish_counting(self) -> Result<Received> {
        self.task.stop()?;
        Ok(self.record.lock().clone())
    }
}
