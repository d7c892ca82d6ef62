//! The running forwarder: a data plane that moves packets, and one tokio thread that gives the controller
//! its events, carries out its actions and answers clients.

mod access;
mod choice;
mod clients;
mod clock;
pub mod control;
mod data_plane;
mod events;
mod gateway;
mod historian;
mod hook;
pub mod http;
mod interfaces;
mod limits;
mod log;
mod metrics;
mod preflight;
mod privileges;
mod prober;
mod reload;
pub mod report;
mod rule_warnings;
mod state;
mod supervisor;
mod survey;
mod threads;
mod userspace;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};

pub use gateway::clean;
pub use preflight::{Plan, check, findings};
pub use report::Status;
pub use state::{restore_state, stored_links};
pub use survey::survey;

use crate::host::{Watch, system};
use crate::stored::Paths;
use report::{Filter, Lister, Listing};
use sapor_core::config::Config;
pub use sapor_core::controller::Mode;
use supervisor::Supervisor;

/// A forwarder in the network namespace of the thread that started it. Workers never take its lock.
#[derive(Clone)]
pub struct Daemon(Arc<Mutex<Supervisor>>);

/// Forwards as a file says, with a control socket, until a signal says to stop.
pub fn run(file: &Path) -> Result<()> {
    crate::io::sys::return_freed_memory();
    let config = Config::load(file)?;
    let file = std::path::absolute(file)?;
    let runtime = runtime()?;
    let outcome = runtime.block_on(serve(config, &file));
    // A report that is still being made has no one to go to.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config, file: &Path) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // Past a limit on file sizes, a write should fail as on a full disk, and not end the process.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let watch = watch()?;
    let plan = check(&config, &watch.host, true)?;
    let config = &plan.config;
    control::ensure_vacant(config)?;
    let exporter = metrics::bind(config)?;
    let paths = Paths::of(config);
    privileges::reduce(&plan.choice, file, &paths).context("cannot give up capabilities")?;
    let path = paths.control.clone();
    let supervisor = &Supervisor::start(plan, watch, Some(paths))?;
    let reloads = async {
        while hangup.recv().await.is_some() {
            // The outcome is logged.
            let _ = reload::from_file(supervisor, file, false).await;
        }
    };
    let serving = async {
        let server = control::Server::bind(&path)?;
        tracing::info!(control = %path.display(), "forwarding");
        // Without systemd there is no one to tell.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        tokio::select! {
            failure = events::run(supervisor) => return failure,
            () = server.serve(supervisor, file) => {}
            () = metrics::serve(exporter, supervisor) => {}
            () = reloads => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        tracing::info!("stopping");
        Ok(())
    };
    let outcome = serving.await;
    supervisor.lock().stop();
    outcome
}

/// Reports are made one at a time, as each may read the whole flow table, and yield to forwarding.
fn runtime() -> Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.max_blocking_threads(1).thread_name("reports").on_thread_start(privileges::stand_back);
    // A thread that had ended would keep its stack beside the next one's.
    builder.thread_stack_size(system::STACK).thread_keep_alive(Duration::MAX);
    Ok(builder.enable_all().build()?)
}

fn watch() -> Result<Watch> {
    Watch::open().context("cannot read the interfaces from the kernel")
}

impl Daemon {
    /// Starts forwarding inside another program: without a control socket or a file, and handling no signal.
    pub fn embedded(config: &Config) -> Result<Self> {
        let watch = watch()?;
        let plan = check(config, &watch.host, false)?;
        Ok(Self(Supervisor::start(plan, watch, None)?))
    }

    /// The figures now. This reads the whole flow table, without holding anything up.
    pub fn status(&self) -> Status {
        let status = self.0.lock().reporter().status();
        status()
    }

    /// The flows that meet a filter, the heaviest first.
    pub fn flows(&self, filter: Filter) -> Result<Listing> {
        let mut lister = Lister::new(&self.0.lock().reporter(), filter)?;
        Listing::gather(|| {
            let (flows, matched) = lister.next_part();
            Ok(lister.listing(&flows, matched))
        })
    }

    /// Supervises an embedded forwarder until `stopped`, which is asked ten times a second.
    pub fn serve_until(&self, stopped: &dyn Fn() -> bool) -> Result<()> {
        let stop = async {
            while !stopped() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let outcome = runtime()?.block_on(async {
            tokio::select! {
                failure = events::run(&self.0) => failure,
                () = stop => Ok(()),
            }
        });
        self.0.lock().stop();
        outcome
    }
}
