//! Joins the controller to the machine: turns what the kernel, the clock and clients say into events, and
//! carries out the actions that come back. It decides nothing.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use parking_lot::Mutex;
use sapor_core::config::{Config, Io, Link, LinkId, Method, ReloadPlan};
use sapor_core::controller::{Action, Controller, Event, ProbeRequest, SavedLink, Uplink};
use sapor_core::engine::{FlowInfo, Worker};
use sapor_core::wire::{Family, Flow};
use sapor_plan::planner::live::Observer;
use tokio::sync::Notify;

use super::clock::{Clock, calendar};
use super::data_plane::{DataPlane, Pending};
use super::gateway::{self, KernelPlane};
use super::historian::Historian;
use super::hook::Hook;
use super::log::{self, TableFullLog};
use super::preflight::{self, Plan};
use super::prober::Prober;
use super::report::{Explanation, Question, Reloaded, Reporter, Status};
use super::state::{Restorer, Saver};
use super::threads::Threads;
use super::userspace::Userspace;
use crate::host::{Watch, system};
use crate::stored::Paths;

pub(super) struct Supervisor {
    controller: Controller,
    clock: Clock,
    pub plane: Box<dyn DataPlane>,
    /// It is readable when [`Supervisor::on_netlink`] has work.
    pub watch: Watch,
    /// It is readable when [`Supervisor::on_answer`] has work.
    pub prober: Prober,
    hook: Hook,
    /// It only answers questions.
    explainer: RefCell<Worker>,
    observer: Observer,
    saver: Option<Saver>,
    historian: Option<Historian>,
    /// [`Supervisor::on_wakeup`] has work: from a worker, or from whoever has changed a deadline or has set `failure`.
    pub wakeup: Arc<Notify>,
    failure: Option<anyhow::Error>,
    reloads: u64,
    refused_reloads: u64,
    table_full_log: TableFullLog,
    has_blocked_probes: bool,
}

impl Supervisor {
    /// Without `paths`, nothing is restored or saved.
    pub fn start(plan: Plan, watch: Watch, paths: Option<Paths>) -> Result<Arc<Mutex<Self>>> {
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let config = Arc::new(plan.config.clone());
        let clock = Clock::start();
        let wakeup = Arc::new(Notify::new());
        // Further workers speak for the flows that the kernel carries.
        let is_gateway = plan.choice.io == Io::Kernel;
        let helpers = if is_gateway { gateway::HELPERS } else { plan.choice.offload.into() };
        let count = plan.choice.workers + helpers + 1;
        let (mut controller, mut workers) =
            Controller::new(config.clone(), count, seed()?, clock.now(), calendar())?;
        let explainer = RefCell::new(workers.remove(count - 1));
        let prober = Prober::open().context("cannot open the sockets for probes")?;
        let threads = || Threads::new(clock, wakeup.clone());
        let open = || Userspace::open(&mut controller, &plan, &watch, &mut workers, threads());
        let userspace = (!is_gateway).then(open).transpose()?;
        // Last, so that little of a restored flow's time passes before packets do.
        let restorer = Restorer { config: &config, engine: &mut workers[0], clock };
        let restore = |paths| Saver::open(paths, restorer, seed()?[0]);
        let (saver, saved) = paths.map(restore).transpose()?.unzip();
        saved.iter().for_each(|links| controller.restore(links.clone()));
        let saved = saved.unwrap_or_default();
        let observer = Observer::new(config.clone(), clock.now());
        let plane: Box<dyn DataPlane> = match userspace {
            Some(userspace) => Box::new(userspace),
            None => Box::new(KernelPlane::open(&controller, &watch, workers.remove(0), threads())?),
        };
        if let Some((saver, domains)) = saver.as_ref().zip(plane.domains()) {
            saver.restore_domains(&mut domains.lock());
        }
        let record = || Historian::start(&config, clock, seed()?[0], &*plane, &saved);
        let historian = if saver.is_some() { record()? } else { None };
        let mut supervisor = Self {
            controller,
            clock,
            plane,
            watch,
            prober,
            hook: Hook::new(&saved),
            explainer,
            observer,
            saver,
            historian,
            wakeup,
            failure: None,
            reloads: 0,
            refused_reloads: 0,
            table_full_log: TableFullLog::default(),
            has_blocked_probes: false,
        };
        supervisor.controller.set_count_lag(supervisor.plane.count_lag());
        supervisor.report_uplinks()?;
        supervisor.count_since(&saved)?;
        supervisor.take_events()?;
        // The odometers are saved on both sides of the plane's start, which may bring new ones.
        supervisor.save();
        supervisor.plane.start(&mut supervisor.watch, workers)?;
        supervisor.take_events()?;
        supervisor.save();
        supervisor.record();
        supervisor.hook.has_begun = true;
        supervisor.tell_hook();
        Ok(Arc::new(Mutex::new(supervisor)))
    }

