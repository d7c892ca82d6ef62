//! The ticking thread's side of the engine.

use std::sync::Arc;
use std::time::Duration;

use super::budget::{Budget, Tick, Weights};
use super::carrier::Carrier;
use super::expiry::Expiry;
use super::ledger::{Direction, Ledger};
use super::measure::{FlowRecord, Round, Spending};
use super::shared::{Setup, Shared, millis_up};
use super::survey::Survey;
use super::tracker;
use super::untracked::Untracked;
use super::worker::Worker;
use crate::accounts::Journal;
use crate::config::{Config, MAX_LINKS};
use crate::policy::Load;
use crate::sync::AtomicU32;

/// The owner's side of the engine: it expires flows, recomputes budgets and reports.
pub struct Engine {
    pub(super) shared: Arc<Shared>,
    pub(super) setup: Arc<Setup>,
    pub(super) expiry: Expiry,
    pub(super) budgets: Vec<Budget>,
    pub(super) last_tick: Duration,
    /// What the last tick has measured.
    pub(crate) spending: Vec<Spending>,
    weights: Weights,
}

/// The flow table could not be allocated.
#[derive(Debug, thiserror::Error)]
#[error("there is not enough memory for the flow table; lower `max` in [flows]")]
pub struct OutOfMemory(#[source] std::io::Error);

impl Engine {
    /// The memory that a large flow table takes for each flow, once it is full.
    pub const BYTES_PER_FLOW: usize = tracker::BYTES_PER_FLOW;

    /// Makes an engine, with every link up, and as many workers as the configuration asks for.
    ///
    /// `seed` keys the flow table's hash. Keep it secret from whoever sends the packets. No verdict
    /// depends on it.
    pub fn new(config: &Config, seed: [u64; 4]) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        Self::with_workers(config, config.forwarder().workers, seed, Duration::ZERO)
    }

    /// The same with so many workers, and a clock that starts at `now`.
    pub fn with_workers(
        config: &Config,
        workers: usize,
        seed: [u64; 4],
        now: Duration,
    ) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        let tracker =
            tracker::Tracker::new(config.flows().max, workers, seed).map_err(OutOfMemory)?;
        let ledger = Ledger::new(MAX_LINKS, workers);
        ledger.use_links(config.links().len());
        let shared = Arc::new(Shared {
            tracker,
            ledger,
            untracked: Untracked::new(config.flows().max).map_err(OutOfMemory)?,
            most_pins: AtomicU32::new(u32::MAX),
            report_delay: Default::default(),
        });
        let setup = Arc::new(Setup::new(config));
        let workers =
            (0..workers).map(|id| Worker::new(shared.clone(), setup.clone(), id)).collect();
        let budgets = config.links().iter().map(|link| Budget::new(link, config)).collect();
        let expiry = Expiry::new(&shared, setup.times, millis_up(now));
        let (last_tick, spending, weights) = Default::default();
        let mut engine = Self { shared, setup, expiry, budgets, last_tick, spending, weights };
        engine.publish_budgets();
        engine.tick(now);
        Ok((engine, workers))
    }

    /// Has it ask a carrier about its flows from now on.
    pub fn set_carrier(&mut self, carrier: Box<dyn Carrier>) {
        self.expiry.set_carrier(carrier);
    }

    /// Has it account for what its carrier carries from now on.
    pub fn account_for_carrier(&mut self, journal: &Journal) {
        self.expiry.accounts = Some(journal.accounts());
    }

    /// Takes back the tokens of silent flows, and recomputes every link's budget.
    pub fn tick(&mut self, now: Duration) {
        self.tick_observed(now, None);
    }

    /// The same, telling `observer` of each measurement of a flow.
    pub fn tick_observed(&mut self, now: Duration, observer: Option<&mut dyn FnMut(FlowRecord)>) {
        let Some(elapsed) = now.checked_sub(self.last_tick).filter(|time| !time.is_zero()) else {
            return;
        };
        self.last_tick = now;
        let shared = &*self.shared;
        let setup = &*self.setup;
        self.weights.fit(elapsed, setup.times.threshold_window);
        let now = now.as_millis() as u64;
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.measure(&Tick { shared, link, weights: &self.weights, now });
        }
        let observer = observer.map(|observer| observer as &mut dyn FnMut(FlowRecord));
        let (budgets, spending) = (&mut self.budgets, &mut self.spending);
        spending.clear();
        self.expiry.run(&mut Round { shared, setup, now, observer, budgets, spending });
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.holders = shared.ledger.holders(link);
        }
        self.publish_budgets();
    }

    pub(super) fn publish_budgets(&self) {
        let [sent, received] = Direction::BOTH.map(|way| {
            self.budgets.iter().map(|own| own.sustained_load(way).bytes_per_second()).sum::<f64>()
        });
        let mostly = if sent > received { Direction::Sent } else { Direction::Received };
        let ledger = &self.shared.ledger;
        for (link, budget) in ledger.links().zip(&self.budgets) {
            ledger.set_budget(link, budget.tokens().0, budget.room(mostly));
            let gauges = ledger.gauges(link);
            gauges.is_above_target.store(budget.is_above_target());
            gauges.set_loads(Direction::BOTH.map(|way| Load {
                latest: budget.load(way),
                sustained: budget.sustained_load(way),
                target: budget.target(way),
            }));
        }
        ledger.measured.store(self.last_tick.as_nanos() as u64);
    }

    /// The flows that hold no token but whose link is still remembered.
    pub fn pinned(&self) -> u32 {
        self.shared.ledger.pinned()
    }

    /// The age at which a flow settles: from the next tick on, it counts towards its link's mean.
    pub fn settling_time(&self) -> Duration {
        self.setup.times.youth()
    }

    /// The flow table, for benchmarks.
    pub fn tracker(&self) -> &tracker::Tracker {
        &self.shared.tracker
    }

    /// A view of the flow table, for work too long to do between ticks.
    pub fn survey(&self) -> Survey {
        Survey { shared: self.shared.clone(), setup: self.setup.clone() }
    }
}
