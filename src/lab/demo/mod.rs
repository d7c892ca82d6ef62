//! The demos: traffic through a forwarder in this process, watched as it goes.

pub mod ramp;
pub mod workload;

use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::config::Config;
use sapor_linux::daemon::{Daemon, Status};

use super::{Lab, Task, gain_privileges};

/// How often the watcher is told of progress.
pub const FRAME: Duration = Duration::from_millis(250);

/// One moment of a demo.
pub struct Moment {
    /// The time since the load began.
    pub elapsed: Duration,
    /// The forwarder's own figures.
    pub status: Status,
    /// The bits a second that each link delivered, over the last half second.
    pub received: [f64; 3],
}

/// A lab, and the forwarder that is running in it.
struct Stage {
    lab: Lab,
    monitor: Daemon,
    forwarder: Task<()>,
}

impl Stage {
    /// `io` names the configuration's back end. Call it before starting any thread.
    fn new(io: &str, config: &Config) -> Result<Self> {
        gain_privileges("demo", io)?;
        let lab = Lab::private().context("cannot build the lab")?;
        let daemon = lab.forwarder.namespace.run(|| Daemon::embedded(config))?;
        let monitor = daemon.clone();
        let forwarder = lab.forwarder.namespace.spawn(move |stopped| daemon.serve_until(stopped));
        Ok(Self { lab, monitor, forwarder })
    }
}
