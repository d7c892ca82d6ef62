//! The packet path: from a batch of packets to a link for each.

use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Class, Direction, LinkSet, Tally};
use super::routes::Refusal;
use super::shared::Shared;
use super::tracker::{BATCH, Guard, Index, Key, NONE, Phase, Search, State};
use crate::config::LinkId;
use crate::fragments::Fragments;
use crate::sync::Ordering::Relaxed;
use crate::wire::{Flow, Fragment};

/// What the engine is told of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub(crate) flow: Flow,
    pub(crate) fragment: Fragment,
    pub(crate) bytes: u32,
}

impl Packet {
    /// A packet of `flow` with so many IP bytes.
    #[inline]
    pub fn new(flow: Flow, bytes: u32) -> Self {
        Self { flow, fragment: Fragment::Whole, bytes }
    }
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// On its flow's link.
    Link(LinkId),
    /// On the link where the route's `when_full` has just put its flow, because no link had room.
    Forced(LinkId),
    /// On the default link, because the flow table is full.
    Untracked(LinkId),
    /// Nowhere: no route holds its destination.
    NoRoute,
    /// Nowhere: every link of its route is down.
    LinksDown,
    /// Nowhere: no link has a token, and the route says to drop.
    LinksFull,
}

impl Verdict {
    /// The link, unless the packet goes nowhere.
    #[inline]
    pub fn link(self) -> Option<LinkId> {
        if let Self::Link(link) | Self::Forced(link) | Self::Untracked(link) = self {
            Some(link)
        } else {
            None
        }
    }
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Full => Self::LinksFull,
            Refusal::Down => Self::LinksDown,
        }
    }
}

/// One forwarding thread's side of the engine. Its methods take no lock and never wait.
// Two that lie side by side must not share a pair of cache lines.
#[repr(align(128))]
pub struct Worker {
    shared: Arc<Shared>,
    id: usize,
    fragments: Fragments,
    /// The keys of the packets in hand. A packet without a route has the empty key.
    keys: [Key; BATCH],
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, id: usize) -> Self {
        let fragments = Fragments::new(shared.tracker.hasher().clone());
        Self { shared, id, fragments, keys: [Key::default(); BATCH] }
    }

    /// Replaces the content of `verdicts` with one for each packet. It allocates only if
    /// `verdicts` has too little room.
    pub fn route(&mut self, now: Duration, packets: &[Packet], verdicts: &mut Vec<Verdict>) {
        verdicts.clear();
        for packets in packets.chunks(BATCH) {
            self.make_keys(packets, |flow| *flow);
            let batch = Batch::new(&self.shared, self.id, now);
            let keys = &self.keys[..packets.len()];
            self.shared.tracker.find_batch(
                &batch.guard,
                keys,
                #[inline(always)]
                |at, index| {
                    verdicts.push(batch.send(&keys[at], index, packets[at].bytes));
                },
            );
        }
    }

    /// Counts packets that arrived on a link. If the link has a download budget, a reply also
    /// keeps alive the flow that it answers, whose token stands for it.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn receive(&mut self, now: Duration, link: LinkId, packets: &[Packet]) {
        if !self.shared.terms[link.index()].has_download {
            let tally = self.shared.ledger.tally(self.id);
            for packet in packets {
                tally.carried(link, Direction::Received, Class::Untracked, packet.bytes.into());
            }
            return;
        }
        for packets in packets.chunks(BATCH) {
            self.make_keys(packets, Flow::reversed);
            let batch = Batch::new(&self.shared, self.id, now);
            self.shared.tracker.find_batch(
                &batch.guard,
                &self.keys[..packets.len()],
                |at, index| {
                    let class =
                        batch.keep(index, |own| own == link).map_or(Class::Untracked, Class::of);
                    batch.tally.carried(link, Direction::Received, class, packets[at].bytes.into());
                },
            );
        }
    }

    /// Counts bytes that leave on a link without having been routed to it. No token stands for
    /// them, and they leave less room for flows.
    ///
    /// # Panics
    /// If the configuration has no such link.
    #[inline]
    pub fn bypass(&mut self, link: LinkId, bytes: u32) {
        self.shared.ledger.tally(self.id).carried(
            link,
            Direction::Sent,
            Class::Untracked,
            bytes.into(),
        );
    }

    /// Counts bytes of settled flows that crossed a link without being shown to the engine one packet
    /// at a time. Such a flow still needs a packet within every `idle` to keep its token.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn carry(&mut self, link: LinkId, sent: u64, received: u64) {
        let tally = self.shared.ledger.tally(self.id);
        tally.carried(link, Direction::Sent, Class::Settled, sent);
        tally.carried(link, Direction::Received, Class::Settled, received);
    }

    /// The link that a reply would arrive by, if the flow that it answers has a route: and whether
    /// that flow is known, or the link is just the route's default. It changes nothing.
    pub fn link_of_request(&mut self, reply: &Packet) -> Option<(LinkId, bool)> {
        self.make_keys(std::slice::from_ref(reply), Flow::reversed);
        let Shared { tracker, ledger, routes, .. } = &*self.shared;
        let key = Some(&self.keys[0]).filter(|&key| *key != Key::default())?;
        let mut state = State::GONE;
        tracker.find_batch(&tracker.enter(self.id), &self.keys[..1], |_, index| {
            state = tracker.entry(index).state()
        });
        match state {
            state if state.phase() == Phase::Gone => {
                routes.chain(key).usable(ledger.up()).next().map(|link| (link, false))
            }
            state => Some((state.link(), true)),
        }
    }

    #[inline]
    fn make_keys(&mut self, packets: &[Packet], orient: impl Fn(&Flow) -> Flow) {
        for (key, packet) in self.keys.iter_mut().zip(packets) {
            let found = if packet.fragment == Fragment::Whole {
                self.shared.routes.key(&orient(&packet.flow))
            } else {
                self.shared
                    .routes
                    .key(&orient(&self.fragments.flow_of(&packet.flow, packet.fragment)))
            };
            *key = found.unwrap_or_default();
        }
    }
}

