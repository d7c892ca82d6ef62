//! A data plane's threads: how they are woken, stopped, and missed.

use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::Notify;

use super::clock::Clock;
use crate::host::system;

/// Dropping this stops them.
pub(super) struct Threads {
    pub clock: Clock,
    pub supervisor: Arc<Notify>,
    flags: Arc<Flags>,
    /// Each thread, and the eventfd that wakes it.
    threads: Vec<(JoinHandle<()>, OwnedFd)>,
}

#[derive(Default)]
struct Flags {
    stop: AtomicBool,
    has_ended: AtomicBool,
}

/// One thread's side. Dropping it, by a panic too, reports the thread's end.
pub(super) struct ThreadHandle {
    pub clock: Clock,
    supervisor: Arc<Notify>,
    flags: Arc<Flags>,
    wakeup: OwnedFd,
}

impl Threads {
    pub fn new(clock: Clock, supervisor: Arc<Notify>) -> Self {
        Self { clock, supervisor, flags: Arc::default(), threads: Vec::new() }
    }

    pub fn spawn<E: Display>(
        &mut self,
        name: &str,
        work: impl FnOnce(&ThreadHandle) -> Result<(), E> + Send + 'static,
    ) -> io::Result<()> {
        let wakeup = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (clock, supervisor, flags) = (self.clock, self.supervisor.clone(), self.flags.clone());
        let handle = ThreadHandle { clock, supervisor, flags, wakeup: wakeup.try_clone()? };
        let name = name.to_owned();
        let thread = system::thread(&name).spawn(move || {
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

    /// Wakes those whose names start so.
    pub fn wake(&self, name: &str) {
        for (thread, wakeup) in &self.threads {
            if thread.thread().name().is_some_and(|own| own.starts_with(name)) {
                // This fails only if a wakeup is already pending.
                let _ = rustix::io::write(wakeup, &1_u64.to_ne_bytes());
            }
        }
    }

    pub fn stop(&mut self) {
        self.flags.stop.store(true, Ordering::Release);
        self.wake("");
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
        self.supervisor.notify_one();
    }
}
