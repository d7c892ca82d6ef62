//! The running forwarder: worker threads that move packets, and one tokio thread that ticks the
//! engine, follows the kernel and answers the control socket.

mod back_end;
pub mod control;
mod monitor;
mod offload;
mod preflight;
mod supervisor;
mod worker;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

pub use monitor::{Monitor, Status};
pub use preflight::{Plan, check};

use crate::config::{Config, Problem};
use crate::engine::Engine;
use crate::host::{Interface, Watch};
use crate::io::Counters;
use crate::io::offload::Table;
use crate::router::{Requests, Router, Scout, Topology, View};
use offload::Offloader;
use supervisor::Supervisor;
use worker::Workers;

/// A forwarder in the network namespace of the thread that started it. It stops when dropped.
pub struct Daemon {
    supervisor: Supervisor,
    _claims: Vec<UnixDatagram>,
}

/// Forwards, with a control socket, until a signal says to stop.
pub fn run(config: &Config) -> Result<()> {
    runtime()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let watch = watch()?;
        let plan = check(config, &watch.host, true)?;
        control::ensure_vacant(config)?;
        let mut daemon = Daemon::start(config, plan, watch)?;
        let server = control::Server::bind(&config.forwarder().control)?;
        tracing::info!(control = %config.forwarder().control.display(), "forwarding");
        let monitor = daemon.supervisor.monitor.clone();
        tokio::select! {
            failure = daemon.supervisor.run() => return failure,
            () = server.serve(monitor) => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
        tracing::info!("stopping");
        Ok(())
    })
}

fn runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

fn watch() -> Result<Watch> {
    Watch::open().context("cannot read the interfaces from the kernel")
}

impl Daemon {
    /// Starts forwarding inside another program: without a control socket, and heeding no signal.
    pub fn embedded(config: &Config) -> Result<Self> {
        let watch = watch()?;
        Self::start(config, check(config, &watch.host, false)?, watch)
    }

    /// Where its status is read.
    pub fn monitor(&self) -> Arc<Monitor> {
        self.supervisor.monitor.clone()
    }

    /// Supervises an embedded forwarder until `stopped`, which is asked ten times a second.
    pub fn serve_until(mut self, stopped: &dyn Fn() -> bool) -> Result<()> {
        let stop = async {
            while !stopped() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        runtime()?.block_on(async {
            tokio::select! {
                failure = self.supervisor.run() => failure,
                () = stop => Ok(()),
            }
        })
    }

    fn start(config: &Config, plan: Plan, watch: Watch) -> Result<Self> {
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let claims = claim(config, &plan.ports)?;
        // One more speaks for the flows that the kernel carries.
        let count = plan.choice.workers + usize::from(config.forwarder().offload);
        let (engine, mut engine_workers) = Engine::with_workers(config, count, seed()?)?;
        let counters = Arc::new(Counters::default());
        let (back_end, table) = back_end::open(config, &plan, &counters)?;

        let indexes: Vec<u32> = plan.ports.iter().map(|port| port.index).collect();
        let topology = Arc::new(Topology::new(config, &watch.host, &indexes));
        let view = Arc::new(View::new(topology, &watch.neighbours));
        let ((requests, requested), (nominees, nominated)) = (queue(), queue());
        let slots = table.as_ref().map(Table::slots);
        let offloader =
            table.and_then(|table| Some((table, engine_workers.pop()?))).map(|(table, engine)| {
                Offloader::new(table, engine, config.flows().idle, requests.clone())
            });
        let monitor = Arc::new(Monitor {
            config: config.clone(),
            io: back_end.name,
            started: Instant::now(),
            engine: Mutex::new(engine),
            counters,
            offloader: offloader.map(Mutex::new),
            drops: back_end.parts.iter().map(|_| Arc::default()).collect(),
        });
        let routers = engine_workers.into_iter().zip(&monitor.drops).map(|(engine, drops)| {
            Router::new(engine, view.clone(), back_end.quirks, requests.clone(), drops.clone())
                .offloading(slots.clone().map(|slots| Scout::new(nominees.clone(), slots)))
        });
        let parts = routers.zip(back_end.parts).collect();
        let workers = Workers::new(view.clone());
        let mut supervisor = Supervisor {
            workers,
            hooks: back_end.hooks,
            monitor,
            watch,
            indexes,
            requests,
            requested,
            nominees,
            nominated,
            unanswered: Default::default(),
        };
        // The engine must know which links are down before it sees a packet.
        supervisor.adopt(view.topology.clone())?;
        supervisor
            .workers
            .spawn(parts, supervisor.monitor.started)
            .context("cannot start the workers")?;
        Ok(Self { supervisor, _claims: claims })
    }
}

/// A queue from the workers, and what they wake its reader by.
fn queue<T>() -> (Arc<Requests<T>>, Arc<Notify>) {
    let notify = Arc::new(Notify::new());
    let bell = notify.clone();
    (Arc::new(Requests::new(move || bell.notify_one())), notify)
}

fn seed() -> Result<[u64; 4]> {
    let mut words = [[0_u8; 8]; 4];
    // Up to 256 bytes come whole.
    rustix::rand::getrandom(words.as_flattened_mut(), rustix::rand::GetRandomFlags::empty())
        .context("cannot get a random seed")?;
    Ok(words.map(u64::from_ne_bytes))
}

/// Marks the interfaces as taken, since two forwarders would each send every packet. Abstract
/// socket names belong to the network namespace, and vanish with the process.
fn claim(config: &Config, ports: &[Interface]) -> Result<Vec<UnixDatagram>> {
    let claim = |(port, (_, at)): (&Interface, (&str, _))| match UnixDatagram::bind_addr(
        &SocketAddr::from_abstract_name(format!("sapor/{}", port.index))?,
    ) {
        Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
            let cause = format!("another sapor is already forwarding on {}", port.name);
            Err(config.error(vec![Problem::new(Some(at), cause, "stop it first")]).into())
        }
        outcome => Ok(outcome?),
    };
    ports.iter().zip(config.interfaces()).map(claim).collect()
}
