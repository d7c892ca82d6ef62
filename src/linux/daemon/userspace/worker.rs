//! The forwarding threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::{ArcSwap, Cache};
use crossbeam::channel::{self, Sender};
use crossbeam::queue::ArrayQueue;
use itertools::Itertools;
use sapor_core::engine::SharedSetup;

use crate::daemon::threads::{ThreadHandle, Threads};
use crate::io::{BackEnd, Outbox, Port, Sockets};
use crate::router::{Router, Shared, View};

/// How often a back end is tended, which is also the longest that a worker sleeps.
const TEND_EVERY: Duration = Duration::from_millis(100);
/// A worker that has not finished a batch in this time is taken for dead.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The threads, and what they have in common. Dropping this stops them.
pub(super) struct Workers {
    pub threads: Threads,
    setup: Arc<ArcSwap<WorkerSetup>>,
    pub shared: Shared,
}

/// What a worker takes on between two batches, all at once.
struct WorkerSetup {
    view: Arc<View>,
    rules: SharedSetup,
    /// One for each worker, or none. No other setup is published until they have been taken.
    port_changes: Vec<Mailbox>,
}

type Mailbox = ArrayQueue<PortChanges>;

struct PortChanges {
    opened: Vec<(Port, Sockets)>,
    closing: Vec<Port>,
    reply: Sender<Vec<Sockets>>,
}

impl Workers {
    pub fn new(threads: Threads, shared: Shared, view: View, rules: SharedSetup) -> Self {
        let setup = WorkerSetup { view: Arc::new(view), rules, port_changes: Vec::new() };
        Self { threads, shared, setup: Arc::new(ArcSwap::from_pointee(setup)) }
    }

    /// Starts one more.
    pub fn spawn(&mut self, router: Router, back_end: Box<dyn BackEnd>) -> io::Result<()> {
        let (number, setup) = (self.threads.size(), self.setup.clone());
        self.threads.spawn(&format!("worker-{number}"), move |thread| {
            forward(number, router, back_end, &setup, thread)
        })
    }

    pub fn view(&self) -> Arc<View> {
        self.setup.load().view.clone()
    }

    pub fn publish(&self, view: View) {
        self.set(view, None, Vec::new());
    }

    fn set(&self, view: View, rules: Option<SharedSetup>, port_changes: Vec<Mailbox>) {
        let rules = rules.unwrap_or_else(|| self.setup.load().rules.clone());
        self.setup.store(Arc::new(WorkerSetup { view: Arc::new(view), rules, port_changes }));
        self.threads.wake("worker");
    }

    /// Publishes a view. If rules or ports change with it, this waits until every worker has it, and gives
    /// the sockets of the ports that are `closing`.
    pub fn reconfigure(
        &self,
        view: View,
        rules: Option<SharedSetup>,
        opened: Vec<(Port, Vec<Sockets>)>,
        closing: &[Port],
    ) -> Result<Vec<Sockets>> {
        let is_plain = rules.is_none() && opened.is_empty() && closing.is_empty();
        let count = if is_plain { 0 } else { self.threads.size() };
        let (reply, replies) = channel::unbounded();
        let mut opened =
            opened.into_iter().map(|(port, all)| (port, all.into_iter())).collect_vec();
        let for_a_worker = |_| {
            let next = opened.iter_mut().filter_map(|(port, all)| Some((*port, all.next()?)));
            let opened = next.collect();
            let closing = closing.to_vec();
            let slot = Mailbox::new(1);
            slot.force_push(PortChanges { opened, closing, reply: reply.clone() });
            slot
        };
        self.set(view, rules, (0..count).map(for_a_worker).collect());
        let closed = (0..count).map(|_| replies.recv_timeout(TIMEOUT));
        closed.flatten_ok().try_collect().context("a worker does not respond")
    }
}

/// One worker's life: batches for as long as there are any, and then sleep. Spinning first would cost
/// CPU and gain nothing, and a higher priority would cost latency for a tenth more TCP throughput.
fn forward(
    number: usize,
    mut router: Router,
    mut back_end: Box<dyn BackEnd>,
    setup: &ArcSwap<WorkerSetup>,
    thread: &ThreadHandle,
) -> io::Result<()> {
    let mut setups = Cache::new(setup);
    let mut outbox = Outbox::default();
    let mut taken: Option<Arc<WorkerSetup>> = None;
    let mut tend_at = Duration::ZERO;
    while thread.should_run() {
        let setup = setups.load();
        let now = thread.clock.now();
        if taken.as_ref().is_none_or(|taken| !Arc::ptr_eq(taken, setup)) {
            router.set_view(setup.view.clone(), &setup.rules, now, &mut outbox);
            let changes = setup.port_changes.get(number).and_then(Mailbox::pop);
            if let Some(PortChanges { opened, closing, reply }) = changes {
                opened.into_iter().for_each(|(port, sockets)| back_end.add_port(port, sockets));
                let closed = closing.into_iter().filter_map(|port| back_end.remove_port(port));
                // If no one waits for them any more, the process is ending.
                let _ = reply.send(closed.collect());
            }
            back_end.send(&mut outbox);
            taken = Some(setup.clone());
        }
        if now >= tend_at {
            tend_at = now + TEND_EVERY;
            router.flush_accounts();
            router.retry_next_hops(now, &mut outbox);
            back_end.send(&mut outbox);
            back_end.tend()?;
        }
        let busy = back_end.exchange(&mut outbox, &mut |port, frames, outbox| {
            router.route(now, port, frames, outbox)
        });
        router.return_tickets(now, || back_end.pass_mark());
        if !busy {
            thread.sleep(|wakeup| back_end.wait(wakeup, tend_at - now))?;
        }
    }
    Ok(())
}
