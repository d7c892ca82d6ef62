//! A new configuration under the same flows.

use std::sync::Arc;

use super::budget::Budget;
use super::choice::Policies;
use super::classifier::Classifier;
use super::shared::Setup;
use super::tracker::{Phase, Tracker};
use super::{Engine, Worker};
use crate::config::{Config, LinkId};

/// The engine's setup, on its way to a worker.
#[derive(Clone)]
pub struct SharedSetup(Arc<Setup>);

impl Engine {
    /// Takes another configuration, in which every link, and every route keyed by source, has the
    /// position that it had. A link that is gone stays as one that carries nothing. The position of
    /// such a link, once it has no flows, may go to one of the `added_links`.
    ///
    /// Workers keep to the old rules until each is given the new [`Engine::setup`].
    pub fn reconfigure(&mut self, config: &Config, added_links: &[LinkId]) {
        let Engine { shared, setup, expiry, budgets, last_tick, .. } = self;
        let reused: Vec<LinkId> =
            added_links.iter().copied().filter(|link| link.index() < budgets.len()).collect();
        if !reused.is_empty() {
            for index in shared.tracker.used() {
                expiry.forget_if(shared, index, |state| reused.contains(&state.link()));
            }
        }
        shared.ledger.use_links(config.links().len());
        let mut next = Setup::new(config);
        // Connections that their hosts have left behind keep their links.
        next.recalls_hosts |= setup.recalls_hosts;
        *setup = Arc::new(next);
        for (link, settings) in shared.ledger.links().zip(config.links()) {
            // Probes say it anew, if the link still has any.
            shared.ledger.gauges(link).set_path(None, None);
            match budgets.get_mut(link.index()) {
                Some(budget) if !reused.contains(&link) => {
                    budget.retune(settings, config);
                    continue;
                }
                Some(budget) => *budget = Budget::new(settings, config),
                None => budgets.push(Budget::new(settings, config)),
            }
            shared.ledger.clear(link);
            expiry.opened[link.index()] = last_tick.as_millis() as u64;
        }
        self.publish_budgets();
    }

    /// Has each flow checked against the rules when it is next seen, and moved if they forbid its link. Every
    /// worker must have those rules by now.
    pub fn check_flows(&mut self) {
        mark_unchecked(&self.shared.tracker);
    }

    pub fn setup(&self) -> SharedSetup {
        SharedSetup(self.setup.clone())
    }
}

/// As [`Engine::check_flows`], for a worker that has come to the rules late, and may have judged flows by the old ones.
pub fn check_flows_again(worker: &Worker) {
    mark_unchecked(&worker.shared.tracker);
}

fn mark_unchecked(tracker: &Tracker) {
    for entry in tracker.used().map(|index| tracker.entry(index)) {
        // A turn fails only because a packet of the flow has just been recorded.
        while let state = entry.state()
            && state.phase() != Phase::Gone
            && !entry.change(state, state.unchecked(true))
        {}
    }
}

impl SharedSetup {
    pub fn classifier(&self) -> &Classifier {
        &self.0.routes.classifier
    }

    /// Has a worker follow these rules from its next batch on.
    pub fn install(&self, worker: &mut Worker) {
        if !Arc::ptr_eq(&worker.setup, &self.0) {
            worker.policies = Policies::new(&self.0.routes).into();
            worker.setup = self.0.clone();
        }
    }
}
