//! The controller's part in billing: it counts each link's bytes, and forecasts and warns by them.

use std::time::Duration;

use super::{Action, Controller, LinkControl};
use crate::billing::{Carrying, Forecast, Savings};
use crate::config::LinkId;
use crate::engine::LinkState;

const WARN_EVERY: Duration = Duration::from_secs(1);

impl Controller {
    /// How a link's billing month is expected to end.
    pub fn forecast(&self, id: LinkId) -> Forecast {
        let (control, usage) = (self.link(id), &self.link(id).usage);
        let now = usage.periods.today.and_time(self.calendar.time());
        Forecast::new(
            &control.tariff(),
            &usage.diary.days,
            usage.used(),
            now,
            self.is_in_outage(id),
        )
    }

    /// Those of each link's own billing month.
    pub fn savings(&self) -> Savings {
        let mut savings = Savings::default();
        for control in self.links.iter().filter(|control| !control.link.is_retired) {
            savings.add(&control.tariff(), control.usage.month(control.link.reset_day));
        }
        savings
    }

    /// Whether a link stands in for one before it.
    fn is_in_outage(&self, id: LinkId) -> bool {
        self.link(id).before.iter().any(|&link| self.link(link).state != LinkState::Up)
    }

    /// Adds what the links have carried since the last count.
    pub(super) fn count_quotas(&mut self) {
        let carrying = |control: &mut LinkControl| Carrying {
            bytes: control.usage.take_totals(self.engine.carried(control.id)),
            capacity: [
                control.link.capacity,
                control.link.download.unwrap_or(control.link.capacity),
            ]
            .map(|rate| rate.bits_per_second()),
            is_working: matches!(control.state, LinkState::Up | LinkState::Spent),
        };
        let mut all = std::mem::take(&mut self.carrying);
        all.extend(self.links.iter_mut().map(carrying));
        for (at, link) in all.iter().enumerate() {
            self.count(
                self.links[at].id,
                link.bytes[0].wrapping_add(link.bytes[1]),
                link.balanced(&all),
            );
        }
        all.clear();
        self.carrying = all;
    }

    /// Adds bytes to a link's use, beside those that it would have had under load balancing.
    pub(super) fn count(&mut self, id: LinkId, bytes: u64, balanced: u64) {
        let (is_in_outage, is_spent) = (self.is_in_outage(id), self.link(id).is_spent());
        self.links[id.index()].usage.add(bytes, balanced, is_in_outage, is_spent);
    }

    /// Gives the warnings that the quotas have newly earned.
    pub(super) fn warn(&mut self, actions: &mut Vec<Action>) {
        self.next_warnings = self.now + WARN_EVERY;
        for (link, settings) in self.config.clone().links_in_use() {
            let Some(quota) = settings.quota else { continue };
            let forecast = self.forecast(link);
            let usage = &mut self.links[link.index()].usage;
            let warnings = usage.take_warnings(quota.0, settings.reset_day, forecast);
            actions.extend(warnings.into_iter().map(|warning| Action::Warn { link, warning }));
        }
    }
}
