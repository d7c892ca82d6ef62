//! The forwarding threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::{ArcSwap, Cache};
use crossbeam::channel::{self, Sender};
use crossbeam::queue::ArrayQueue;
use tokio::sync::Notify;

use crate::daemon::clock::Clock;
use crate::daemon::threads::{ThreadHandle, Threads};
use crate::engine::live::RuleSet;
use crate::io::{BackEnd, Outbox, Port, Sockets};
use crate::router::{Router, View};

/// How often a back end is tended, which is also the longest that a worker sleeps.
const TEND_EVERY: Duration = Duration::from_millis(100);
/// A worker that has not finished a batch in this time is taken for dead.
const PATIENCE: Duration = Duration::from_secs(30);

/// The threads. Dropping this stops them.
pub(super) struct Workers {
    pub threads: Threads,
    setting: Arc<ArcSwap<Setting>>,
    /// Those that have yet to be started.
    parts: Vec<(Router, Box<dyn BackEnd>)>,
}

/// What a worker takes on between two batches, all at once.
struct Setting {
    view: Arc<View>,
    rules: RuleSet,
    /// One for each worker, or none. No other setting is published until they have been taken.
    parcels: Vec<ArrayQueue<Parcel>>,
}

struct Parcel {
    opened: Vec<(Port, Sockets)>,
    closing: Vec<Port>,
    receipt: Sender<Vec<Sockets>>,
}

impl Workers {
    pub fn new(
        parts: Vec<(Router, Box<dyn BackEnd>)>,
        view: Arc<View>,
        rules: RuleSet,
        wakeup: Arc<Notify>,
    ) -> Self {
        let setting = ArcSwap::from_pointee(Setting { view, rules, parcels: Vec::new() });
        Self { threads: Threads::new(wakeup), setting: Arc::new(setting), parts }
    }

    pub fn spawn(&mut self, clock: Clock) -> io::Result<()> {
        for (number, (router, back_end)) in self.parts.drain(..).enumerate() {
            let setting = self.setting.clone();
            self.threads.spawn(format!("worker-{number}"), move |thread| {
                forward(number, router, back_end, &setting, thread, clock)
            })?;
        }
        Ok(())
    }

    pub fn view(&self) -> Arc<View> {
        self.setting.load().view.clone()
    }

    pub fn publish(&self, view: View) {
        self.set(view, None, Vec::new());
    }

    fn set(&self, view: View, rules: Option<RuleSet>, parcels: Vec<ArrayQueue<Parcel>>) {
        let rules = rules.unwrap_or_else(|| self.setting.load().rules.clone());
        self.setting.store(Arc::new(Setting { view: Arc::new(view), rules, parcels }));
        self.threads.wake();
    }

    /// Publishes a view. If rules or ports change with it, this waits until every worker has it, and gives
    /// the sockets of the ports that are `closing`.
    pub fn reconfigure(
        &self,
        view: View,
        rules: Option<RuleSet>,
        opened: Vec<(Port, Vec<Sockets>)>,
        closing: &[Port],
    ) -> Result<Vec<Sockets>> {
        let is_plain = rules.is_none() && opened.is_empty() && closing.is_empty();
        let count = if is_plain { 0 } else { self.threads.size() };
        let (receipt, receipts) = channel::unbounded();
        let mut opened: Vec<_> =
            opened.into_iter().map(|(port, sockets)| (port, sockets.into_iter())).collect();
        let parcel = |_| {
            let opened = opened
                .iter_mut()
                .filter_map(|(port, sockets)| Some((*port, sockets.next()?)))
                .collect();
            let tray = ArrayQueue::new(1);
            tray.force_push(Parcel { opened, closing: closing.to_vec(), receipt: receipt.clone() });
            tray
        };
        self.set(view, rules, (0..count).map(parcel).collect());
        let closed: Result<Vec<_>, _> =
            (0..count).map(|_| receipts.recv_timeout(PATIENCE)).collect();
        Ok(closed.context("a worker does not respond")?.into_iter().flatten().collect())
    }
}

/// One worker's life: batches for as long as there are any, and then sleep. Spinning first would cost
/// CPU and gain nothing, and a higher priority would cost latency for a tenth more TCP throughput.
fn forward(
    number: usize,
    mut router: Router,
    mut back_end: Box<dyn BackEnd>,
    setting: &ArcSwap<Setting>,
    thread: &ThreadHandle,
    clock: Clock,
) -> io::Result<()> {
    let mut settings = Cache::new(setting);
    let mut outbox = Outbox::default();
    let mut taken: Option<Arc<Setting>> = None;
    let mut tend_at = Duration::ZERO;
    while thread.should_run() {
        let setting = settings.load();
        let now = clock.now();
        if taken.as_ref().is_none_or(|taken| !Arc::ptr_eq(taken, setting)) {
            router.set_view(setting.view.clone(), &setting.rules, now, &mut outbox);
            if let Some(Parcel { opened, closing, receipt }) =
                setting.parcels.get(number).and_then(ArrayQueue::pop)
            {
                opened.into_iter().for_each(|(port, sockets)| back_end.add_port(port, sockets));
                // If no one waits for them any more, the process is ending.
                let _ = receipt.send(
                    closing.into_iter().filter_map(|port| back_end.remove_port(port)).collect(),
                );
            }
            back_end.send(&mut outbox);
            taken = Some(setting.clone());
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
        if !busy {
            thread.sleep(|wakeup| back_end.wait(wakeup, tend_at - now))?;
        }
    }
    Ok(())
}