    /// Counts what the links have carried since an earlier process last saved its state.
    fn count_since(&mut self, saved: &[SavedLink]) -> Result<()> {
        for SavedLink { name, odometer, .. } in saved {
            if let Some(link) = self.controller.config().link_named(name)
                && let Some((then, now)) = odometer.as_ref().zip(self.plane.odometer(link))
                && then.name == now.name
            {
                let bytes = now.bytes.saturating_sub(then.bytes);
                self.handle(Event::Uncounted { link, bytes })?;
            }
        }
        Ok(())
    }

    /// Stops forwarding, and saves the state a last time.
    pub fn stop(&mut self) {
        self.plane.stop(&self.watch);
        let links = self.saved_links();
        if let Some(saver) = self.saver.take() {
            saver.finish(&self.controller, links, self.plane.domains());
        }
        if let Some(historian) = self.historian.take() {
            historian.finish(&self.controller, &mut *self.plane, &self.watch);
        }
    }

    fn record(&mut self) {
        if let Some(historian) = &mut self.historian {
            historian.observe(&self.controller, &mut *self.plane, &mut self.watch);
        }
    }

    fn saved_links(&mut self) -> Vec<SavedLink> {
        let mut links = self.controller.saved_links();
        for (link, _) in self.controller.config().links_in_use() {
            links[link.index()].odometer = self.plane.odometer(link);
        }
        self.hook.take_endings();
        links.iter_mut().for_each(|link| link.told = self.hook.told(&link.name));
        links
    }

    fn save(&mut self) {
        let links = self.saved_links();
        if let Some(saver) = &mut self.saver {
            saver.save(&self.controller, links, self.plane.domains());
        }
    }

    /// What `on_change` is told is saved first, so that no crash leaves it with a state that a restart does not know of.
    fn tell_hook(&mut self) {
        let runs = self.hook.news(&self.controller, &self.watch.host);
        if !runs.is_empty() {
            self.save();
            self.hook.run(runs);
        }
    }

    pub fn is_gateway(&self) -> bool {
        self.controller.config().forwarder().io == Io::Kernel
    }

