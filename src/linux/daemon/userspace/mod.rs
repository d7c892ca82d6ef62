//! The plane of the `packet` and `xdp` back ends: worker threads route every packet, except those of the
//! flows that are offloaded.

mod back_end;
mod egress;
mod hops;
mod light;
mod offload;
mod ports;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use itertools::{Itertools, izip};
use sapor_core::accounts::{Journal, Spent};
use sapor_core::config::{Config, Io, Link, LinkId, Span};
use sapor_core::controller::{Controller, Event, Uplink};
use sapor_core::engine::{Flow, LinkState, SharedSetup, Worker, keep_accounts, limit_pins};
use sapor_core::recall::{Order, Recaller};
use sapor_core::wire::Family;

use super::choice;
use super::clock::Clock;
use super::data_plane::{self, DataPlane, Pending};
use super::limits::{self, Limits};
use super::preflight::{self, Plan, host_routes};
use super::report::Status;
use super::threads::Threads;
use crate::host::{Changes, Host, Interface, Watch, system, xtables};
use crate::io::meters::{METERS, Meters};
use crate::io::offload::OffloadTable;
use crate::io::resets::Resets;
use crate::io::{BackEnd, Counters, Port, Sockets};
use crate::router::{Bypass, Drops, HostRoutes, Requests, Router, Shared, Topology, View};
use back_end::{Hooks, NO_OFFLOAD};
use hops::UnresolvedHops;
use offload::Offloader;
use ports::{Claim, Ports};
use worker::Workers;

/// How often it looks for the changes that the kernel need not announce: of an interface's queues, and of legacy iptables.
const POLL_EVERY: Duration = Duration::from_millis(250);
/// Silent flows may take this part of the machine's memory, if no `pin` asks for them.
const PINS_PART: u64 = 32;

pub(super) struct Userspace {
    // First, so that the threads stop before what they use is taken from the kernel.
    workers: Workers,
    /// The workers take these at the start.
    back_ends: Vec<Box<dyn BackEnd>>,
    config: Arc<Config>,
    clock: Clock,
    ports: Ports,
    routes: HostRoutes,
    /// The ports that have been opened, until the workers are given them.
    opened: Vec<(Port, Vec<Sockets>)>,
    offloader: Option<Offloader>,
    /// Whether offloaded flows have yet to be held to the rules of a reload.
    has_new_rules: bool,
    limits: Limits,
    resets: Resets,
    unresolved: UnresolvedHops,
    poll_at: Duration,
    /// What is wrong with the interfaces, as far as it has been logged.
    problems: Vec<String>,
    counters: Arc<Counters>,
    drops: Vec<Arc<Drops>>,
    journal: Option<Journal>,
}

impl Userspace {
    /// With offload, it takes the last of the engine's workers, to speak for the kernel.
    pub fn open(
        controller: &mut Controller,
        plan: &Plan,
        watch: &Watch,
        engine: &mut Vec<Worker>,
        threads: Threads,
    ) -> Result<Self> {
        let config = controller.config().clone();
        let ports = plan.ports.iter().zip(config.interfaces());
        let claims = ports.map(|(port, (_, at))| Claim::take(&config, port, at)).try_collect()?;
        let counters = Arc::default();
        // Each of the engine's flows may have a reply that is heavy too.
        let table = plan.choice.offload.then(|| OffloadTable::new(2 * config.flows().max as usize));
        let table = table.transpose().context(NO_OFFLOAD)?;
        let (hooks, back_ends) = Hooks::install(plan, &watch.host.kept, table.as_ref(), &counters)?;
        let meters = table.as_ref().map_or_else(|| Meters::new(METERS), OffloadTable::meters)?;
        let shared = Shared {
            quirks: hooks.quirks(),
            requests: Requests::new(threads.supervisor.clone()),
            meters: Arc::new(meters),
            watchlist: Arc::default(),
        };
        let ports = Ports::new(&config, claims, hooks, plan.choice.workers);
        let routes = HostRoutes::default();
        let topology = Arc::new(Topology::new(&config, &watch.host, &routes, &ports.staying(&[])));
        let view = View::new(topology, &watch.neighbours);
        let workers = Workers::new(threads, shared, view, controller.engine().setup());
        let journal = data_plane::journal(&config);
        if let Some(journal) = &journal {
            engine.iter_mut().for_each(|worker| keep_accounts(worker, journal));
        }
        let offloader =
            table.and_then(|table| Some(Offloader::new(table, engine.pop()?, &config, &workers)));
        if let Some(offloader) = &offloader {
            tracing::info!("the kernel will carry known flows");
            controller.set_carrier(offloader.light.carrier(), journal.as_ref());
        }
        Ok(Self {
            clock: workers.threads.clock,
            limits: Limits::new(workers.shared.meters.clone(), workers.threads.supervisor.clone()),
            drops: back_ends.iter().map(|_| Arc::default()).collect(),
            workers,
            back_ends,
            config,
            ports,
            routes,
            opened: Vec::new(),
            offloader,
            has_new_rules: false,
            journal,
            resets: Resets::open(0).context("cannot open the sockets for resets")?,
            unresolved: UnresolvedHops::default(),
            poll_at: Duration::ZERO,
            problems: Vec::new(),
            counters,
        })
    }

