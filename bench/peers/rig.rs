//! A contender in private namespaces, wired in one of three ways.
//!
//! ```text
//! loop:   ┌─ in  forwarder  out ─┐       line:   client ── in  forwarder  out ── server
//!         └──────────────────────┘       fork:   the same, and a second server beyond `spare`
//! ```
//!
//! Every neighbour is fixed, since not every contender lets ARP through.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use sapor_core::wire::Mac;
use sapor_lab::{Namespace, Node};

use crate::contender::{Contender, Job, Quirk, Running};
use crate::process;
use crate::traffic::{Generator, Sink};

/// The destinations beyond `out`.
pub const FAR: &str = "198.19.0.0/16";
pub const SERVER: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub const NEXT_HOP: &str = "198.18.1.2";
/// That of the link which a [`Fork`] overflows to.
pub const SPARE_HOP: &str = "198.18.2.2";
/// The forwarder's interfaces, and the station that each sends to.
pub const PORTS: [(&str, Mac); 2] = [("in", CLIENT_MAC), ("out", NEXT_HOP_MAC)];

/// At most two batches are on their way, which every contender's rings hold.
const BATCH: usize = 100;

const CLIENT_MAC: Mac = [2, 0, 0, 0, 0, 2];
const IN_MAC: Mac = [2, 0, 0, 0, 0, 1];
const OUT_MAC: Mac = [2, 0, 0, 0, 1, 1];
const NEXT_HOP_MAC: Mac = [2, 0, 0, 0, 1, 2];

pub struct Rig<W> {
    pub contender: &'static Contender,
    running: Running,
    pub forwarder: Node,
    pub wiring: W,
    /// When its last turn ended.
    pub rested_since: Option<Instant>,
}

/// What is around the forwarder.
pub trait Wiring: Sized {
    fn around(forwarder: &Node, contender: &Contender) -> Result<Self>;
}

pub struct Loop {
    pub generator: Generator,
}

pub struct Line {
    pub client: Node,
    pub server: Node,
    /// On the client.
    pub generator: Generator,
}

pub struct Fork {
    pub line: Line,
    pub spare: Node,
}

/// Runs a command, whose words have no spaces, in a node.
pub fn run(node: &Node, command: &str) -> Result<()> {
    let words: Vec<&str> = command.split(' ').collect();
    let output = node.namespace.run(|| Ok(Command::new(words[0]).args(&words[1..]).output()?));
    let output = output.with_context(|| format!("cannot run {}", words[0]))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{command}` failed: {}", complaint.trim());
    Ok(())
}

/// Reads a file of `/proc` as a node sees it.
pub fn read(node: &Node, path: &str) -> Result<String> {
    node.namespace.run(|| Ok(std::fs::read_to_string(path)?))
}

pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

fn new_node() -> Result<Node> {
    let namespace = Namespace::new().context("this benchmark needs root: run scripts/bench")?;
    let node = Node::new(namespace, false)?;
    // Or IPv6 would add its own packets to the counts.
    node.set(&[("ipv6/conf/default/disable_ipv6", "1")])?;
    Ok(node)
}

fn set_mac(node: &Node, interface: &str, mac: Mac) -> Result<()> {
    run(node, &format!("ip link set {interface} address {}", mac_text(mac)))
}

/// Gives an interface its own addresses, and those of its one neighbour.
fn address(node: &Node, interface: &str, own: (&str, Mac), other: (&str, Mac)) -> Result<()> {
    set_mac(node, interface, own.1)?;
    node.add_address(interface, format!("{}/24", own.0).parse()?)?;
    run(node, &format!("ip neighbour add {} lladdr {} dev {interface}", other.0, mac_text(other.1)))
}

impl Wiring for Loop {
    fn around(forwarder: &Node, _: &Contender) -> Result<Self> {
        forwarder.connect("out", forwarder, "in", 1)?;
        set_mac(forwarder, "in", NEXT_HOP_MAC)?;
        address(forwarder, "out", ("198.18.1.1", OUT_MAC), (NEXT_HOP, NEXT_HOP_MAC))?;
        Ok(Self { generator: Generator::new(forwarder, "out", NEXT_HOP_MAC)? })
    }
}

/// A host on a port of the forwarder.
fn host(
    forwarder: &Node,
    contender: &Contender,
    port: &str,
    [near, own]: [(&str, Mac); 2],
) -> Result<Node> {
    let host = new_node()?;
    forwarder.connect(port, &host, "eth0", 1)?;
    address(forwarder, port, near, own)?;
    address(&host, "eth0", own, near)?;
    host.add_route("0.0.0.0/0".parse()?, near.0.parse()?, 1)?;
    if contender.has(Quirk::NeedsChecksums) {
        run(&host, "ethtool -K eth0 tx off")?;
    }
    if contender.has(Quirk::RedirectsAtXdp) {
        run(&host, "ethtool -K eth0 gro on")?;
    }
    host.wait_until_running().map(|()| host)
}

impl Wiring for Line {
    fn around(forwarder: &Node, contender: &Contender) -> Result<Self> {
        let client =
            host(forwarder, contender, "in", [("198.18.0.1", IN_MAC), ("198.18.0.2", CLIENT_MAC)])?;
        let server =
            host(forwarder, contender, "out", [("198.18.1.1", OUT_MAC), (NEXT_HOP, NEXT_HOP_MAC)])?;
        server.add_address("lo", std::net::IpAddr::from(SERVER).into())?;
        Sink::install(&server)?;
        Ok(Self { generator: Generator::new(&client, "eth0", IN_MAC)?, client, server })
    }
}

impl Line {
    /// Sends a small packet of each of these flows, as fast as they reach the server.
    pub fn deliver(&mut self, flows: impl Iterator<Item = u64>) -> Result<()> {
        let sink = Sink::new(&self.server)?;
        let mut frames = flows.map(|flow| (flow, 64)).peekable();
        let mut sent = 0;
        while frames.peek().is_some() {
            let before = sent;
            let batch: Vec<_> = frames.by_ref().take(BATCH).collect();
            sent += batch.len() as u64;
            self.generator.send_each(batch.into_iter())?;
            sink.wait_for(before)?;
        }
        sink.finish(sent)
    }
}

impl Wiring for Fork {
    fn around(forwarder: &Node, contender: &Contender) -> Result<Self> {
        let spare = host(
            forwarder,
            contender,
            "spare",
            [("198.18.2.1", OUT_MAC), (SPARE_HOP, NEXT_HOP_MAC)],
        )?;
        Sink::install(&spare)?;
        Ok(Self { line: Line::around(forwarder, contender)?, spare })
    }
}

impl<W: Wiring> Rig<W> {
    pub fn new(contender: &'static Contender, job: Job) -> Result<Self> {
        let forwarder = new_node()?;
        let wiring = W::around(&forwarder, contender)?;
        forwarder.wait_until_running()?;
        let running = (contender.start)(&forwarder, job)?;
        let rig = Self { contender, running, forwarder, wiring, rested_since: None };
        rig.signal_spinner(Signal::STOP)?;
        Ok(rig)
    }

    pub fn pid(&self) -> Option<u32> {
        self.running.pid
    }

    /// Lets the contender run while `work` measures it.
    pub fn turn(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.signal_spinner(Signal::CONT)?;
        work(self)?;
        self.rested_since = Some(Instant::now());
        self.signal_spinner(Signal::STOP)
    }

    fn signal_spinner(&self, signal: Signal) -> Result<()> {
        let spinner = self.pid().filter(|_| self.contender.has(Quirk::Spins));
        spinner.map_or(Ok(()), |pid| process::signal(pid, signal))
    }
}
