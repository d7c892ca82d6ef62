//! `sapor run`, as a process of its own in a lab.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};
use sapor_linux::daemon::{Status, control};

use super::namespace::Scratch;
use super::{Node, Task};

/// The name of its directory for the process itself, which gives up privileges.
const HOME: &str = "/proc/self/cwd";
const PATIENCE: Duration = Duration::from_secs(20);
const GLANCE: Duration = Duration::from_millis(20);

/// The process. It ends when this is dropped, or with this process.
pub struct Forwarder {
    task: Task<()>,
    /// Its process.
    pub pid: u32,
    directory: Scratch,
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn write(directory: &Path, config: &str) -> std::io::Result<()> {
    let config = format!("forwarder.control = '{HOME}/control'\n{config}");
    std::fs::write(directory.join("sapor.toml"), config)
}

impl Forwarder {
    /// Starts `program` on a configuration that has no `[forwarder]` table of its own, though it may
    /// have dotted keys of it, and waits until it is forwarding.
    pub fn start(node: &Node, program: &Path, config: &str) -> Result<Self> {
        let directory = Scratch::new().context("cannot make a temporary directory")?;
        let [socket, log] = ["control", "log"].map(|name| directory.path().join(name));
        write(&directory.path(), config)?;
        // A bare name is looked for in the path, and any other from here.
        let is_bare = program.parent() == Some(Path::new(""));
        let mut command =
            Command::new(if is_bare { program.into() } else { std::path::absolute(program)? });
        command
            .arg("run")
            .arg(format!("{HOME}/sapor.toml"))
            .current_dir(directory.path())
            .env("STATE_DIRECTORY", HOME)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log)?);
        // SAFETY: between fork and exec, this makes one system call and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let name = program.display().to_string();
        let (tell_pid, pid) = mpsc::channel();
        // That signal comes when the spawning thread ends, so the thread stays.
        let task = node.namespace.spawn(move |stopped| {
            let mut child = Killed(command.spawn().with_context(|| format!("cannot run {name}"))?);
            tell_pid.send(child.0.id())?;
            while !stopped() {
                ensure!(
                    child.0.try_wait()?.is_none(),
                    "{name} ended: {}",
                    std::fs::read_to_string(&log)?.trim()
                );
                std::thread::sleep(5 * GLANCE);
            }
            Ok(())
        });
        let start = Instant::now();
        while !socket.exists() {
            if task.is_finished() || start.elapsed() > PATIENCE {
                task.stop()?;
                bail!("the forwarder did not start");
            }
            std::thread::sleep(GLANCE);
        }
        Ok(Self { task, pid: pid.recv()?, directory })
    }

    /// Has it change over to another such configuration.
    pub fn reload(&self, config: &str) -> Result<()> {
        write(&self.directory.path(), config)?;
        self.client().reload(None, false).map(drop)
    }

    /// The way to its control socket.
    pub fn client(&self) -> control::Client {
        control::Client(self.directory.path().join("control"))
    }

    /// Ends it, and gives its last status.
    pub fn stop(self) -> Result<Status> {
        let status = self.client().status();
        self.task.stop().and(status)
    }
}
