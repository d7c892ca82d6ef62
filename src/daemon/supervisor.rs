//! The control loop: it ticks the engine, and keeps the workers' view of the host current.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::io::Interest;
use tokio::net::UnixDatagram;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

use super::Monitor;
use super::back_end::Hooks;
use super::worker::Workers;
use crate::host::{Changes, Watch};
use crate::router::{Hop, Requests, Topology, View};

pub(super) struct Supervisor {
    pub workers: Workers,
    pub hooks: Hooks,
    pub monitor: Arc<Monitor>,
    pub watch: Watch,
    /// The kernel's number for each port.
    pub indexes: Vec<u32>,
    pub requests: Arc<Requests>,
    pub requested: Arc<Notify>,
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
                _ = ticks.tick() => self.monitor.engine.lock().tick(self.monitor.started.elapsed()),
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
                    let view = self.workers.view();
                    for hop in std::iter::from_fn(|| self.requests.pop()).take(Requests::CAPACITY) {
                        self.resolve(&view.topology, hop);
                    }
                }
                () = self.workers.ended() => bail!("a worker stopped, so forwarding ends"),
            }
        }
    }

    fn follow(&mut self) -> Result<Changes> {
        let changes = self.watch.catch_up().context("cannot follow the kernel's interfaces")?;
        let mut topology = self.workers.view().topology.clone();
        if changes.host {
            topology =
                Arc::new(Topology::new(&self.monitor.config, &self.watch.host, &self.indexes));
            self.adopt(&topology)?;
        }
        if changes.host || changes.neighbours {
            self.workers.publish(View::new(topology, &self.watch.neighbours));
        }
        Ok(changes)
    }

    /// Brings the engine and the kernel's hooks into line with a topology.
    pub fn adopt(&mut self, topology: &Topology) -> Result<()> {
        if let Hooks::Xdp(steering) = &mut self.hooks {
            steering
                .update(&self.watch.host.kept, topology.stations())
                .context("cannot update the XDP maps")?;
        }
        for (link, hop) in topology.link_hops() {
            let (up, name) =
                (topology.is_running(hop.port), &self.monitor.config.links()[link.index()].name);
            let was_up = self.monitor.engine.lock().set_link_up(link, up);
            match (was_up, up) {
                (true, false) => {
                    tracing::warn!("link {name} is down; its flows move to the others")
                }
                (false, true) => tracing::info!("link {name} is up, and takes new flows"),
                _ => {}
            }
            if up {
                self.resolve(topology, hop);
            }
        }
        Ok(())
    }

    fn resolve(&self, topology: &Topology, hop: Hop) {
        let (interface, address) = topology.name(hop);
        // Traffic can cause this at any rate, and the packets that wait in vain are counted.
        if let Err(error) = self.watch.neighbours.resolve(&self.watch.netlink, interface, address) {
            tracing::debug!(%address, %error, "cannot resolve a neighbour");
        }
    }
}
