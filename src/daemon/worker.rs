//! The forwarding threads.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Cache};
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::Notify;

use crate::io::{BackEnd, Outbox};
use crate::router::{Router, View};

/// How often a back end is tended, which is also the longest that a worker sleeps.
const TEND_EVERY: Duration = Duration::from_millis(100);

/// The threads. Dropping this stops them.
pub(super) struct Workers {
    shared: Arc<Shared>,
    /// Each thread, and the bell that wakes it.
    threads: Vec<(JoinHandle<()>, OwnedFd)>,
}

struct Shared {
    view: ArcSwap<View>,
    stop: AtomicBool,
    ended: Notify,
}

/// Reports a thread's end, by a panic too.
struct Knell(Arc<Shared>);

impl Drop for Knell {
    fn drop(&mut self) {
        self.0.ended.notify_one();
    }
}

impl Workers {
    pub fn new(view: Arc<View>) -> Self {
        let shared =
            Shared { view: ArcSwap::new(view), stop: AtomicBool::new(false), ended: Notify::new() };
        Self { shared: Arc::new(shared), threads: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        parts: Vec<(Router, Box<dyn BackEnd>)>,
        started: Instant,
    ) -> io::Result<()> {
        for (number, (router, back_end)) in parts.into_iter().enumerate() {
            let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            let (own_bell, knell) = (bell.try_clone()?, Knell(self.shared.clone()));
            let thread =
                std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                    if let Err(error) = forward(router, back_end, &knell.0, &own_bell, started) {
                        tracing::error!("worker {number} failed: {error}");
                    }
                })?;
            self.threads.push((thread, bell));
        }
        Ok(())
    }

    pub fn view(&self) -> Arc<View> {
        self.shared.view.load_full()
    }

    pub fn publish(&self, view: View) {
        self.shared.view.store(Arc::new(view));
        self.wake();
    }

    /// Completes when a thread has ended.
    pub async fn ended(&self) {
        self.shared.ended.notified().await;
    }

    fn wake(&self) {
        for (_, bell) in &self.threads {
            // This fails only if the bell is already ringing.
            let _ = rustix::io::write(bell, &1_u64.to_ne_bytes());
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Release);
        self.wake();
        for (thread, _) in self.threads.drain(..) {
            // A panic has been printed, and reported through `ended`.
            let _ = thread.join();
        }
    }
}

/// One worker's life: batches for as long as there are any, and then sleep.
fn forward(
    mut router: Router,
    mut back_end: Box<dyn BackEnd>,
    shared: &Shared,
    bell: &OwnedFd,
    started: Instant,
) -> io::Result<()> {
    let (mut views, mut outbox) = (Cache::new(&shared.view), Outbox::default());
    let mut tend_at = Duration::ZERO;
    while !shared.stop.load(Ordering::Acquire) {
        let (view, now) = (views.load(), started.elapsed());
        if !Arc::ptr_eq(view, router.view()) {
            router.set_view(view.clone(), now, &mut outbox);
            back_end.send(&mut outbox);
        }
        if now >= tend_at {
            tend_at = now + TEND_EVERY;
            router.remind(now, &mut outbox);
            back_end.send(&mut outbox);
            back_end.tend()?;
        }
        let busy = back_end.exchange(&mut outbox, &mut |port, frames, outbox| {
            router.route(now, port, frames, outbox)
        });
        router.return_tickets(now, || back_end.pass_mark());
        if !busy && back_end.wait(bell.as_fd(), tend_at - now)? {
            rustix::io::read(bell, &mut [0; 8])?;
        }
    }
    Ok(())
}
