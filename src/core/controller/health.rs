//! Whether a link works in one family, from its carrier and its probes.

use std::collections::VecDeque;
use std::time::Duration;

use super::event::Cause;
use crate::config::Probe;

/// A link recovers only at these shares of the loss and the delay at which it fails.
const RECOVERY_LOSS: f64 = 0.5;
const RECOVERY_DELAY: f64 = 0.8;
/// A link flaps if it fails within this many `hold_down` of coming back.
const FLAP_WITHIN: u32 = 12;
/// The hold-down doubles with each flap, so many times at most.
const MAX_DOUBLINGS: u32 = 4;

/// The longest that a probe is waited for because others were slow.
const MAX_TIMEOUT: Duration = Duration::from_secs(10);

/// What became of a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Answered(Duration),
    /// It was answered, and had waited behind the link's own load. That is no fault.
    Queued(Duration),
    /// It never left, or its next hop answers none, so it says nothing of the link.
    Ignored,
    /// It was lost in a queue that the link's own load had filled, which is no fault either. These two have the time
    /// that it was sent.
    Dropped(Duration),
    Lost(Duration),
}

/// A link's carrier, its latest probes and its hold-down.
#[derive(Default)]
pub(super) struct Health {
    /// The times that it has stopped working.
    pub failures: u64,
    /// The link's setting.
    pub hold_down: Duration,
    /// The latest, the oldest first.
    outcomes: VecDeque<Outcome>,
    has_carrier: bool,
    by_probes: Option<Cause>,
    /// Whether nothing beyond its next hop answers.
    is_cut_off: bool,
    /// Whether that is only what an earlier process found, which one answer outweighs.
    pub is_restored: bool,
    /// When it last came back, or will once its hold-down is over.
    back_at: Duration,
    /// The failures in a row that came soon after another.
    flaps: u32,
}

impl Health {
    pub fn restored(has_failed: bool) -> Self {
        let by_probes = has_failed.then_some(Cause::Loss);
        Self { by_probes, is_restored: has_failed, ..Self::default() }
    }

    pub fn has_failed_probes(&self) -> bool {
        self.by_probes.is_some()
    }

    /// Whether the latest probe was lost.
    pub fn is_losing(&self) -> bool {
        matches!(self.outcomes.back(), Some(Outcome::Lost(_)))
    }

    /// Whether the latest probe is at odds with its state, or there has been none.
    pub fn is_in_doubt(&self) -> bool {
        self.outcomes.is_empty() || self.is_losing() != self.has_failed_probes()
    }

    /// How long a probe is waited for. A queue that has held up others may hold it up too.
    pub fn timeout(&self, probe: &Probe) -> Duration {
        let slowest = self.delays(true).max().unwrap_or_default();
        probe.timeout.max(MAX_TIMEOUT.min(2 * slowest))
    }

    pub fn fault(&self, now: Duration) -> Option<Cause> {
        let carrier = (!self.has_carrier).then_some(Cause::Carrier);
        let provider = self.is_cut_off.then_some(Cause::Provider);
        carrier.or(self.by_probes).or(provider).or((now < self.back_at).then_some(Cause::HoldDown))
    }

    /// When its hold-down ends, if that is still to come.
    pub fn held_until(&self, now: Duration) -> Option<Duration> {
        Some(self.back_at).filter(|&end| end > now)
    }

    pub fn set_carrier(&mut self, has_carrier: bool, now: Duration) {
        self.change(now, |health| {
            // Probes that were lost with the carrier say nothing of what follows.
            if std::mem::replace(&mut health.has_carrier, has_carrier) != has_carrier {
                health.outcomes.clear();
            }
        });
    }

    pub fn set_cut_off(&mut self, is_cut_off: bool, now: Duration) {
        self.change(now, |health| health.is_cut_off = is_cut_off);
    }

    /// The flaps are forgotten too.
    pub fn end_hold_down(&mut self, now: Duration) {
        self.back_at = self.back_at.min(now);
        self.flaps = 0;
    }

    /// Forgets the probes, which are not those that will follow.
    pub fn forget_probes(&mut self, will_follow: bool) {
        self.outcomes.clear();
        self.is_restored &= will_follow;
        self.by_probes = self.by_probes.filter(|_| self.is_restored);
    }

    /// Gives the probe that was sent at this time another outcome, if it has had no answer. Says whether it had none.
    pub fn revise(&mut self, sent: Duration, to: Outcome, probe: &Probe, now: Duration) -> bool {
        let is_chosen = |outcome: &&mut Outcome| matches!(outcome, Outcome::Lost(at) | Outcome::Dropped(at) if *at == sent);
        let revised =
            self.outcomes.iter_mut().filter(is_chosen).map(|outcome| *outcome = to).count();
        self.change(now, |health| health.by_probes = health.fault_by_probes(probe));
        revised > 0
    }

    pub fn record(&mut self, outcome: Outcome, probe: &Probe, now: Duration) {
        self.outcomes.push_back(outcome);
        self.outcomes.drain(..self.outcomes.len().saturating_sub(probe.window));
        self.change(now, |health| {
            if health.is_restored && !matches!(outcome, Outcome::Lost(_)) {
                health.forget_probes(false);
                health.outcomes.push_back(outcome);
            }
            health.by_probes = health.fault_by_probes(probe);
        });
    }