    fn describe_ports(&mut self, host: &Host, have_changed: bool) -> Result<()> {
        self.offloader.as_mut().map_or(Ok(()), |own| own.describe_ports(host, have_changed))
    }

    /// Fails if `auto` would now bypass a firewall. The next start chooses afresh.
    fn ensure_no_firewall(&self) -> Result<()> {
        let Some(problem) = choice::firewall(&self.config) else { return Ok(()) };
        Err(self.config.error(vec![problem])).context("stopping, so as not to bypass a firewall")
    }

    fn topology(&self, host: &Host, closing: &[Port]) -> Arc<Topology> {
        Arc::new(Topology::new(&self.config, host, &self.routes, &self.ports.staying(closing)))
    }

    /// Keeps the host's routes off the links that may take no connection.
    fn close_links(&mut self, controller: &Controller, watch: &Watch) {
        let links = controller.config().numbered_links();
        let each = links.flat_map(|(link, _)| Family::BOTH.map(|family| (link, family)));
        let is_closed = |&(link, family): &(LinkId, Family)| {
            !controller.is_open(link, family) || controller.link(link).state >= LinkState::Failing
        };
        let closed: Vec<_> = each.filter(is_closed).collect();
        if std::mem::replace(&mut self.routes.closed, closed) != self.routes.closed
            && self.workers.view().topology.destinations.may_use_links()
        {
            self.publish(self.topology(&watch.host, &[]), watch);
        }
    }

    /// Gives the workers a new view, and takes back from the kernel the flows that it sends elsewhere.
    fn publish(&mut self, topology: Arc<Topology>, watch: &Watch) {
        self.workers.publish(View::new(topology, &watch.neighbours));
        self.offloader.iter_mut().for_each(|own| own.follow(self.workers.view()));
    }

    /// Brings the kernel's hooks and the workers into line with the host and the configuration. In one step,
    /// each worker takes the new view, the new `rules` and the opened ports, and gives up those `closing`.
    fn reconfigure(
        &mut self,
        watch: &mut Watch,
        closing: &[Port],
        rules: Option<SharedSetup>,
    ) -> Result<()> {
        self.routes.fib = host_routes::read(&self.config, &watch.host, &watch.netlink)?;
        let topology = self.topology(&watch.host, closing);
        let view = View::new(topology.clone(), &watch.neighbours);
        let opened = std::mem::take(&mut self.opened);
        let closed = self.workers.reconfigure(view, rules, opened, closing)?;
        self.ports.update(&watch.host, &topology)?;
        self.offloader.iter_mut().for_each(|own| own.follow(self.workers.view()));
        self.describe_ports(&watch.host, true)?;
        if !closing.is_empty() {
            closing.iter().for_each(|&port| self.ports.close(port));
            self.ports.update(&watch.host, &topology)?;
        }
        drop(closed);
        let hops = topology.link_hops().map(|(_, hop)| hop);
        let hops = hops.filter(|hop| topology.is_running(hop.port)).collect();
        if self.unresolved.resolve(&topology, watch, hops) {
            self.publish(topology.clone(), watch);
        }
        Ok(())
    }

    /// Opens one of a configuration's interfaces.
    fn open_port(&mut self, config: &Config, host: &Host, (name, at): (&str, Span)) -> Result<()> {
        let interface = preflight::port(host, name, at.clone(), self.ports.xdp_workers());
        let interface = interface.map_err(|problem| config.error(vec![problem]))?;
        let table = self.offloader.as_ref().map(|offloader| &offloader.table);
        self.opened.push(self.ports.open(config, (interface, at), table)?);
        Ok(())
    }

