//! The packet path: from a batch of packets to a link for each.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use super::accountant::{Accountant, add_default_replies};
use super::choice::{Policies, Verdict};
use super::classifier::{Match, Origin};
use super::ledger::{Class, Direction, WorkerTotals};
use super::link_state::{LinkSet, Restraint};
use super::packet::Packet;
use super::shared::{Setup, Shared, millis_up};
use super::tracker::{BATCH, Guard, Index, Key, NONE, Phase, Search, State, Why};
use crate::accounts::Accounts;
use crate::config::{FlowKey, LinkId};
use crate::fragments::Fragments;
use crate::wire::{Flow, Fragment};

/// One forwarding thread's side of the engine. Its methods take no lock and never wait.
// Two that lie side by side must not share a pair of cache lines.
#[repr(align(128))]
pub struct Worker {
    pub(super) shared: Arc<Shared>,
    pub(super) setup: Arc<Setup>,
    pub(super) id: usize,
    pub(super) policies: RefCell<Policies>,
    pub(super) accounts: Option<RefCell<Accounts>>,
    fragments: Fragments,
    /// The keys of the packets in hand. A packet without a route has the empty key.
    keys: [Key; BATCH],
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, setup: Arc<Setup>, id: usize) -> Self {
        let fragments = Fragments::new(shared.tracker.hasher().clone());
        let policies = Policies::new(&setup.routes).into();
        Self {
            shared,
            setup,
            id,
            policies,
            accounts: None,
            fragments,
            keys: [Key::default(); BATCH],
        }
    }

    /// Replaces the content of `verdicts` with one for each packet. It allocates only if
    /// `verdicts` has too little room.
    pub fn route(&mut self, now: Duration, packets: &[Packet], verdicts: &mut Vec<Verdict>) {
        verdicts.clear();
        for packets in packets.chunks(BATCH) {
            self.make_keys(
                packets,
                |flow| *flow,
                |_, setup, flow, origin| setup.routes.classifier.classify(flow, origin),
            );
            if self.setup.recalls_hosts {
                self.part_from_hosts(now, packets, Direction::Sent);
            }
            let batch =
                Batch::new(&self.shared, &self.setup, &self.policies, &self.accounts, self.id, now);
            let keys = &self.keys[..packets.len()];
            self.shared.tracker.find_batch(
                &batch.guard,
                keys,
                #[inline(always)]
                |at, index| {
                    verdicts.push(batch.send(&keys[at], index, &packets[at]));
                },
            );
        }
    }

    /// Counts packets that arrived on a link. If the link has a download budget, or flows are recalled from it, a reply
    /// also keeps alive the flow that it answers, whose token stands for it.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn receive(&mut self, now: Duration, link: LinkId, packets: &[Packet]) {
        let (way, counts_replies) = (Direction::Received, self.setup.counts_replies(link));
        let needs_reasons =
            self.accounts.is_some() && !self.setup.roles.only_default.contains(link);
        if !counts_replies && !needs_reasons {
            if let Some(accounts) = &mut self.accounts {
                add_default_replies(accounts.get_mut(), link, packets);
            }
            let bytes = packets.iter().map(|packet| u64::from(packet.bytes)).sum();
            return self.totals().carried(link, way, Class::Untracked, bytes);
        }
        for packets in packets.chunks(BATCH) {
            let id = self.id;
            self.make_keys(packets, Flow::reversed, |shared, setup, flow, origin| {
                setup.route_of_known(shared, id, flow, origin, Some(link))
            });
            if counts_replies && self.setup.recalls_hosts {
                self.part_from_hosts(now, packets, way);
            }
            let batch =
                Batch::new(&self.shared, &self.setup, &self.policies, &self.accounts, self.id, now);
            let keys = &self.keys[..packets.len()];
            self.shared.tracker.find_batch(&batch.guard, keys, |at, index| {
                let packet = &packets[at];
                match batch.keep(index, packet, |own| counts_replies && own.link() == link) {
                    Some(state) => _ = batch.carry(index, state, way, packet.bytes),
                    None => batch.carry_untracked((&keys[at], index), link, way, packet),
                }
            });
        }
    }

    /// Counts bytes that leave on a link without having been routed to it. No token stands for
    /// them, and they leave less room for flows.
    ///
    /// # Panics
    /// If the configuration has no such link.
    #[inline]
    pub fn bypass(&mut self, link: LinkId, bytes: u32) {
        self.totals().carried(link, Direction::Sent, Class::Untracked, bytes.into());
    }

    /// Counts bytes of settled flows that crossed a link without being shown to the engine one packet
    /// at a time. Such a flow still needs a packet within every `idle` to keep its token.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn carry(&mut self, link: LinkId, sent: u64, received: u64) {
        self.totals().carried(link, Direction::Sent, Class::Settled, sent);
        self.totals().carried(link, Direction::Received, Class::Settled, received);
    }

    /// The link that a reply would arrive by, if the flow that it answers has a route: and whether
    /// that flow is known, or the link is just the route's default. It changes nothing.
    pub fn link_of_request(&mut self, reply: &Packet) -> Option<(LinkId, bool)> {
        let Self { shared, setup, id, fragments, .. } = self;
        let flow = match reply.fragment {
            Fragment::Whole => reply.flow.reversed(),
            part => fragments.flow_of(&reply.flow, part).reversed(),
        };
        let route = setup.route_of_known(shared, *id, &flow, reply.origin, None)?;
        let key = route.key_of(&flow);
        let Shared { tracker, ledger, .. } = &**shared;
        let guard = tracker.enter(*id);
        let keys = setup.recalls_hosts.then(|| Key::of(&flow)).into_iter().chain([key]);
        let mut states = keys.map(|key| tracker.entry(tracker.find(&guard, &key)).state());
        if let Some(state) = states.find(|state| state.phase() != Phase::Gone) {
            return Some((state.link(), true));
        }
        setup.choice(ledger, route, &key).first().map(|link| (link, false))
    }

    /// Its share of the links' totals.
    #[inline]
    pub(super) fn totals(&self) -> WorkerTotals<'_> {
        self.shared.ledger.totals_of(self.id)
    }

    /// `classify` gives the route of a flow whose key depends on the rules.
    #[inline]
    fn make_keys(
        &mut self,
        packets: &[Packet],
        orient: impl Fn(&Flow) -> Flow,
        classify: impl Fn(&Shared, &Setup, &Flow, Origin) -> Option<Match>,
    ) {
        let Self { shared, setup, fragments, keys, .. } = self;
        for (key, packet) in keys.iter_mut().zip(packets) {
            let key_of = |flow: &Flow| {
                setup
                    .routes
                    .classifier
                    .key(flow, packet.origin, || classify(shared, setup, flow, packet.origin))
            };
            let found = if packet.fragment == Fragment::Whole {
                key_of(&orient(&packet.flow))
            } else {
                key_of(&orient(&fragments.flow_of(&packet.flow, packet.fragment)))
            };
            *key = found.unwrap_or_default();
        }
    }

    /// Replaces a shared key with that of the packet's connection, where that is tracked apart.
    #[inline(never)]
    fn part_from_hosts(&mut self, now: Duration, packets: &[Packet], direction: Direction) {
        let Self { shared, setup, id, policies, accounts, fragments, keys } = self;
        let batch = Batch::new(shared, setup, policies, accounts, *id, now);
        for (key, packet) in keys.iter_mut().zip(packets) {
            if key.kind() != FlowKey::Flow {
                let flow = fragments.flow_of(&packet.flow, packet.fragment);
                let own =
                    Key::of(&if direction == Direction::Sent { flow } else { flow.reversed() });
                *key = if batch.is_apart(key, &own, packet, direction) { own } else { *key };
            }
        }
    }
}

