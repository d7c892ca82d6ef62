//! SAPOR's decisions, free of I/O. The engine has no socket, clock, thread or random source: it is
//! given packets and the time, which is a [`Duration`] since any fixed start.
//!
//! A new *flow* takes a *token* from a *link* of its route, as the route's *policy* says, and stays on that
//! link. Each link's *budget* of tokens follows from its *target* and its mean flow rate.
//!
//! Each forwarding thread owns a [`Worker`]. One thread owns the [`Engine`] and calls
//! [`Engine::tick`] at every multiple of the configured `interval`. Neither ever waits for another.
//!
//! ```
//! use std::time::Duration;
//! use sapor::config::{Config, LinkId};
//! use sapor::engine::{Engine, Flow, Packet, Verdict};
//!
//! let config: Config = r#"
//!     flows.max = 100
//!     link = [
//!       { name = "fibre", interface = "wan0", via = "198.18.1.2", capacity = "1Gbit", tokens = 1 },
//!       { name = "lte", interface = "wan1", via = "198.18.2.2", capacity = "20Mbit" },
//!     ]
//!     route = [{ to = "0.0.0.0/0", links = ["fibre", "lte"] }]
//! "#.parse()?;
//! let (_engine, mut workers) = Engine::new(&config, [1, 2, 3, 4])?;
//!
//! let from_port = |port| {
//!     let flow = Flow::new(17, ([198, 18, 0, 2], port).into(), ([198, 19, 0, 1], 53).into());
//!     Packet::new(flow.unwrap(), 100)
//! };
//! let mut verdicts = Vec::new();
//! workers[0].route(Duration::ZERO, &[from_port(1), from_port(2), from_port(1)], &mut verdicts);
//! assert_eq!(verdicts, [0, 1, 0].map(|link| Verdict::Link(LinkId::new(link))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod budget;
mod classifier;
mod connection;
mod expiry;
mod failback;
mod grade;
mod ledger;
mod link_state;
#[cfg(not(feature = "internals"))]
pub(crate) mod live;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod live;
mod measure;
mod policy;
mod routes;
mod shared;
mod survey;
mod tracker;
mod worker;

use std::collections::TryReserveError;
use std::sync::Arc;
use std::time::Duration;

pub use grade::{Grade, Grades};
pub use survey::Survey;
#[cfg(not(feature = "internals"))]
pub(crate) use tracker::Key;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use tracker::{BATCH, Key, Phase, Search, State, Tracker};
pub use worker::{Packet, Verdict, Worker};

use crate::config::{Config, LinkId};
use crate::units::Rate;
pub use crate::wire::Flow;
use budget::Budget;
use expiry::Expiry;
use ledger::{Direction, Ledger};
use link_state::LinkState;
use measure::{FlowRecord, Round};
use shared::{Rules, Shared};

/// The owner's side of the engine: it expires flows, recomputes budgets and reports.
pub struct Engine {
    shared: Arc<Shared>,
    rules: Arc<Rules>,
    expiry: Expiry,
    budgets: Vec<Budget>,
    last_tick: Duration,
}

