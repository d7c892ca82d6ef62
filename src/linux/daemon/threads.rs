//! A data plane's threads: how they are woken, stopped, and missed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::Notify;

/// Dropping this stops them.
pub(super) struct Threads {
    flags: Arc<Flags>,
    /// Each thread, and the eventfd that wakes it.
    threads: Vec<(JoinHandle<()>, OwnedFd)>,
}

struct Flags {
    stop: AtomicBool,
    has_ended: AtomicBool,
    supervisor: Arc<Notify>,
}

/// One thread's side. Dropping it, by a panic too, reports the thread's end.
pub(super) struct ThreadHandle {
    flags: Arc<Flags>,
    wakeup: OwnedFd,
}

impl Threads {
    pub fn new(supervisor: Arc<Notify>) -> Self {
        let flags = Flags { stop: false.into(), has_ended: false.into(), supervisor };
        Self { flags: Arc::new(flags), threads: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        name: String,
        work: impl FnOnce(&ThreadHandle) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let wakeup = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let handle = ThreadHandle { flags: self.flags.clone(), wakeup: wakeup.try_clone()? };
        let thread = std::thread::Builder::new().name(name.clone()).spawn(move || {
            if let Err(error) = work(&handle) {
                tracing::error!("{name} failed: {error}");
            }
        })?;
        self.threads.push((thread, wakeup));
        Ok(())
    }

    /// How many are running.
    pub fn size(&self) -> usize {
        self.threads.len()
    }

    pub fn ensure_all_running(&self) -> Result<()> {
        let has_ended = self.flags.has_ended.load(Ordering::Acquire);
        ensure!(!has_ended, "a worker stopped, so forwarding ends");
        Ok(())
    }

    pub fn wake(&self) {
        for (_, wakeup) in &self.threads {
            // This fails only if a wakeup is already pending.
            let _ = rustix::io::write(wakeup, &1_u64.to_ne_bytes());
        }
    }

    pub fn stop(&mut self) {
        self.flags.stop.store(true, Ordering::Release);
        self.wake();
        for (thread, _) in self.threads.drain(..) {
            // A panic has been printed, and reported by the handle.
            let _ = thread.join();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop();
    }
}

impl ThreadHandle {
    #[inline]
    pub fn should_run(&self) -> bool {
        !self.flags.stop.load(Ordering::Acquire)
    }

    /// Calls `wait` with the eventfd, and clears that if it says that it was readable.
    #[inline]
    pub fn sleep(&self, wait: impl FnOnce(BorrowedFd<'_>) -> io::Result<bool>) -> io::Result<()> {
        if wait(self.wakeup.as_fd())? {
            rustix::io::read(&self.wakeup, &mut [0; 8])?;
        }
        Ok(())
    }
}

impl Drop for ThreadHandle {
    fn drop(&mut self) {
        self.flags.has_ended.store(true, Ordering::Release);
        self.flags.supervisor.notify_one();
    }
}