/// What holds for one batch: the time and the links' health are read once.
struct Batch<'a> {
    shared: &'a Shared,
    setup: &'a Setup,
    policies: &'a RefCell<Policies>,
    accounts: Option<&'a RefCell<Accounts>>,
    guard: Guard<'a>,
    totals: WorkerTotals<'a>,
    /// For each family, the links whose flows stay without a second look.
    sound: [LinkSet; 2],
    now: u64,
}

impl<'a> Batch<'a> {
    #[inline]
    fn new(
        shared: &'a Shared,
        setup: &'a Setup,
        policies: &'a RefCell<Policies>,
        accounts: &'a Option<RefCell<Accounts>>,
        id: usize,
        now: Duration,
    ) -> Self {
        Self {
            shared,
            setup,
            policies,
            accounts: accounts.as_ref(),
            guard: shared.tracker.enter(id),
            totals: shared.ledger.totals_of(id),
            sound: setup.sound(&shared.ledger),
            now: millis_up(now),
        }
    }

    #[inline]
    fn send(&self, key: &Key, index: Index, packet: &Packet) -> Verdict {
        let sound = self.sound[key.family() as usize];
        let suits = |state: State| {
            sound.contains(state.link())
                && !state.is_unchecked()
                && packet.came_by.is_none_or(|back| self.leads_on(key, index, state, back))
        };
        match self.keep(index, packet, suits) {
            Some(state) => self.carry(index, state, Direction::Sent, packet.bytes),
            None => self.admit(key, packet),
        }
    }

