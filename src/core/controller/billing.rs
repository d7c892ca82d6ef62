//! The controller's part in billing: it counts each link's bytes, and forecasts and warns by them.

use std::time::Duration;

use chrono::NaiveTime;

use super::event::Action;
use super::link::LinkControl;
use crate::billing::{Carrying, Forecast, Savings};
use crate::config::{Config, LinkId};
use crate::engine::{Engine, LinkState};

const WARN_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Billing {
    /// Room for a count, so that a tick need not allocate.
    carrying: Vec<Carrying>,
    /// When the quotas are next looked at for warnings.
    pub next_warnings: Duration,
}

impl Billing {
    /// Adds what the links have carried since the last count.
    pub fn count(&mut self, links: &mut [LinkControl], engine: &Engine) {
        let carrying = |control: &mut LinkControl| {
            let link = &control.link;
            let capacity = [link.capacity, link.download.unwrap_or(link.capacity)];
            Carrying {
                bytes: control.usage.take_totals(engine.carried(control.id)),
                capacity: capacity.map(|rate| rate.bits_per_second()),
                is_working: matches!(control.state, LinkState::Up | LinkState::Spent),
            }
        };
        self.carrying.clear();
        self.carrying.extend(links.iter_mut().map(carrying));
        for (id, link) in (0..).map(LinkId::new).zip(&self.carrying) {
            let [sent, received] = link.bytes;
            add(links, id, sent.wrapping_add(received), link.balanced(&self.carrying));
        }
    }

    /// The warnings that the quotas have newly earned, at a `time` of day.
    pub fn warn(
        &mut self,
        links: &mut [LinkControl],
        config: &Config,
        now: Duration,
        time: NaiveTime,
    ) -> Vec<Action> {
        self.next_warnings = now + WARN_EVERY;
        let mut actions = Vec::new();
        for (link, settings) in config.links_in_use() {
            let Some(quota) = settings.quota else { continue };
            let forecast = forecast(links, link, time);
            let usage = &mut links[link.index()].usage;
            let warnings = usage.take_warnings(quota.0, settings.reset_day, forecast);
            actions.extend(warnings.into_iter().map(|warning| Action::Warn { link, warning }));
        }
        actions
    }
}

/// Adds bytes to a link's use, beside those that load balancing would have given it.
pub(super) fn add(links: &mut [LinkControl], id: LinkId, bytes: u64, balanced: u64) {
    let (is_in_outage, is_spent) = (is_in_outage(links, id), links[id.index()].is_spent());
    links[id.index()].usage.add(bytes, balanced, is_in_outage, is_spent);
}

/// How a link's billing month is expected to end, at a `time` of day.
pub(super) fn forecast(links: &[LinkControl], id: LinkId, time: NaiveTime) -> Forecast {
    let control @ LinkControl { usage, .. } = &links[id.index()];
    let now = usage.periods.today.and_time(time);
    Forecast::new(&control.tariff(), &usage.diary.days, usage.used(), now, is_in_outage(links, id))
}

pub(super) fn savings(links: &[LinkControl]) -> Savings {
    let mut savings = Savings::default();
    for control in links.iter().filter(|control| !control.link.is_retired) {
        savings.add(&control.tariff(), control.usage.month(control.link.reset_day));
    }
    savings
}

/// Whether a link stands in for one before it.
fn is_in_outage(links: &[LinkControl], id: LinkId) -> bool {
    links[id.index()].before.iter().any(|link| links[link.index()].state != LinkState::Up)
}
