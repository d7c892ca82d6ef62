//! The plane of the `kernel` back end: the engine gives each new connection its link, and Linux carries
//! it, through its own NAT and firewall. What this installs stays when the process ends, so that
//! connections go on, and the next process takes it over.

mod answer;
mod bypassed;
mod clean;
pub(super) mod conflicts;
mod evict;
mod follow;
mod install;
mod layout;
mod lend;
mod limits;
mod map;
mod meter;
mod quotas;
mod rules;
mod ruleset;
mod shared;
mod table;
mod warnings;

use std::net::IpAddr;
use std::ops::Range;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::{Mutex, RwLock};
use sapor_core::config::{Config, LinkId};
use sapor_core::controller::{Controller, Event, Odometer, SavedLink, Uplink};
use sapor_core::engine::{
    LinkState, Origin, SharedSetup, Worker, count_lost, link_in_place_of, needs_placing,
};
use sapor_core::wire::{Family, Flow};
use tokio::sync::Notify;

use super::clock::Clock;
use super::data_plane::{Bypass, DataPlane, Work};
use super::threads::Threads;
use crate::host::routing::Routing;
use crate::host::{Changes, Host, Netlink, Watch};
use crate::io::Totals;
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::queue::Queue;
use crate::io::kernel::ruleset::WRONG_SOURCE;
use crate::io::kernel::sockets;
use crate::router::Drops;
use answer::QueueWorker;
pub use clean::clean;
use evict::Evictor;
use follow::ConntrackReader;
use install::Installation;
use layout::{Layout, Marks, Standing};
use lend::Lender;
use map::{Map, Place};
use meter::Meter;
use quotas::Quotas;
use shared::Shared;
use table::Table;
pub(super) use warnings::warnings;

/// The engine's workers that it needs besides one for each queue: for conntrack, and for the counters.
pub(super) const HELPERS: usize = 2;
const IDLE_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Gateway {
    threads: Threads,
    shared: Arc<Shared>,
    setup: Setup,
    /// The marks of a configuration that has been prepared for, until it is adopted.
    next_marks: Option<Marks>,
    /// The host and its routes at the last look, and the links as they were then routed.
    host: Host,
    routing: Routing,
    uplinks: Vec<Uplink>,
    table: Table,
    evictor: Evictor,
    meter: Meter,
    lender: Lender,
    /// As they were read for the tick that is due at this time, until the controller has counted up to then.
    quotas: Option<(Quotas, Option<Duration>)>,
    next_tick: Duration,
    /// When a paced link was last given more bytes: its share for outages, or another month's.
    lifted_at: Duration,
    events: Vec<Event>,
    /// What the threads will start with.
    waiting: (Vec<Queue>, Vec<Worker>),
    drops: Vec<Arc<Drops>>,
    _claim: UnixDatagram,
}

/// What a [`Layout`] borrows.
struct Setup {
    config: Arc<Config>,
    marks: Marks,
    standing: Standing,
}

impl Setup {
    fn layout(&self) -> Layout<'_> {
        Layout { config: &self.config, marks: &self.marks, standing: &self.standing }
    }
}

impl Gateway {
    /// Gets ready, and touches nothing yet. `engine` has a worker for each queue, and [`HELPERS`] more.
    pub fn open(
        config: Arc<Config>,
        watch: &Watch,
        rules: SharedSetup,
        mut engine: Vec<Worker>,
        clock: Clock,
        wakeup: Arc<Notify>,
    ) -> Result<Self> {
        let claim = clean::claim()?;
        let routing = Routing::read(&watch.netlink)?;
        let marks = Marks::allot(&config, &routing)?;
        let bind = |queue: u16| {
            let hint = "if another program has it, set `queue` in [kernel] to a free number";
            Queue::bind(queue).map_err(|error| {
                anyhow!("cannot take the netfilter queue {queue}: {error}\n hint: {hint}")
            })
        };
        let queues: Vec<Queue> = queues(&config).map(bind).collect::<Result<_>>()?;
        let setup = Setup { config, marks, standing: Standing::default() };
        let layout = setup.layout();
        let meter = Meter::new(engine.remove(0), layout, &watch.host)?;
        let map = Map::new(layout, rules, &watch.host, &routing);
        let uplinks = layout.uplinks(&watch.host, &routing);
        let shared = Shared {
            map: RwLock::new(Arc::new(map)),
            busy_until: Mutex::default(),
            tally: Mutex::default(),
            unseen: std::array::from_fn(|_| 0.into()),
            exchanges: Mutex::default(),
            given_up: Default::default(),
            closed: Default::default(),
            awaited: Mutex::default(),
            moving: Arc::default(),
            read_since: Mutex::default(),
            heartbeat: Heartbeat::open(layout::mask(&setup.config))?,
            clock,
        };
        Ok(Self {
            threads: Threads::new(wakeup),
            evictor: Evictor::open(&shared)?,
            shared: Arc::new(shared),
            setup,
            next_marks: None,
            host: watch.host.clone(),
            events: Vec::new(),
            routing,
            uplinks,
            table: Table::open()?,
            meter,
            quotas: None,
            next_tick: Duration::ZERO,
            lifted_at: Duration::ZERO,
            lender: Lender::default(),
            drops: queues.iter().map(|_| Arc::default()).collect(),
            waiting: (queues, engine),
            _claim: claim,
        })
    }