    pub fn reporter(&self) -> Reporter<'_> {
        let of_plane = Status {
            reloads: self.reloads,
            refused_reloads: self.refused_reloads,
            state_error: self.saver.as_ref().and_then(Saver::error),
            history_error: self.historian.as_ref().and_then(|historian| historian.writer.error()),
            ..self.plane.figures()
        };
        let Self { controller, observer, .. } = self;
        Reporter { controller, observer, clock: self.clock, of_plane }
    }

    pub fn explain(&self, question: &Question) -> Result<Explanation> {
        let bypass = |flow: &Flow, entry, is_ruled| self.plane.bypass(flow, entry, is_ruled);
        let engine = &mut self.explainer.borrow_mut();
        let domains = self.plane.domains().map_or_else(Vec::new, |domains| {
            domains.lock().of_destination(question.destination.ip(), question.domain.as_deref())
        });
        self.reporter().explain(question, &domains, engine, bypass, &self.watch)
    }

    /// When [`Supervisor::on_timeout`] has work.
    pub fn deadline(&self) -> Instant {
        self.clock.instant(self.controller.deadline())
    }

    pub fn next_tick(&self) -> Instant {
        self.clock.instant(self.controller.next_tick())
    }

    pub fn on_timeout(&mut self) -> Result<()> {
        let now = self.clock.now();
        if now >= self.controller.next_tick() {
            self.plane.before_tick(&mut self.watch, &mut self.controller.recaller)?;
            self.take_events()?;
            self.controller.set_count_lag(self.plane.count_lag());
            self.controller.tick(now, Some(&mut |record| self.observer.add(record)));
            self.plane.recall(&mut self.controller.recaller);
            self.controller.set_idle(self.plane.is_idle(now));
            self.observer.turn(now);
            self.record();
            self.handle(Event::Date(calendar()))?;
            if self.hook.take_endings() {
                self.save();
            }
            let max_flows = self.controller.config().flows().max;
            self.table_full_log.update(now, max_flows, || self.plane.figures().untracked_packets);
        }
        // An answer that waited for this thread is not lost.
        self.on_answer()?;
        let actions = self.controller.handle_timeout(self.clock.now());
        self.carry_out(actions)
    }

    fn take_events(&mut self) -> Result<()> {
        for event in self.plane.take_events() {
            if let (&Event::Uncounted { link, bytes }, Some(historian)) =
                (&event, &mut self.historian)
            {
                historian.recorder.add_uncounted(self.controller.config(), link, bytes);
            }
            self.handle(event)?;
        }
        Ok(())
    }

    /// Takes in answers to probes, and says whether none is left.
    pub fn on_answer(&mut self) -> Result<bool> {
        let (answers, is_drained) = self.prober.receive();
        answers.into_iter().try_for_each(|answer| self.handle(Event::ProbeAnswer(answer)))?;
        Ok(is_drained)
    }

    pub fn on_wakeup(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)?;
        // A worker's request is judged by the newest that the kernel has said.
        self.on_netlink()?;
        self.plane.handle_requests(&mut self.watch)
    }

    /// Takes in the kernel's announcements, and says whether none is left.
    pub fn on_netlink(&mut self) -> Result<bool> {
        let changes = self.watch.catch_up().context("cannot follow the kernel's interfaces")?;
        // Flows leave a dead link before the data plane takes its time over it, and come to a new one after.
        if changes.host {
            self.report_uplinks()?;
        }
        self.plane.follow(&mut self.watch, &changes)?;
        if changes.host || changes.rules || changes.neighbours || !changes.routes.is_empty() {
            self.report_uplinks()?;
        }
        Ok(changes.drained)
    }

    /// Begins the part of a reload that may take long.
    pub fn rehearse(&mut self, file: &Config) -> Result<Option<Pending>> {
        let (plan, _) = self.prepare(file, true)?;
        self.plane.rehearse(&plan.config, &self.watch.host)
    }

    /// Passes on the operator's word.
    pub fn command(&mut self, name: &str, event: impl FnOnce(LinkId) -> Event) -> Result<LinkId> {
        let link = self.controller.config().link_in_use(name)?;
        let outcome = self.handle(event(link));
        self.stop_on_error(outcome).map(|()| link)
    }

    /// Sends flows back at the operator's word, and keeps those that could go, as they are now.
    pub fn send_back(&mut self, flows: &mut Vec<FlowInfo>) {
        flows.retain_mut(|flow| {
            self.controller.send_back(flow.tracked()).map(|state| flow.state = state).is_some()
        });
        self.plane.recall(&mut self.controller.recaller);
    }

    /// Changes over to a file that has been read, unless this is a dry run, and gives what differs and what is newly
    /// worth a warning.
    pub fn reload(&mut self, path: &Path, file: Result<Config>, dry_run: bool) -> Result<Reloaded> {
        let (plan, warnings) = match file.and_then(|file| self.prepare(&file, dry_run)) {
            Err(error) if !dry_run => {
                self.refused_reloads += 1;
                tracing::error!("not reloaded, and nothing has changed: {error:#}");
                bail!("{error:#}\nNothing has changed.");
            }
            outcome => outcome?,
        };
        let changes = plan.changes.clone();
        if !dry_run {
            self.reloads += 1;
            let outcome =
                self.change_over(plan).context("cannot change over to the new configuration");
            self.stop_on_error(outcome)?;
            let listed: String = changes.iter().map(|change| format!("\n  {change}")).collect();
            tracing::info!(changes = changes.len(), "reloaded {}{listed}", path.display());
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        Ok(Reloaded { file: path.display().to_string(), applied: !dry_run, changes, warnings })
    }

    /// Does the part of a reload that can fail without harm.
    fn prepare(&mut self, file: &Config, dry_run: bool) -> Result<(ReloadPlan, Vec<String>)> {
        let outcome = self.on_netlink();
        self.stop_on_error(outcome)?;
        let plan = self.controller.plan_reload(file)?;
        self.plane.check(&plan.config, &self.watch.host)?;
        let known = preflight::warnings(self.controller.config(), &self.watch.host);
        let mut warnings = preflight::warnings(&plan.config, &self.watch.host);
        warnings.retain(|warning| !known.contains(warning));
        if !dry_run {
            self.plane.prepare(&plan.config, &self.watch.host)?;
        }
        Ok((plan, warnings))
    }

    fn change_over(&mut self, plan: ReloadPlan) -> Result<()> {
        let differs = !plan.changes.is_empty();
        // Workers come to a new link only with the new rules, and must then find its state right.
        let uplinks = self.uplinks(&plan.config);
        self.handle(Event::Reload { plan: Box::new(plan), uplinks })?;
        let config = self.controller.config().clone();
        if differs {
            self.observer.restart(config.clone(), self.clock.now());
        }
        self.plane.adopt(config, self.controller.engine().setup(), &mut self.watch)?;
        self.handle(Event::WorkersReloaded)?;
        self.report_uplinks()?;
        self.tell_hook();
        self.save();
        Ok(())
    }

    /// Ends the forwarder if a client's request has met an error that it cannot go on from. Either
    /// way, its deadline is looked at again.
    fn stop_on_error<T>(&mut self, outcome: Result<T>) -> Result<T> {
        self.wakeup.notify_one();
        outcome.map_err(|error| {
            let told = anyhow!("the forwarder has failed, and is stopping: {error:#}");
            self.failure = Some(error);
            told
        })
    }

    fn uplinks(&self, config: &Config) -> Vec<Uplink> {
        let Watch { host, neighbours, .. } = &self.watch;
        let mut uplinks = self.plane.uplinks(config, host);
        for uplink in &mut uplinks {
            let interface = uplink.interface.and_then(|index| host.numbered(index));
            let is_known = |index, hop| neighbours.0.contains_key(&(index, hop));
            uplink.is_resolved = Family::BOTH.map(|family| {
                let Some(interface) = interface else { return false };
                let hop = uplink.hop_of(family).or(uplink.hops.first().copied());
                interface.mac.is_none() || hop.is_some_and(|hop| is_known(interface.index, hop))
            });
        }
        uplinks
    }

    fn report_uplinks(&mut self) -> Result<()> {
        self.handle(Event::Uplinks(self.uplinks(self.controller.config())))
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        let actions = self.controller.handle(self.clock.now(), event);
        self.carry_out(actions)
    }

    fn carry_out(&mut self, actions: Vec<Action>) -> Result<()> {
        self.plane.follow_links(&self.controller, &mut self.watch)?;
        for action in actions {
            let name = |link: LinkId| &self.controller.config().link(link).name;
            match action {
                Action::SendProbe(request) => self.send_probe(request)?,
                Action::ProbePeer(request, port) => {
                    let method = port.map_or(Method::Ping, |port| Method::Tcp { port });
                    let uplink = &self.controller.link(request.link).uplink;
                    // One that cannot be sent has no answer.
                    let _ = self.prober.send(&request, &method, uplink, &self.watch.host);
                }
                Action::AnnounceFailedFamily { link, family } => {
                    log::failed_family(name(link), family)
                }
                Action::ResetBroken { link, addresses } => {
                    self.plane.reset_broken(link, &addresses)?
                }
                Action::Announce { link, state, cause } => {
                    log::link_state(name(link), state, cause, self.is_gateway());
                    self.tell_hook();
                    self.record();
                }
                Action::AnnounceSilentNextHop(link) => tracing::info!(
                    "the next hop of link {} has answered no probe, so until it does, only its answers to ARP or neighbour discovery count",
                    name(link)
                ),
                Action::Warn { link, warning } => {
                    let report = self.reporter().link(link);
                    let message = log::warning(&report, warning);
                    self.tell_hook();
                    self.save();
                    let Self { hook, controller, watch, .. } = self;
                    hook.warn(controller.config(), &watch.host, &report, warning, &message);
                }
                Action::StopOffloading(link) => self.plane.stop_offloading(link),
                Action::EndConnections { link, family } => {
                    self.plane.end_connections(link, family)?
                }
                Action::SaveState => self.save(),
            }
        }
        Ok(())
    }

    fn send_probe(&mut self, request: ProbeRequest) -> Result<()> {
        let uplink = &self.controller.link(request.link).uplink;
        let Link { name, probe, .. } = self.controller.config().link(request.link);
        let Some(probe) = probe else { return Ok(()) };
        let Err(error) = self.prober.send(&request, &probe.method, uplink, &self.watch.host) else {
            return Ok(());
        };
        tracing::debug!(to = %request.to, %error, "cannot send a probe");
        if !matches!(error.raw_os_error(), Some(libc::EPERM | libc::ENOMEM)) {
            return Ok(());
        }
        if !std::mem::replace(&mut self.has_blocked_probes, true) {
            tracing::warn!(
                "this host kept a probe of link {name} from leaving; it counts as lost if the firewall dropped it, and not if conntrack's table is full"
            );
        }
        if system::is_conntrack_full() { self.handle(Event::ProbeBlocked(request)) } else { Ok(()) }
    }
}

fn seed() -> Result<[u64; 4]> {
    let mut words = [[0_u8; 8]; 4];
    // Up to 256 bytes come whole.
    rustix::rand::getrandom(words.as_flattened_mut(), rustix::rand::GetRandomFlags::empty())
        .context("cannot get a random seed")?;
    Ok(words.map(u64::from_ne_bytes))
}