/// What holds for one batch: the time and the links' health are read once.
struct Batch<'a> {
    shared: &'a Shared,
    guard: Guard<'a>,
    tally: Tally<'a>,
    up: LinkSet,
    now: u64,
}

impl<'a> Batch<'a> {
    #[inline]
    fn new(shared: &'a Shared, worker: usize, now: Duration) -> Self {
        Self {
            shared,
            guard: shared.tracker.enter(worker),
            tally: shared.ledger.tally(worker),
            up: shared.ledger.up(),
            // Rounded up, so that no flow expires early.
            now: now.as_secs() * 1000 + u64::from(now.subsec_nanos().div_ceil(1_000_000)),
        }
    }

    #[inline]
    fn send(&self, key: &Key, index: Index, bytes: u32) -> Verdict {
        match self.keep(index, |link| self.up.contains(link)) {
            Some(state) => self.carry(index, state, bytes),
            None => self.admit(key, bytes),
        }
    }

    #[inline]
    fn carry(&self, index: Index, state: State, bytes: u32) -> Verdict {
        self.shared.tracker.entry(index).sent.fetch_add(bytes.into(), Relaxed);
        self.tally.carried(state.link(), Direction::Sent, Class::of(state), bytes.into());
        Verdict::Link(state.link())
    }

    /// Records a packet of a flow that stays on its link, which must be one that `suits`.
    #[inline]
    fn keep(&self, index: Index, suits: impl Fn(LinkId) -> bool) -> Option<State> {
        let entry = self.shared.tracker.entry(index);
        loop {
            let state = entry.state();
            if !suits(state.link()) {
                return None;
            }
            if state.holds_token() {
                if state.seen() >= self.now || entry.change(state, state.seen_at(self.now)) {
                    return Some(state);
                }
            } else if state.phase() == Phase::Pinned
                && self.now <= state.seen() + self.shared.times.pin
            {
                // A pinned flow that wakes keeps its link even if that overdraws the budget.
                let woken = state.in_phase(Phase::Young).seen_at(self.now);
                self.shared.ledger.take(woken);
                if self.switch(index, state, woken) {
                    return Some(woken);
                }
            } else {
                return None;
            }
        }
    }

    /// Finds a link for a flow that is new, or whose link is down, or whose pin has lapsed. A turn
    /// of the loop fails only because another thread's change to the flow succeeded.
    #[inline(never)]
    fn admit(&self, key: &Key, bytes: u32) -> Verdict {
        if *key == Key::default() {
            return Verdict::NoRoute;
        }
        let Shared { tracker, ledger, routes, terms, .. } = self.shared;
        let chain = routes.chain(key);
        loop {
            let (index, vacancy, old) = match tracker.search(&self.guard, key) {
                Search::Vacant(vacancy) => (NONE, Some(vacancy), State::GONE),
                Search::Found(index) => {
                    let old = tracker.entry(index).state();
                    if let Some(state) = self.keep(index, |link| self.up.contains(link)) {
                        return self.carry(index, state, bytes);
                    }
                    if old.phase() == Phase::Gone {
                        continue;
                    }
                    (index, None, old)
                }
                Search::Full => {
                    let Some(link) = chain.usable(self.up).next() else {
                        return Verdict::LinksDown;
                    };
                    self.tally.carried(link, Direction::Sent, Class::Untracked, bytes.into());
                    return Verdict::Untracked(link);
                }
            };
            let phase = if old.holds_token() { old.phase() } else { Phase::Young };
            let like = State::new(old.link(), phase, false, self.now.max(old.seen()));
            let placed = match chain.place(ledger, terms, self.up, key, like) {
                Ok(placed) => placed,
                Err(refusal) => return refusal.into(),
            };
            let won = match vacancy {
                None => self.switch(index, old, placed.state).then_some(index),
                Some(vacancy) => {
                    let added = vacancy.fill(placed.state);
                    match added {
                        Some(index) => tracker.begin(index, self.now),
                        None => ledger.give_back(placed.state),
                    }
                    added
                }
            };
            if let Some(index) = won {
                self.tally.placed(placed.state, placed.refused);
                let verdict = self.carry(index, placed.state, bytes);
                return if placed.state.forced() {
                    Verdict::Forced(placed.state.link())
                } else {
                    verdict
                };
            }
        }
    }

    /// Moves a flow into a state whose token is already taken. If another thread changed the flow
    /// first, that token goes back.
    #[cold]
    fn switch(&self, index: Index, from: State, to: State) -> bool {
        let changed = self.shared.tracker.entry(index).change(from, to);
        self.shared.ledger.give_back(if changed { from } else { to });
        if changed && !from.holds_token() {
            self.shared.tracker.begin(index, self.now);
        }
        changed
    }
}
