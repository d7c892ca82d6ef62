//! Brings flows back from a metered link, once an earlier link has had lasting room for them, if they can move unharmed.
//! Like the controller, it has no I/O. `docs/reference/recall.md` states the rules.
//!
//! The engine says which flows are spending. When there is room for one that goes to a web server, the data plane is
//! asked to *watch* it, and passes on a [`Glimpse`] of each of its client's packets. What follows is an [`Order`].

mod candidate;
mod fetches;
mod glimpse;

use std::collections::BTreeMap;
use std::time::Duration;

use ahash::HashMap;

pub use candidate::Obstacle;
pub use glimpse::{Data, Glimpse, Segment, is_web};

use crate::config::{FlowKey, LinkId, Recall};
use crate::engine::{Direction, Engine, Key, State, Tracked, Why};
use crate::wire::Flow;
use candidate::{Candidate, Watch};

/// For so long a link must have had room. It is twice the time over which its load is averaged, so a flow that has
/// returned shows in that load by then.
const LASTING: Duration = Duration::from_secs(10);
const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// A flow that has spent nothing for so long is forgotten. Players pause for less.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// A server that follows its client has answered by then, from anywhere on earth.
const TRIAL: Duration = Duration::from_millis(600);
/// QUIC pads a challenge of a new path to this size (RFC 9000, section 8.2.1).
const CHALLENGE_BYTES: u32 = 1200;
const MAX_CANDIDATES: usize = 4096;
pub const MAX_WATCHED: usize = 32;

/// What the data plane is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Reset the client of a TCP connection, with the sequence number that it expects next. If a byte has reached it
    /// meanwhile, it ignores the reset, and the connection goes on.
    Close { flow: Tracked, sequence: u32 },
    /// The engine has given a flow another link. What still comes for it by the old one should reach it, and if it
    /// has just been on the new one, it should have the address and the port that it had there.
    Move { key: Key, to: LinkId },
}

/// A QUIC connection that has just been moved.
struct Trial {
    flow: Tracked,
    from: LinkId,
    to: LinkId,
    until: Duration,
    /// The most bytes in a datagram of its client's since then.
    longest: u32,
}

#[derive(Default)]
pub struct Recaller {
    /// In order, so that a simulation is the same each time.
    candidates: BTreeMap<Key, Candidate>,
    /// The flows of those that are being watched, and of those on trial.
    watched: Vec<Flow>,
    trials: Vec<Trial>,
    /// The rates that have been sent back to a link and do not yet show in its load, with the time when they will.
    promised: Vec<(Duration, LinkId, [f64; 2])>,
    next_review: Duration,
    orders: Vec<Order>,
    /// For each link, the flows that have been recalled from it.
    recalled: HashMap<LinkId, u64>,
}

impl Recaller {
    /// The flows whose packets it wants to see.
    pub fn watched(&self) -> &[Flow] {
        &self.watched
    }

    /// Those of them whose replies it wants to hear of.
    pub fn on_trial(&self) -> impl Iterator<Item = Flow> {
        self.trials.iter().map(|trial| trial.flow.key.flow())
    }

    pub fn recalled_from(&self, link: LinkId) -> u64 {
        self.recalled.get(&link).copied().unwrap_or(0)
    }

    /// Why each flow that is costing has not been recalled.
    pub fn obstacles(&self, now: Duration) -> HashMap<Key, Obstacle> {
        let obstacle = |candidate: &Candidate| match candidate.room_since {
            _ if candidate.is_fragile() => Obstacle::Fragile,
            Some(since) if now >= since + LASTING => Obstacle::Busy,
            _ => Obstacle::NoRoom,
        };
        self.candidates.iter().map(|(&key, candidate)| (key, obstacle(candidate))).collect()
    }

    /// Takes in a packet that a client sent at a time.
    pub fn see(&mut self, at: Duration, flow: &Flow, glimpse: Glimpse) {
        let key = Key::of(flow);
        if let Some(watch) = self.candidates.get_mut(&key).and_then(|own| own.watch.as_mut()) {
            watch.see(at, glimpse);
        } else if let Glimpse::Datagram { bytes, .. } = glimpse
            && let Some(trial) = self.trials.iter_mut().find(|trial| trial.flow.key == key)
            && at + TRIAL >= trial.until
        {
            trial.longest = trial.longest.max(bytes);
        }
    }

    /// Takes in a reply to a flow, of so many bytes, that has come by a link. NAT may have given the flow another
    /// address. A server that does not know the connection
    /// may answer too, but with less than it was sent (RFC 9000, section 10.3.3).
    pub fn hear(&mut self, flow: &Flow, link: LinkId, bytes: u32) {
        let has_followed = |trial: &mut Trial| {
            let own = trial.flow.key.flow();
            (own, trial.to) == (Flow { source: own.source, ..*flow }, link)
                && bytes >= trial.longest.min(CHALLENGE_BYTES)
        };
        for trial in self.trials.extract_if(.., has_followed) {
            *self.recalled.entry(trial.from).or_default() += 1;
        }
    }

    pub fn take_orders(&mut self) -> Vec<Order> {
        std::mem::take(&mut self.orders)
    }

