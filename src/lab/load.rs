//! The lab's traffic generator: a client with real sockets, which keeps to a schedule of flows. Every flow
//! has a fixed number of turns, so the load stops by itself.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sapor_core::units::Rate;
use sapor_core::wire::{Family, Flow};
use sapor_plan::workload::{GRACE, Transport};
use socket2::Socket;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;

use super::message::{self, Header, PORT, bytes_per_second, wait_until};
use super::{Lab, Node, Task, client_address, server_address};

/// Flow number `n` has source port `FIRST_PORT + n`, below the kernel's own range.
const FIRST_PORT: u16 = 10_000;
pub(super) const MAX_FLOWS: usize = 20_000;
/// How long a UDP flow stays open after its last reply was due. A closed port would answer with an ICMP error.
const UDP_PATIENCE: Duration = Duration::from_secs(1);

/// One flow of a schedule. At each turn the client sends a request, and the server may reply. Over TCP, a turn
/// waits for the reply before it.
#[derive(Clone, Copy, Debug)]
pub struct PlannedFlow {
    pub transport: Transport,
    pub family: Family,
    /// The server's address, unless that is the usual one, and its port.
    pub to: Option<IpAddr>,
    pub port: u16,
    /// When its first turn comes, and the time between its turns.
    pub start: Duration,
    pub gap: Duration,
    pub turns: u32,
    /// The bytes of payload in each request, and in each reply. The server needs 32 to read a request.
    pub payload: u64,
    pub reply: u64,
    /// The most at which each is sent.
    pub pace: Option<Rate>,
    pub reply_pace: Option<Rate>,
    /// How long a TCP connection stays open after its last turn.
    pub linger: Duration,
    /// Whether it connects again after a reset, as a player does.
    pub reconnects: bool,
}

impl PlannedFlow {
    /// The least flow: one short datagram at once, with no reply.
    pub const DATAGRAM: Self = Self {
        transport: Transport::Udp,
        family: Family::V4,
        to: None,
        port: PORT,
        start: Duration::ZERO,
        gap: Duration::ZERO,
        turns: 1,
        payload: Header::LENGTH,
        reply: 0,
        pace: None,
        reply_pace: None,
        linger: Duration::ZERO,
        reconnects: false,
    };

    fn server(&self) -> SocketAddr {
        SocketAddr::new(self.to.unwrap_or(server_address(self.family)), self.port)
    }

    fn header(&self, number: usize, turn: u32) -> Header {
        let Self { payload, reply, .. } = *self;
        let reply_pace = bytes_per_second(self.reply_pace);
        Header { flow: number as u32, turn, payload, reply, reply_pace, link: 0 }
    }
}

/// What the client did. Times count from the schedule's start.
#[derive(Clone, Debug, Default)]
pub struct Sent {
    /// The UDP datagrams that the kernel took.
    pub datagrams: u64,
    /// Bytes of TCP payload.
    pub(super) stream_bytes: u64,
    /// The flows that neither broke nor were cut short.
    pub(super) completed: usize,
    /// When each UDP flow really had its first turn and its last.
    pub(super) spans: Vec<(Duration, Duration)>,
    /// The most that the client was late.
    pub(super) lateness: Duration,
    /// For each TCP flow, when each of its replies had wholly arrived.
    pub(super) replies: Vec<Vec<Duration>>,
    /// The TCP flows that failed in a turn, or were reset and could not go on.
    pub(super) broken: BTreeSet<usize>,
}

pub(super) fn source_port(number: usize) -> u16 {
    FIRST_PORT + number as u16
}

/// A flow's place in its schedule.
pub(super) fn number_of(flow: &Flow) -> usize {
    flow.source().port().wrapping_sub(FIRST_PORT).into()
}

/// Starts sending flows, which are in the order that they begin.
pub fn start(lab: &Lab, schedule: Vec<PlannedFlow>) -> Task<Sent> {
    start_from(lab, 0, schedule)
}

/// The same, with the flows numbered from `first`, to run beside others.
pub fn start_from(lab: &Lab, first: usize, schedule: Vec<PlannedFlow>) -> Task<Sent> {
    assert!(first + schedule.len() <= MAX_FLOWS, "a schedule has at most {MAX_FLOWS} flows");
    let lengths = schedule.iter().map(|flow| flow.start + flow.gap * flow.turns);
    let length = lengths.max().unwrap_or_default();
    let ends = Ends::new(move |number, _, family| {
        (client_address(family, (first + number) / 2), source_port(first + number)).into()
    });
    start_at(&lab.client, schedule, Instant::now(), length, ends)
}

/// Gives the client's end, from the numbers of a flow and of its socket. Those differ once it has connected again.
type Source = Box<dyn Fn(usize, usize, Family) -> SocketAddr + Send + Sync>;

/// What a client knows of its flows' ends.
pub(super) struct Ends {
    pub source: Source,
    /// Whether the far end has had a packet of the flow with this number. If not, a UDP flow gives up after its first.
    pub is_heard: Box<dyn Fn(usize) -> bool + Send + Sync>,
}

impl Ends {
    /// For flows that never give up.
    pub fn new(
        source: impl Fn(usize, usize, Family) -> SocketAddr + Send + Sync + 'static,
    ) -> Self {
        Self { source: Box::new(source), is_heard: Box::new(|_| true) }
    }
}

