//! The control loop: it ticks the engine, and keeps the workers' view of the host current.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::io::Interest;
use tokio::net::UnixDatagram;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

use super::Monitor;
use super::back_end::Hooks;
use super::offload::Offloader;
use super::worker::Workers;
use crate::host::{Changes, Watch};
use crate::router::{Heavy, Hop, Requests, Topology, View};

/// A next hop that has been silent for this long has had the kernel's three tries.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Supervisor {
    pub workers: Workers,
    pub hooks: Hooks,
    pub monitor: Arc<Monitor>,
    pub watch: Watch,
    /// The kernel's number for each port.
    pub indexes: Vec<u32>,
    pub requests: Arc<Requests>,
    pub requested: Arc<Notify>,
    pub nominees: Arc<Requests<Heavy>>,
    pub nominated: Arc<Notify>,
    /// The links' next hops that were asked for and are not known: since when, until that is logged.
    pub unanswered: ahash::HashMap<Hop, Option<Instant>>,
}

impl Supervisor {
    /// Runs until something fails.
    pub async fn run(&mut self) -> Result<()> {
        let interval = self.monitor.config.budget().interval;
        // Skipping keeps late ticks on the multiples of the interval that expiry counts on.
        let mut ticks =
            tokio::time::interval_at((self.monitor.started + interval).into(), interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        // Only its readiness is used, for which any of tokio's socket types will do.
        let announcements =
            UnixDatagram::from_std(self.watch.as_fd().try_clone_to_owned()?.into())?;
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    let now = self.monitor.started.elapsed();
                    self.with_offloader(Offloader::harvest)?;
                    self.monitor.engine.lock().tick(now);
                    self.report_unanswered();
                }
                ready = announcements.readable() => {
                    ready?;
                    let follow = || match self.follow() {
                        Ok(Changes { drained: true, .. }) => Err(ErrorKind::WouldBlock.into()),
                        outcome => Ok(outcome),
                    };
                    announcements.try_io(Interest::READABLE, follow).ok().transpose()?;
                    tokio::task::yield_now().await;
                }
                () = self.requested.notified() => {
                    // A request is judged by the newest that the kernel has said.
                    self.follow()?;
                    let (topology, requests) = (self.workers.view().topology.clone(), self.requests.clone());
                    self.resolve(&topology, requests.take())?;
                }
                () = self.nominated.notified() => self.with_offloader(|offloader, now, view| {
                    self.nominees.take().for_each(|heavy| offloader.hand_over(now, view, heavy));
                    Ok(())
                })?,
                () = self.workers.ended() => bail!("a worker stopped, so forwarding ends"),
            }
        }
    }

    fn with_offloader(
        &self,
        work: impl FnOnce(&mut Offloader, Duration, &View) -> io::Result<()>,
    ) -> Result<()> {
        let Some(offloader) = &self.monitor.offloader else { return Ok(()) };
        work(&mut offloader.lock(), self.monitor.started.elapsed(), &self.workers.view())
            .context("cannot take a flow back from the kernel")
    }

    /// Gives the workers a new view, and takes back from the kernel the flows that it sends elsewhere.
    fn publish(&self, topology: Arc<Topology>) -> Result<()> {
        self.workers.publish(View::new(topology, &self.watch.neighbours));
        self.with_offloader(Offloader::follow)
    }

    fn follow(&mut self) -> Result<Changes> {
        let changes = self.watch.catch_up().context("cannot follow the kernel's interfaces")?;
        if changes.host {
            self.adopt(Arc::new(Topology::new(
                &self.monitor.config,
                &self.watch.host,
                &self.indexes,
            )))?;
        } else if changes.neighbours {
            self.publish(self.workers.view().topology.clone())?;
        }
        Ok(changes)
    }

    /// Brings the kernel's hooks, the engine and the workers into line with a topology.
    pub fn adopt(&mut self, topology: Arc<Topology>) -> Result<()> {
        let (config, before) = (&self.monitor.config, self.workers.view());
        self.hooks
            .update(&self.watch.host.kept, &topology)
            .context("cannot update the BPF maps")?;
        for (port, (name, _)) in config.interfaces().into_iter().enumerate() {
            if before.topology.exists(port) && !topology.exists(port) {
                tracing::error!("{name} is gone; if it comes back, restart sapor to use it again");
            }
        }
        for (link, hop) in topology.link_hops() {
            let (up, name) = (topology.is_running(hop.port), &config.links()[link.index()].name);
            let was_up = self.monitor.engine.lock().set_link_up(link, up);
            match (was_up, up) {
                (true, false) => {
                    tracing::warn!("link {name} is down; its flows move to the others")
                }
                (false, true) => tracing::info!("link {name} is up, and takes new flows"),
                _ => {}
            }
        }
        self.publish(topology.clone())?;
        self.resolve(
            &topology,
            topology.link_hops().map(|(_, hop)| hop).filter(|hop| topology.is_running(hop.port)),
        )
    }

    /// Logs a link's silent next hop once, and again only after it has answered.
    fn report_unanswered(&mut self) {
        let topology = self.workers.view().topology.clone();
        let is_known = |hop: Hop| self.watch.neighbours.0.contains_key(&topology.name(hop));
        self.unanswered.retain(|&hop, _| topology.is_running(hop.port) && !is_known(hop));
        for (link, hop) in topology.link_hops() {
            if self
                .unanswered
                .get_mut(&hop)
                .and_then(|since| since.take_if(|since| since.elapsed() > PATIENCE))
                .is_some()
            {
                let (name, (_, address)) =
                    (&self.monitor.config.links()[link.index()].name, topology.name(hop));
                tracing::warn!(
                    "the next hop {address} of link {name} does not answer, so flows on that link are lost"
                );
            }
        }
    }

    fn resolve(&mut self, topology: &Arc<Topology>, hops: impl Iterator<Item = Hop>) -> Result<()> {
        let mut learned = false;
        for hop in hops {
            let (interface, address) = topology.name(hop);
            if topology.is_of_link(hop) {
                self.unanswered.entry(hop).or_insert_with(|| Some(Instant::now()));
            }
            match self.watch.neighbours.resolve(&self.watch.netlink, interface, address) {
                Ok(at_once) => learned |= at_once,
                // Traffic can cause this at any rate, and the packets that wait in vain are counted.
                Err(error) => tracing::debug!(%address, %error, "cannot resolve a neighbour"),
            }
        }
        if learned { self.publish(topology.clone()) } else { Ok(()) }
    }
}
