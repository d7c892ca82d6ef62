//! The plane of the `kernel` back end: it gives the core's gateway first packets, conntrack's rows and the counters, and
//! makes the kernel match what that wants. What it installs stays when the process ends, so that connections go on,
//! and the next process takes it over.

mod clean;
pub(super) mod conflicts;
mod counts;
mod evict;
mod install;
mod lookups;
mod recall;
mod rules;
mod site;
mod table;
mod warnings;
mod workers;

use std::net::IpAddr;
use std::ops::Range;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use sapor_core::accounts::{Journal, Spent};
use sapor_core::config::{Config, Io, LinkId};
use sapor_core::controller::{Controller, Event, Odometer, Uplink};
use sapor_core::engine::{Origin, SharedSetup, Worker, keep_accounts};
use sapor_core::gateway::{
    Domains, Gateway, InForce, Layout, Place, Reading, Scanner, SharedState, Standing,
    flowtable_lag,
};
use sapor_core::recall::Recaller;
use sapor_core::wire::{Family, Flow};
use tokio::sync::oneshot;

use super::data_plane::{self, DataPlane, Pending};
use super::report::Status;
use super::threads::Threads;
use crate::host::routing::Routing;
use crate::host::{Changes, Host, Netlink, Watch};
use crate::io::Totals;
use crate::io::kernel::conntrack::Endings;
use crate::io::kernel::counters::{Counters, WRONG_SOURCE};
use crate::io::kernel::heartbeat::{self, Heartbeat};
use crate::io::kernel::queue::PacketQueue;
use crate::io::kernel::script::TABLE;
use crate::io::kernel::{quota, sockets};
use crate::router::{Bypass, Drops, Watchlist};
pub use clean::clean;
use counts::CounterReader;
use evict::Evictor;
use install::Installation;
use table::TableState;
pub(super) use warnings::{SAVED_RULESETS, firewall_warnings, warnings};

/// The engine's workers that it needs besides one for each queue: for conntrack, and for the counters.
pub(super) const HELPERS: usize = 2;
/// The names of the thread that writes the table, and of the one that watches flows.
const WRITER: &str = "nftables";
const WATCHER: &str = "watcher";

pub(super) struct KernelPlane {
    gateway: Gateway,
    shared: Arc<SharedState>,
    threads: Threads,
    watchlist: Arc<Watchlist>,
    table: Arc<Mutex<TableState>>,
    /// That of a configuration that has been prepared for, until it is adopted.
    next: Option<Arc<Layout>>,
    /// What the next layout is made from. The routes are as they were at the last look.
    standing: Standing,
    routing: Routing,
    /// Whether the routing rules are those for a flowtable.
    has_flowtable: bool,
    evictor: Evictor,
    heartbeat: Heartbeat,
    counters: CounterReader,
    /// The quota objects, as they were when the counters were last read.
    quotas: Counters,
    /// The workers take these at the start.
    queues: Vec<PacketQueue>,
    /// Whether the thread that reads DNS has been started.
    reads_lookups: bool,
    drops: Vec<Arc<Drops>>,
    journal: Option<Journal>,
    _claim: UnixDatagram,
}

impl KernelPlane {
    /// Gets ready, and touches nothing yet. `engine` speaks for the counters.
    pub fn open(
        controller: &Controller,
        watch: &Watch,
        engine: Worker,
        threads: Threads,
    ) -> Result<Self> {
        let (config, setup) = (controller.config(), controller.engine().setup());
        let claim = clean::claim()?;
        let routing = Routing::read(&watch.netlink)?;
        let layout = site::first_layout(config, &watch.host, &routing)?;
        let bind = |queue| take_queue(queue, PacketQueue::bind);
        let queues: Vec<PacketQueue> = queues(config).map(bind).collect::<Result<_>>()?;
        let gateway = Gateway::new(InForce { layout: layout.clone(), setup }, engine);
        let shared = gateway.shared.clone();
        Ok(Self {
            gateway,
            threads,
            watchlist: Arc::default(),
            table: Arc::new(Mutex::new(TableState::open(shared.clone())?)),
            next: None,
            journal: data_plane::journal(config),
            standing: Standing::default(),
            routing,
            has_flowtable: false,
            reads_lookups: false,
            evictor: Evictor::open(shared.clone())?,
            heartbeat: Heartbeat::open(layout.mask)?,
            counters: CounterReader::open(&layout)?,
            quotas: Counters::default(),
            drops: queues.iter().map(|_| Arc::default()).collect(),
            queues,
            shared,
            _claim: claim,
        })
    }

    /// The same configuration and marks, on the host as it is now.
    fn renewed(&self, old: &Layout, host: &Host) -> Arc<Layout> {
        let marks = old.exits.iter().map(|exit| (exit.link, exit.mark)).collect();
        site::layout(old.config.clone(), marks, self.standing.clone(), host, &self.routing)
    }