    /// Counts what the links have carried since an earlier process last saved its state.
    pub fn count_since(&mut self, saved: &[SavedLink]) {
        for SavedLink { name, odometer, .. } in saved {
            if let Some(link) = self.setup.config.link_named(name)
                && let Some((then, now)) = odometer.as_ref().zip(self.odometer(link))
                && then.name == now.name
            {
                self.events
                    .push(Event::Uncounted { link, bytes: now.bytes.saturating_sub(then.bytes) });
            }
        }
    }

    /// Brings the routes, the rules, the table and the threads' map into line with the host. With `rules`, the
    /// configuration is a new one.
    fn reconcile(&mut self, watch: &Watch, rules: Option<SharedSetup>) -> Result<()> {
        self.routing = Routing::read(&watch.netlink).context("cannot read the kernel's routes")?;
        let layout = self.setup.layout();
        let host = &watch.host;
        let rules = rules.unwrap_or_else(|| self.shared.map.read().rules.clone());
        let wanted = Installation::wanted(layout, host, &self.routing, self.table.company());
        let ruleset = layout.ruleset(host, &self.routing, self.table.company());
        let map = Map::new(layout, rules, host, &self.routing);
        self.uplinks = layout.uplinks(host, &self.routing);
        self.host = host.clone();
        let mut gate = self.shared.map.write();
        let stale =
            wanted.add(&watch.netlink, &self.routing).context("cannot add routes and rules")?;
        let has_same_links =
            gate.exits.iter().map(|own| own.mark).eq(map.exits.iter().map(|own| own.mark));
        *gate = Arc::new(map);
        let remove = || {
            stale
                .orphans(&wanted)
                .into_iter()
                .try_for_each(|bits| self.evictor.marked(&gate, bits, None).map(drop))?;
            stale.remove(&watch.netlink)
        };
        remove().context("cannot remove routes and rules")?;
        // First packets wait for `nft` only if they could be given a link that the table has yet to know.
        let _gate = (!has_same_links).then_some(gate);
        self.table.update(ruleset, self.shared.clock.now())
    }

    /// Readies what it has installed to go on without it. What it knows of links that have failed will soon be untrue.
    fn leave(&mut self) -> Result<()> {
        let netlink = Netlink::open()?;
        let routing = Routing::read(&netlink)?;
        for family in Family::BOTH {
            let layout = self.setup.layout();
            let is_usable =
                |link: LinkId| layout.is_open(link) && layout.lasting_state(link) == LinkState::Up;
            if layout.usual(&self.host, &routing, family).is_none_or(is_usable) {
                self.setup.standing.instead.retain(|(to, _)| Family::of(to.addr()) != family);
            }
        }
        let layout = self.setup.layout();
        self.table.leave(layout.ruleset(&self.host, &routing, table::AT_REST))?;
        Ok(Installation::wanted(layout, &self.host, &routing, self.table.company())
            .add(&netlink, &routing)?
            .remove(&netlink)?)
    }

    fn read_meter(&mut self) -> Result<bool> {
        let layout = self.setup.layout();
        let quotas = Quotas::read(layout, &self.table).context("cannot read the quotas")?;
        self.quotas = Some((quotas, Some(self.next_tick)));
        self.meter
            .read(layout, &self.host, &self.shared, &mut self.table)
            .context("cannot read the counters")
    }

    /// What the kernel should be told of the links.
    fn standing(&self, controller: &Controller) -> Standing {
        let config = controller.config();
        let map = self.shared.map.read();
        let instead = map.outermost.iter().filter_map(|&to| {
            let family = Family::of(to.addr());
            let link =
                link_in_place_of(&self.meter.engine, to.addr(), map.usual[family as usize]?)?;
            let exit = map.exit(|exit| exit.link == link)?;
            exit.addresses.iter().any(|&own| Family::of(own) == family).then_some((to, link))
        });
        let states =
            config.numbered_links().map(|(link, _)| limits::lasting_state(controller, link));
        Standing { states: states.collect(), instead: instead.collect() }
    }
}

fn queues(config: &Config) -> Range<u16> {
    config.kernel().queue..config.kernel().queue + config.forwarder().workers as u16
}

