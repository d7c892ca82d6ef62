//! A contender in private namespaces, and the turns that several take.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use sapor_core::wire::{Family, Mac};
use sapor_linux::daemon::control::Request;
use serde::Deserialize;

use super::contender::{Contender, Quirk, Running};
use super::job::Job;
use crate::topology::address;
use crate::{Namespace, Node};

/// A packet that takes longer than this is lost.
pub const PATIENCE: Duration = Duration::from_secs(5);

pub struct Rig<W> {
    pub contender: Contender,
    pub job: Job,
    running: Running,
    pub forwarder: Node,
    pub wiring: W,
    /// When its last turn ended.
    pub rested_since: Option<Instant>,
}

/// What is around the forwarder.
pub trait Wiring: Sized {
    fn around(forwarder: &Node, contender: &Contender, job: Job) -> Result<Self>;
}

/// The part of sapor's status that says where its flows are. Older builds have it too.
#[derive(Deserialize)]
pub(super) struct Census {
    pub flows: u32,
    pub offloaded_flows: u32,
    pub links: Vec<OnLink>,
}

#[derive(Deserialize)]
pub(super) struct OnLink {
    pub flows: u32,
}

pub fn new_node() -> Result<Node> {
    let node = Node::new(Namespace::new().context("cannot make a network namespace")?, false)?;
    // Or IPv6 would add its own packets to the counts.
    node.set(&[("ipv6/conf/default/disable_ipv6", "1")])?;
    Ok(node)
}

/// Gives an interface its own addresses on a network, and those of its one neighbour. Each is a host's number and
/// its Ethernet address. The neighbour is fixed, since not every contender lets ARP through.
pub fn join(
    (node, interface): (&Node, &str),
    (family, network): (Family, u8),
    [own, other]: [(u8, Mac); 2],
) -> Result<()> {
    node.set_mac(interface, own.1)?;
    node.add_address(interface, address(family, network, own.0))?;
    let neighbour = address(family, network, other.0).addr();
    node.add_neighbour(interface, neighbour, other.1, libc::NUD_PERMANENT)
}

impl<W: Wiring> Rig<W> {
    pub fn new(contender: &Contender, job: Job) -> Result<Self> {
        let build = || {
            let forwarder = new_node()?;
            let wiring = W::around(&forwarder, contender, job)?;
            forwarder.wait_until_running()?;
            let running = (contender.start)(&forwarder, job)?;
            let contender = contender.clone();
            let rig = Self { contender, job, running, forwarder, wiring, rested_since: None };
            rig.signal(Signal::STOP).map(|()| rig)
        };
        build().with_context(|| format!("cannot start {}", contender.name))
    }
}

impl<W> Rig<W> {
    pub fn pid(&self) -> Option<u32> {
        self.running.pid
    }

    /// The resident bytes of its process, if it has one.
    pub fn resident(&self) -> Result<Option<u64>> {
        let Some(pid) = self.pid() else { return Ok(None) };
        let text = std::fs::read_to_string(format!("/proc/{pid}/statm"))?;
        let pages: u64 = text.split(' ').nth(1).unwrap_or_default().parse()?;
        Ok(Some(pages * rustix::param::page_size() as u64))
    }

    /// Asks it in its turn, if it is a sapor that sees every flow as it comes.
    pub(super) fn census(&self) -> Result<Option<Census>> {
        let control = self.running.control.as_ref();
        let control = control.filter(|_| !self.contender.has(Quirk::UsesConntrack));
        control.map(|control| control.ask(&Request::Figures)).transpose()
    }

    /// Lets the contender run while `work` measures it.
    pub fn turn<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.signal(Signal::CONT)?;
        let outcome = work(self).with_context(|| format!("{} failed", self.contender.name))?;
        self.rested_since = Some(Instant::now());
        self.signal(Signal::STOP).map(|()| outcome)
    }

    /// A process that spins, or has many flows to tend, would take time from the others' turns.
    fn signal(&self, signal: Signal) -> Result<()> {
        let has_flows = self.job.remembers() && self.rested_since.is_some();
        let is_busy = self.contender.has(Quirk::Spins) || has_flows;
        let pid = self.pid().filter(|_| is_busy).and_then(|pid| Pid::from_raw(pid as i32));
        Ok(pid.map_or(Ok(()), |pid| kill_process(pid, signal))?)
    }
}

/// Builds a rig for each contender, and gives them turns. `measure` is told the contender's position.
pub fn interleave<W: Wiring>(
    contenders: &[Contender],
    job: Job,
    rounds: u16,
    mut measure: impl FnMut(usize, &mut Rig<W>) -> Result<()>,
) -> Result<()> {
    let rigs = contenders.iter().map(|contender| Rig::new(contender, job));
    let mut rigs = rigs.collect::<Result<Vec<_>>>()?;
    for _ in 0..rounds {
        for (at, rig) in rigs.iter_mut().enumerate() {
            rig.turn(|rig| measure(at, rig))?;
        }
    }
    Ok(())
}
