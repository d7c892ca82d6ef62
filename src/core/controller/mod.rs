//! Every decision about links: their states, probes, hold-down, quotas and draining, and what a reload
//! does to them. It has no I/O. It is given [`Event`]s and the time, and returns [`Action`]s.
//!
//! The daemon, the simulator and the tests all drive it in the same way. It owns the engine and is off the
//! packet path: workers call the engine directly.

mod billing;
mod diary;
mod event;
mod health;
mod last_resort;
mod link;
mod outage;
mod periods;
mod probes;
mod provider;
mod quality;
mod quota;
mod reload;
mod saving;
mod speed;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use chrono::NaiveDateTime;

pub use diary::Warning;
pub use event::{
    Action, Cause, Event, HookState, Mode, Odometer, ProbeAnswer, ProbeRequest, SavedLink, Uplink,
};
pub use link::LinkControl;
pub(crate) use reload::has_same_rules;
pub use saving::{STORE_EVERY, Saving, Storage, WriteBudget, needs_store};

use crate::accounts::Journal;
use crate::billing::{Forecast, Savings};
use crate::config::{Config, Io, LinkId, ReloadPlan, Tolerance};
use crate::engine::{
    Carrier, Direction, Engine, FlowRecord, LinkState, OutOfMemory, Quality, Reachability,
    Restraint, State, Tracked, Worker,
};
use crate::recall::Recaller;
use crate::wire::{Family, Flow};
use billing::Billing;
use provider::{Peers, Round};

/// About the most that a crash loses.
const SAVE_EVERY: Duration = Duration::from_secs(5);
const SAVE_SOON: Duration = Duration::from_millis(100);
/// About the time between ticks while nothing is forwarded.
const IDLE_TICK_MILLIS: u64 = 500;
/// The bytes a second of a thin call, both ways together. Beside so many, probes at the full rate add little.
const CALL: f64 = 3000.0;
/// The most links that are remembered and no longer configured.
const MAX_REMOVED_LINKS: usize = 256;

/// Whether a link may take a new connection that no route is for, such as one of a family that none names, given its
/// lasting state and the states of the links before it. The operator's word, a hard quota and standing by are the
/// link's own, and hold for those too.
pub(crate) fn is_open(
    own: LinkState,
    stands_by: bool,
    mut before: impl Iterator<Item = LinkState>,
) -> bool {
    own != LinkState::Down && !(stands_by && before.any(|state| state <= LinkState::Spent))
}

/// The engine, and what is known of each link.
pub struct Controller {
    config: Arc<Config>,
    engine: Engine,
    /// Its orders wait there until they are taken, after a tick or [`Controller::send_back`].
    pub recaller: Recaller,
    links: Vec<LinkControl>,
    billing: Billing,
    /// For each family.
    peers: [Peers; 2],
    /// Links that the configuration had once, and may have again.
    removed_links: Vec<SavedLink>,
    /// Whether the routes, or what a link can reach, have changed since the states were last settled.
    has_new_routes: bool,
    /// Whether a reload has changed a rule, which running flows have yet to be held to.
    has_new_rules: bool,
    /// How the links met their tolerances when the engine was last told, in both families.
    qualities: Vec<(LinkId, Tolerance, Quality)>,
    /// Until then no link that a route judges may rest, as one has just become poor and its flows may need another.
    comparing_until: Duration,
    now: Duration,
    calendar: NaiveDateTime,
    last_tick: Duration,
    has_slow_ticks: bool,
    /// Only a controller that has been restored saves.
    next_save: Option<Duration>,
}

