//! The loop, and the account of the packets in it.
//!
//! A few cores cannot hold a generator, a forwarder and a sink without measuring the generator. So the forwarder's
//! links are wired to its ingress, and each injected packet goes round until its TTL runs out.
//!
//! ```text
//! ┌─ in  forwarder  out ─┐        ┌─ in  forwarder  out ── out-end ─┐
//! └──────────────────────┘        └─ back ──────────────────────────┘
//! ```
//!
//! The long loop is for a contender that bypasses tc, whose packets can be scattered only beyond another veth.
//! It is compared with a Linux that has the same way to go.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_core::wire::Family;
use sapor_linux::host::Interface;
use sapor_linux::netlink::Netlink;

use super::contender::{Contender, Quirk};
use super::generator::{Generator, Packet};
use super::job::{Flows, Job, NEXT_HOP_MAC, OUT, OUT_MAC, SPARE};
use super::rig::{PATIENCE, Wiring, join};
use super::scatter;
use crate::Node;

const GLANCE: Duration = Duration::from_micros(200);
/// A prime above any number of flows, so steps of it visit each flow once, and in no order.
const STRIDE: u64 = 2_654_435_761;

pub struct Loop {
    /// One for each core.
    pub injectors: Vec<Injector>,
    _programs: Vec<OwnedFd>,
}

/// One thread's means to fill the loop, and to see how full it is.
pub struct Injector {
    generator: Generator,
    netlink: Netlink,
    flows: Flows,
    is_long: bool,
    scatters: bool,
    /// The count of arrivals once all injectors' packets have made all their hops.
    due: Arc<AtomicU64>,
}

impl Wiring for Loop {
    fn around(node: &Node, contender: &Contender, job: Job) -> Result<Self> {
        let flows = job.flows();
        let is_long = job.remembers() && contender.needs_long_loop();
        let queues = if is_long { flows.workers as u32 } else { 1 };
        let entrance = if is_long { "back" } else { "out" };
        node.connect(entrance, node, "in", queues)?;
        node.set_mac("in", NEXT_HOP_MAC)?;
        let mut links = vec![("out", OUT)];
        let mut programs = Vec::new();
        if job.remembers() {
            links.push(("spare", SPARE));
            node.connect("spare", node, "spare-end", queues)?;
            programs = if is_long {
                node.connect("out", node, "out-end", queues)?;
                scatter::beyond(node, flows, contender.has(Quirk::BypassesTc))?
            } else {
                scatter::at_egress(node, flows)?
            };
        }
        if flows.family == Family::V6 {
            for name in ["in", "out", "spare"] {
                node.set(&[(&format!("ipv6/conf/{name}/disable_ipv6"), "0")])?;
            }
        }
        for (name, network) in links {
            join((node, name), (flows.family, network), [(1, OUT_MAC), (2, NEXT_HOP_MAC)])?;
        }
        let due = Arc::default();
        let injector = |_| {
            Ok(Injector {
                generator: Generator::new(node, entrance, NEXT_HOP_MAC, flows.family)?,
                netlink: node.namespace.run(|| Ok(Netlink::open()?))?,
                flows,
                is_long,
                scatters: job.remembers() && scatter::is_possible(),
                due: Arc::clone(&due),
            })
        };
        let injectors = (0..flows.workers).map(injector).collect::<Result<_>>()?;
        Ok(Self { injectors, _programs: programs })
    }
}

impl Injector {
    pub fn injected(&self) -> u64 {
        self.generator.sent
    }

    /// Injects so many packets that are each of the next flow, stay in it, and have this TTL.
    pub fn inject_plain(&mut self, count: usize, sizes: &[usize], ttl: u8) -> Result<()> {
        self.inject(count, sizes, ttl, false)
    }

    /// Injects a packet for as many hops as there can be, which is scattered if the loop does that.
    pub(super) fn inject_roaming(&mut self, sizes: &[usize]) -> Result<()> {
        self.inject(1, sizes, u8::MAX, self.scatters)
    }

    fn inject(&mut self, count: usize, sizes: &[usize], ttl: u8, scatters: bool) -> Result<()> {
        let sources = self.flows.sources();
        let packet = |number: u64| {
            let flow = (number * STRIDE % u64::from(self.flows.count)) as u32;
            let bytes = sizes[number as usize % sizes.len()];
            Packet { source: flow % sources, ports: flow / sources, bytes, ttl, scatters }
        };
        let packets: Vec<_> = (self.injected()..).take(count).map(packet).collect();
        // See `has_arrived` in `scatter.bpf.c`.
        let arrivals = u64::from(ttl) - u64::from(self.is_long && !scatters);
        self.due.fetch_add(count as u64 * arrivals, Relaxed);
        self.generator.send(&packets)
    }

    /// The packets that the forwarder has been given, by its interface's counter.
    pub fn arrivals(&self) -> Result<u64> {
        let interfaces = Interface::read_all(&self.netlink)?;
        let ingress = interfaces.iter().find(|interface| interface.name == "in");
        Ok(ingress.context("the loop has lost an interface")?.received)
    }

    pub(super) fn due(&self) -> u64 {
        self.due.load(Relaxed)
    }

    /// Waits until the loop is empty, and checks that every packet made every hop once.
    pub(super) fn drain(&self) -> Result<()> {
        let (mut arrived, mut since) = (self.arrivals()?, Instant::now());
        while arrived < self.due() {
            ensure!(since.elapsed() < PATIENCE, "packets were lost in the loop");
            sleep(GLANCE);
            let before = std::mem::replace(&mut arrived, self.arrivals()?);
            if arrived > before {
                since = Instant::now();
            }
        }
        ensure!(arrived == self.due(), "packets were doubled in the loop");
        Ok(())
    }
}
