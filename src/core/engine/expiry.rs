//! The ticking thread's care of flows: it settles the young, measures rates, brings back the displaced,
//! takes back the tokens of the silent and forgets lapsed pins.
//!
//! Flows that hold a token wait on a timer wheel, so a tick costs in proportion to the flows that
//! are due, not to the table. A packet does not touch the wheel: a flow found still active is
//! simply filed again. Pinned flows are on no list, which lets a worker wake one; a slow sweep of
//! the table collects those whose pin has lapsed, and hurries when some must give way.

use super::carrier::{Carrier, News};
use super::classifier::Origin;
use super::eviction::{self, Eviction};
use super::failback;
use super::ledger::{Class, Direction};
use super::measure::{self, Round};
use super::quality;
use super::reason::{account_for, reason};
use super::shared::{Setup, Shared, Times};
use super::tracker::{Index, Limbo, List, Phase, State};
use crate::accounts::Accounts;
use crate::config::{FlowKey, MAX_LINKS};
use crate::memory::prefetch;

/// The longest that a flow goes unvisited, and so the most that its rate is out of date.
const REVISIT_MILLIS: u64 = 1000;
/// With a carrier, visits are nearly all that flows cost. So among more than this many, a slow flow is visited less
/// often: at least once in that time, and before it has carried so many bytes, which a carrier can count.
const VISITS_PER_SECOND: u64 = 100_000;
const LONGEST_REVISIT_MILLIS: u64 = 16_000;
const BYTES_PER_VISIT: f32 = 16_000.0;
/// A slot is this many lists, walked in turn so that their cache misses overlap.
const LANES: usize = 8;

pub(super) struct Expiry {
    /// The flows due at each coming tick.
    wheel: Box<[[List; LANES]]>,
    /// The interval that the wheel is made for, and the number of the last tick that was run.
    interval: u64,
    tick: u64,
    /// The entry that the sweep for lapsed pins looked at last.
    swept: usize,
    limbo: Limbo,
    /// When each link was last opened.
    pub opened: [u64; MAX_LINKS],
    carrier: Option<Box<dyn Carrier>>,
    /// For what the carrier has carried.
    pub accounts: Option<Accounts>,
    /// The milliseconds between two visits of a slow flow.
    revisit: u64,
}

fn wheel(interval: u64, longest: u64) -> Box<[[List; LANES]]> {
    vec![Default::default(); longest.div_ceil(interval) as usize + 2].into()
}

impl Expiry {
    pub fn new(shared: &Shared, Times { interval, .. }: Times, now: u64) -> Self {
        let limbo = shared.tracker.limbo();
        let opened = [now; MAX_LINKS];
        let (wheel, revisit) = (wheel(interval, REVISIT_MILLIS), REVISIT_MILLIS);
        Self {
            wheel,
            interval,
            tick: 0,
            swept: 0,
            limbo,
            opened,
            carrier: None,
            accounts: None,
            revisit,
        }
    }

    pub fn set_carrier(&mut self, carrier: Box<dyn Carrier>) {
        self.carrier = Some(carrier);
        // The next tick makes a longer wheel.
        self.interval = 0;
    }

    /// Takes in the carrier's news of a flow that holds a token, and of its replies, if there is a carrier. With no
    /// class, both come back from it.
    pub fn hear(&mut self, both: (&Shared, &Setup), index: Index, class: Option<Class>, now: u64) {
        let Some(carrier) = &mut self.carrier else { return };
        let (shared, setup) = both;
        let entry = shared.tracker.entry(index);
        let key = entry.key();
        if key.kind() != FlowKey::Flow {
            return;
        }
        let mut collect = |flow| carrier.collect(&flow, class, now);
        let has_replies = class.is_none() || setup.counts_replies(entry.state().link());
        let replies = if has_replies { collect(key.flow().reversed()) } else { None };
        for (direction, news) in [collect(key.flow()), replies].into_iter().enumerate() {
            let Some(News { seen, bytes }) = news else { continue };
            entry.count(direction, bytes);
            if let Some(accounts) = &mut self.accounts {
                let (link, way) = (entry.state().link(), Direction::BOTH[direction]);
                let reason = reason(both, (&key, Origin::Unknown), index, link);
                accounts.add(account_for(&key.flow(), link, way, reason), bytes.into());
            }
            // A turn fails only because a packet of the flow has just been recorded.
            while let state = entry.state()
                && state.holds_token()
                && !state.is_current(seen)
                && !entry.change(state, state.seen_at(seen))
            {}
        }
    }

    pub fn run(&mut self, round: &mut Round<'_>) {
        let tracker = &round.shared.tracker;
        let interval = round.setup.times.interval;
        let tick = round.now / interval;
        let longest = if self.carrier.is_some() { LONGEST_REVISIT_MILLIS } else { REVISIT_MILLIS };
        if self.carrier.is_some() {
            let ledger = &round.shared.ledger;
            let holders = u64::from(ledger.flows().saturating_sub(ledger.pinned()));
            self.revisit = (holders * 1000 / VISITS_PER_SECOND).clamp(REVISIT_MILLIS, longest);
        }
        if std::mem::replace(&mut self.interval, interval) != interval {
            self.tick = tick;
            for lanes in std::mem::replace(&mut self.wheel, wheel(interval, longest)) {
                self.visit_all(round, lanes);
            }
        }
        // After a jump in time, one turn of the wheel visits every flow.
        let slots = self.wheel.len() as u64;
        let ticks = (tick - self.tick).min(slots);
        self.tick = tick;
        for due in tick + 1 - ticks..=tick {
            let lanes = std::mem::take(&mut self.wheel[(due % slots) as usize]);
            self.visit_all(round, lanes);
        }
        let mut begun = tracker.take_begun();
        while let Some(index) = begun.pop(tracker.entries()) {
            self.visit(round, index);
        }
        if round.shared.ledger.pinned() > 0 {
            self.sweep(round, ticks);
            self.evict(round);
        }
        self.accounts.iter_mut().for_each(Accounts::flush);
        tracker.reclaim(&mut self.limbo);
        tracker.weigh(round.shared.ledger.flows());
    }