impl Controller {
    /// Makes a controller and so many workers. Its first event should be [`Event::Uplinks`], as it knows of
    /// no carrier until then.
    pub fn new(
        config: Arc<Config>,
        workers: usize,
        seed: [u64; 4],
        now: Duration,
        calendar: impl Into<NaiveDateTime>,
    ) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        let (engine, workers) = Engine::with_workers(&config, workers, seed, now)?;
        let calendar = calendar.into();
        let control = |(id, link)| LinkControl::new(id, link, None, calendar, now);
        let controller = Self {
            links: config.numbered_links().map(control).collect(),
            config,
            engine,
            recaller: Recaller::default(),
            billing: Billing::default(),
            peers: Default::default(),
            removed_links: Vec::new(),
            has_new_routes: true,
            has_new_rules: false,
            qualities: Vec::new(),
            comparing_until: Duration::ZERO,
            now,
            calendar,
            last_tick: now,
            has_slow_ticks: false,
            next_save: None,
        };
        Ok((controller, workers))
    }

    /// Takes what an earlier process knew of the links, and has them saved from now on. This comes before the
    /// first event.
    pub fn restore(&mut self, links: Vec<SavedLink>) {
        let Self { calendar, now, .. } = *self;
        self.next_save = Some(now);
        for saved in links {
            let Some(id) = self.config.link_named(&saved.name) else {
                self.remember(saved);
                continue;
            };
            let link = self.config.link(id);
            self.links[id.index()] = LinkControl::new(id, link, Some(saved), calendar, now);
        }
    }

    /// The configuration in force, in which links keep their positions from one file to the next.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// The engine, for its figures.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Has the engine ask a carrier about its flows, and account for them if there is a journal.
    pub fn set_carrier(&mut self, carrier: Box<dyn Carrier>, journal: Option<&Journal>) {
        journal.inspect(|journal| self.engine.account_for_carrier(journal));
        self.engine.set_carrier(carrier);
    }

    pub fn link(&self, link: LinkId) -> &LinkControl {
        &self.links[link.index()]
    }

    /// The routes' tolerances by which a link is poor, in either family.
    pub fn exceeded(&self, id: LinkId) -> Vec<Tolerance> {
        let mut exceeded = Vec::new();
        for &(link, tolerance, quality) in &self.qualities {
            if link == id && quality >= Quality::Poor && !exceeded.contains(&tolerance) {
                exceeded.push(tolerance);
            }
        }
        exceeded
    }

    /// Whether a link [is open](is_open) in a family now.
    pub fn is_open(&self, id: LinkId, family: Family) -> bool {
        let control = self.link(id);
        let before = control.before.iter().map(|&link| self.link(link).state_in(family));
        is_open(control.lasting_state(), control.link.standby || control.is_ahead, before)
    }

    /// How a link's billing month is expected to end.
    pub fn forecast(&self, id: LinkId) -> Forecast {
        billing::forecast(&self.links, id, self.calendar.time())
    }

    /// Those of each link's own billing month.
    pub fn savings(&self) -> Savings {
        billing::savings(&self.links)
    }

    /// What should outlast the process, with every byte so far counted.
    pub fn saved_links(&mut self) -> Vec<SavedLink> {
        self.billing.count(&mut self.links, &self.engine);
        let configured = self.links.iter().map(LinkControl::saved);
        configured.chain(self.removed_links.iter().cloned()).collect()
    }

    /// What [`Event::Reload`] needs to change over to a file, or why that takes a restart.
    pub fn plan_reload(&self, file: &Config) -> Result<ReloadPlan> {
        let links = self.engine.links();
        let plan = self.config.plan_reload(file, |link| links[link.index()].flows == 0)?;
        reload::ensure_same_keys(&self.config, &plan.config).map(|()| plan)
    }

    /// When the next tick is due. Expiry counts on ticks at the multiples of the interval.
    pub fn next_tick(&self) -> Duration {
        let interval = self.config.budget().interval.as_millis() as u64;
        let ticks = if self.has_slow_ticks { (IDLE_TICK_MILLIS / interval).max(1) } else { 1 };
        Duration::from_millis((self.last_tick.as_millis() as u64 / interval + ticks) * interval)
    }

    /// Says whether the data plane has had nothing to forward for a while. Ticks are then further apart, once no
    /// flow holds a token.
    pub fn set_idle(&mut self, is_idle: bool) {
        self.has_slow_ticks = is_idle && !self.engine.has_holders();
    }

    /// Says how late the data plane may count a link's bytes. A hard quota closes sooner by what its link can carry in
    /// that time: at its capacity, or at the highest load that it has sustained.
    pub fn set_count_lag(&mut self, lag: Duration) {
        for control in &mut self.links {
            control.count_lag = lag;
            for (peak, way) in control.peak_loads.iter_mut().zip(Direction::BOTH) {
                *peak =
                    peak.max(self.engine.budget(control.id).sustained_load(way).bytes_per_second());
            }
        }
    }

    /// When [`Controller::tick`] or [`Controller::handle_timeout`] next has something to do.
    pub fn deadline(&self) -> Duration {
        let of_links = self.links.iter().filter_map(|control| control.deadline(self.now));
        of_links.chain(self.next_save).fold(self.next_tick(), Duration::min)
    }

    /// Ticks the engine and counts the quotas. `observer` is told of each flow that is measured. With many
    /// flows this takes a while, so probes are left to [`Controller::handle_timeout`], which should follow.
    pub fn tick(&mut self, now: Duration, observer: Option<&mut dyn FnMut(FlowRecord)>) {
        self.last_tick = now;
        let is_gateway = self.config.forwarder().io == Io::Kernel;
        for control in &mut self.links {
            if control.link.probe.is_some() {
                control.measure(self.engine.carried(control.id), now);
                self.engine.set_path(control.id, control.delay(), control.loss());
            }
            self.engine.set_speed(control.id, control.speed());
        }
        // The latest flow of each link and family stands for the others.
        let mut latest = vec![[None; 2]; if observer.is_some() { self.links.len() } else { 0 }];
        let mut note = observer.map(|observer| {
            |record: FlowRecord| {
                observer(record);
                // Conntrack tells a gateway more.
                if let Some(flow) = record.flow.filter(|_| !is_gateway) {
                    latest[record.link.index()][flow.family as usize] = Some((flow, record));
                }
            }
        });
        self.engine.tick_observed(now, note.as_mut().map(|note| note as _));
        self.now = now;
        self.recaller.tick(now, &mut self.engine);
        for (flow, FlowRecord { link, bytes, .. }) in latest.into_iter().flatten().flatten() {
            // Only a link with a `download` shows what each flow receives.
            let has_answer = bytes[1] > 0
                || (self.config.link(link).download.is_none() && self.link(link).is_receiving);
            self.take_exchange(link, &flow, has_answer);
        }
        self.billing.count(&mut self.links, &self.engine);
    }

    /// Sends a flow back at the operator's word, and gives its new state, if an earlier one is in full use.
    pub fn send_back(&mut self, flow: Tracked) -> Option<State> {
        self.recaller.send_back(flow, &mut self.engine)
    }

    /// Does whatever else is due.
    pub fn handle_timeout(&mut self, now: Duration) -> Vec<Action> {
        let mut actions = Vec::new();
        self.now = now;
        for control in &mut self.links {
            let budget = self.engine.budget(control.id);
            let [sent, received] =
                Direction::BOTH.map(|way| budget.sustained_load(way).bytes_per_second());
            control.watch_quality(now < self.comparing_until || sent + received >= CALL, now);
            control.probe(self.engine.carried(control.id), now, &mut actions);
        }
        Family::BOTH.into_iter().for_each(|family| self.check_providers(family, &mut actions));
        self.update_states(&mut actions);
        if self.next_save.is_some_and(|due| now >= due) {
            self.save(&mut actions);
        }
        actions
    }

    pub fn handle(&mut self, now: Duration, event: Event) -> Vec<Action> {
        let mut actions = Vec::new();
        self.now = now;
        match event {
            Event::Date(calendar) => {
                self.calendar = calendar;
                for control in &mut self.links {
                    control.usage.set_date(calendar, now, control.link.reset_day);
                }
                if now >= self.billing.next_warnings {
                    self.warn(&mut actions);
                }
            }
            Event::Uplinks(uplinks) => self.attach(uplinks),
            Event::ProbeAnswer(answer) => {
                if let Some(control) = self.links.get_mut(answer.link.index()) {
                    control.take_answer(&answer, now);
                }
                let family = Family::of(answer.from);
                if self.peers[family as usize].iter().any(|own| own.to == answer.from) {
                    for control in &mut self.links {
                        control.providers[family as usize].note_answer_elsewhere();
                    }
                }
            }
            Event::ProbeBlocked(ProbeRequest { link, to, sequence, .. }) => {
                self.links[link.index()].probes[Family::of(to) as usize].mark_blocked(sequence)
            }
            Event::Exchange { link, flow, is_answered } => {
                self.take_exchange(link, &flow, is_answered)
            }
            Event::Uncounted { link, bytes } => billing::add(&mut self.links, link, bytes, bytes),
            Event::Used { link, bytes } => {
                self.billing.count(&mut self.links, &self.engine);
                self.links[link.index()].usage.set_used(bytes);
                self.warn(&mut actions);
                self.save(&mut actions);
            }
            Event::Command { link, mode } => {
                self.links[link.index()].set_mode(mode, now);
                self.save(&mut actions);
            }
            Event::Reload { plan, mut uplinks } => {
                self.reload(*plan);
                // Workers that have the old rules may have no other link for a family that this one loses.
                for (uplink, control) in uplinks.iter_mut().zip(&self.links) {
                    uplink.keep_families_of(&control.uplink);
                }
                self.attach(uplinks);
            }
            Event::WorkersReloaded => {
                self.links.iter_mut().for_each(|control| control.is_leaving = false);
                if std::mem::take(&mut self.has_new_rules) {
                    self.engine.check_flows();
                }
            }
        }
        self.update_states(&mut actions);
        actions
    }

    fn take_exchange(&mut self, link: LinkId, flow: &Flow, is_answered: bool) {
        let peers = &mut self.peers[flow.family as usize];
        self.links[link.index()].take_exchange(flow, is_answered, peers, self.now);
    }

    fn check_providers(&mut self, family: Family, actions: &mut Vec<Action>) {
        for at in 0..self.links.len() {
            let Some(round) = self.links[at].next_round(family, self.now) else { continue };
            let can_compare = |&other: &usize| {
                let control = &self.links[other];
                round == Round::Compared
                    && other != at
                    && control.link.probe.is_some()
                    && control.state_in(family) <= LinkState::Draining
                    && control.uplink.reach.families[family as usize]
            };
            let others: Vec<usize> = (0..self.links.len()).filter(can_compare).collect();
            let peers = self.peers[family as usize].iter();
            let peers = peers.take(if round == Round::First { 1 } else { usize::MAX });
            for by in others.into_iter().chain([at]) {
                peers.clone().for_each(|peer| self.links[by].ask(peer, actions));
            }
        }
    }

    fn save(&mut self, actions: &mut Vec<Action>) {
        if let Some(next) = &mut self.next_save {
            *next = self.now + SAVE_EVERY;
            actions.push(Action::SaveState);
        }
    }

    fn warn(&mut self, actions: &mut Vec<Action>) {
        actions.extend(self.billing.warn(
            &mut self.links,
            &self.config,
            self.now,
            self.calendar.time(),
        ));
    }

    fn attach(&mut self, uplinks: Vec<Uplink>) {
        for (control, uplink) in self.links.iter_mut().zip(uplinks) {
            if !control.link.is_retired {
                self.has_new_routes |= uplink.reach != control.uplink.reach;
                control.attach(&self.config, uplink, self.now);
            }
        }
    }

    fn remember(&mut self, link: SavedLink) {
        self.removed_links.push(link);
        self.removed_links.drain(..self.removed_links.len().saturating_sub(MAX_REMOVED_LINKS));
    }

    fn reload(&mut self, plan: ReloadPlan) {
        self.billing.count(&mut self.links, &self.engine);
        let config = Arc::new(plan.config);
        let before = std::mem::replace(&mut self.config, config.clone());
        self.engine.reconfigure(&config, &plan.added_links);
        self.has_new_rules = !has_same_rules(&before, &config);
        for (id, link) in config.numbered_links() {
            if !plan.added_links.contains(&id) {
                self.links[id.index()].reconfigure(link);
                continue;
            }
            let saved = self.removed_links.extract_if(.., |saved| saved.name == link.name).next();
            let added = LinkControl::new(id, link, saved, self.calendar, self.now);
            match self.links.get_mut(id.index()) {
                Some(place) => {
                    let replaced = std::mem::replace(place, added);
                    self.remember(replaced.saved());
                }
                None => self.links.push(added),
            }
        }
        self.has_new_routes = true;
    }

    /// Gives each link the state that it should have now, if anything has changed that this depends on.
    fn update_states(&mut self, actions: &mut Vec<Action>) {
        let mut has_changed = std::mem::take(&mut self.has_new_routes);
        self.update_qualities(has_changed);
        for control in &mut self.links {
            has_changed |= control.update_own_state(self.now, self.calendar.time());
            self.engine.restrain(control.id, Restraint::Ahead, control.is_ahead);
            self.engine.restrain(control.id, Restraint::Exhausted, control.is_exhausted);
            self.engine.restrain(control.id, Restraint::Reserved, control.is_reserved);
        }
        if has_changed {
            self.settle(actions);
        }
        self.links.iter_mut().for_each(|control| control.end_what_is_due(self.now, actions));
    }

    /// Tells the engine how the links meet the routes' tolerances, if either has changed.
    fn update_qualities(&mut self, has_new_routes: bool) {
        let Self { config, engine, links, qualities, now, .. } = self;
        let current = links.iter().flat_map(|control| {
            let gauges = Family::BOTH.into_iter().flat_map(|family| control.gauges(family));
            gauges.map(|gauge| (control.id, gauge.tolerance, gauge.quality(*now)))
        });
        let before = std::mem::replace(qualities, current.collect());
        if before == *qualities && !has_new_routes {
            return;
        }
        let poor =
            |all: &[(_, _, Quality)]| all.iter().filter(|own| own.2 >= Quality::Poor).count();
        if poor(qualities) > poor(&before) {
            self.comparing_until = *now + quality::DOUBT;
        }
        engine.set_qualities(|route, link, family| {
            let is_its = |one: Tolerance| config.routes()[route].tolerances().any(|own| own == one);
            let gauges = links[link.index()].gauges(family).iter();
            let judged = gauges.filter(|gauge| is_its(gauge.tolerance));
            judged.map(|gauge| gauge.quality(*now)).max().unwrap_or(Quality::Good)
        });
    }

    fn settle(&mut self, actions: &mut Vec<Action>) {
        let reach: Vec<Reachability> = self.links.iter().map(|link| link.uplink.reach).collect();
        let settled = Family::BOTH.map(|family| {
            let own = self.states(family, LinkControl::own_state);
            let before = self.states(family, LinkControl::state_in);
            last_resort::settle(&self.config, family, &reach, &own, &before)
        });
        let earlier = actions.len();
        for (at, control) in self.links.iter_mut().enumerate() {
            control.set_states(settled.each_ref().map(|states| states[at]), self.now, actions);
        }
        // A crash must not forget that a link has failed.
        let is_failure = |action: &Action| match action {
            Action::Announce { cause, .. } => matches!(cause, Some(Cause::Loss | Cause::Delay)),
            other => matches!(other, Action::AnnounceFailedFamily { .. }),
        };
        if actions[earlier..].iter().any(is_failure) {
            self.next_save = self.next_save.map(|next| next.min(self.now + SAVE_SOON));
        }
        self.engine.set_reachability(&reach);
        for family in Family::BOTH {
            self.engine.set_link_states(family, &self.states(family, LinkControl::state_in));
        }
    }

    fn states(&self, family: Family, of: fn(&LinkControl, Family) -> LinkState) -> Vec<LinkState> {
        self.links.iter().map(|link| of(link, family)).collect()
    }
}
