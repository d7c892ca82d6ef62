//! What a receiver saw of the lab's traffic on its own interfaces. The forwarder is judged by this,
//! never by its own counters.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, eventfd};
use sapor_core::wire::{self, Flow, protocol};
use sapor_linux::io::{Counters, Frame, Outbox, packet};

use super::server::{Message, PORT};
use super::topology::is_forwarders;
use super::{LINKS, Lab, Node, Task};

/// The width of the record's steps in time.
const STEP: Duration = Duration::from_millis(100);

/// What was seen of one flow.
#[derive(Clone, Debug, Default)]
pub struct Seen {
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

impl Seen {
    /// The datagrams before its latest that have not come.
    pub fn missing(&self) -> u64 {
        u64::from(self.next.unwrap_or(0)).saturating_sub(self.packets)
    }
}

/// All that was seen.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// By flow.
    pub flows: HashMap<Flow, Seen>,
    /// The packets that the tap had no room for.
    pub missed: u64,
    /// IP bytes by step and link.
    steps: Vec<[u64; 3]>,
}

impl Record {
    /// Each link's bits a second between two times since the tap began.
    pub fn rates(&self, from: Duration, to: Duration) -> [f64; 3] {
        let [from, to] = [from, to].map(|time| time.div_duration_f64(STEP) as usize);
        let seconds = STEP.as_secs_f64() * (to - from).max(1) as f64;
        let steps = self.steps.iter().take(to).skip(from);
        [0, 1, 2]
            .map(|link| steps.clone().map(|step| step[link]).sum::<u64>() as f64 * 8.0 / seconds)
    }

    /// Each link's IP bytes.
    pub fn bytes(&self) -> [u64; 3] {
        [0, 1, 2].map(|link| self.steps.iter().map(|step| step[link]).sum())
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
        let (family, packet) = wire::packet_in(frame.bytes)?;
        let header =
            wire::parse(family, packet).ok().filter(|header| header.flow.ports.contains(&PORT))?;
        let transport = &packet[header.transport..header.length];
        let (link, sequence, length) = if header.flow.protocol == protocol::TCP {
            let sequence = u32::from_be_bytes(*transport.get(4..)?.first_chunk()?);
            let flags = transport.get(12..14)?;
            // The forwarder's probes are a SYN and a reset.
            if flags[1] & 6 != 0 && is_forwarders(header.flow.source().ip()) {
                return None;
            }
            // SYN and FIN each count as a byte.
            let length = transport.len().checked_sub(usize::from(flags[0] >> 4) * 4)? as u32
                + (flags[1] & 3).count_ones();
            (link?, sequence, length)
        } else {
            let message = Message::read(transport.get(8..)?)?;
            (link.unwrap_or(message.link.into()), message.sequence, 1)
        };
        let step = at.div_duration_f64(STEP) as usize;
        self.steps.resize(self.steps.len().max(step + 1), [0; 3]);
        *self.steps[step].get_mut(link)? += frame.offload.extent(&header, packet)?.bytes as u64;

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
    record: Arc<Mutex<Record>>,
    began: Instant,
    task: Task<()>,
    _report: ReportOnPanic,
}

/// Says what the receiver saw, if a test fails while it is watched.
struct ReportOnPanic(Arc<Mutex<Record>>);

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
        Self::start(&lab.server, &LINKS)
    }

    /// Watches the UDP replies that reach the client.
    pub fn at_client(lab: &Lab) -> Result<Self> {
        Self::start(&lab.client, &["eth0"])
    }

    fn start(node: &Node, interfaces: &[&str]) -> Result<Self> {
        let indexes = interfaces
            .iter()
            .map(|name| Ok(node.interface(name)?.index))
            .collect::<Result<Vec<u32>>>()?;
        let counters = Arc::new(Counters::default());
        let mut tap = node
            .namespace
            .run(|| Ok(packet::open(&indexes, 1, packet::Tap::First, &counters)?.remove(0)))?;
        let record = Arc::new(Mutex::new(Record::default()));
        let began = Instant::now();
        let shared = record.clone();
        let task = node.namespace.spawn(move |stopped| {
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
                if last_round || tended.elapsed() >= STEP {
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
        });
        Ok(Self { _report: ReportOnPanic(record.clone()), record, began, task })
    }

    /// The time since it began.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// What it has seen so far. It sees no more until this is dropped.
    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock()
    }

    /// Stops watching. It is an error if it missed anything.
    pub fn finish(self) -> Result<Record> {
        let record = self.finish_counting()?;
        ensure!(
            record.missed == 0,
            "the machine could not keep up: the receiver's tap missed {} packets",
            record.missed
        );
        Ok(record)
    }

    /// Stops watching, and leaves it to the caller to judge what it missed.
    pub fn finish_counting(self) -> Result<Record> {
        self.task.stop()?;
        Ok(std::mem::take(&mut self.record.lock()))
    }
}
