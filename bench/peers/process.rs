//! Starts a contender's process, and reads what a process uses.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use sapor_lab::Node;

use crate::contender::Running;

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

pub fn signal(pid: u32, signal: Signal) -> Result<()> {
    Ok(kill_process(Pid::from_raw(pid.try_into()?).context("no such process")?, signal)?)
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

/// A process's resident bytes.
pub fn resident(pid: u32) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/statm"))?;
    let pages: u64 = text.split(' ').nth(1).unwrap_or_default().parse()?;
    Ok(pages * rustix::param::page_size() as u64)
}
