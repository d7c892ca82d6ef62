//! The controller and one worker on virtual time, with a calendar and links that lose their carrier.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use chrono::{Days, NaiveDate};

use super::own_policy::{Adapter, Policy};
use crate::config::{Config, Io, LinkId};
use crate::controller::{Action, Controller, Event, Uplink};
use crate::engine::{Packet, Verdict, Worker};

/// A run begins at midnight of this day, with no quota used.
const FIRST_DAY: NaiveDate = NaiveDate::from_ymd_opt(2027, 1, 1).unwrap();
const SECONDS_A_DAY: u64 = 24 * 3600;

/// A link that has no carrier for the last part of every period.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    /// The link.
    pub link: LinkId,
    /// The seconds that it is down.
    pub down: f64,
    /// The period in seconds.
    pub every: f64,
}

/// Whether none of the failures has a link down at a time.
pub(super) fn has_carrier(failures: &[Failure], link: LinkId, now: Duration) -> bool {
    let is_under_way = |failure: &Failure| {
        (now.as_secs_f64() + 1e-9) % failure.every >= failure.every - failure.down
    };
    !failures.iter().any(|failure| failure.link == link && is_under_way(failure))
}

/// A warning for each setting that would change the result on the wire, and cannot here.
pub fn ignored_settings(config: &Config, failures: &[Failure]) -> Vec<String> {
    let mut warnings = ignored_link_settings(config, failures);
    if config.forwarder().io == Io::Kernel {
        warnings.push("`io = \"kernel\"` is not modelled: flows are kept as the other back ends keep them, by `pin` and not by conntrack".to_owned());
    }
    warnings
}

/// Those of them that concern the links.
pub(super) fn ignored_link_settings(config: &Config, failures: &[Failure]) -> Vec<String> {
    let mut warnings = Vec::new();
    if config.forwarder().state.is_some() && config.links().iter().any(|link| link.quota.is_some())
    {
        warnings.push(
            "the file that `state` names is not read, so every `quota` begins unused".to_owned(),
        );
    }
    for (id, link) in config.numbered_links() {
        let Some(probe) = &link.probe else { continue };
        if probe.delay.is_some() || failures.iter().any(|failure| failure.link == id) {
            warnings.push(format!("`probe` has no effect on {}: a link fails only as --fail says, by losing its carrier, which is noticed at once", link.name));
        }
    }
    warnings
}

pub(super) struct Forwarder {
    pub controller: Controller,
    pub worker: Worker,
    verdicts: Vec<Verdict>,
    failures: Vec<Failure>,
    day: u64,
    own_policy: Option<Arc<Adapter>>,
}

impl Forwarder {
    pub fn new(config: &Config, failures: &[Failure]) -> Result<Self> {
        let config = Arc::new(config.clone());
        let (controller, mut workers) =
            Controller::new(config, 1, [1, 2, 3, 4], Duration::ZERO, FIRST_DAY)?;
        let mut forwarder = Self {
            controller,
            worker: workers.remove(0),
            verdicts: Vec::new(),
            failures: failures.to_vec(),
            day: 0,
            own_policy: None,
        };
        forwarder.report_uplinks(Duration::ZERO);
        Ok(forwarder)
    }

    /// Has another program's policy place every flow.
    pub fn replace_policy(&mut self, policy: Box<dyn Policy>) {
        let adapter = Arc::new(Adapter::new(policy));
        adapter.measure(Duration::ZERO, &self.controller);
        self.controller.replace_policy(adapter.clone());
        self.controller.engine().rule_set().install(&mut self.worker);
        self.own_policy = Some(adapter);
    }

    /// Where packets go.
    pub fn route(&mut self, now: Duration, packets: &[Packet]) -> &[Verdict] {
        self.worker.route(now, packets, &mut self.verdicts);
        &self.verdicts
    }

    /// Runs a tick that is due, and says whether a link's state has changed. Carriers change only then.
    pub fn tick(&mut self, now: Duration) -> bool {
        self.controller.tick(now, None);
        if let Some(adapter) = &self.own_policy {
            adapter.measure(now, &self.controller);
        }
        let mut actions = self.controller.handle_timeout(now);
        let day = now.as_secs() / SECONDS_A_DAY;
        if std::mem::replace(&mut self.day, day) != day {
            actions.extend(self.controller.handle(now, Event::Date(FIRST_DAY + Days::new(day))));
        }
        let has_changed = |failure: &Failure| {
            has_carrier(&self.failures, failure.link, now)
                != self.controller.link(failure.link).uplink().is_up()
        };
        if self.failures.iter().any(has_changed) {
            actions.extend(self.report_uplinks(now));
        }
        actions.iter().any(|action| matches!(action, Action::Announce { .. }))
    }

    fn report_uplinks(&mut self, now: Duration) -> Vec<Action> {
        let links = self.controller.config().numbered_links();
        let uplinks = links.map(|(id, link)| {
            Uplink::fixed(link, has_carrier(&self.failures, id, now).then_some(0))
        });
        self.controller.handle(now, Event::Uplinks(uplinks.collect()))
    }
}
