//! Holds each link to what the controller allows it, between ticks and while the controller does not run.
//!
//! What a link has left is shared out, so that the sum holds too: about half is granted to the host's own traffic, and
//! the rest is the limit of the meter that forwarded packets pay. `nft` runs on another thread, as it may hang.

mod own;
mod script;

use std::io;
use std::mem::{replace, take};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::accounts::Spent;
use sapor_core::config::{Config, Link, Problem};
use sapor_core::controller::{Controller, Event};
use sapor_core::wire::Family;
use tokio::sync::{Notify, oneshot};

use crate::daemon::data_plane::{Held, Pending, claim};
use crate::host::nftables::{LINK_PREFIX, Nftables};
use crate::host::system::{self, CapabilitySet};
use crate::host::{Host, Neighbours, Watch};
use crate::io::kernel::nft;
use crate::io::meters::{METERS, Meters};
use own::{Allowed, OwnTraffic};
use script::{PROBE_MARK, Shape, is_limited};

/// A table that could not be installed is tried again after this.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(in crate::daemon) struct Limits {
    meters: Arc<Meters>,
    /// What each meter had spent of the bytes that the controller has counted.
    counted: [u64; METERS],
    /// What each link had left at the last look.
    left: Vec<Option<u64>>,
    /// The tick that was next at the last look, and whether counters have been read for it.
    next_tick: Duration,
    is_tick_awaited: bool,
    own: Vec<OwnTraffic>,
    /// The configuration that their shapes were made for, unless the host has changed since.
    shaped_for: Option<Arc<Config>>,
    /// While `nft` runs: where the shapes that it has written will come, before a wakeup.
    writing: Option<Receiver<io::Result<Vec<Shape>>>>,
    /// The commands whose replies wait for the tables.
    waiting: Vec<oneshot::Sender<Result<()>>>,
    wakeup: Arc<Notify>,
    retry_at: Option<Duration>,
}

/// The mark of a link's probes, by which they pass while it stands by.
pub(in crate::daemon) fn probe_mark(link: &Link) -> u32 {
    if link.may_stand_by() { PROBE_MARK } else { 0 }
}

fn left_of_links(controller: &Controller) -> impl Iterator<Item = Option<u64>> {
    controller.config().numbered_links().map(|(link, _)| controller.link(link).bytes_left())
}

fn run_nft(script: &str, only_check: bool) -> io::Result<()> {
    system::make_ambient(CapabilitySet::NET_ADMIN)?;
    nft::run(script, only_check)
}

/// What would keep the links from having their tables. It waits for `nft`.
pub(in crate::daemon) fn obstacle(config: &Config, host: &Host) -> Option<Problem> {
    config.links().iter().filter(|link| is_limited(link)).find_map(|link| {
        let (cause, hint) = if link.interface.contains(['"', '\\', '*']) {
            let hint = "rename the interface, without a quote, a backslash or a star";
            ("its interface cannot be named in a rule".to_owned(), hint)
        } else {
            let shape = Shape::of(config, link, (host, &Neighbours::default()), [true; 2]);
            let may_try = system::has(CapabilitySet::NET_ADMIN);
            let error = may_try.then(|| run_nft(&shape.script(Some(1)), true))?.err()?;
            (error.to_string(), "install the package nftables, or remove `quota` and `standby`")
        };
        let name = &link.name;
        let cause =
            format!("this host's own traffic cannot be held to the limits of {name}: {cause}");
        Some(Problem::new(Some(link.interface_at.clone()), cause, hint))
    })
}

/// A file to be reloaded, unless it has an [`obstacle`]. tokio's threads lack the capability that `nft` needs.
pub(in crate::daemon) async fn checked(file: Config, host: Host) -> Result<Config> {
    let (sender, receiver) = oneshot::channel();
    system::thread("nft").spawn(move || match obstacle(&file, &host) {
        Some(problem) => sender.send(Err(file.error(vec![problem]))).is_ok(),
        None => sender.send(Ok(file)).is_ok(),
    })?;
    Ok(receiver.await??)
}