    /// Closes some ports, opens every interface that is running and closed, and tells once of whatever
    /// `check` would now refuse in any.
    fn reopen(&mut self, watch: &mut Watch, closing: &[Port]) -> Result<()> {
        self.reconfigure(watch, closing, None)?;
        let config = self.config.clone();
        let xdp_workers = self.ports.xdp_workers();
        let mut problems = Vec::new();
        for (name, at) in config.interfaces() {
            if self.ports.index_of(name).is_some() {
                let problem = preflight::port(&watch.host, name, at, xdp_workers).err();
                let error = problem.map(|problem| config.error(vec![problem]));
                problems.extend(error.map(|error| format!("{name} may lose packets: {error}")));
            } else if watch.host.named(name).is_some_and(|found| found.running) {
                match self.open_port(&config, &watch.host, (name, at)) {
                    Ok(()) => tracing::info!("{name} is back"),
                    Err(error) => problems.push(format!("{name} cannot be used: {error:#}")),
                }
            }
        }
        let new = problems.iter().filter(|problem| !self.problems.contains(problem));
        new.for_each(|problem| tracing::error!("{problem}"));
        self.problems = problems;
        if self.opened.is_empty() { Ok(()) } else { self.reconfigure(watch, &[], None) }
    }
}

impl DataPlane for Userspace {
    fn start(&mut self, watch: &mut Watch, engine: Vec<Worker>) -> Result<()> {
        limit_pins(&engine[0], system::memory() / PINS_PART);
        watch.follow_filters().context("cannot follow the kernel's filters")?;
        self.ensure_no_firewall()?;
        self.reconfigure(watch, &[], None)?;
        self.limits.wait(self.clock.now());
        limits::remove_stale_tables();
        for (engine, back_end, drops) in izip!(engine, self.back_ends.drain(..), &self.drops) {
            let handover = self.offloader.as_ref().map(Offloader::handover);
            let shared = self.workers.shared.clone();
            let router = Router::new(engine, self.workers.view(), shared, drops.clone(), handover);
            self.workers.spawn(router, back_end).context("cannot start the workers")?;
        }
        Ok(())
    }

    fn stop(&mut self, _: &Watch) {
        self.workers.threads.stop();
        self.offloader.iter_mut().for_each(Offloader::close_accounts);
        self.limits.leave(self.clock.now());
    }

    fn uplinks(&self, config: &Config, host: &Host) -> Vec<Uplink> {
        let uplink = |link: &Link| {
            let is_its = |found: &Interface| found.running && found.name == link.interface;
            let is_running = |&index: &u32| host.numbered(index).is_some_and(is_its);
            let interface = self.ports.index_of(&link.interface).filter(is_running);
            Uplink { mark: limits::probe_mark(link), ..Uplink::fixed(link, interface) }
        };
        config.links().iter().map(uplink).collect()
    }

    fn follow(&mut self, watch: &mut Watch, changes: &Changes) -> Result<()> {
        if changes.nftables {
            self.ensure_no_firewall()?;
        }
        if changes.host || changes.neighbours {
            self.limits.note_host_change();
        }
        if !changes.host {
            let mut routes = changes.routes.iter();
            if changes.rules || routes.any(|(route, _)| !self.routes.fib.leaves_out(route)) {
                self.routes.fib = host_routes::read(&self.config, &watch.host, &watch.netlink)?;
                self.publish(self.topology(&watch.host, &[]), watch);
            } else if changes.neighbours {
                self.publish(self.workers.view().topology.clone(), watch);
            }
            return self.describe_ports(&watch.host, changes.qdiscs);
        }
        let lost = self.ports.lost(&watch.host, changes);
        for name in lost.values() {
            tracing::warn!("{name} is gone, and will be used again if it comes back");
        }
        self.reopen(watch, &Vec::from_iter(lost.into_keys()))
    }

    fn handle_requests(&mut self, watch: &mut Watch) -> Result<()> {
        self.workers.threads.ensure_all_running()?;
        self.limits.enforce(self.clock.now());
        let topology = self.workers.view().topology.clone();
        if self.unresolved.resolve(&topology, watch, self.workers.shared.requests.take().collect())
        {
            self.publish(topology, watch);
        }
        self.offloader.iter_mut().for_each(Offloader::handle_requests);
        self.describe_ports(&watch.host, false)
    }

