//! Runs programs in a node, and reads what they use.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_lab::Node;
use sapor_lab::bench::Running;

const START_WITHIN: Duration = Duration::from_secs(30);
const GLANCE: Duration = Duration::from_millis(20);

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A name by which any process can open one of this one's descriptors.
fn path_of(file: impl AsFd) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_fd().as_raw_fd())
}

/// Runs a command in a node, and waits until it prints `ready`. The kernel kills it when the calling
/// thread ends, however that happens and even if the process is stopped.
pub fn start(node: &Node, command: &[impl AsRef<OsStr>], ready: &str) -> Result<Running> {
    let log = tempfile::tempfile()?;
    let child = Command::new("setpriv")
        .args(["--pdeathsig", "KILL", "nsenter", &format!("--net={}", path_of(&node.namespace))])
        .args(command)
        // Left open, as testpmd ends with its input.
        .stdin(Stdio::piped())
        .stdout(log.try_clone()?)
        .stderr(log.try_clone()?)
        .spawn();
    let mut child = Killed(child.context("cannot run setpriv")?);
    let start = Instant::now();
    loop {
        let alive = child.0.try_wait()?.is_none();
        let output = fs::read_to_string(path_of(&log))?;
        ensure!(alive && start.elapsed() < START_WITHIN, "it said:\n{}", output.trim());
        if output.contains(ready) {
            return Ok(Running::new(Some(child.0.id()), child));
        }
        std::thread::sleep(GLANCE);
    }
}

/// Runs a command, whose words have no spaces, in a node.
pub fn run(node: &Node, command: &str) -> Result<()> {
    let words: Vec<&str> = command.split(' ').collect();
    let output = node.namespace.run(|| Ok(Command::new(words[0]).args(&words[1..]).output()?));
    let output = output.with_context(|| format!("cannot run {}", words[0]))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{command}` failed: {}", complaint.trim());
    Ok(())
}

/// Reads a file of `/proc` as a node sees it.
pub fn read(node: &Node, path: &str) -> Result<String> {
    node.namespace.run(|| Ok(fs::read_to_string(path)?))
}

/// The time that all of a process's threads have run, by the scheduler's clock: `stat` counts in
/// hundredths of a second, which is too coarse for a turn.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let of_thread = |thread: std::io::Result<fs::DirEntry>| {
        let text = fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?))
    };
    fs::read_dir(format!("/proc/{pid}/task"))?.map(of_thread).sum()
}
