//! What a running forwarder needs of the engine and a simulation does not: new rules under the same
//! flows, links that are half in use, and flows that are listed and put back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::budget::Budget;
pub use super::budget::Limit;
pub use super::ledger::Direction;
pub use super::measure::Spell;
pub use super::sample::{Fate, Sample, account, expect_samples, stand_in};
use super::shared::Rules;
pub use super::standing::{Reach, Standing};
pub use super::survey::Sighting;
pub use super::tracker::Why;
use super::tracker::{Index, Key, Phase, Search, State};
use super::worker::millis_up;
use super::{Engine, OutOfMemory, Survey, Worker};
use crate::config::{Config, LinkId};
use crate::units::Rate;

/// An engine with room for as many links as a configuration can have.
pub struct Live(Engine);

/// The engine's rules, on their way to a worker.
#[derive(Clone)]
pub struct Edition(Arc<Rules>);

/// What a link has carried and lost so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// IP bytes sent and received.
    pub bytes: [u64; 2],
    /// The flows that had to leave it.
    pub lost: u64,
}

/// A flow to put back in the table.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// What names it.
    pub key: Key,
    /// Its link.
    pub link: LinkId,
    /// Why it is there.
    pub why: (Why, LinkId),
    /// The time since its last packet.
    pub silence: Duration,
}

/// Every flow of the table, in no order. One that begins or ends meanwhile may be left out.
pub struct Census {
    survey: Survey,
    entries: Range<Index>,
    /// The time, which a slow reader should keep current.
    pub now: Duration,
}

impl std::ops::Deref for Live {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.0
    }
}

impl Live {
    /// As [`Engine::new`], with so many workers, and a first tick at `now`.
    pub fn new(
        config: &Config,
        workers: usize,
        seed: [u64; 4],
        now: Duration,
    ) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        let (mut engine, workers) =
            Engine::with_room(config, Rules::live(config), u64::BITS as usize, workers, seed)?;
        engine.tick(now);
        engine
            .shared
            .ledger
            .links()
            .for_each(|link| engine.expiry.failback.opened(link, millis_up(now)));
        Ok((Self(engine), workers))
    }

    /// As [`Engine::tick`], telling `observer` of each measurement of a flow.
    pub fn tick(&mut self, now: Duration, mut observer: impl FnMut(Spell)) {
        self.0.tick_observed(now, Some(&mut observer));
    }

    /// Sets every link's standing, the best first, so that no flow meets a moment without any.
    pub fn set_standings(&mut self, standings: &[Standing]) {
        let mut each: Vec<(LinkId, Standing)> =
            self.shared.ledger.links().zip(standings.iter().copied()).collect();
        each.sort_by_key(|&(_, standing)| standing);
        each.into_iter().for_each(|(link, standing)| _ = self.0.set_standing(link, standing));
    }

    /// Says what each link can carry at the moment.
    pub fn set_reach(&mut self, links: &[Reach]) {
        self.shared.ledger.lacks.set(links);
    }

    /// A link's load over the last several seconds.
    pub fn sustained_load(&self, link: LinkId, direction: Direction) -> Rate {
        self.budgets[link.index()].sustained_load(direction)
    }

    /// What limits a link's tokens.
    pub fn limit(&self, link: LinkId) -> Limit {
        self.budgets[link.index()].tokens().1
    }

    /// A link's running counts.
    pub fn counts(&self, link: LinkId) -> Counts {
        let totals = self.shared.ledger.totals(link);
        let sum = |classes: [u64; 3]| classes.into_iter().fold(0, u64::wrapping_add);
        Counts { bytes: totals.bytes.map(sum), lost: totals.lost }
    }

    /// Takes another configuration, in which every link, and every route keyed by source, has the
    /// position that it had. A link that is gone stays as one that carries nothing. The position of
    /// such a link, once it has no flows, may go to one of the `newcomers`.
    ///
    /// Workers keep to the old rules until each is given the new [`Live::edition`].
    pub fn reconfigure(&mut self, config: &Config, newcomers: &[LinkId]) {
        let Engine { shared, rules, expiry, budgets, last_tick } = &mut self.0;
        let reused: Vec<LinkId> =
            newcomers.iter().copied().filter(|link| link.index() < budgets.len()).collect();
        if !reused.is_empty() {
            for index in 0..shared.tracker.entries().len() as Index {
                expiry.forget_if(shared, index, |state| reused.contains(&state.link()));
            }
        }
        *rules = Arc::new(Rules::live(config));
        let youth = rules.times.youth();
        for (link, settings) in shared.ledger.links().zip(config.links()) {
            match budgets.get_mut(link.index()) {
                Some(budget) if !reused.contains(&link) => {
                    budget.retune(settings, config, youth);
                    continue;
                }
                Some(budget) => *budget = Budget::new(settings, config, youth),
                None => budgets.push(Budget::new(settings, config, youth)),
            }
            shared.ledger.clear(link);
            expiry.failback.opened(link, last_tick.as_millis() as u64);
        }
        self.0.publish_budgets();
    }

    /// The rules as they are now.
    pub fn edition(&self) -> Edition {
        Edition(self.rules.clone())
    }

    /// A listing of the flows, which any thread may read at its leisure.
    pub fn census(&self, now: Duration) -> Census {
        Census {
            survey: self.survey(),
            entries: 0..self.shared.tracker.entries().len() as Index,
            now,
        }
    }
}

impl Edition {
    /// The silence after which a flow gives back its token.
    pub fn idle(&self) -> Duration {
        Duration::from_millis(self.0.times.idle)
    }

    /// Has a worker follow these rules from its next batch on.
    pub fn give_to(&self, worker: &mut Worker) {
        worker.rules = self.0.clone();
    }
}

impl Memory {
    /// Puts the flow in the table, unless it is there, or too old, or there is no room. It takes a token
    /// whatever the budget, if it is not yet idle. Gives whether it was put in.
    pub fn restore(self, Worker { shared, rules, id, .. }: &mut Worker, now: Duration) -> bool {
        let (tracker, silence) = (&shared.tracker, self.silence.as_millis() as u64);
        let is_carried = rules.carriers[self.key.family() as usize].contains(self.link);
        if silence >= rules.times.pin || !is_carried {
            return false;
        }
        let phase = if silence < rules.times.idle { Phase::Young } else { Phase::Pinned };
        let seen = millis_up(now).saturating_sub(silence);
        let (state, guard) =
            (State::new(self.link, phase, false, seen).because(self.why), tracker.enter(*id));
        let Search::Vacant(vacancy) = tracker.search(&guard, &self.key) else { return false };
        shared.add(vacancy, state, seen).is_some()
    }
}

impl Iterator for Census {
    type Item = Sighting;

    fn next(&mut self) -> Option<Sighting> {
        let now = self.now.as_millis() as u64;
        self.entries.find_map(|index| self.survey.sight(index, now))
    }
}
