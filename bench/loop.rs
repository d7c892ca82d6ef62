//! sapor's packet rate beside the kernel's own forwarding, on one core.
//!
//! Two cores cannot hold a generator, a forwarder and a sink without measuring the generator. So the
//! forwarder's egress veth is wired to its ingress, and each injected packet goes round until its
//! TTL of 255 runs out. Everything is pinned to one core, or the kernel's share of the work would
//! drift to another and double the figure. The rate is read from the ingress interface's counter.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use sapor::internals::io::packet;
use sapor::internals::lab::{Forwarder, Namespace, Node};
use socket2::{Domain, Socket, Type};

const FORWARDERS: [&str; 3] = ["kernel", "packet", "xdp"];
/// Many short rounds, so that a noisy machine's slow spells fall on all alike.
const ROUNDS: usize = 41;
const WARM_UP: Duration = Duration::from_millis(50);
const MEASURE: Duration = Duration::from_millis(200);
const FLOWS: u64 = 1000;
/// The arrivals that one injected packet makes.
const HOPS: u64 = 255;
/// The injector keeps this many arrivals outstanding: about 500 packets, and enough to last
/// between its visits, so that the forwarder never waits for it.
const OUTSTANDING: u64 = 250 * HOPS;
const VISIT_EVERY: Duration = Duration::from_millis(10);

const CONFIG: &str = "
    flows.max = 1_000_000
    link = [{ name = 'out', interface = 'out', via = '198.18.1.2', capacity = '100Gbit' }]
    route = [{ to = '198.19.0.0/16', links = 'out' }]
    forwarder.interfaces = 'in'
";

fn ip(node: &Node, arguments: &str) -> Result<()> {
    let status =
        node.namespace.run(|| Ok(Command::new("ip").args(arguments.split(' ')).status()?))?;
    ensure!(status.success(), "ip {arguments} failed");
    Ok(())
}

/// One forwarder's loop, in a namespace of its own.
struct Loop {
    node: Node,
    injector: Socket,
    injected: u64,
    _sapor: Option<Forwarder>,
}

impl Loop {
    fn new(forwarder: &str) -> Result<Self> {
        let namespace = Namespace::new().context("this benchmark needs root: run scripts/bench")?;
        let node = Node::new(namespace, forwarder == "kernel")?;
        // Or IPv6 would add its own packets to the count.
        node.set(&[("ipv6/conf/default/disable_ipv6", "1")])?;
        node.connect("out", &node, "in", 1)?;
        ip(&node, "link set in address 02:00:00:00:00:02")?;
        ip(&node, "address add 198.18.1.1/24 dev out")?;
        ip(&node, "neighbour add 198.18.1.2 lladdr 02:00:00:00:00:02 dev out")?;
        node.wait_until_running()?;
        let sapor = match forwarder {
            "kernel" => ip(&node, "route add 198.19.0.0/16 via 198.18.1.2").map(|()| None)?,
            io => {
                let config = format!("{CONFIG}forwarder.io = '{io}'");
                Some(Forwarder::start(&node, env!("CARGO_BIN_EXE_sapor").as_ref(), &config)?)
            }
        };
        let injector = node.namespace.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, None)?))?;
        packet::bind(&injector, node.interface("out")?.index, 0)?;
        Ok(Self { node, injector, injected: 0, _sapor: sapor })
    }

    fn inject(&mut self) -> Result<()> {
        let mut frame = Vec::with_capacity(64);
        // From a station that is not there, so that "time exceeded" does not join the loop.
        PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], [2, 0, 0, 0, 0, 2])
            .ipv4([198, 18, 9, 9], [198, 19, 0, 1], HOPS as u8)
            .udp((self.injected % FLOWS) as u16, 9)
            .write(&mut frame, &[0; 22])?;
        self.injected += 1;
        Ok(self.injector.send(&frame).map(drop)?)
    }

    fn arrivals(&self) -> Result<u64> {
        Ok(self.node.interface("in")?.received)
    }

    /// Keeps the loop full for a while, and gives its packets a second. It ends empty.
    fn burst(&mut self) -> Result<f64> {
        let (start, mut warm) = (Instant::now(), None);
        let rate = loop {
            let (arrived, now) = (self.arrivals()?, start.elapsed());
            if now >= WARM_UP {
                let (arrived_then, then) = *warm.get_or_insert((arrived, now));
                if now >= then + MEASURE {
                    break (arrived - arrived_then) as f64 / (now - then).as_secs_f64();
                }
            }
            while self.injected * HOPS < arrived + OUTSTANDING
                && start.elapsed() < now + VISIT_EVERY
            {
                self.inject()?;
            }
            // The kernel may do its forwarding inside `send`, and then leaves nothing outstanding.
            if self.injected * HOPS > self.arrivals()? + OUTSTANDING / 2 {
                std::thread::sleep(VISIT_EVERY);
            }
        };
        while self.arrivals()? < self.injected * HOPS {
            ensure!(start.elapsed() < Duration::from_secs(5), "packets were lost in the loop");
            std::thread::sleep(VISIT_EVERY);
        }
        ensure!(self.arrivals()? == self.injected * HOPS, "packets were doubled in the loop");
        Ok(rate)
    }
}

/// The median, and the quartiles below and above it.
fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [2, 1, 3].map(|quarters| values[values.len() * quarters / 4])
}

fn main() -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).context("no core")?);
    sched_setaffinity(None, &one)?;

    eprintln!("measuring for about a minute");
    let mut loops: Vec<Loop> = FORWARDERS.into_iter().map(Loop::new).collect::<Result<_>>()?;
    let rounds = (0..ROUNDS).map(|_| loops.iter_mut().map(Loop::burst).collect());
    let rounds: Vec<Vec<f64>> = rounds.collect::<Result<_>>()?;
    println!("64-byte frames, {FLOWS} flows, one core; medians of {ROUNDS} interleaved rounds\n");
    println!("forwarder  Mpps  against the kernel (middle half of the rounds)");
    for (at, name) in FORWARDERS.into_iter().enumerate() {
        let [rate, ..] = quartiles(rounds.iter().map(|round| round[at] / 1e6).collect());
        let [ratio, low, high] =
            quartiles(rounds.iter().map(|round| round[at] / round[0]).collect());
        println!("{name:<9}  {rate:.2}  {ratio:.3} ({low:.3} to {high:.3})");
    }
    Ok(())
}
