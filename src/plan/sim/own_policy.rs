//! A policy that another program has written, and what it is shown of the links.

use std::time::Duration;

use parking_lot::Mutex;
use sapor_core::config::LinkId;
use sapor_core::controller::Controller;
use sapor_core::engine::{Chooser, Direction, Flow, Tokens};
use sapor_core::units::Rate;

/// A way to choose a new flow's link.
pub trait Policy: Send {
    /// Gives the position in `links` of the one that takes a flow, whether or not that has a free token.
    /// `None` says that all are full, and leaves the flow to its route's `when_full`.
    ///
    /// `links` are those of the flow's route that are in use, the default link first. `now` is the time of
    /// their last measurement, counted from the start of the run.
    fn choose(&mut self, now: Duration, flow: &Flow, links: &[Link]) -> Option<usize>;
}

/// A link as a [`Policy`] sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Link {
    /// Which link of the configuration it is.
    pub id: LinkId,
    /// The flows that hold its tokens.
    pub flows: u32,
    /// What is left of its budget.
    pub free_tokens: u32,
    /// What it sends.
    pub upload: Load,
    /// What it receives.
    pub download: Load,
}

/// One direction of a [`Link`], as of the last `interval`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Load {
    /// The load of about the last quarter of a second.
    pub latest: Rate,
    /// The load of about the last five seconds.
    pub sustained: Rate,
    /// The target. A link without `download` has none for what it receives.
    pub target: Option<Rate>,
}

/// Stands between the engine, which knows the tokens, and a policy, which is shown the loads too.
pub(super) struct Adapter(Mutex<State>);

struct State {
    policy: Box<dyn Policy>,
    measured: Duration,
    /// For each link, sending and then receiving.
    loads: Vec<[Load; 2]>,
}

impl Adapter {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        Self(Mutex::new(State { policy, measured: Duration::ZERO, loads: Vec::new() }))
    }

    /// Takes the loads after a tick.
    pub fn measure(&self, now: Duration, controller: &Controller) {
        let engine = controller.engine();
        let loads = (0..).map(LinkId::new).zip(engine.links()).map(|(link, status)| {
            [(Direction::Sent, status.load), (Direction::Received, status.download_load)].map(
                |(way, latest)| Load {
                    latest,
                    sustained: engine.budget(link).sustained_load(way),
                    target: engine.budget(link).target(way),
                },
            )
        });
        let mut state = self.0.lock();
        state.measured = now;
        state.loads = loads.collect();
    }
}

impl Chooser for Adapter {
    fn choose(&self, flow: &Flow, links: &[Tokens]) -> Option<usize> {
        let State { policy, measured, loads } = &mut *self.0.lock();
        let links = links.iter().map(|&Tokens { link, held, free }| {
            let [upload, download] = loads[link.index()];
            Link { id: link, flows: held, free_tokens: free, upload, download }
        });
        let links: Vec<Link> = links.collect();
        let chosen = policy.choose(*measured, flow, &links)?;
        assert!(
            chosen < links.len(),
            "the policy chose position {chosen}, of {} links",
            links.len()
        );
        Some(chosen)
    }
}
