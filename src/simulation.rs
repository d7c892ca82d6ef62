//! Plays a workload of TCP and UDP through the real engine on virtual time, with a built-in policy or
//! with one of your own. `examples/own_policy.rs` is a whole program.
//!
//! ```
//! use sapor::config::Builder;
//! use sapor::simulation::{Simulation, Workload};
//!
//! let rate = "20Mbit".parse()?;
//! let config = Builder::default().link("cheap", rate, rate).link("costly", rate, rate).build()?;
//! let outcome = Simulation::new(&config, &Workload::named("over")?)?.run(1..4)?;
//! assert!(outcome.download.costly_share.mean > 0.1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sapor_core::config::Config;
use sapor_core::policy::Maker;
pub use sapor_core::policy::{Link, Load, Policy};
use sapor_core::wire::Flow;
pub use sapor_plan::sim::study::{Carried, Outcome, Routed, Service};
pub use sapor_plan::sim::{Estimate, RouteName};
use sapor_plan::sim::{cores, study::Study};
use sapor_plan::workload;

/// Why a workload cannot be had, or played.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct Error(anyhow::Error);

/// Seeded traffic, and the round trips and queues of its links. `docs/reference/workloads.md` has the
/// names, and the format that [`str::parse`] reads.
#[derive(Clone, Debug)]
pub struct Workload(workload::Workload);

impl Workload {
    /// One of the catalogue, such as `office`.
    pub fn named(name: &str) -> Result<Self, Error> {
        let unknown = || {
            anyhow::anyhow!(
                "no workload is named {name:?}; the names are: {}",
                workload::NAMES.join(", ")
            )
        };
        workload::Workload::named(name).map(Self).ok_or_else(unknown).map_err(Error)
    }
}

impl FromStr for Workload {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        workload::Workload::read("workload", text.as_bytes())
            .map(Self)
            .map_err(|error| Error(error.into()))
    }
}

/// A workload on a configuration's links.
pub struct Simulation(Study);

impl Simulation {
    /// Puts the two together.
    pub fn new(config: &Config, workload: &Workload) -> Result<Self, Error> {
        Study::new(config, &workload.0).map(Self).map_err(Error)
    }

    /// Plays it once with each seed, by the configuration's own policies. A seed gives the same connections
    /// under every policy.
    pub fn run(&self, seeds: Range<u64>) -> Result<Outcome, Error> {
        self.0.run(seeds, cores(), || None).map_err(Error)
    }

    /// The same, with a policy of your own on every route. `policy` makes a fresh one for each run.
    ///
    /// # Panics
    /// If a policy panics, or chooses a position that is not in its list.
    pub fn run_with<P: Policy + 'static>(
        &self,
        seeds: Range<u64>,
        policy: impl Fn() -> P + Sync,
    ) -> Result<Outcome, Error> {
        let maker = || {
            let policy = Arc::new(Mutex::new(policy()));
            Some(Maker::new(move || OnEveryRoute(policy.clone())))
        };
        self.0.run(seeds, cores(), maker).map_err(Error)
    }
}

struct OnEveryRoute<P>(Arc<Mutex<P>>);

impl<P: Policy> Policy for OnEveryRoute<P> {
    fn choose(&mut self, now: Duration, flow: &Flow, links: &[Link]) -> Option<usize> {
        self.0.lock().choose(now, flow, links)
    }
}