    fn visit_all(&mut self, round: &mut Round<'_>, mut lanes: [List; LANES]) {
        let tracker = &round.shared.tracker;
        while lanes.iter().any(|lane| !lane.is_empty()) {
            for lane in &mut lanes {
                let Some(index) = lane.pop(tracker.entries()) else { continue };
                prefetch(tracker.meter(lane.first()));
                self.visit(round, index);
            }
        }
    }

    /// Looks at a flow that holds a token and is on no list.
    fn visit(&mut self, round: &mut Round<'_>, index: Index) {
        let Round { shared, setup, now, .. } = *round;
        let Times { interval, idle, settle, .. } = setup.times;
        let idle = idle.max(shared.report_delay());
        let entry = shared.tracker.entry(index);
        let age = measure::age(entry, now);
        if self.carrier.is_some() {
            let is_settled = age >= settle || entry.state().phase() == Phase::Settled;
            let class = if is_settled { Class::Settled } else { Class::Young };
            self.hear((shared, setup), index, Some(class), now);
            // A packet may still come before the carrier has let go.
            if now >= entry.state().seen() + idle {
                self.hear((shared, setup), index, None, now);
            }
        }
        let state = loop {
            let state = entry.state();
            if now >= state.seen() + idle {
                if round.observer.is_some() || setup.recalled_from.contains(state.link()) {
                    measure::take(round, index, state);
                }
                let phase =
                    if round.has_lapsed(index, state) { Phase::Gone } else { Phase::Pinned };
                if self.demote(shared, index, state, phase) {
                    return;
                }
            } else if state.phase() == Phase::Young && age >= settle {
                let settled = state.in_phase(Phase::Settled);
                shared.ledger.settle(state.link(), || entry.change(state, settled));
            } else {
                break state;
            }
        };
        let wait = if state.phase() == Phase::Young {
            settle - age
        } else {
            if measure::is_due(round, index, state) {
                measure::take(round, index, state);
            }
            quality::consider(shared, setup, index);
            if state.why().0.is_displaced() {
                failback::consider(round, index, &self.opened);
            }
            if self.carrier.is_some() && entry.state().link() != state.link() {
                self.hear((shared, setup), index, None, now);
            }
            self.revisit_after(shared, index)
        };
        round.budgets[state.link().index()].notice(shared, index, now);
        let due = (state.seen() + idle).min(now + wait).div_ceil(interval);
        let slot = (due % self.wheel.len() as u64) as usize;
        self.wheel[slot][index as usize % LANES].push(shared.tracker.entries(), index);
    }

    fn revisit_after(&self, shared: &Shared, index: Index) -> u64 {
        if self.revisit == REVISIT_MILLIS {
            return REVISIT_MILLIS;
        }
        let [sent, received] = shared.tracker.meter(index).rates().unwrap_or([f32::MAX; 2]);
        let until_full = 1000.0 * BYTES_PER_VISIT / sent.max(received);
        (until_full as u64).clamp(REVISIT_MILLIS, self.revisit)
    }

    /// Makes a flow pinned or gone, unless a packet has just come for it.
    fn demote(&mut self, shared: &Shared, index: Index, from: State, phase: Phase) -> bool {
        let to = from.in_phase(phase);
        shared.ledger.take(to);
        let changed = shared.ledger.switch(shared.tracker.entry(index), from, to);
        if changed && phase == Phase::Gone {
            shared.tracker.retire(&mut self.limbo, index);
        }
        changed
    }

    /// Forgets a flow if it is pinned and `chosen`. One that a worker is still adding is left alone.
    /// Gives whether it did.
    pub fn forget_if(
        &mut self,
        shared: &Shared,
        index: Index,
        chosen: impl Fn(State) -> bool,
    ) -> bool {
        let state = shared.tracker.entry(index).state();
        state.phase() == Phase::Pinned
            && chosen(state)
            && shared.tracker.is_linked(index)
            && self.demote(shared, index, state, Phase::Gone)
    }

    /// Moves the sweep on by one entry.
    fn advance(&mut self, entries: usize) -> Index {
        self.swept = if self.swept + 1 < entries { self.swept + 1 } else { 0 };
        self.swept as Index
    }

    fn evict(&mut self, round: &Round<'_>) {
        let Some(Eviction { mut flows, up_to, effort }) = Eviction::due(round) else { return };
        let entries = round.shared.tracker.used().end as usize;
        for _ in 0..effort {
            if flows == 0 {
                return;
            }
            let index = self.advance(entries);
            let is_chosen = |state| eviction::rank(round, index, state) <= up_to;
            flows -= usize::from(self.forget_if(round.shared, index, is_chosen));
        }
    }

    /// Covers the table once in a quarter of a pin's life. Workers honour that to the millisecond, so
    /// this pace decides only how soon the room is free again.
    fn sweep(&mut self, round @ &Round { shared, setup, .. }: &Round<'_>, ticks: u64) {
        let entries = shared.tracker.used().end as usize;
        let share = (entries as u64 * ticks * self.interval * 4).div_ceil(setup.pin_life(shared));
        for _ in 0..share.min(entries as u64) {
            let index = self.advance(entries);
            self.forget_if(shared, index, |state| round.has_lapsed(index, state));
        }
    }
}