impl DataPlane for Gateway {
    fn start(&mut self, watch: &mut Watch) -> Result<()> {
        let rules = self.shared.map.read().rules.clone();
        self.reconcile(watch, Some(rules))?;
        self.read_meter()?;
        super::limits::remove_stale_tables();
        let (waiting, mut engine) = std::mem::take(&mut self.waiting);
        let reader = ConntrackReader::adopt(engine.remove(0), &self.shared)
            .context("cannot read conntrack")?;
        let shared = self.shared.clone();
        self.threads.spawn("conntrack".to_owned(), move |thread| reader.run(&shared, thread))?;
        let parts = waiting.into_iter().zip(engine).zip(&self.drops);
        for (number, ((mut queue, engine), drops)) in parts.enumerate() {
            let worker = QueueWorker { engine, drops: drops.clone(), verdicts: Vec::new() };
            let shared = self.shared.clone();
            self.threads.spawn(format!("worker-{number}"), move |thread| {
                worker.run(&mut queue, &shared, thread)
            })?;
        }
        self.table.divert(queues(&self.setup.config))?;
        self.shared.heartbeat.beat();
        self.lender.is_open = true;
        tracing::info!(workers = self.drops.len(), "back end kernel");
        Ok(())
    }

    fn stop(&mut self) {
        self.lender.is_open = false;
        self.lender.recall(&self.meter, &self.shared);
        // If the rule stays, the kernel passes it by once the queues have closed.
        let _ = self.table.divert(0..0);
        self.threads.stop();
        // What was counted since the last tick is lost with an error, and no more.
        let _ = self.read_meter();
        if let Err(error) = self.leave() {
            tracing::warn!("{error:#}; the table and the rules stay as they were");
        }
        let _ = self.read_meter();
    }

    fn uplinks(&self, config: &Config, host: &Host) -> Vec<Uplink> {
        // A link is not up before its table has routes.
        let Some(marks) = &self.next_marks else { return self.uplinks.clone() };
        Layout { config, marks, ..self.setup.layout() }.uplinks(host, &self.routing)
    }

    fn follow(&mut self, watch: &mut Watch, changes: &Changes) -> Result<()> {
        // Every route is counted, though few call for a look.
        let routes =
            changes.routes.iter().filter(|(route, has_come)| self.routing.count(route, *has_come));
        if routes.count() > 0 || changes.host || changes.rules {
            self.reconcile(watch, None)
        } else {
            Ok(())
        }
    }

    fn handle_requests(&mut self, _: &mut Watch) -> Result<()> {
        self.threads.ensure_all_running()
    }

    fn read_counters(&mut self, watch: &mut Watch) -> Result<()> {
        let now = self.shared.clock.now();
        let company = self.table.company();
        if self.table.mend(now)? {
            self.shared.heartbeat.beat();
        }
        if self.table.company().has_flowtable != company.has_flowtable {
            self.reconcile(watch, None)?;
        }
        if self.read_meter()? {
            *self.shared.busy_until.lock() = now + self.setup.config.budget().interval;
        }
        Ok(())
    }

    fn is_idle(&self, now: Duration) -> bool {
        now > *self.shared.busy_until.lock() + IDLE_AFTER
    }

    fn take_events(&mut self) -> Vec<Event> {
        self.events.drain(..).chain(self.shared.exchanges.lock().drain(..)).collect()
    }

    fn odometer(&self, link: LinkId) -> Option<Odometer> {
        self.meter.odometer(*self.setup.marks.0.get(link.index())?)
    }

    fn follow_links(&mut self, controller: &Controller, watch: &mut Watch) -> Result<()> {
        let links = controller.config().numbered_links().map(|(link, _)| link);
        for family in Family::BOTH {
            let set = |is_in: &dyn Fn(&LinkId) -> bool| -> u64 {
                links.clone().filter(is_in).map(|link| 1 << link.index()).sum()
            };
            let given_up = set(&|&link| controller.link(link).is_given_up(family));
            self.shared.given_up[family as usize].store(given_up, Relaxed);
            let closed = set(&|&link| !controller.is_open(link, family));
            self.shared.closed[family as usize].store(closed, Relaxed);
        }
        self.lender.review(&self.meter, &self.shared);
        let marks = self.next_marks.as_ref().unwrap_or(&self.setup.marks);
        for ((id, link), &mark) in controller.config().numbered_links().zip(&marks.0) {
            let left = controller.bytes_left(id);
            let before = self.table.left.insert(mark, left).flatten();
            if link.pace && before.is_some_and(|before| left.is_none_or(|left| left > before)) {
                self.lifted_at = self.shared.clock.now();
                *self.shared.busy_until.lock() = self.lifted_at + IDLE_AFTER;
            }
        }
        let standing = self.standing(controller);
        let has_changed =
            std::mem::replace(&mut self.setup.standing, standing) != self.setup.standing;
        self.next_tick = controller.next_tick();
        // A start and a reload have yet to make the kernel match.
        if !self.lender.is_open || self.next_marks.is_some() {
            return Ok(());
        }
        // The share for outages is not for the connections that the next reading of conntrack will end.
        let is_ready = self.lifted_at <= *self.shared.read_since.lock();
        if let Some((quotas, _)) =
            self.quotas.take_if(|(_, due)| is_ready && *due != Some(self.next_tick))
        {
            let outcome = quotas.correct(self.setup.layout(), &self.host, controller, &self.table);
            // Someone may have just removed the table, which is then put back.
            outcome.unwrap_or_else(|error| tracing::debug!(%error, "cannot correct a quota"));
        }
        if has_changed { self.reconcile(watch, None) } else { Ok(()) }
    }