    /// Renews a layout, and puts it in force. The routes and rules match it when this returns, and the table soon after.
    fn reconcile(&mut self, watch: &Watch, InForce { layout, setup }: InForce) -> Result<()> {
        self.routing = Routing::read(&watch.netlink).context("cannot read the kernel's routes")?;
        let layout = self.renewed(&layout, &watch.host);
        let surroundings = self.table.lock().wanted.surroundings;
        self.has_flowtable = surroundings.has_flowtable;
        let wanted = Installation::wanted(&layout, &watch.host, &self.routing, surroundings);
        let stale =
            wanted.add(&watch.netlink, &self.routing).context("cannot add routes and rules")?;
        self.shared.put_in_force(InForce { layout: layout.clone(), setup });
        let end = |bits| self.evictor.end_marked(bits, None).map(drop);
        let ended = stale.orphans(&wanted).into_iter().try_for_each(end);
        let removed = ended.and_then(|()| stale.remove(&watch.netlink));
        removed.context("cannot remove routes and rules")?;
        self.table.lock().want(|wanted| wanted.follow(&layout));
        self.threads.wake(WRITER);
        Ok(())
    }

    /// Readies what it has installed to go on without it.
    fn leave(&mut self, Watch { netlink, host, .. }: &Watch) -> Result<()> {
        self.routing = Routing::read(netlink)?;
        self.standing = self.renewed(&self.shared.layout(), host).standing_at_rest();
        let layout = self.renewed(&self.shared.layout(), host);
        table::leave(&self.table, &layout, &mut self.counters.missed)?;
        let at_rest = self.table.lock().wanted.surroundings;
        let wanted = Installation::wanted(&layout, host, &self.routing, at_rest);
        wanted.add(netlink, &self.routing)?.remove(netlink)?;
        if let Some(domain) = layout.limited_domains().next() {
            tracing::info!(
                "until sapor runs again, or `sapor clean`, the LAN cannot look up the domains that rules keep off a link, such as {domain}"
            );
        }
        Ok(())
    }

    /// Closes to the LAN the links whose hard quotas a flowtable would take it past, as soon as scans have ended.
    fn close_uncounted(&self) -> Result<()> {
        let layout = self.shared.layout();
        for exit in layout.exits.iter().filter(|exit| exit.is_quota_hard && self.has_flowtable) {
            heartbeat::forget(&self.table.lock().nftables)?;
            self.evictor.end_forwarded(&layout, exit.mark)?;
            let link = &layout.config.link(exit.link).name;
            tracing::warn!(
                "{link} is closed to the LAN until sapor runs again, as the kernel cannot hold a flowtable to its quota"
            );
        }
        Ok(())
    }

    fn count(&mut self, is_last: bool) -> Result<()> {
        let table = self.table.lock();
        if table.wanted.exits.iter().any(|exit| exit.is_capped) {
            self.quotas = table.nftables.quotas(TABLE).context("cannot read the quotas")?;
        }
        drop(table);
        let reading = self.counters.read(&self.shared.layout(), self.has_flowtable);
        let reading = Reading { is_last, ..reading.context("cannot read the counters")? };
        self.gateway.count(self.threads.clock.now(), &reading);
        Ok(())
    }

    /// Keeps each quota object at the bytes that are left to its link.
    fn correct_quotas(&mut self) {
        let quotas = std::mem::take(&mut self.quotas);
        for exit in &self.shared.layout().exits {
            let Some(&read) = quotas.get(&quota::name(exit)) else { continue };
            let left = self.shared.bytes_left(exit.link);
            // Someone may have just removed the table, which is then put back.
            quota::correct(&self.table.lock().nftables, exit, read, left)
                .unwrap_or_else(|error| tracing::debug!(%error, "cannot correct a quota"));
        }
    }

    /// Starts the thread that reads DNS, when a layout first needs it.
    fn read_lookups_for(&mut self, layout: &Layout) -> Result<()> {
        if layout.has_domains && !self.reads_lookups {
            let queue = take_queue(queues(&layout.config).end, PacketQueue::bind_for_reading)?;
            let (shared, table) = (self.shared.clone(), self.table.clone());
            self.threads
                .spawn("dns", move |own| lookups::keep_reading(queue, &shared, &table, own))?;
            self.reads_lookups = true;
        }
        Ok(())
    }

    fn ask_writer(&self, next: Option<Arc<Layout>>) -> Pending {
        let (reply, pending) = oneshot::channel();
        self.table.lock().requests.push((next, reply));
        self.threads.wake(WRITER);
        pending
    }
}

