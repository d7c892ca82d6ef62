//! Wakes the supervisor: for its timers, the kernel's announcements, answers to probes, and the workers.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::UnixDatagram;

use super::supervisor::Supervisor;

/// Tells when a socket that someone else reads has something.
struct Readiness(Option<UnixDatagram>);

impl Readiness {
    fn of(socket: Option<BorrowedFd<'_>>) -> io::Result<Self> {
        // Any of tokio's socket types will do for that.
        let watch =
            |socket: BorrowedFd<'_>| UnixDatagram::from_std(socket.try_clone_to_owned()?.into());
        socket.map(watch).transpose().map(Self)
    }

    /// Waits, and then calls `read`, which says whether it left nothing.
    async fn then(&self, read: impl FnOnce() -> Result<bool>) -> Result<()> {
        let Some(socket) = &self.0 else { return std::future::pending().await };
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
    let wakeup = supervisor.lock().wakeup();
    let netlink = Readiness::of(Some(supervisor.lock().netlink_socket()))?;
    let [v4, v6] = supervisor.lock().echo_sockets().map(Readiness::of);
    let echoes = [v4?, v6?];
    loop {
        let deadline = supervisor.lock().deadline();
        tokio::select! {
            () = tokio::time::sleep_until(deadline.into()) => supervisor.lock().on_timeout(),
            () = wakeup.notified() => supervisor.lock().on_wakeup(),
            outcome = netlink.then(|| supervisor.lock().on_netlink()) => outcome,
            outcome = echoes[0].then(|| supervisor.lock().on_echo_reply()) => outcome,
            outcome = echoes[1].then(|| supervisor.lock().on_echo_reply()) => outcome,
        }?;
        // A socket that is never empty must leave clients and signals their turn.
        tokio::task::yield_now().await;
    }
}