    fn reset_broken(&mut self, link: LinkId, addresses: &[IpAddr]) -> Result<()> {
        self.evictor
            .broken(&self.shared, link, addresses)
            .context("cannot reset a link's connections")
    }

    /// The engine already sends new connections elsewhere, so those that are removed here stay away.
    fn end_connections(&mut self, link: LinkId, family: Family) -> Result<()> {
        let layout = self.setup.layout();
        let Some((.., mark)) = layout.links().find(|&(id, ..)| id == link) else { return Ok(()) };
        if layout.ignored() == Some(family) {
            return Ok(());
        }
        let map = self.shared.map.write().clone();
        // The host's own that are still connecting have this link's address, and would go on trying it.
        let addresses =
            map.exit(|exit| exit.link == link).into_iter().flat_map(|exit| &exit.addresses);
        let addresses: Vec<IpAddr> =
            addresses.copied().filter(|&own| Family::of(own) == family).collect();
        sockets::abort_from(&addresses, sockets::CONNECTING)
            .unwrap_or_else(|error| tracing::debug!(%error, "cannot abort a connection"));
        let reset = self.evictor.marked(&map, layout.bits(mark), Some(family));
        for _ in 0..reset.context("cannot remove a link's connections")? {
            count_lost(&mut self.meter.engine, link);
        }
        Ok(())
    }

    fn bypass(&self, flow: &Flow, entry: Option<u32>, is_ruled: bool) -> Option<Bypass> {
        let map = self.shared.map.read();
        let (usual, is_chosen) = match map.place(flow.destination().ip()) {
            Place::Routed { usual, is_chosen } => (usual, is_chosen),
            Place::Near | Place::Unrouted { .. }
                if map.rules.classifier().classify(flow, Origin::Own).is_none() && !is_ruled =>
            {
                return None;
            }
            _ => return Some(Bypass::Local),
        };
        let is_offered =
            is_ruled || (!is_chosen && entry.is_some_and(|own| map.listed.contains(&own)));
        let is_displaced =
            |link| needs_placing(&self.meter.engine, flow, Origin::Own, link, is_chosen);
        (!is_offered && !usual.is_some_and(is_displaced)).then_some(Bypass::HostRoute(usual))
    }

    fn check(&self, next: &Config, host: &Host) -> Result<()> {
        let problems = conflicts::problems(next, host, &self.routing);
        ensure!(problems.is_empty(), next.error(problems));
        Marks::allot(next, &self.routing).map(drop)
    }

    fn prepare(&mut self, next: &Config, host: &Host) -> Result<()> {
        // The routes that tell a link's mark may be this process's own of a moment ago.
        self.routing = Routing::read(&Netlink::open()?)?;
        let marks = Marks::allot(next, &self.routing)?;
        let layout = Layout { config: next, marks: &marks, ..self.setup.layout() };
        self.table.dry_run(&layout.ruleset(host, &self.routing, self.table.company()))?;
        self.read_meter()?;
        // The controller counts up to here as it takes the configuration.
        self.quotas.iter_mut().for_each(|(_, due)| *due = None);
        self.next_marks = Some(marks);
        Ok(())
    }

    fn adopt(&mut self, next: Arc<Config>, rules: SharedSetup, watch: &mut Watch) -> Result<()> {
        self.lender.recall(&self.meter, &self.shared);
        rules.install(&mut self.meter.engine);
        self.setup.config = next;
        self.setup.marks = self.next_marks.take().unwrap_or_default();
        self.reconcile(watch, Some(rules))
    }

    fn work(&self) -> Work {
        let mut work =
            Work::new("kernel", &self.drops, Totals { sent: self.meter.sent, ..Totals::default() });
        work.drops.insert(WRONG_SOURCE.to_owned(), self.meter.refused);
        work
    }
}