fn take_queue(queue: u16, bind: fn(u16) -> std::io::Result<PacketQueue>) -> Result<PacketQueue> {
    let hint = "if another program has it, set `queue` in [kernel] to a free number";
    bind(queue)
        .map_err(|error| anyhow!("cannot take the netfilter queue {queue}: {error}\n hint: {hint}"))
}

fn queues(config: &Config) -> Range<u16> {
    config.kernel().queue..config.kernel().queue + config.forwarder().workers as u16
}

impl DataPlane for KernelPlane {
    fn start(&mut self, watch: &mut Watch, mut engine: Vec<Worker>) -> Result<()> {
        self.reconcile(watch, self.shared.in_force())?;
        self.table.lock().restore_learned(self.threads.clock.now())?;
        table::take_over(&self.table, &mut self.counters.missed)?;
        self.read_lookups_for(&self.shared.layout())?;
        self.count(false)?;
        super::limits::remove_stale_tables();
        self.journal.iter().for_each(|journal| keep_accounts(&mut engine[0], journal));
        let mut scanner = Scanner::new(self.shared.clone(), engine.remove(0));
        let evictor = Evictor::open(self.shared.clone())?;
        let threads = &mut self.threads;
        workers::scan(&mut scanner, &evictor, threads.clock).context("cannot read conntrack")?;
        // Only now, so that what ends has been scanned, or has begun since.
        let endings = self.journal.is_some().then(Endings::open).transpose();
        let (endings, shared) = (endings.context("cannot follow conntrack")?, self.shared.clone());
        threads.spawn("conntrack", move |own| {
            workers::keep_scanning((scanner, &shared), &evictor, endings, own)
        })?;
        for (number, own) in self.queues.drain(..).zip(engine).enumerate() {
            let (shared, drops) = (self.shared.clone(), self.drops[number].clone());
            self.threads.spawn(&format!("worker-{number}"), move |thread| {
                workers::answer(own, &shared, &drops, thread)
            })?;
        }
        self.table.lock().divert(queues(&self.shared.layout().config))?;
        self.heartbeat.beat();
        self.heartbeat.beat_for_reader();
        let table = self.table.clone();
        self.threads.spawn(WRITER, move |own| table::keep_writing(&table, own))?;
        let (watchlist, shared) = (self.watchlist.clone(), self.shared.clone());
        self.threads.spawn(WATCHER, move |own| recall::keep_watching(&watchlist, &shared, own))?;
        tracing::info!(workers = self.drops.len(), "back end kernel");
        Ok(())
    }

    fn stop(&mut self, watch: &Watch) {
        self.heartbeat.grant(self.gateway.restart());
        // If the rules stay, the kernel passes them by once it misses the heartbeats.
        let _ = self.table.lock().divert(0..0);
        self.threads.stop();
        let closing = self.close_uncounted();
        // What was counted since the last tick is lost with an error, and no more.
        let _ = self.count(true);
        if let Err(error) = self.leave(watch).and(closing) {
            tracing::warn!("{error:#}; the table and the rules may stay as they were");
        }
        let _ = self.count(true);
    }

    fn uplinks(&self, _: &Config, _: &Host) -> Vec<Uplink> {
        // A link is not up before its table has routes.
        self.next.clone().unwrap_or_else(|| self.shared.layout()).uplinks()
    }

    fn follow(&mut self, watch: &mut Watch, changes: &Changes) -> Result<()> {
        // Every route is counted, though few call for a look.
        let routes =
            changes.routes.iter().filter(|(route, has_come)| self.routing.count(route, *has_come));
        if routes.count() > 0 || changes.host || changes.rules {
            self.reconcile(watch, self.shared.in_force())?;
        }
        Ok(())
    }

    fn handle_requests(&mut self, _: &mut Watch) -> Result<()> {
        self.threads.ensure_all_running()
    }

    fn before_tick(&mut self, watch: &mut Watch, recaller: &mut Recaller) -> Result<()> {
        if self.table.lock().wanted.surroundings.has_flowtable != self.has_flowtable {
            self.reconcile(watch, self.shared.in_force())?;
        }
        self.count(false)?;
        self.threads.wake(WRITER);
        self.watchlist.tell(recaller);
        Ok(())
    }

    fn is_idle(&self, now: Duration) -> bool {
        self.gateway.is_idle(now)
    }

    fn count_lag(&self) -> Duration {
        let has_flowtable = self.table.lock().wanted.surroundings.has_flowtable;
        if has_flowtable { flowtable_lag(&self.shared.layout().config) } else { Duration::ZERO }
    }

    fn take_events(&mut self) -> Vec<Event> {
        self.gateway.take_events()
    }

    fn odometer(&self, link: LinkId) -> Option<Odometer> {
        self.counters.odometer(self.shared.layout().exit_of(link)?.mark)
    }

    fn take_spent(&mut self) -> Vec<Spent> {
        self.journal.iter().flat_map(Journal::take).collect()
    }