/// The flow table could not be allocated.
#[derive(Debug, thiserror::Error)]
#[error("there is not enough memory for the flow table; lower `max` in [flows]")]
pub struct OutOfMemory(#[source] TryReserveError);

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
    /// The memory that the flow table takes for each flow of its capacity.
    pub const BYTES_PER_FLOW: usize = tracker::BYTES_PER_FLOW;

    /// Makes an engine, with every link up, and as many workers as the configuration asks for.
    ///
    /// `seed` keys the flow table's hash. Keep it secret from whoever sends the packets. No verdict
    /// depends on it.
    pub fn new(config: &Config, seed: [u64; 4]) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        Self::with_room(config, config.links().len(), config.forwarder().workers, seed)
    }

    fn with_room(
        config: &Config,
        links: usize,
        workers: usize,
        seed: [u64; 4],
    ) -> Result<(Self, Vec<Worker>), OutOfMemory> {
        let tracker =
            tracker::Tracker::new(config.flows().max, workers, seed).map_err(OutOfMemory)?;
        let shared = Arc::new(Shared {
            tracker,
            ledger: Ledger::new(links, workers),
            report_delay: Default::default(),
        });
        let rules = Arc::new(Rules::new(config));
        let workers =
            (0..workers).map(|id| Worker::new(shared.clone(), rules.clone(), id)).collect();
        let budgets = config
            .links()
            .iter()
            .map(|link| Budget::new(link, config, rules.times.youth()))
            .collect();
        let expiry = Expiry::new(&shared, rules.times);
        let engine = Self { shared, rules, expiry, budgets, last_tick: Duration::ZERO };
        engine.publish_budgets();
        Ok((engine, workers))
    }

    /// Takes back the tokens of silent flows, and recomputes every link's budget.
    pub fn tick(&mut self, now: Duration) {
        self.tick_observed(now, None);
    }

    fn tick_observed(&mut self, now: Duration, observer: Option<&mut dyn FnMut(FlowRecord)>) {
        let Some(elapsed) = now.checked_sub(self.last_tick).filter(|time| !time.is_zero()) else {
            return;
        };
        self.last_tick = now;
        let shared = &*self.shared;
        let rules = &*self.rules;
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.measure(elapsed, shared.ledger.totals(link).bytes, shared.ledger.holders(link));
        }
        let observer = observer.map(|observer| observer as &mut dyn FnMut(FlowRecord));
        self.expiry.run(&mut Round { shared, rules, now: now.as_millis() as u64, observer });
        for (link, budget) in shared.ledger.links().zip(&mut self.budgets) {
            budget.recount(shared.ledger.holders(link));
        }
        self.publish_budgets();
    }

    fn publish_budgets(&self) {
        for (link, budget) in self.shared.ledger.links().zip(&self.budgets) {
            self.shared.ledger.set_budget(link, budget.tokens().0, budget.is_above_target());
        }
    }

    /// Says whether a link works. One that does not takes no flows, and each of its own flows is
    /// placed anew at its next packet. They move back only if their route has `failback`. Returns whether it worked before.
    ///
    /// # Panics
    /// If the configuration has no such link.
    pub fn set_link_up(&mut self, link: LinkId, up: bool) -> bool {
        self.set_link_state(link, if up { LinkState::Up } else { LinkState::Down })
            != LinkState::Down
    }

    /// Gives the state that the link had.
    fn set_link_state(&mut self, link: LinkId, state: LinkState) -> LinkState {
        assert!(link.index() < self.budgets.len(), "the configuration has no {link:?}");
        let states = &self.shared.ledger.link_states;
        let before = states.read().of(link);
        if state == LinkState::Up && before != LinkState::Up {
            self.expiry.failback.opened(link, self.last_tick.as_millis() as u64);
        }
        states.set(link, state);
        before
    }

    /// Every link's figures, in the configuration's order.
    pub fn links(&self) -> Vec<LinkStatus> {
        let ledger = &self.shared.ledger;
        let status = |(link, budget): (LinkId, &Budget)| {
            let flows = ledger.holders(link).all;
            let totals = ledger.totals(link);
            let up = ledger.link_states.read().of(link) != LinkState::Down;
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
    #[doc(hidden)]
    pub fn settling_time(&self) -> Duration {
        self.rules.times.youth()
    }

    /// The flow table, for benchmarks.
    #[cfg(feature = "internals")]
    #[doc(hidden)]
    pub fn tracker(&self) -> &Tracker {
        &self.shared.tracker
    }

    /// A view of the flow table, for work too long to do between ticks.
    pub fn survey(&self) -> Survey {
        Survey { shared: self.shared.clone(), rules: self.rules.clone() }
    }
}
