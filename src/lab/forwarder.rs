//! `sapor run`, as a process of its own in a lab.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};
use sapor_linux::daemon::{Status, control};

use super::Node;
use super::namespace::Scratch;

/// The name of its directory for the process itself, which gives up privileges.
const HOME: &str = "/proc/self/cwd";
const PATIENCE: Duration = Duration::from_secs(20);
const GLANCE: Duration = Duration::from_millis(20);

/// The process. It ends when this is dropped, or with the thread that started it.
pub struct Forwarder {
    name: String,
    process: Child,
    directory: Scratch,
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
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
            .stderr(std::fs::File::create(directory.path().join("log"))?);
        let namespace = node.namespace.clone();
        let enter = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            namespace.enter()
        };
        // SAFETY: between fork and exec, this makes two system calls and allocates nothing.
        unsafe { command.pre_exec(enter) };
        let name = program.display().to_string();
        let process = command.spawn().with_context(|| format!("cannot run {name}"))?;
        let mut forwarder = Self { name, process, directory };
        let start = Instant::now();
        while !forwarder.client().0.exists() {
            forwarder.ensure_running()?;
            ensure!(start.elapsed() < PATIENCE, "the forwarder did not start");
            std::thread::sleep(GLANCE);
        }
        Ok(forwarder)
    }

    fn ensure_running(&mut self) -> Result<()> {
        let log = || std::fs::read_to_string(self.directory.path().join("log"));
        ensure!(self.process.try_wait()?.is_none(), "{} ended: {}", self.name, log()?.trim());
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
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
    pub fn stop(mut self) -> Result<Status> {
        let status = self.client().status();
        self.ensure_running().and(status)
    }
}