    fn fault_by_probes(&self, probe: &Probe) -> Option<Cause> {
        // The nudge keeps an exact share from being lost to rounding.
        let lost = self.lost() as f64;
        let allowed = probe.loss * probe.window as f64;
        let has_enough_delays = 2 * self.delays(false).count() >= probe.window;
        let delays = probe.delay.zip(median(self.delays(false)));
        let is_slower = |share| delays.is_some_and(|(limit, delay)| delay > limit.mul_f64(share));
        if lost + 1e-9 >= allowed {
            return Some(Cause::Loss);
        } else if has_enough_delays && is_slower(1.0) {
            return Some(Cause::Delay);
        }
        let has_recovered = self.outcomes.len() == probe.window
            && lost <= allowed * RECOVERY_LOSS + 1e-9
            && !is_slower(RECOVERY_DELAY);
        self.by_probes.filter(|_| !has_recovered)
    }

    fn change(&mut self, now: Duration, change: impl FnOnce(&mut Self)) {
        let works =
            |health: &Self| health.has_carrier && health.by_probes.is_none() && !health.is_cut_off;
        let worked = works(self);
        change(self);
        if worked && !works(self) {
            let is_flap = self.failures > 0 && now < self.back_at + self.hold_down * FLAP_WITHIN;
            self.flaps = if is_flap { self.flaps + 1 } else { 0 };
            self.failures += 1;
        } else if works(self) && !worked {
            let times = if self.flaps == 0 { 0 } else { 1 << MAX_DOUBLINGS.min(self.flaps - 1) };
            self.back_at = now + self.hold_down * times;
        }
    }

    fn lost(&self) -> usize {
        self.outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Lost(_))).count()
    }

    /// The share of the latest probes that were lost, for whatever reason.
    pub fn loss(&self) -> Option<f64> {
        let dropped = self.outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Dropped(_)));
        let lost = self.lost() + dropped.count();
        (!self.outcomes.is_empty()).then(|| lost as f64 / self.outcomes.len() as f64)
    }

    fn delays(&self, with_queued: bool) -> impl Iterator<Item = Duration> {
        self.outcomes.iter().filter_map(move |outcome| match *outcome {
            Outcome::Answered(delay) => Some(delay),
            Outcome::Queued(delay) => with_queued.then_some(delay),
            _ => None,
        })
    }

    /// The median round trip of those that were answered.
    pub fn delay(&self) -> Option<Duration> {
        median(self.delays(true))
    }
}

fn median(delays: impl Iterator<Item = Duration>) -> Option<Duration> {
    let mut delays: Vec<Duration> = delays.collect();
    let middle = delays.len().checked_sub(1)? / 2;
    Some(*delays.select_nth_unstable(middle).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD: Duration = Duration::from_secs(5);

    /// What a link is after each probe: `.` is a quick answer, `m` one at 90 ms, `s` one at 150 and `x` none.
    fn story(probes: &str) -> String {
        let file = "link = { name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit', probe.delay = '100ms' }
            route = { to = '0.0.0.0/0', links = 'a' }";
        let probe =
            file.parse::<crate::config::Config>().unwrap().links()[0].probe.clone().unwrap();
        let interval = probe.interval;
        let mut health = Health { hold_down: HOLD, ..Health::default() };
        health.set_carrier(true, Duration::ZERO);
        let step = |(number, mark): (u32, char)| {
            let millis =
                [('.', 10), ('m', 90), ('s', 150)].into_iter().find(|&(own, _)| own == mark);
            let outcome = millis.map_or(Outcome::Lost(interval * number), |(_, millis)| {
                Outcome::Answered(Duration::from_millis(millis))
            });
            health.record(outcome, &probe, interval * number);
            health.fault(interval * number).map_or('-', |fault| format!("{fault:?}").remove(0))
        };
        (1..).zip(probes.chars()).map(step).collect()
    }

    #[test]
    fn a_link_fails_at_the_loss_threshold_and_recovers_at_half_of_it() {
        assert_eq!(story("x..x..x...x..x..x..."), "--------------------");
        assert_eq!(story("xxxx.........."), "---LLLLLLLL---");
        // Three in ten would not fail it, and do not bring it back.
        assert_eq!(story("xxxx..x...x..x..x...x"), "---LLLLLLLLLLLLLLLLLL");
    }

    #[test]
    fn a_link_fails_on_its_median_delay_and_recovers_a_fifth_below() {
        assert_eq!(story("s..s..s..s..s"), "-------------");
        assert_eq!(story("sssssmmmmmmmmmm......"), "----DDDDDDDDDDDDDDD--");
    }

    #[test]
    fn a_flapping_link_is_held_down_ever_longer_until_it_has_been_steady() {
        let mut health = Health { hold_down: HOLD, ..Health::default() };
        let mut now = Duration::ZERO;
        health.set_carrier(true, now);
        let holds = [1, 1, 1, 1, 1, 1, 59, 60, 1].map(|steady| {
            now += Duration::from_secs(steady);
            health.set_carrier(false, now);
            assert_eq!(health.fault(now), Some(Cause::Carrier));
            health.set_carrier(true, now);
            let held = (0..)
                .take_while(|&wait| health.fault(now + Duration::from_secs(wait)).is_some())
                .count();
            now += Duration::from_secs(held as u64);
            held
        });
        assert_eq!(holds, [0, 5, 10, 20, 40, 80, 80, 0, 5]);
    }
}