/// Starts sending flows from any host. No flow lingers beyond `length`, and those that are under way [`GRACE`] later
/// are cut short.
pub(super) fn start_at(
    host: &Node,
    schedule: Vec<PlannedFlow>,
    began: Instant,
    length: Duration,
    ends: Ends,
) -> Task<Sent> {
    let spans = vec![Default::default(); schedule.len()];
    let sent = Sent { spans, replies: vec![Vec::new(); schedule.len()], ..Sent::default() };
    let sockets = schedule.len().into();
    let client = Arc::new(Client { schedule, ends, sockets, began, length, sent: sent.into() });
    host.namespace.spawn(move |stopped| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        let is_over = || stopped() || began.elapsed() > length + GRACE;
        message::run_until(is_over, client.clone().open_flows())?;
        Ok(std::mem::take(&mut *client.sent.lock()))
    })
}

struct Client {
    schedule: Vec<PlannedFlow>,
    ends: Ends,
    /// The number of the next socket for a flow that connects again.
    sockets: AtomicUsize,
    began: Instant,
    length: Duration,
    sent: Mutex<Sent>,
}

impl Client {
    /// Waits until a time of the schedule, and gives the time that it really is.
    async fn wait_and_note_lateness(&self, due: Duration) -> Duration {
        wait_until(self.began + due).await;
        let now = self.began.elapsed();
        let lateness = &mut self.sent.lock().lateness;
        *lateness = now.saturating_sub(due).max(*lateness);
        now
    }

    fn open(&self, number: usize, socket: usize) -> Result<Socket> {
        let PlannedFlow { transport, family, .. } = self.schedule[number];
        message::bind(transport, (self.ends.source)(number, socket, family), None)
            .context("the lab's client cannot open a socket")
    }

    async fn open_flows(self: Arc<Self>) -> Result<()> {
        let mut flows = JoinSet::new();
        for (number, flow) in self.schedule.iter().enumerate() {
            self.wait_and_note_lateness(flow.start).await;
            while flows.try_join_next().is_some() {}
            let socket = self.open(number, number)?;
            flows.spawn(self.clone().play(number, socket));
        }
        while flows.join_next().await.is_some() {}
        Ok(())
    }

    /// Takes a TCP flow's turns, and gives its last connection.
    async fn take_turns(&self, number: usize, socket: Socket) -> Result<TcpStream> {
        let flow = &self.schedule[number];
        let connect =
            |socket: Socket| TcpSocket::from_std_stream(socket.into()).connect(flow.server());
        let mut stream = connect(socket).await?;
        let mut turn = 0;
        while turn < flow.turns {
            wait_until(self.began + flow.start + flow.gap * turn).await;
            if stream.take_error()?.is_none() {
                if self.take_turn(number, turn, &mut stream).await.is_ok() {
                    turn += 1;
                    continue;
                }
                self.sent.lock().broken.insert(number);
            }
            ensure!(flow.reconnects, "the connection has ended");
            let socket = self.sockets.fetch_add(1, Ordering::Relaxed);
            stream = connect(self.open(number, socket)?).await?;
        }
        Ok(stream)
    }

    async fn take_turn(&self, number: usize, turn: u32, stream: &mut TcpStream) -> io::Result<()> {
        let flow = &self.schedule[number];
        let (preamble, pace) = (message::preamble(flow.port), bytes_per_second(flow.pace));
        flow.header(number, turn).write(stream, preamble, flow.payload, pace).await?;
        self.sent.lock().stream_bytes += flow.payload;
        if flow.reply > 0 {
            message::discard(stream, flow.reply).await?;
            self.sent.lock().replies[number].push(self.began.elapsed());
        }
        Ok(())
    }

    /// A flow that breaks is no error of the lab's: it only does not count as completed.
    async fn play(self: Arc<Self>, number: usize, socket: Socket) -> Result<()> {
        let flow = &self.schedule[number];
        let pace = bytes_per_second(flow.pace);
        if flow.transport == Transport::Tcp {
            let taken = self.take_turns(number, socket).await;
            let _open = taken.inspect_err(|_| _ = self.sent.lock().broken.insert(number))?;
            wait_until((Instant::now() + flow.linger).min(self.began + self.length)).await;
        } else {
            // Replies are counted on the wire, not read.
            socket.set_recv_buffer_size(0)?;
            socket.connect(&flow.server().into())?;
            let send = |bytes: &[u8]| {
                self.sent.lock().datagrams += u64::from(socket.send(bytes).is_ok());
            };
            let mut first = None;
            for turn in 0..flow.turns {
                let now = self.wait_and_note_lateness(flow.start + flow.gap * turn).await;
                if turn > 0 && !(self.ends.is_heard)(number) {
                    break;
                }
                self.sent.lock().spans[number] = (*first.get_or_insert(now), now);
                flow.header(number, turn).send_datagrams(flow.payload, pace, send).await;
            }
            if flow.reply > 0 {
                let seconds = flow.reply as f32 / bytes_per_second(flow.reply_pace);
                tokio::time::sleep(Duration::from_secs_f32(seconds) + UDP_PATIENCE).await;
            }
        }
        self.sent.lock().completed += 1;
        Ok(())
    }
}
