//! Wakes the supervisor: for its timers, the kernel's announcements, answers to probes, and the workers.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::UnixDatagram;

use super::supervisor::Supervisor;

/// Tells when a socket that someone else reads has something.
struct Readiness(UnixDatagram);

impl Readiness {
    fn of(socket: BorrowedFd<'_>) -> io::Result<Self> {
        // Any of tokio's socket types will do for that.
        UnixDatagram::from_std(socket.try_clone_to_owned()?.into()).map(Self)
    }

    /// Waits, and then calls `read`, which says whether it left nothing.
    async fn then(&self, read: impl FnOnce() -> Result<bool>) -> Result<()> {
        let Self(socket) = self;
        socket.ready(Interest::READABLE).await?;
        let attempt = || match read() {
            Ok(true) => Err(ErrorKind::WouldBlock.into()),
            outcome => Ok(outcome),
        };
        socket.try_io(Interest::READABLE, attempt).ok().transpose().map(drop)
    }
}

/// Runs until something fails.
pub(super) async fn run(supervisor: &Mutex<Supervisor>) -> Result<()> {
    let wakeup = supervisor.lock().wakeup.clone();
    let netlink = Readiness::of(supervisor.lock().watch.set.as_fd())?;
    let answers = Readiness::of(supervisor.lock().prober.set.as_fd())?;
    loop {
        let deadline = supervisor.lock().deadline();
        tokio::select! {
            () = tokio::time::sleep_until(deadline.into()) => supervisor.lock().on_timeout(),
            () = wakeup.notified() => supervisor.lock().on_wakeup(),
            outcome = netlink.then(|| supervisor.lock().on_netlink()) => outcome,
            outcome = answers.then(|| supervisor.lock().on_answer()) => outcome,
        }?;
        // A socket that is never empty must leave clients and signals their turn.
        tokio::task::yield_now().await;
    }
}