    fn follow_links(&mut self, controller: &Controller, watch: &mut Watch) -> Result<()> {
        // A start and a reload have yet to make the kernel match.
        let is_installed = self.queues.is_empty() && self.next.is_none();
        let may_grant = is_installed && self.table.lock().is_current;
        let wanted = self.gateway.follow(self.threads.clock.now(), controller, may_grant);
        let Some(wanted) = wanted else { return Ok(()) };
        self.heartbeat.grant(wanted.grants);
        self.standing = wanted.standing;
        if is_installed && wanted.are_quotas_due {
            self.correct_quotas();
        }
        if is_installed && self.standing != self.shared.layout().standing {
            self.reconcile(watch, self.shared.in_force())?;
        }
        Ok(())
    }

    fn recall(&mut self, recaller: &mut Recaller) {
        if self.watchlist.follow(recaller) {
            self.threads.wake(WATCHER);
        }
        for order in recaller.take_orders() {
            recall::carry_out(order, &self.evictor, &self.shared.layout());
        }
    }

    fn reset_broken(&mut self, link: LinkId, addresses: &[IpAddr]) -> Result<()> {
        self.evictor.reset_broken(link, addresses).context("cannot reset a link's connections")
    }

    /// The engine already sends new connections elsewhere, so those that are removed here stay away.
    fn end_connections(&mut self, link: LinkId, family: Family) -> Result<()> {
        let layout = self.shared.layout();
        let Some(exit) = layout.exit_of(link).filter(|_| layout.ignored != Some(family)) else {
            return Ok(());
        };
        self.shared.wait_for_verdicts();
        // The host's own that are still connecting have this link's address, and would go on trying it.
        sockets::abort_from(&exit.addresses_of(family).collect::<Vec<_>>(), sockets::CONNECTING)
            .unwrap_or_else(|error| tracing::debug!(%error, "cannot abort a connection"));
        let reset = self.evictor.end_marked(layout.bits(exit.mark), Some(family));
        self.gateway.count_ended(link, reset.context("cannot remove a link's connections")?);
        Ok(())
    }

    fn bypass(&self, flow: &Flow, entry: Option<u32>, is_ruled: bool) -> Option<Bypass> {
        let InForce { layout, setup } = self.shared.in_force();
        let has_route = is_ruled || setup.classifier().classify(flow, Origin::Own).is_some();
        let (usual, is_chosen) = match layout.place(flow.destination().ip()) {
            Place::Routed { usual, is_chosen } if has_route => (usual, is_chosen),
            Place::Routed { usual, .. } | Place::Unrouted { usual } => {
                return usual.map(|link| Bypass::HostRoute(Some(link)));
            }
            _ => return Some(Bypass::Local),
        };
        let is_offered = is_ruled || (!is_chosen && layout.entry(entry).1);
        let is_displaced = |link| self.gateway.would_displace(flow, link, is_chosen);
        (!is_offered && !usual.is_some_and(is_displaced)).then_some(Bypass::HostRoute(usual))
    }

    fn domains(&self) -> Option<&Mutex<Domains>> {
        Some(&self.shared.domains)
    }

    fn check(&self, next: &Config, host: &Host) -> Result<()> {
        let problems = conflicts::problems(next, host, &self.routing);
        ensure!(problems.is_empty(), next.error(problems));
        site::first_layout(next, host, &self.routing).map(drop)
    }

    fn rehearse(&self, next: &Config, host: &Host) -> Result<Option<Pending>> {
        let routing = Routing::read(&Netlink::open()?)?;
        Ok(Some(self.ask_writer(Some(site::first_layout(next, host, &routing)?))))
    }

    fn catch_up(&mut self) -> Pending {
        self.ask_writer(None)
    }

    fn prepare(&mut self, next: &Config, host: &Host) -> Result<()> {
        // The routes that tell a link's mark may be this process's own of a moment ago.
        self.routing = Routing::read(&Netlink::open()?)?;
        let next = site::first_layout(next, host, &self.routing)?;
        self.read_lookups_for(&next)?;
        self.count(false)?;
        self.next = Some(next);
        Ok(())
    }

    fn adopt(&mut self, _: Arc<Config>, setup: SharedSetup, watch: &mut Watch) -> Result<()> {
        let layout = self.next.take().context("no configuration was prepared for")?;
        self.reconcile(watch, InForce { layout, setup })?;
        self.heartbeat.grant(self.gateway.restart());
        Ok(())
    }

    fn figures(&self) -> Status {
        let totals = Totals { sent: self.counters.sent, ..Totals::default() };
        let mut status = data_plane::figures(Io::Kernel, &self.drops, totals);
        status.drops.insert(WRONG_SOURCE.to_owned(), self.counters.refused);
        status
    }
}
