//! The ticking thread's side of the engine.

use std::sync::Arc;
use std::time::Duration;

use super::budget::{Budget, Weights};
use super::expiry::Expiry;
use super::ledger::{Direction, Ledger};
use super::link_state::LinkState;
use super::measure::{FlowRecord, Round};
use super::shared::{Rules, Shared};
use super::survey::Survey;
use super::tracker;
use super::untracked::Untracked;
use super::worker::Worker;
use crate::config::{Config, LinkId};
use crate::sync::AtomicU32;
use crate::units::Rate;
use crate::wire::Family;

/// The owner's side of the engine: it expires flows, recomputes budgets and reports.
pub struct Engine {
    pub(super) shared: Arc<Shared>,
    pub(super) rules: Arc<Rules>,
    pub(super) expiry: Expiry,
    pub(super) budgets: Vec<Budget>,
    pub(super) last_tick: Duration,
    weights: Weights,
}

/// The flow table could not be allocated.
#[derive(Debug, thiserror::Error)]
#[error("there is not enough memory for the flow table; lower `max` in [flows]")]
pub struct OutOfMemory(#[source] std::io::Error);

/// A link as the engine sees it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Whether it takes flows.
    pub up: bool,
    /// The smoothed rate of IP bytes sent on it.
    pub load: Rate,
    /// The smoothed rate of IP bytes arriving on it.
    pub download_load: Rate,
    /// The sending rate that a token stands for.
    pub mean_flow_rate: Rate,
    /// The flows that hold one of its tokens.
    pub flows: u32,
    /// The tokens that are free.
    pub tokens: u32,
    /// The flows placed on it so far.
    pub admitted: u64,
    /// Of those, the ones placed without a token because every link was full.
    pub forced: u64,
    /// The flows that it turned away for want of a token and another link took.
    pub overflowed: u64,
}

impl Engine {
    /// The memory that a large flow table takes for each flow, once it is full.
    pub const BYTES_PER_FLOW: usize = tracker::BYTES_PER_FLOW;

    /// Makes an engine, with every link up, and as many workers as the configuration asks for.
    ///
    /// `seed` keys the flow table's hash. Keep it secret from whoever sends the packets. No verdict
    /// depends on it.
    pub fn new(config: &Config, seed: [u64; 4]) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        Self::with_room(config, config.links().len(), config.forwarder().workers, seed)
    }

    pub(super) fn with_room(
        config: &Config,
        links: usize,
        workers: usize,
        seed: [u64; 4],
    ) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        let tracker =
            tracker::Tracker::new(config.flows().max, workers, seed).map_err(OutOfMemory)?;
        let ledger = Ledger::new(links, workers);
        let shared = Arc::new(Shared {
            tracker,
            ledger,
            untracked: Untracked::new(config.flows().max).map_err(OutOfMemory)?,
            most_pins: AtomicU32::new(u32::MAX),
            report_delay: Default::default(),
        });
        let rules = Arc::new(Rules::new(config));
        let workers =
            (0..workers).map(|id| Worker::new(shared.clone(), rules.clone(), id)).collect();
        let youth = rules.times.youth();
        let budgets = config.links().iter().map(|link| Budget::new(link, config, youth)).collect();
        let expiry = Expiry::new(&shared, rules.times);
        let engine = Self {
            shared,
            rules,
            expiry,
            budgets,
            last_tick: Duration::ZERO,
            weights: Weights::default(),
        };
        engine.publish_budgets();
        Ok((engine, workers))
    }

    /// Takes back the tokens of silent flows, and recomputes every link's budget.
    pub fn tick(&mut self, now: Duration) {
        self.tick_observed(now, None);
    }

    pub(super) fn tick_observed(
        &mut self,
        now: Duration,
        observer: Option<&mut dyn FnMut(FlowRecord)>,
    ) {
        let Some(elapsed) = now.checked_sub(self.last_tick).filter(|time| !time.is_zero()) else {
            return;
        };
        self.last_tick = now;
        let shared = &*self.shared;
        let rules = &*self.rules;
        self.weights.fit(elapsed, rules.times.threshold_window);
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.measure(
                &self.weights,
                shared.ledger.totals(link).bytes,
                shared.ledger.holders(link),
            );
        }
        let observer = observer.map(|observer| observer as &mut dyn FnMut(FlowRecord));
        self.expiry.run(&mut Round { shared, rules, now: now.as_millis() as u64, observer });
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.recount(shared.ledger.holders(link));
        }
        self.publish_budgets();
    }

    pub(super) fn publish_budgets(&self) {
        for (link, budget) in self.shared.ledger.links().zip(&self.budgets) {
            let target = budget.target(Direction::Sent).unwrap_or_default().bytes_per_second();
            let (tokens, _) = budget.tokens();
            self.shared.ledger.set_budget(link, tokens, target, budget.is_above_target());
        }
    }

    /// Says whether a link works. One that does not takes no flows, and each of its own flows is
    /// placed anew at its next packet. They move back only if their route has `failback`. Returns whether it worked before.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn set_link_up(&mut self, link: LinkId, up: bool) -> bool {
        assert!(link.index() < self.budgets.len(), "the configuration has no {link:?}");
        let before = self.shared.ledger.state_of(link);
        for family in Family::BOTH {
            self.set_link_state(link, family, if up { LinkState::Up } else { LinkState::Down });
        }
        before != LinkState::Down
    }

    pub(super) fn set_link_state(&mut self, link: LinkId, family: Family, state: LinkState) {
        let states = &self.shared.ledger.link_states[family as usize];
        if state == LinkState::Up && states.read().of(link) != LinkState::Up {
            self.expiry.failback.opened(link, self.last_tick.as_millis() as u64);
        }
        states.set(link, state);
    }

    /// Every link's figures, in the configuration's order.
    pub fn links(&self) -> Vec<LinkStatus> {
        let ledger = &self.shared.ledger;
        let status = |(link, budget): (LinkId, &Budget)| {
            let flows = ledger.holders(link).all;
            let totals = ledger.totals(link);
            let up = ledger.state_of(link) != LinkState::Down;
            LinkStatus {
                up,
                load: budget.load(Direction::Sent),
                download_load: budget.load(Direction::Received),
                mean_flow_rate: budget.mean_flow_rate(),
                flows,
                tokens: if up { budget.tokens().0.saturating_sub(flows) } else { 0 },
                admitted: totals.admitted,
                forced: totals.forced,
                overflowed: totals.overflowed,
            }
        };
        ledger.links().zip(&self.budgets).map(status).collect()
    }

    /// The flows that hold no token but whose link is still remembered.
    pub fn pinned(&self) -> u32 {
        self.shared.ledger.pinned()
    }

    /// The age at which a flow settles: from the next tick on, it counts towards its link's mean.
    pub fn settling_time(&self) -> Duration {
        self.rules.times.youth()
    }

    /// The flow table, for benchmarks.
    pub fn tracker(&self) -> &tracker::Tracker {
        &self.shared.tracker
    }

    /// A view of the flow table, for work too long to do between ticks.
    pub fn survey(&self) -> Survey {
        Survey { shared: self.shared.clone(), rules: self.rules.clone() }
    }
}