    fn before_tick(&mut self, watch: &mut Watch, recaller: &mut Recaller) -> Result<()> {
        self.limits.read_counters()?;
        if self.clock.now() >= self.poll_at {
            self.poll_at = self.clock.now() + POLL_EVERY;
            if self.config.forwarder().is_auto && !matches!(xtables::firewall(), Ok(None)) {
                self.ensure_no_firewall()?;
            }
            for (port, name) in self.ports.outgrown() {
                tracing::info!("{name} has more queues, and is being opened again");
                self.reopen(watch, &[port])?;
            }
        }
        self.unresolved.report(&self.config, &self.workers.view().topology, watch);
        self.offloader.iter_mut().for_each(Offloader::read_counters);
        self.workers.shared.watchlist.tell(recaller);
        self.describe_ports(&watch.host, false)
    }

    fn bypass(&self, flow: &Flow, entry: Option<u32>, _: bool) -> Option<Bypass> {
        self.workers.view().topology.destinations.bypass(flow, entry.unwrap_or_default())
    }

    fn take_spent(&mut self) -> Vec<Spent> {
        let Some(journal) = &self.journal else { return Vec::new() };
        let (mut all, view) = (journal.take(), self.workers.view());
        // A packet that only passes from link to link has no end inside, and a history holds no destination.
        for spent in &mut all {
            spent.address.take_if(|own| !view.topology.destinations.is_inside(*own));
        }
        all.extend(self.limits.take_spent());
        all
    }

    fn follow_links(&mut self, controller: &Controller, watch: &mut Watch) -> Result<()> {
        self.close_links(controller, watch);
        self.offloader.iter_mut().for_each(Offloader::follow_links);
        // A paced link's limit goes when its overflow must leave it.
        if std::mem::take(&mut self.has_new_rules) || self.limits.has_loosened(controller) {
            self.offloader.iter_mut().for_each(Offloader::review);
        }
        self.limits.follow(controller, watch, self.clock.now())
    }

    fn take_events(&mut self) -> Vec<Event> {
        self.limits.take_events()
    }

    /// A flow that has been moved takes its new link at its next packet, or if it is offloaded, at the next tick.
    fn recall(&mut self, recaller: &mut Recaller) {
        if self.workers.shared.watchlist.follow(recaller)
            && let Some(offloader) = &self.offloader
        {
            let replies = recaller.on_trial().map(|flow| flow.reversed());
            let watched = recaller.watched().iter().copied().chain(replies);
            watched.for_each(|flow| offloader.table.light.cells.suspend(&flow));
        }
        for order in recaller.take_orders() {
            if let Order::Close { flow, sequence } = order {
                self.resets.reset(&flow.key.flow(), sequence);
            }
        }
    }

    fn stop_offloading(&mut self, link: LinkId) {
        self.offloader.iter_mut().for_each(|own| own.leave(link));
    }

    fn catch_up(&mut self) -> Pending {
        self.limits.catch_up()
    }

    /// What is running already passes, so that a link which is away for the moment does not stand in the way.
    fn check(&self, next: &Config, host: &Host) -> Result<()> {
        let workers = self.ports.xdp_workers();
        let (ports, mut problems) = preflight::check_links(next, Some(&self.config), host, workers);
        problems.extend(choice::doubling(next, &ports).filter(|_| workers.is_none()));
        problems.extend(choice::firewall(next));
        if problems.is_empty() { Ok(()) } else { Err(next.error(problems).into()) }
    }

    fn prepare(&mut self, next: &Config, host: &Host) -> Result<()> {
        let mut added = next.interfaces_added_to(Some(&self.config)).into_iter();
        added.try_for_each(|interface| self.open_port(next, host, interface)).inspect_err(|_| {
            for (port, _) in std::mem::take(&mut self.opened) {
                self.ports.close(port);
            }
        })
    }

    fn adopt(&mut self, next: Arc<Config>, rules: SharedSetup, watch: &mut Watch) -> Result<()> {
        self.config = next;
        self.has_new_rules = true;
        limits::remove_stale_tables();
        if let Some(offloader) = &mut self.offloader {
            offloader.adopt(&rules, self.config.flows().idle);
        }
        self.reconfigure(watch, &self.ports.unwanted(&self.config), Some(rules))
    }

    fn figures(&self) -> Status {
        let io = self.ports.xdp_workers().map_or(Io::Packet, |_| Io::Xdp);
        let mut status = data_plane::figures(io, &self.drops, self.counters.read());
        status.drops.insert("no_socket".to_owned(), self.ports.hooks.strays());
        if let Some(offloader) = &self.offloader {
            status.offload = true;
            (status.offloaded_flows, status.offloaded_packets) = offloader.totals();
            status.sent_packets += status.offloaded_packets;
        }
        status
    }
}
