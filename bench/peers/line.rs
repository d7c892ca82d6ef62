//! The wirings in which a packet crosses once, beside the lab's loop.
//!
//! ```text
//! line:   client ── in  forwarder  out ── server
//! fork:   the same, and a second server beyond `spare`
//! ```

use std::time::Instant;

use anyhow::{Result, ensure};
use sapor_core::wire::Family::V4;
use sapor_core::wire::Mac;
use sapor_lab::bench::generator::{DISCARD, Generator, Packet};
use sapor_lab::bench::job::{CLIENT_MAC, IN, IN_MAC, Job, NEXT_HOP_MAC, OUT, OUT_MAC, SPARE};
use sapor_lab::bench::rig::{PATIENCE, Wiring, join, new_node};
use sapor_lab::bench::{Contender, Quirk};
use sapor_lab::{Node, server_address};

use crate::process::run;

/// The forwarder's interfaces, and the station that each sends to.
pub const PORTS: [(&str, Mac); 2] = [("in", CLIENT_MAC), ("out", NEXT_HOP_MAC)];

/// At most two batches are on their way, which every contender's rings hold.
const BATCH: usize = 100;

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

/// A host on a port of the forwarder.
fn host(forwarder: &Node, contender: &Contender, port: &str, network: u8) -> Result<Node> {
    let [near, own] = if network == IN { [IN_MAC, CLIENT_MAC] } else { [OUT_MAC, NEXT_HOP_MAC] };
    let host = new_node()?;
    forwarder.connect(port, &host, "eth0", 1)?;
    join((forwarder, port), (V4, network), [(1, near), (2, own)])?;
    join((&host, "eth0"), (V4, network), [(2, own), (1, near)])?;
    host.add_route(V4.everything(), [198, 18, network, 1].into(), 1)?;
    if contender.has(Quirk::NeedsChecksums) {
        run(&host, "ethtool -K eth0 tx off")?;
    }
    if contender.has(Quirk::RedirectsAtXdp) {
        run(&host, "ethtool -K eth0 gro on")?;
    }
    host.wait_until_running().map(|()| host)
}

impl Wiring for Line {
    fn around(forwarder: &Node, contender: &Contender, _: Job) -> Result<Self> {
        let client = host(forwarder, contender, "in", IN)?;
        let server = host(forwarder, contender, "out", OUT)?;
        server.add_address("lo", server_address(V4).into())?;
        Sink::install(&server)?;
        Ok(Self { generator: Generator::new(&client, "eth0", IN_MAC, V4)?, client, server })
    }
}

impl Line {
    /// Sends a small packet of each of these flows, as fast as they reach the server.
    pub fn deliver(&mut self, flows: impl Iterator<Item = u64>) -> Result<()> {
        let sink = Sink::new(&self.server)?;
        let mut packets = flows.map(|flow| Packet::new(flow, 64)).peekable();
        let mut sent = 0;
        while packets.peek().is_some() {
            let before = sent;
            let batch: Vec<_> = packets.by_ref().take(BATCH).collect();
            sent += batch.len() as u64;
            self.generator.send(&batch)?;
            sink.wait_for(before)?;
        }
        sink.finish(sent)
    }
}

impl Wiring for Fork {
    fn around(forwarder: &Node, contender: &Contender, job: Job) -> Result<Self> {
        let spare = host(forwarder, contender, "spare", SPARE)?;
        Sink::install(&spare)?;
        Ok(Self { line: Line::around(forwarder, contender, job)?, spare })
    }
}

/// Counts all that reaches the server from now on, by its interface's counter.
pub struct Sink<'a> {
    server: &'a Node,
    before: u64,
}

impl<'a> Sink<'a> {
    /// Makes a server drop a generator's packets as soon as they are counted.
    pub fn install(server: &Node) -> Result<()> {
        run(server, "nft add table netdev sink")?;
        run(
            server,
            "nft add chain netdev sink first { type filter hook ingress device eth0 priority 0 ; }",
        )?;
        run(server, &format!("nft add rule netdev sink first udp dport {DISCARD} drop"))
    }

    pub fn new(server: &'a Node) -> Result<Self> {
        Ok(Self { server, before: server.interface("eth0")?.received })
    }

    pub fn count(&self) -> Result<u64> {
        Ok(self.server.interface("eth0")?.received - self.before)
    }

    /// Waits until so many packets have come in all, and gives the number that have.
    pub fn wait_for(&self, packets: u64) -> Result<u64> {
        let start = Instant::now();
        loop {
            let arrived = self.count()?;
            if arrived >= packets {
                return Ok(arrived);
            }
            ensure!(start.elapsed() < PATIENCE, "{} packets were lost", packets - arrived);
            std::thread::yield_now();
        }
    }

    /// Waits for the last of so many packets, and checks that there were no more.
    pub fn finish(self, packets: u64) -> Result<()> {
        ensure!(self.wait_for(packets)? == packets, "packets were doubled");
        Ok(())
    }
}