    /// Whether a flow's link suits a packet that has come by another. It may be one of this router's own that has come round.
    #[inline(never)]
    fn leads_on(&self, key: &Key, index: Index, state: State, came_by: LinkId) -> bool {
        let routes = &self.setup.routes;
        let onward = || {
            let route = routes.classifier.route_of(key, self.shared.tracker.meter(index).rule())?;
            routes.chain(route, key.family()).onward_from(came_by)
        };
        state.link() != came_by
            && (state.is_bound() || onward().is_none_or(|links| links.contains(state.link())))
    }

    #[inline]
    fn carry(&self, index: Index, state: State, direction: Direction, bytes: u32) -> Verdict {
        self.shared.tracker.entry(index).count(direction as usize, bytes);
        self.totals.carried(state.link(), direction, Class::of(state), bytes.into());
        if let Some(accountant) = self.accountant() {
            accountant.tracked(index, state.link(), direction, bytes);
        }
        Verdict::Link(state.link())
    }

    /// Counts a packet that no token stands for.
    #[inline]
    fn carry_untracked(
        &self,
        (key, index): (&Key, Index),
        link: LinkId,
        way: Direction,
        packet: &Packet,
    ) {
        self.totals.carried(link, way, Class::Untracked, packet.bytes.into());
        if let Some(accountant) = self.accountant() {
            accountant.untracked((key, index), link, way, packet);
        }
    }