/// Removes the links' tables that no running forwarder has, and gives their number.
pub(in crate::daemon) fn remove_tables() -> io::Result<usize> {
    let nftables = Nftables::open()?;
    let mut removed = 0;
    for table in nftables.tables()? {
        if table.name.starts_with(LINK_PREFIX)
            && let Some(_claim) = claim(&table.name)?.map(Held)
        {
            removed += usize::from(nftables.remove(&table.name)?);
        }
    }
    Ok(removed)
}

/// Removes the limits that an earlier configuration had.
pub(in crate::daemon) fn remove_stale_tables() {
    if let Err(error) = remove_tables() {
        // A kernel without nftables has none.
        tracing::debug!(%error, "cannot look for the tables of other links");
    }
}

impl Limits {
    pub fn new(meters: Arc<Meters>, wakeup: Arc<Notify>) -> Self {
        Self {
            meters,
            counted: [0; METERS],
            left: Vec::new(),
            next_tick: Duration::ZERO,
            is_tick_awaited: false,
            own: Vec::new(),
            shaped_for: None,
            writing: None,
            waiting: Vec::new(),
            wakeup,
            retry_at: None,
        }
    }

    /// Call it before anything else is read for a tick, so that no byte is taken for counted that is not.
    pub fn read_counters(&mut self) -> Result<()> {
        self.counted = std::array::from_fn(|link| self.meters[link].spent());
        self.is_tick_awaited = true;
        let outcome = self.own.iter_mut().try_for_each(OwnTraffic::read);
        outcome.context("cannot read the links' counters")
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        let uncounted = |link, bytes| Event::Uncounted { link, bytes };
        let untold = self.own.iter_mut().filter(|own| own.untold > 0);
        untold.map(|own| uncounted(own.link, take(&mut own.untold))).collect()
    }

    /// The host's own traffic since the last call, on the links whose counts have it.
    pub fn take_spent(&mut self) -> impl Iterator<Item = Spent> {
        self.own.iter_mut().filter_map(OwnTraffic::take_spent)
    }

    /// Whether a link has been given more than it had, or its limit has gone.
    pub fn has_loosened(&self, controller: &Controller) -> bool {
        let mut links = left_of_links(controller).zip(&self.left);
        links.any(|(now, &before)| before.is_some() && (now.is_none() || now > before))
    }

    /// Call it when an interface, an address or a neighbour has changed.
    pub fn note_host_change(&mut self) {
        self.shaped_for = None;
    }

    /// Takes in what the controller allows. Between a reading of the counters and its tick, that is out of date.
    pub fn follow(&mut self, controller: &Controller, watch: &Watch, now: Duration) -> Result<()> {
        let next_tick = controller.next_tick();
        self.is_tick_awaited &= replace(&mut self.next_tick, next_tick) == next_tick;
        if self.is_tick_awaited {
            return Ok(());
        }
        let config = controller.config();
        let is_open = |link| Family::BOTH.map(|family| controller.is_open(link, family));
        let is_shaped =
            self.shaped_for.replace(config.clone()).is_some_and(|old| Arc::ptr_eq(&old, config));
        if !is_shaped || self.own.iter().any(|own| own.allowed.is_open != is_open(own.link)) {
            self.reshape(controller, watch)?;
        }
        self.left = left_of_links(controller).collect();
        for own in &mut self.own {
            own.allowed =
                Allowed { bytes: self.left[own.link.index()], is_open: is_open(own.link) };
        }
        self.enforce(now);
        Ok(())
    }

    /// Works out the table of each link that needs one, and takes on those that are new.
    fn reshape(&mut self, controller: &Controller, watch: &Watch) -> Result<()> {
        let config = controller.config();
        let mut before = take(&mut self.own);
        for (id, link) in config.numbered_links().filter(|(_, link)| is_limited(link)) {
            let is_open = Family::BOTH.map(|family| controller.is_open(id, family));
            let shape = Shape::of(config, link, (&watch.host, &watch.neighbours), is_open);
            if let Some(at) = before.iter().position(|own| own.shape.table == shape.table) {
                let mut own = before.swap_remove(at);
                (own.link, own.shape) = (id, shape);
                self.own.push(own);
                continue;
            }
            let name = claim(&shape.table)?
                .with_context(|| format!("another sapor has the link {}", link.name))?;
            self.own.push(OwnTraffic::open(id, shape, Held(name))?);
        }
        Ok(())
    }

