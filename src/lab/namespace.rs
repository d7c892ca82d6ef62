//! Network namespaces that have no name. One lasts only while this process holds it, so nothing is
//! left behind however the process ends.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags};
use sapor_linux::host::system::{self, CapabilitySet};

/// A network namespace.
#[derive(Clone)]
pub struct Namespace(Arc<File>);

fn unshare(flags: UnshareFlags) -> io::Result<()> {
    // SAFETY: only unsharing the descriptor table is unsound, and no caller asks for that.
    Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
}

/// Runs `work` on a thread of its own, which it may move to another namespace.
fn aside<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Makes this process able to build namespaces, as root of a user namespace if it is not already.
/// Call it before starting any thread. `command` and the back end `io` are for the hints.
pub(super) fn gain_privileges(command: &str, io: &str) -> Result<()> {
    ensure!(
        io != "xdp" || system::may_load_bpf(),
        "--io xdp needs root, to load BPF; use sudo, or --io packet"
    );
    let needed = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    let user = rustix::process::geteuid().as_raw();
    let group = rustix::process::getegid().as_raw();
    let become_root = || {
        unshare(UnshareFlags::NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))
    };
    let privileged = if system::has(needed) { Ok(()) } else { become_root() };
    // AppArmor can allow the user namespace and deny its use, so try that too.
    privileged.and_then(|()| Namespace::new()).map(drop).map_err(|error| {
        let program = std::env::current_exe().unwrap_or_else(|_| "sapor".into());
        let program = sapor_core::text::for_shell(&program.to_string_lossy());
        let cause = match error.kind() {
            // What the kernel says when their limit is zero.
            io::ErrorKind::StorageFull => "their limit is reached".to_owned(),
            _ => error.to_string(),
        };
        anyhow!(
            "this system does not let this user make user and network namespaces: {cause}\n \
             hint: run `sudo {program} {command}` instead; a container must be started with --privileged"
        )
    })
}

impl Namespace {
    /// A new, empty one.
    pub fn new() -> io::Result<Self> {
        aside(|| {
            unshare(UnshareFlags::NEWNET)
                .and_then(|()| Self::open(Path::new("/proc/thread-self/ns/net")))
        })
    }

    /// One that a file stands for, such as those of `ip netns`.
    pub fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(|file| Self(Arc::new(file)))
    }

    fn enter(&self) -> io::Result<()> {
        Ok(rustix::thread::move_into_link_name_space(
            self.as_fd(),
            Some(LinkNameSpaceType::Network),
        )?)
    }

    /// Runs `work` inside. Sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        aside(|| self.enter().map_err(Into::into).and_then(|()| work()))
    }

    /// Starts `work` inside. It should return soon after its argument says to.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Fn() -> bool) -> Result<T> + Send + 'static,
    ) -> Task<T> {
        let namespace = self.clone();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            namespace.enter()?;
            work(&|| stopped.load(Relaxed))
        });
        Task { stop, thread: Some(thread) }
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Work going on in a namespace. Dropping this tells it to stop.
pub struct Task<T> {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<T>>>,
}

impl<T> Task<T> {
    /// Whether the work has ended.
    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for the work to end by itself.
    pub fn join(mut self) -> Result<T> {
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(anyhow!("a thread of the lab panicked")))
    }

    /// Tells the work to stop, and waits for it.
    pub fn stop(self) -> Result<T> {
        self.stop.store(true, Relaxed);
        self.join()
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
