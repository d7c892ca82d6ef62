//! What the controller needs of the engine beyond the public API: new rules under the same flows, links
//! that are half in use, and flows that are listed and put back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::budget::Budget;
pub use super::budget::{Limit, Speed};
pub use super::classifier::{Classifier, Interfaces, Match, Origin};
pub use super::connection::{
    Fate, Sample, SavedFlow, expect_samples, link_in_place_of, needs_placing, unstick,
};
pub use super::explain::explain;
pub use super::failback::awaits_failback;
pub use super::ledger::{Class, Direction};
pub use super::lending::{count_admitted, spare_tokens, withhold};
pub use super::link_state::{LinkState, Reachability, Restraint};
pub use super::measure::FlowRecord;
pub use super::policy::{Chooser, Tokens};
use super::policy::{External, Policy};
use super::shared::{Rules, millis_up};
pub use super::survey::FlowInfo;
use super::tracker::{Index, Phase};
pub use super::tracker::{State, Why};
pub use super::worker::{count_bytes, count_lost, placed_by, route_of_request};
use super::{Engine, OutOfMemory, Survey, Worker};
use crate::config::{Config, LinkId};
use crate::sync::Ordering::Relaxed;
use crate::units::Rate;
use crate::wire::Family;

/// An engine with room for as many links as a configuration can have.
pub struct Live(Engine);

/// The engine's rules, on their way to a worker.
#[derive(Clone)]
pub struct RuleSet(Arc<Rules>);

/// The IP bytes that a link has carried so far, and the flows that it has lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub sent: u64,
    pub received: u64,
    /// The flows that had to leave it.
    pub lost: u64,
}

/// Every flow of the table, in no order. One that begins or ends meanwhile may be left out.
pub struct FlowDump {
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
        let (mut engine, workers) = Engine::with_room(config, u64::BITS as usize, workers, seed)?;
        engine.tick(now);
        for link in engine.shared.ledger.links() {
            engine.expiry.failback.opened(link, millis_up(now));
        }
        Ok((Self(engine), workers))
    }

    /// As [`Engine::tick`], telling `observer` of each measurement of a flow.
    pub fn tick(&mut self, now: Duration, observer: Option<&mut dyn FnMut(FlowRecord)>) {
        self.0.tick_observed(now, observer);
    }

    /// Sets every link's state for a family, the best first, so that no flow meets a moment without any.
    pub fn set_link_states(&mut self, family: Family, states: &[LinkState]) {
        let mut each: Vec<(LinkId, LinkState)> =
            self.shared.ledger.links().zip(states.iter().copied()).collect();
        each.sort_by_key(|&(_, state)| state);
        each.into_iter().for_each(|(link, state)| self.0.set_link_state(link, family, state));
    }

    /// Says what each link can carry at the moment.
    pub fn set_reachability(&mut self, links: &[Reachability]) {
        self.shared.ledger.missing_families.set(links);
    }

    /// Says whether a link has a restraint.
    pub fn restrain(&mut self, link: LinkId, restraint: Restraint, holds: bool) {
        self.shared.ledger.restraints.set(link, restraint, holds);
    }

    /// Says what has been learned of a link's speed. Its budget follows at the next tick.
    pub fn set_speed(&mut self, link: LinkId, speed: Speed) {
        self.0.budgets[link.index()].speed = speed;
        self.restrain(link, Restraint::Slow, speed.saturated.is_some());
    }

    /// A link's load over the last several seconds.
    pub fn sustained_load(&self, link: LinkId, direction: Direction) -> Rate {
        self.budgets[link.index()].sustained_load(direction)
    }

    pub fn target(&self, link: LinkId, direction: Direction) -> Option<Rate> {
        self.budgets[link.index()].target(direction)
    }

    /// Whether any flow holds a token.
    pub fn has_holders(&self) -> bool {
        let ledger = &self.shared.ledger;
        ledger.links().any(|link| ledger.holders(link).all > 0)
    }

    pub fn limit(&self, link: LinkId) -> Limit {
        self.budgets[link.index()].tokens().1
    }

    pub fn counts(&self, link: LinkId) -> Counts {
        let totals = self.shared.ledger.totals(link);
        let sum = |classes: [u64; 3]| classes.into_iter().fold(0, u64::wrapping_add);
        let [sent, received] = totals.bytes.map(sum);
        Counts { sent, received, lost: totals.lost }
    }

    /// Takes another configuration, in which every link, and every route keyed by source, has the
    /// position that it had. A link that is gone stays as one that carries nothing. The position of
    /// such a link, once it has no flows, may go to one of the `added_links`.
    ///
    /// Workers keep to the old rules until each is given the new [`Live::rule_set`].
    pub fn reconfigure(&mut self, config: &Config, added_links: &[LinkId]) {
        let Engine { shared, rules, expiry, budgets, last_tick, .. } = &mut self.0;
        let reused: Vec<LinkId> =
            added_links.iter().copied().filter(|link| link.index() < budgets.len()).collect();
        if !reused.is_empty() {
            for index in shared.tracker.used() {
                expiry.forget_if(shared, index, |state| reused.contains(&state.link()));
            }
        }
        *rules = Arc::new(Rules::new(config));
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

    /// Has each flow checked against the rules when it is next seen, and moved if they forbid its link. Every
    /// worker must have those rules by now.
    pub fn check_flows(&mut self) {
        let tracker = &self.shared.tracker;
        for entry in tracker.used().map(|index| tracker.entry(index)) {
            // A turn fails only because a packet of the flow has just been recorded.
            while let state = entry.state()
                && state.phase() != Phase::Gone
                && !entry.change(state, state.unchecked(true))
            {}
        }
    }

    /// Has `chooser` place the flows of every route, until the next configuration.
    pub fn replace_policy(&mut self, config: &Config, chooser: Arc<dyn Chooser>) {
        let policy: Arc<dyn Policy> = Arc::new(External(chooser));
        let mut rules = Rules::new(config);
        rules.routes.replace_policy(&policy);
        self.0.rules = Arc::new(rules);
    }

    pub fn rule_set(&self) -> RuleSet {
        RuleSet(self.rules.clone())
    }

    /// A listing of the flows, which any thread may read at its leisure.
    pub fn dump_flows(&self, now: Duration) -> FlowDump {
        let entries = self.shared.tracker.used();
        FlowDump { survey: self.survey(), entries, now }
    }
}

/// Has silent flows give way once they take so many bytes of the table.
pub fn limit_pins(worker: &Worker, bytes: u64) {
    let flows = bytes / Engine::BYTES_PER_FLOW as u64;
    worker.shared.most_pins.store(flows.try_into().unwrap_or(u32::MAX), Relaxed);
}

impl RuleSet {
    /// The silence after which a flow gives back its token.
    pub fn idle(&self) -> Duration {
        Duration::from_millis(self.0.times.idle)
    }

    pub fn classifier(&self) -> &Classifier {
        &self.0.routes.classifier
    }

    /// Has a worker follow these rules from its next batch on.
    pub fn install(&self, worker: &mut Worker) {
        worker.rules = self.0.clone();
    }
}

impl Iterator for FlowDump {
    type Item = FlowInfo;

    fn next(&mut self) -> Option<FlowInfo> {
        let now = self.now.as_millis() as u64;
        self.entries.find_map(|index| self.survey.flow_at(index, now))
    }
}