    /// Brings the tables and the meters into line with the last look at the controller. It does not wait for `nft`.
    pub fn enforce(&mut self, now: Duration) {
        if let Some(written) = self.writing.as_ref().and_then(|shapes| shapes.try_recv().ok()) {
            self.note_written(written, now);
        }
        let shared = self.own.iter_mut().try_for_each(OwnTraffic::share);
        if let Err(error) = shared.and(self.write(now)) {
            self.fail(&error, now);
        }
        for (index, left) in self.left.iter().enumerate() {
            let own = self.own.iter().find(|own| own.link.index() == index);
            let taken = own.map_or(0, |own| own.unused + own.untold);
            let limit = |left: u64| self.counted[index].saturating_add(left.saturating_sub(taken));
            self.meters[index].set_limit(left.map_or(u64::MAX, limit));
        }
        self.answer_waiting();
    }

    /// It ends once the tables are in line with the controller, or `nft` has failed to bring them there.
    pub fn catch_up(&mut self) -> Pending {
        let (reply, pending) = oneshot::channel();
        self.waiting.push(reply);
        self.answer_waiting();
        pending
    }

    fn answer_waiting(&mut self) {
        if self.writing.is_none() && !self.is_tick_awaited {
            // A command may have given up.
            self.waiting.drain(..).for_each(|reply| _ = reply.send(Ok(())));
        }
    }

    /// Sets `nft` to work on the tables that are out of shape, if it is time to.
    fn write(&mut self, now: Duration) -> io::Result<()> {
        if self.writing.is_some() || self.retry_at > Some(now) {
            return Ok(());
        }
        let outdated = self.own.iter().filter_map(|own| Some((own.script()?, own.shape.clone())));
        let (script, shapes): (String, Vec<Shape>) = outdated.unzip();
        if shapes.is_empty() {
            self.retry_at = None;
            return Ok(());
        }
        let (sender, receiver) = mpsc::channel();
        let wakeup = self.wakeup.clone();
        system::thread("nft").spawn(move || {
            // No one listens if the forwarder has failed.
            let _ = sender.send(run_nft(&script, false).map(|()| shapes));
            wakeup.notify_one();
        })?;
        self.writing = Some(receiver);
        Ok(())
    }

    fn note_written(&mut self, written: io::Result<Vec<Shape>>, now: Duration) {
        self.writing = None;
        let Ok(shapes) = written.inspect_err(|error| self.fail(error, now)) else { return };
        self.own.iter_mut().for_each(|own| own.note_written(&shapes));
        // A reload may have dropped a link meanwhile.
        if shapes.iter().any(|shape| self.own.iter().all(|own| own.shape.table != shape.table)) {
            remove_stale_tables();
        }
    }

    fn fail(&mut self, error: &io::Error, now: Duration) {
        if self.retry_at.replace(now + RETRY_AFTER).is_none() {
            tracing::error!("this host's own traffic is not held to the links' limits: {error}");
        }
    }

    /// Waits for `nft`, which only the start and the end may.
    pub fn wait(&mut self, now: Duration) {
        while let Some(written) = self.writing.as_ref().and_then(|shapes| shapes.recv().ok()) {
            self.note_written(written, now);
            self.enforce(now);
        }
    }

    /// Readies the tables for the time without a process.
    pub fn leave(&mut self, now: Duration) {
        self.wait(now);
        for own in &mut self.own {
            let run = |script: Option<String>| script.map_or(Ok(()), |own| run_nft(&own, false));
            if let Err(error) = own.leave().and_then(run) {
                tracing::warn!("cannot leave a link's limits in order: {error}");
            }
        }
    }
}
