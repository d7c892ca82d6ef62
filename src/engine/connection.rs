//! Flows that the engine is told of without seeing their packets: connections that the kernel carries,
//! and flows from a state file. They are on a link already, so no policy is asked. From then on they
//! settle, fall silent and expire like any other.

use std::time::Duration;

use super::shared::millis_up;
use super::tracker::{Key, Phase, Search, State, Why};
use super::worker::Worker;
use crate::config::{FlowKey, LinkId};
use crate::sync::Ordering::Relaxed;
use crate::wire::Flow;

/// A connection that exists, whether or not it is silent.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// Its flow towards the link.
    pub flow: Flow,
    pub link: LinkId,
    /// Whether it was begun from the inside, and so could be begun again on another link.
    pub is_outbound: bool,
    /// The bytes sent and received since its last sample.
    pub bytes: [u32; 2],
}

/// What should become of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    /// It stays, and is too new to count towards its link's mean.
    Young,
    /// It should be on another link, which takes ending it.
    Evicted,
}

/// A flow to put back in the table.
#[derive(Clone, Copy, Debug)]
pub struct SavedFlow {
    pub key: Key,
    pub link: LinkId,
    pub why: (Why, LinkId),
    /// The time since its last packet.
    pub silence: Duration,
}

impl Sample {
    /// Has the flow hold a token of the connection's link if it has carried anything, whatever the budget, and
    /// otherwise at least keep a pin. Its bytes are not added to the link's load.
    pub fn report(self, Worker { shared, rules, id, .. }: &mut Worker, now: Duration) -> Fate {
        let Some(key) = rules.routes.key(&self.flow) else { return Fate::Kept };
        let Some(chain) = rules.routes.chain(&key) else { return Fate::Kept };
        let tracker = &shared.tracker;
        let evicted = if self.is_outbound { Fate::Evicted } else { Fate::Kept };
        let eligible = rules.eligible(&shared.ledger, &key);
        if !chain.may_stay_on(shared.ledger.link_states.read(), eligible).contains(self.link) {
            return evicted;
        }
        let now = millis_up(now);
        let is_shared_key = key.kind() != FlowKey::Flow;
        let on_own_link = |phase: Phase, seen: u64| {
            State::new(self.link, phase, false, seen).because((Why::Pin, self.link))
        };
        let guard = tracker.enter(*id);
        // A turn fails only because another thread's change to the flow succeeded.
        let index = loop {
            let search = tracker.search(&guard, &key);
            let from = tracker.state_of(&search);
            let mut to = match search {
                Search::Full => return Fate::Kept,
                // A connection from outside has no say in where the host's own go.
                Search::Vacant(_) if is_shared_key && !self.is_outbound => return Fate::Kept,
                Search::Vacant(_) => {
                    on_own_link(Phase::Pinned, now.saturating_sub(rules.times.idle))
                }
                Search::Found(_) if from.phase() == Phase::Gone => continue,
                Search::Found(_) if from.link() == self.link => from,
                Search::Found(_) if chain.has_failed_back(from, self.link) => return evicted,
                // Another connection of the same key has put it there, and new ones follow that.
                Search::Found(_) if is_shared_key => return Fate::Kept,
                Search::Found(_) => on_own_link(from.phase(), from.seen()),
            };
            if self.bytes != [0; 2] {
                to = if to.holds_token() { to.seen_at(now) } else { to.woken(now) };
            }
            if let Some(index) = shared.force(search, from, to, now) {
                break index;
            }
        };
        let entry = tracker.entry(index);
        (0..2).for_each(|direction| entry.count(direction, self.bytes[direction]));
        match entry.state().phase() {
            Phase::Young => return Fate::Young,
            Phase::Pinned => tracker.meter(index).confirm(now as u32),
            _ => {}
        }
        Fate::Kept
    }
}

impl SavedFlow {
    /// Puts the flow in the table, unless it is there, or too old, or there is no room. It takes a token
    /// whatever the budget, if it is not yet idle. Gives whether it was put in.
    pub fn restore(self, Worker { shared, rules, id, .. }: &mut Worker, now: Duration) -> bool {
        let silence = self.silence.as_millis() as u64;
        let is_carried = rules.carriers[self.key.family() as usize].contains(self.link);
        if silence >= rules.times.pin || !is_carried {
            return false;
        }
        let phase = if silence < rules.times.idle { Phase::Young } else { Phase::Pinned };
        let seen = millis_up(now).saturating_sub(silence);
        let state = State::new(self.link, phase, false, seen).because(self.why);
        let guard = shared.tracker.enter(*id);
        let search = shared.tracker.search(&guard, &self.key);
        matches!(search, Search::Vacant(_))
            && shared.force(search, State::GONE, state, seen).is_some()
    }
}

/// Says how often samples come. A flow keeps its token, and its rate, for at least two such periods.
pub fn expect_samples(worker: &Worker, period: Duration) {
    let delay = millis_up(2 * period).try_into().unwrap_or(u32::MAX);
    worker.shared.report_delay.store(delay, Relaxed);
}

/// The link for a flow that takes no token, if the one that it is bound for will not do.
pub fn substitute_link(
    Worker { shared, rules, .. }: &Worker,
    flow: &Flow,
    bound_for: LinkId,
) -> Option<LinkId> {
    let key = rules.routes.key(flow)?;
    let chain = rules.routes.chain(&key)?;
    let tiers = shared.ledger.link_states.read();
    let best = chain.usable(tiers, rules.eligible(&shared.ledger, &key)).next();
    best.filter(|_| !tiers.may_stay_on(chain.members).contains(bound_for))
}