    #[inline]
    fn accountant(&self) -> Option<Accountant<'a>> {
        Some(Accountant { accounts: self.accounts?, shared: self.shared, setup: self.setup })
    }

    /// Records a packet of a flow that stays on its link, if its state `suits`.
    #[inline]
    fn keep(&self, index: Index, packet: &Packet, suits: impl Fn(State) -> bool) -> Option<State> {
        let entry = self.shared.tracker.entry(index);
        loop {
            let state = entry.state();
            if !suits(state) {
                return None;
            }
            if state.holds_token() {
                if state.is_current(self.now) || entry.change(state, state.seen_at(self.now)) {
                    return Some(state);
                }
            } else if self.is_remembered(index, state, packet) {
                // A pinned flow that wakes keeps its link even if that overdraws the budget.
                let woken = state.woken(self.now);
                if self.shared.force(Search::Found(index), state, woken, self.now).is_some() {
                    return Some(woken);
                }
            } else {
                return None;
            }
        }
    }

    #[inline]
    fn is_remembered(&self, index: Index, state: State, packet: &Packet) -> bool {
        state.phase() == Phase::Pinned
            && self.setup.holds_pin(self.shared, index, state, packet.stage(), self.now)
    }

    /// Whether a connection has an entry besides its host's. It gets one while the host is on a link that flows are
    /// recalled from, so that the host can return for its new connections and leave its running ones unharmed.
    fn is_apart(&self, host: &Key, own: &Key, packet: &Packet, direction: Direction) -> bool {
        let tracker = &self.shared.tracker;
        let is_sound = |link: LinkId| self.sound[host.family() as usize].contains(link);
        let [shared, index] = [host, own].map(|key| tracker.find(&self.guard, key));
        let from = tracker.entry(index).state();
        let is_live = from.holds_token() || self.is_remembered(index, from, packet);
        let is_kept = is_live && is_sound(from.link());
        if !is_kept && (direction == Direction::Received || !self.join_host(host, own, packet)) {
            return false;
        }
        let link = if is_kept { from.link() } else { tracker.entry(shared).state().link() };
        if self.keep(shared, packet, |state| state.link() == link).is_some() {
            tracker.entry(shared).count(direction as usize, packet.bytes);
        }
        true
    }

    /// Gives a connection an entry on its host's link, if that is one to be recalled from, or it has a stale entry.
    fn join_host(&self, host: &Key, own: &Key, packet: &Packet) -> bool {
        let tracker = &self.shared.tracker;
        let [shared, index] = [host, own].map(|key| tracker.find(&self.guard, key));
        let of_host = tracker.entry(shared).state();
        let Setup { routes, recalled_from, .. } = self.setup;
        let route = || routes.classifier.route_of(host, tracker.meter(shared).rule());
        let recalls =
            |route| routes.chain(route, host.family()).recalled_from.contains(of_host.link());
        let is_left = recalled_from.contains(of_host.link())
            && of_host.phase() != Phase::Gone
            && route().is_some_and(recalls);
        if !is_left && tracker.entry(index).state().phase() == Phase::Gone {
            return false;
        }
        let Some(link) = self.send(host, shared, &Packet { bytes: 0, ..*packet }).link() else {
            return false;
        };
        let shared = tracker.find(&self.guard, host);
        // A turn fails only because another thread's change to the connection succeeded.
        loop {
            let search = tracker.search(&self.guard, own);
            let from = tracker.state_of(&search);
            let phase = if from.holds_token() { from.phase() } else { Phase::Young };
            let to = State::new(link, phase, false, self.now.max(from.seen()));
            let to = to.because(tracker.entry(shared).state().why());
            let to = match search {
                Search::Full => return false,
                Search::Vacant(_) => to.lone(),
                Search::Found(_) if from.phase() == Phase::Gone => continue,
                Search::Found(_) => to,
            };
            if let Some(index) = self.shared.force(search, from, to, self.now) {
                tracker.meter(index).set_rule(tracker.meter(shared).rule());
                return true;
            }
        }
    }

    /// Finds a link for a flow that is new, or whose link is in doubt, or whose pin has lapsed. A turn
    /// of the loop fails only because another thread's change to the flow succeeded.
    #[inline(never)]
    fn admit(&self, key: &Key, packet: &Packet) -> Verdict {
        let &Packet { origin, bytes, .. } = packet;
        let Shared { tracker, ledger, untracked, .. } = self.shared;
        let Setup { routes, pins, .. } = self.setup;
        if *key == Key::default() {
            return Verdict::NoRoute;
        }
        let as_new = routes.classifier.route_for(key, origin);
        loop {
            let search = tracker.search(&self.guard, key);
            let old = tracker.state_of(&search);
            // A flow keeps to its rule, even if its packets come to have another DSCP.
            let placed_by = match search {
                Search::Found(index) if old.holds_token() => tracker.meter(index).rule(),
                _ => None,
            };
            let own = placed_by.and_then(|_| routes.classifier.route_of(key, placed_by));
            let mut routes_now = [as_new, own].into_iter().flatten().filter(|_| old.is_unchecked());
            let forbidding = routes_now.find(|&one| routes.forbids(one, key.family(), old.link()));
            let Some(route) = forbidding.or(own).or(as_new) else { return Verdict::NoRoute };
            // The links are read after the flow's state, so that they are no older than those which it was placed by.
            let choice = self.setup.choice(ledger, route, key).coming_by(packet.came_by);
            let is_moved = match search {
                Search::Vacant(_) => false,
                Search::Found(index) => {
                    if forbidding.is_none() && old.is_unchecked() {
                        // A tick sees no packet, and so could not tell that a new rule has come to hold the flow.
                        let meter = tracker.meter(index);
                        if let Some(rule) =
                            as_new.filter(|&new| routes.classifier.overrules(new, meter.rule()))
                        {
                            meter.set_rule(rule.rule());
                        }
                        tracker.entry(index).change(old, old.unchecked(false));
                        continue;
                    }
                    let allowed = choice.may_stay_on();
                    let suits = |now: State| allowed.contains(now.link()) && !now.is_unchecked();
                    if let Some(state) = self.keep(index, packet, suits) {
                        return self.carry(index, state, Direction::Sent, bytes);
                    }
                    if old.phase() == Phase::Gone || tracker.entry(index).state() != old {
                        continue;
                    }
                    old.holds_token() || self.is_remembered(index, old, packet)
                }
                Search::Full => {
                    let Some(link) = choice.first() else { return choice.refusal() };
                    self.carry_untracked((key, NONE), link, Direction::Sent, packet);
                    // Where there are samples, conntrack keeps it on that link.
                    if self.shared.report_delay() == 0 {
                        untracked.note(key, self.now);
                    }
                    return Verdict::Untracked(link);
                }
            };
            let phase = if old.holds_token() { old.phase() } else { Phase::Young };
            let like = State::new(old.link(), phase, false, self.now.max(old.seen()));
            let is_new = old.phase() == Phase::Gone;
            let placed = match is_new && untracked.may_have(key, packet.stage(), pins, self.now) {
                true => choice.keep_on_default(like),
                false => choice.place(like, &mut self.policies.borrow_mut()),
            };
            let (mut state, refused) = match placed {
                Ok(placed) => (placed.state, placed.refused),
                Err(refusal) => return refusal,
            };
            // Recall, failback and quality do not know the way that it came.
            state = state.bound(choice.has_overflowed);
            if is_new {
                state = state.lone();
            }
            if is_moved
                && forbidding.is_none()
                && !choice.chain.tiers.of(old.link()).contains(state.link())
            {
                let is_reserved = ledger.restraint(Restraint::Reserved).contains(old.link());
                let why = if is_reserved { Why::Quota } else { Why::Failover };
                state = state.because((why, old.link()));
            }
            if let Some(index) = self.shared.commit(search, old, state, self.now) {
                tracker.meter(index).set_rule(route.rule());
                self.totals.placed(state, refused);
                if is_moved {
                    self.totals.lost(old.link());
                }
                let verdict = self.carry(index, state, Direction::Sent, bytes);
                return if state.forced() { Verdict::Forced(state.link()) } else { verdict };
            }
        }
    }
}