    /// Follows a tick of the engine.
    pub(crate) fn tick(&mut self, now: Duration, engine: &mut Engine) {
        for spending in engine.spending.drain(..) {
            let key = spending.flow.key;
            if self.candidates.len() < MAX_CANDIDATES || self.candidates.contains_key(&key) {
                let candidate = self.candidates.entry(key);
                candidate.or_insert_with(|| Candidate::new(now, &spending)).add(now, &spending);
            }
        }
        for trial in self.trials.extract_if(.., |trial| now >= trial.until) {
            // If the client has been silent, no one has noticed, and it can be tried again.
            let why = if trial.longest > 0 { Why::PutBack } else { Why::Overflow };
            let is_there = engine.state_of(trial.flow).is_some_and(|own| own.link() == trial.to);
            if is_there && engine.relocate(trial.flow, trial.from, why).is_some() {
                self.orders.push(Order::Move { key: trial.flow.key, to: trial.from });
            }
        }
        if now >= self.next_review {
            self.next_review = now + REVIEW_EVERY;
            self.review(now, engine);
        }
        for at in 0..self.watched.len() {
            self.try_to_recall(now, Key::of(&self.watched[at]), engine);
        }
    }

    /// Sends a flow back to the first link that would take it, whatever the room there and whatever that does to it.
    pub(crate) fn send_back(&mut self, flow: Tracked, engine: &mut Engine) -> Option<State> {
        let to = *engine.homes(flow).first()?;
        self.shift(flow, to, Why::Move, engine)
    }

    fn shift(&mut self, flow: Tracked, to: LinkId, why: Why, engine: &mut Engine) -> Option<State> {
        let state = engine.relocate(flow, to, why)?;
        self.orders.push(Order::Move { key: flow.key, to });
        Some(state)
    }

    /// Forgets the flows that have gone, notes which of the others have room, and chooses those to watch.
    fn review(&mut self, now: Duration, engine: &mut Engine) {
        self.promised.retain(|&(until, ..)| now < until);
        self.candidates.retain(|_, own| {
            let why = engine.state_of(own.flow).map(|state| state.why().0);
            let is_put_back = why == Some(Why::PutBack);
            let recall = engine.recall_of(own.flow, own.link);
            own.is_unconditional =
                recall == Some(Recall::All) || own.flow.key.kind() != FlowKey::Flow;
            recall.is_some()
                && (own.is_unconditional || (own.is_costing(now) && !is_put_back))
                && now < own.heard_at + FORGET_AFTER
        });
        let mut hopeful = Vec::new();
        for (&key, candidate) in &mut self.candidates {
            let has_room = !candidate.is_fragile()
                && homes_with_room(now, candidate, &self.promised, engine).next().is_some();
            candidate.room_since = has_room.then(|| candidate.room_since.unwrap_or(now));
            // What is known of a connection is worth keeping through a busy moment.
            if has_room || candidate.watch.is_some() {
                hopeful.push((key, candidate.rates(now).iter().sum::<f64>()));
            }
        }
        hopeful.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.watched = self.on_trial().collect();
        for (key, _) in hopeful {
            let Some(candidate) = self.candidates.get_mut(&key) else { continue };
            if candidate.is_unconditional {
                self.try_to_recall(now, key, engine);
            } else if self.watched.len() < MAX_WATCHED {
                candidate.watch.get_or_insert(Watch::Nothing);
                self.watched.push(key.flow());
            } else {
                candidate.watch = None;
            }
        }
    }

    fn try_to_recall(&mut self, now: Duration, key: Key, engine: &mut Engine) {
        let Some(candidate) = self.candidates.get(&key) else { return };
        let &Candidate { flow, link, .. } = candidate;
        let sequence = match &candidate.watch {
            Some(Watch::Tcp(fetches)) => fetches.pause(now),
            _ => None,
        };
        let is_quic = candidate.watch.as_ref().is_some_and(|watch| watch.is_talking_quic(now));
        // Its next connection would follow its host.
        let is_held = candidate.host.is_some_and(|host| self.candidates.contains_key(&host));
        if !(candidate.is_unconditional || is_quic || sequence.is_some())
            || is_held
            || candidate.room_since.is_none_or(|since| now < since + LASTING)
            || engine.recall_of(flow, link).is_none()
        {
            return;
        }
        let home = homes_with_room(now, candidate, &self.promised, engine)
            .find(|&home| engine.has_token(home, flow));
        let Some(to) = home else { return };
        self.promised.push((now + LASTING, to, candidate.rates(now)));
        self.candidates.remove(&key);
        match sequence {
            Some(sequence) => self.orders.push(Order::Close { flow, sequence }),
            None => _ = self.shift(flow, to, Why::Recall, engine),
        }
        if is_quic {
            self.trials.push(Trial { flow, from: link, to, until: now + TRIAL, longest: 0 });
        } else {
            *self.recalled.entry(link).or_default() += 1;
        }
    }
}

/// The earlier links whose sustained load leaves room for a flow. One that never pauses takes whatever it can get, so
/// its rate says little, and half of a link is room enough for it.
fn homes_with_room(
    now: Duration,
    candidate: &Candidate,
    promised: &[(Duration, LinkId, [f64; 2])],
    engine: &Engine,
) -> impl Iterator<Item = LinkId> {
    let rates = candidate.rates(now);
    let pauses = matches!(&candidate.watch, Some(Watch::Tcp(fetches)) if fetches.has_paused());
    engine.homes(candidate.flow).into_iter().filter(move |&home| {
        let budget = engine.budget(home);
        Direction::BOTH.into_iter().all(|way| {
            let Some(target) = budget.target(way) else { return true };
            let (target, rate) = (target.bytes_per_second(), rates[way as usize]);
            let coming = promised.iter().filter(|own| own.1 == home).map(|own| own.2[way as usize]);
            let load = budget.sustained_load(way).bytes_per_second() + coming.sum::<f64>();
            load + if pauses { rate } else { rate.min(target / 2.0) } <= target
        })
    })
}
