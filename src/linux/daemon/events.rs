//! Wakes the supervisor: for its timers, the kernel's announcements, answers to probes, and the workers.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::UnixDatagram;

use super::supervisor::Supervisor;

/// Tells when a socket that someone else reads has something. Any of tokio's socket types will do for that.
fn readiness(socket: BorrowedFd<'_>) -> io::Result<UnixDatagram> {
    UnixDatagram::from_std(socket.try_clone_to_owned()?.into())
}

/// Waits, and then calls `read`, which says whether it left nothing.
async fn when_ready(socket: &UnixDatagram, read: impl FnOnce() -> Result<bool>) -> Result<()> {
    socket.ready(Interest::READABLE).await?;
    let attempt = || match read() {
        Ok(true) => Err(ErrorKind::WouldBlock.into()),
        outcome => Ok(outcome),
    };
    socket.try_io(Interest::READABLE, attempt).ok().transpose().map(drop)
}

/// Runs until something fails.
pub(super) async fn run(supervisor: &Mutex<Supervisor>) -> Result<()> {
    let wakeup = supervisor.lock().wakeup.clone();
    let netlink = readiness(supervisor.lock().watch.set.as_fd())?;
    let answers = readiness(supervisor.lock().prober.set.as_fd())?;
    loop {
        let deadline = supervisor.lock().deadline();
        tokio::select! {
            () = tokio::time::sleep_until(deadline.into()) => supervisor.lock().on_timeout(),
            () = wakeup.notified() => supervisor.lock().on_wakeup(),
            outcome = when_ready(&netlink, || supervisor.lock().on_netlink()) => outcome,
            outcome = when_ready(&answers, || supervisor.lock().on_answer()) => outcome,
        }?;
        // A socket that is never empty must leave clients and signals their turn.
        tokio::task::yield_now().await;
    }
}
