//! Round-trip time and the forwarder's CPU, idle and under a fixed load. Nothing is pinned.
//!
//! A round trip is one UDP packet from the client and its echo, so it crosses the forwarder twice.

use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_core::wire::Family::V4;
use sapor_lab::bench::generator::{Generator, Packet};
use sapor_lab::bench::rig::{PATIENCE, Rig};
use sapor_lab::server_address;

use crate::line::{Line, Sink};
use crate::process;

/// The load, in 64-byte packets a second from client to server.
pub const LOAD: u32 = 20_000;
/// Few, so that the warm-up gives each enough packets to count as heavy.
const LOAD_FLOWS: u64 = 8;
/// A sleeping thread cannot pace single packets.
const BURST: u32 = 10;
const WARM_UP: Duration = Duration::from_millis(50);
const MEASURE: Duration = Duration::from_millis(200);
/// An idle gateway reads conntrack once in this time.
const IDLE: Duration = Duration::from_secs(9);
/// By then a forwarder has forgotten the last turn's flows.
const SETTLE: Duration = Duration::from_secs(3);
/// Between round trips, so that the forwarder may fall asleep as it would between real ones.
const PAUSE: Duration = Duration::from_micros(200);
const NEW_FLOWS: u64 = 200;
/// How soon the echo sees that it is to stop.
const GLANCE: Duration = Duration::from_millis(10);

/// What all rounds found, idle or loaded.
#[derive(Default)]
pub struct Samples {
    /// Every round trip, in seconds.
    pub round_trips: Vec<f64>,
    /// For each new flow, how much longer its first round trip took than its second.
    pub first_packets: Vec<f64>,
    /// Each round's share of a core, if the contender is a process.
    pub cpu: Vec<f64>,
}

/// Adds one turn's samples. Idle CPU is with no packets at all; loaded, the round trips count too.
pub fn measure(rig: &mut Rig<Line>, idle: &mut Samples, loaded: &mut Samples) -> Result<()> {
    let pid = rig.pid();
    // Once is enough for so long a time.
    if pid.is_some() && idle.cpu.is_empty() {
        sleep(SETTLE);
        idle.cpu.extend(cpu_during(pid, || {
            sleep(IDLE);
            Ok(())
        })?);
    }

    let Line { client, server, generator } = &mut rig.wiring;
    let far = server.namespace.run(|| Ok(UdpSocket::bind((server_address(V4), 0))?))?;
    let address = far.local_addr()?;
    let echo = server.namespace.spawn(move |stopped| echo(&far, stopped));
    let sink = Sink::new(server)?;
    let mut pinger = client.namespace.run(|| Pinger::to(address))?;
    pinger.ping(WARM_UP, &mut Vec::new())?;
    pinger.ping(MEASURE, &mut idle.round_trips)?;
    let first_packets = client.namespace.run(|| first_packets(address, &mut idle.first_packets))?;
    let sent = std::thread::scope(|scope| {
        let load = scope.spawn(|| load(generator, WARM_UP + MEASURE));
        pinger.ping(WARM_UP, &mut Vec::new())?;
        loaded.cpu.extend(cpu_during(pid, || pinger.ping(MEASURE, &mut loaded.round_trips))?);
        load.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    sink.finish(sent + first_packets + pinger.sent).context("the load was not carried")?;
    echo.stop()
}

/// Times the first two round trips of new flows, and gives the number of packets sent.
fn first_packets(to: SocketAddr, differences: &mut Vec<f64>) -> Result<u64> {
    // Kept open, so that no two have one port.
    let mut pingers: Vec<Pinger> = (0..NEW_FLOWS).map(|_| Pinger::to(to)).collect::<Result<_>>()?;
    for pinger in &mut pingers {
        differences.push(pinger.round_trip()? - pinger.round_trip()?);
    }
    Ok(2 * NEW_FLOWS)
}

/// The share of a core that a process takes while `work` lasts.
fn cpu_during(pid: Option<u32>, work: impl FnOnce() -> Result<()>) -> Result<Option<f64>> {
    let Some(pid) = pid else { return work().map(|()| None) };
    let before = process::cpu_time(pid)?;
    let start = Instant::now();
    work()?;
    Ok(Some(process::cpu_time(pid)?.saturating_sub(before).div_duration_f64(start.elapsed())))
}

struct Pinger {
    socket: UdpSocket,
    sent: u64,
}

impl Pinger {
    fn to(address: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.connect(address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, sent: 0 })
    }

    fn ping(&mut self, length: Duration, round_trips: &mut Vec<f64>) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < length {
            round_trips.push(self.round_trip()?);
        }
        Ok(())
    }

    /// Times one, in seconds, and then pauses.
    fn round_trip(&mut self) -> Result<f64> {
        self.sent += 1;
        let request = self.sent.to_ne_bytes();
        let mut reply = [0; 8];
        let sent_at = Instant::now();
        self.socket.send(&request)?;
        self.socket.recv(&mut reply).context("a round trip was lost")?;
        let seconds = sent_at.elapsed().as_secs_f64();
        ensure!(reply == request, "a round trip was doubled");
        sleep(PAUSE);
        Ok(seconds)
    }
}

fn echo(socket: &UdpSocket, stopped: &dyn Fn() -> bool) -> Result<()> {
    socket.set_read_timeout(Some(GLANCE))?;
    let mut request = [0; 8];
    while !stopped() {
        if let Ok((length, from)) = socket.recv_from(&mut request) {
            socket.send_to(&request[..length], from)?;
        }
    }
    Ok(())
}

/// Sends the load for so long, and gives the number of packets.
fn load(generator: &mut Generator, length: Duration) -> Result<u64> {
    generator.limit_backlog()?;
    let start = Instant::now();
    let before = generator.sent;
    let mut due = Duration::ZERO;
    while due < length {
        sleep(due.saturating_sub(start.elapsed()));
        let burst = (generator.sent..).take(BURST as usize);
        generator
            .send(&burst.map(|number| Packet::new(number % LOAD_FLOWS, 64)).collect::<Vec<_>>())?;
        due += Duration::from_secs(1) * BURST / LOAD;
    }
    Ok(generator.sent - before)
}
