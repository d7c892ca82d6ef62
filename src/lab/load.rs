//! The client's traffic: real sockets, paced to a schedule. Every flow has a fixed number of turns,
//! so the load stops by itself.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sapor_core::wire::{Family, Flow};
use sapor_linux::io::sys;
use socket2::{Domain, Socket, Type};

use super::server::{Message, PORT};
use super::{Lab, Task, client_address, server_address};

/// Flow number `n` has source port `FIRST_PORT + n`, below the kernel's own range.
const FIRST_PORT: u16 = 10_000;
const MAX_FLOWS: usize = 20_000;
/// Extra turns in which a TCP flow may hand over what the kernel had no room for.
const TCP_GRACE_TURNS: u32 = 50;

/// What a flow sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    /// Datagrams, each of which asks the server for a reply with so many bytes of payload, or none.
    Udp {
        reply: u16,
    },
}

/// One flow of a schedule.
#[derive(Clone, Copy, Debug)]
pub struct Planned {
    pub kind: Kind,
    pub family: Family,
    /// When its first turn comes.
    pub start: Duration,
    /// The time between its turns.
    pub gap: Duration,
    pub turns: u32,
    /// The bytes of payload in each.
    pub payload: usize,
}

/// What the kernel took.
#[derive(Clone, Debug, Default)]
pub struct Sent {
    /// UDP datagrams.
    pub datagrams: u64,
    /// Bytes of TCP payload.
    pub stream_bytes: u64,
    /// When each flow really had its first turn and its last.
    pub spans: Vec<(Duration, Duration)>,
    /// The most that any turn came late.
    pub lateness: Duration,
    /// The sockets that get replies. While this lives, a late reply draws no ICMP error.
    open: Vec<Arc<Socket>>,
}

/// A flow's place in its schedule.
pub fn number_of(flow: &Flow) -> usize {
    flow.source().port().wrapping_sub(FIRST_PORT).into()
}

/// Starts sending a schedule from the client.
pub fn start(lab: &Lab, schedule: Vec<Planned>) -> Task<Sent> {
    start_from(lab, 0, schedule)
}

/// The same, with its flows numbered from `first`, to run beside another.
pub fn start_from(lab: &Lab, first: usize, schedule: Vec<Planned>) -> Task<Sent> {
    lab.client.namespace.spawn(move |stopped| send(first, &schedule, stopped))
}

/// Raises this process's limit on open files as far as it may.
pub(super) fn allow_many_sockets() -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

fn send(first: usize, schedule: &[Planned], stopped: &dyn Fn() -> bool) -> Result<Sent> {
    ensure!(first + schedule.len() <= MAX_FLOWS, "a schedule has at most {MAX_FLOWS} flows");
    allow_many_sockets()?;
    // Each flow's socket, and the bytes that it owes.
    let mut flows: Vec<Option<(Socket, usize)>> = schedule.iter().map(|_| None).collect();
    let first_turn = |(number, flow): (usize, &Planned)| Reverse((flow.start, number, 0));
    let mut turns: BinaryHeap<_> = schedule.iter().enumerate().map(first_turn).collect();
    let mut buffer = vec![0; 1 << 16];
    let mut sent = Sent { spans: vec![Default::default(); schedule.len()], ..Sent::default() };
    let start = Instant::now();
    while let Some(Reverse((due, number, turn))) = turns.pop().filter(|_| !stopped()) {
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        let plan = &schedule[number];
        let now = start.elapsed();
        let span = &mut sent.spans[number];
        *span = (if turn == 0 { now } else { span.0 }, now);
        sent.lateness = sent.lateness.max(now.saturating_sub(due));
        let (socket, owed) = match &mut flows[number] {
            Some(flow) => flow,
            unopened => {
                unopened.insert((open(plan, first + number).context("cannot open a flow")?, 0))
            }
        };
        if let Kind::Udp { reply } = plan.kind {
            Message { sequence: turn, reply, link: 0 }.write(&mut buffer);
            sent.datagrams += u64::from(socket.send(&buffer[..plan.payload]).is_ok());
        } else {
            *owed += if turn < plan.turns { plan.payload } else { 0 };
            let bytes = &buffer[..buffer.len().min(*owed)];
            let taken = match socket.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                outcome => outcome.context("a TCP connection broke")?,
            };
            *owed -= taken;
            sent.stream_bytes += taken as u64;
        }
        if turn + 1 < plan.turns + if *owed > 0 { TCP_GRACE_TURNS } else { 0 } {
            turns.push(Reverse((due + plan.gap, number, turn + 1)));
        } else if matches!(plan.kind, Kind::Tcp | Kind::Udp { reply: 0 }) {
            flows[number] = None;
        }
    }
    sent.open.extend(flows.into_iter().flatten().map(|(socket, _)| Arc::new(socket)));
    Ok(sent)
}

fn open(plan: &Planned, number: usize) -> std::io::Result<Socket> {
    let server = SocketAddr::new(server_address(plan.family), PORT);
    let kind = if plan.kind == Kind::Tcp { Type::STREAM } else { Type::DGRAM };
    let socket = Socket::new(Domain::for_address(server), kind.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    let port = FIRST_PORT + number as u16;
    socket.bind(&SocketAddr::new(client_address(plan.family, number / 2), port).into())?;
    if plan.kind == Kind::Tcp {
        socket.set_tcp_nodelay(true)?;
    } else {
        // A datagram counts against its socket until the core that receives it has had time for it.
        sys::enlarge_buffers(&socket, 4 << 20)?;
        // Replies are counted on the wire, not read.
        socket.set_recv_buffer_size(0)?;
    }
    match socket.connect(&server.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}
