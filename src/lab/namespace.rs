//! Network namespaces that have no name. One lasts only while this process holds it, so nothing is
//! left behind however the process ends.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow, ensure};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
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

/// A directory in memory that is mounted nowhere, so it too ends with this process.
pub(super) struct Scratch(OwnedFd);

impl Scratch {
    pub fn new() -> io::Result<Self> {
        let scratch = aside(|| -> io::Result<Self> {
            // The root of a user namespace may make mounts only in a namespace of its own.
            unshare(UnshareFlags::NEWNS)?;
            let tmpfs = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&tmpfs)?;
            Ok(Self(fsmount(&tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?))
        })?;
        fs::set_permissions(scratch.path(), PermissionsExt::from_mode(0o700)).map(|()| scratch)
    }

    /// Its name, for processes that have all of this one's privileges.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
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

    pub(super) fn enter(&self) -> io::Result<()> {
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
        let wanted = Arc::new(());
        let watched = Arc::downgrade(&wanted);
        let thread = std::thread::spawn(move || {
            namespace.enter()?;
            work(&|| watched.strong_count() == 0)
        });
        Task { wanted: Some(wanted), thread }
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Work going on in a namespace. Dropping this tells it to stop.
pub struct Task<T> {
    /// The work goes on while this lives.
    wanted: Option<Arc<()>>,
    thread: JoinHandle<Result<T>>,
}

impl<T> Task<T> {
    /// Whether the work has ended.
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits for the work to end by itself.
    pub fn join(self) -> Result<T> {
        self.thread.join().unwrap_or_else(|_| Err(anyhow!("a thread of the lab panicked")))
    }

    /// Tells the work to stop, and waits for it.
    pub fn stop(mut self) -> Result<T> {
        self.wanted = None;
        self.join()
    }
}
