//! sapor's packet rate beside the kernel's own forwarding, on one core.
//!
//! Two cores cannot hold a generator, a forwarder and a sink without measuring the generator. So the
//! forwarder's egress veth is wired to its ingress, and each injected packet goes round until its
//! TTL of 255 runs out. Everything is pinned to one core, or the kernel's share of the work would
//! drift to another and double the figure. The rate is read from the ingress interface's counter.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use sapor::internals::io::packet;
use sapor::internals::lab::{Namespace, Node};
use socket2::{Domain, Socket, Type};

const FORWARDERS: [&str; 3] = ["kernel", "packet", "xdp"];
const ROUNDS: usize = 7;
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURE: Duration = Duration::from_secs(2);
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

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn ip(node: &Node, arguments: &str) -> Result<()> {
    let status =
        node.namespace.run(|| Ok(Command::new("ip").args(arguments.split(' ')).status()?))?;
    ensure!(status.success(), "ip {arguments} failed");
    Ok(())
}

fn start_sapor(node: &Node, io: &str) -> Result<(Running, tempfile::TempDir)> {
    let directory = tempfile::tempdir()?;
    let (config, control) = (directory.path().join("sapor.toml"), directory.path().join("control"));
    std::fs::write(
        &config,
        format!("{CONFIG}forwarder.io = '{io}'\nforwarder.control = {control:?}"),
    )?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_sapor"));
    let mut sapor = Running(
        node.namespace
            .run(|| Ok(command.arg("run").arg(&config).stderr(Stdio::piped()).spawn()?))?,
    );
    while !control.exists() {
        if sapor.0.try_wait()?.is_some() {
            anyhow::bail!("{}", std::io::read_to_string(sapor.0.stderr.take().context("no log")?)?);
        }
        std::thread::sleep(VISIT_EVERY);
    }
    Ok((sapor, directory))
}

/// One forwarder's packets a second, in a namespace of its own.
fn measure(forwarder: &str) -> Result<f64> {
    let node = Node::new(
        Namespace::new().context("this benchmark needs root: run scripts/bench")?,
        forwarder == "kernel",
    )?;
    node.connect("out", &node, "in", 1)?;
    ip(&node, "link set in address 02:00:00:00:00:02")?;
    ip(&node, "address add 198.18.1.1/24 dev out")?;
    ip(&node, "neighbour add 198.18.1.2 lladdr 02:00:00:00:00:02 dev out")?;
    node.wait_until_running()?;
    let _sapor = match forwarder {
        "kernel" => ip(&node, "route add 198.19.0.0/16 via 198.18.1.2").map(|()| None)?,
        io => Some(start_sapor(&node, io)?),
    };

    let injector = node.namespace.run(|| Ok(Socket::new(Domain::PACKET, Type::RAW, None)?))?;
    packet::bind(&injector, node.interface("out")?.index, 0)?;
    let inject = |number: u64| {
        let mut frame = Vec::with_capacity(64);
        // From a station that is not there, so that "time exceeded" does not join the loop.
        let headers = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], [2, 0, 0, 0, 0, 2]).ipv4(
            [198, 18, 9, 9],
            [198, 19, 0, 1],
            255,
        );
        headers.udp((number % FLOWS) as u16, 9).write(&mut frame, &[0; 22])?;
        anyhow::Ok(injector.send(&frame)?)
    };
    let arrivals = || anyhow::Ok(node.interface("in")?.received);
    let (start, before, mut injected, mut warm) = (Instant::now(), arrivals()?, 0, None);
    let rate = loop {
        let (arrived, now) = (arrivals()? - before, start.elapsed());
        if now >= WARM_UP {
            let (arrived_then, then) = *warm.get_or_insert((arrived, now));
            if now >= then + MEASURE {
                break (arrived - arrived_then) as f64 / (now - then).as_secs_f64();
            }
        }
        while injected * HOPS < arrived + OUTSTANDING && start.elapsed() < now + VISIT_EVERY {
            inject(injected)?;
            injected += 1;
        }
        // The kernel may do its forwarding inside `send`, and then leaves nothing outstanding.
        if injected * HOPS > arrivals()? - before + OUTSTANDING / 2 {
            std::thread::sleep(VISIT_EVERY);
        }
    };
    std::thread::sleep(Duration::from_millis(500));
    let lost = (injected * HOPS).saturating_sub(arrivals()? - before);
    ensure!(
        lost < OUTSTANDING / 10,
        "{forwarder} lost packets, so the loop ran short by {lost} arrivals"
    );
    Ok(rate)
}

fn median_and_range(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [values[values.len() / 2], values[0], values[values.len() - 1]]
}

fn main() -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).context("no core")?);
    sched_setaffinity(None, &one)?;

    let mut rounds: Vec<Vec<f64>> = Vec::new();
    for round in 1..=ROUNDS {
        eprintln!("round {round} of {ROUNDS}");
        rounds.push(FORWARDERS.into_iter().map(measure).collect::<Result<_>>()?);
    }
    println!("64-byte frames, {FLOWS} flows, one core; medians of {ROUNDS} interleaved rounds\n");
    println!("forwarder  Mpps  against the kernel (lowest to highest)");
    for (at, name) in FORWARDERS.into_iter().enumerate() {
        let [rate, ..] = median_and_range(rounds.iter().map(|round| round[at] / 1e6).collect());
        let [ratio, lowest, highest] =
            median_and_range(rounds.iter().map(|round| round[at] / round[0]).collect());
        println!("{name:<9}  {rate:.2}  {ratio:.2} ({lowest:.2} to {highest:.2})");
    }
    Ok(())
}
