//! A running forwarder's traffic, as the profile that the planner reads, period by period.

use std::sync::Arc;
use std::time::Duration;

use sapor_core::config::Config;
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::engine::FlowRecord;

use super::statistics::{SHORTEST, Statistics};
use super::{Destinations, models};

/// Long enough for thousands of flows, and short enough for the load to be steady.
pub const PERIOD: Duration = Duration::from_secs(15 * 60);
/// Times are kept in milliseconds, so no record is known to be shorter.
const FINEST: f64 = 0.001;

/// What is being gathered, and what has been.
pub struct Observer {
    config: Arc<Config>,
    began: Duration,
    /// By the route's number.
    routes: Vec<Sums>,
    last: Option<Period>,
    busiest: Option<Period>,
}

#[derive(Clone, Default)]
struct Sums {
    /// Of the flows that do not slow down, and of those that do.
    kinds: [Kind; 2],
    offers: Offers,
}

#[derive(Clone, Default)]
struct Kind {
    sent: Statistics,
    /// Of the flows on links that have `download`, which stand for the rest.
    received: Statistics,
}

/// The flows that were offered to a route's default link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offers {
    /// All of them.
    pub flows: u64,
    /// Those that it turned away.
    pub overflowed: u64,
}

/// The traffic of some time.
#[derive(Clone, Debug)]
pub struct Period {
    /// How long it was.
    pub length: Duration,
    /// Its profile.
    pub profile: Profile,
    offers: Vec<Offers>,
}

impl Observer {
    /// An observer of the engine that has this configuration.
    pub fn new(config: Arc<Config>, now: Duration) -> Self {
        let routes = vec![Sums::default(); config.routes().len()];
        Self { config, began: now, routes, last: None, busiest: None }
    }

    /// Starts afresh under another configuration, by which what went before cannot be judged.
    pub fn restart(&mut self, config: Arc<Config>, now: Duration) {
        let [before, after]: [Vec<Option<String>>; 2] = [&self.config, &config]
            .map(|config| config.rules().iter().map(|(_, rule)| rule.matches()).collect());
        let destinations = Destinations::new(&config);
        let mut busiest = self.busiest.take();
        if let Some(period) = &mut busiest {
            period.profile.0.retain_mut(|traffic| match &mut traffic.rule {
                Some(rule) => {
                    let old = before.get(usize::from(*rule) - 1);
                    let position = after.iter().position(|own| old == Some(own));
                    position.map(|position| *rule = position as u16 + 1).is_some()
                }
                None => destinations.route(traffic.to, None).is_some(),
            });
        }
        *self = Self { busiest, ..Self::new(config, now) };
    }

    /// Takes in a measurement of a flow.
    pub fn add(&mut self, record: FlowRecord) {
        let Some(sums) = self.routes.get_mut(usize::from(record.route)) else { return };
        let seconds =
            record.length.as_secs_f64().max(if record.is_first { SHORTEST } else { FINEST });
        let [sent, received] = record.bytes.map(|bytes| f64::from(bytes) * 8.0);
        let kind = &mut sums.kinds[usize::from(record.is_elastic)];
        kind.sent.add(sent, seconds);
        if self.config.links()[record.link.index()].download.is_some() {
            kind.received.add(received, seconds);
        }
        if record.is_first {
            kind.sent.flows += 1;
            sums.offers.flows += u64::from(record.overflowed.is_some());
            sums.offers.overflowed += u64::from(record.overflowed == Some(true));
        }
    }

    /// Ends the period, if its time is up.
    pub fn turn(&mut self, now: Duration) {
        if now >= self.began + PERIOD {
            let period = self.so_far(now);
            if self.busiest.as_ref().is_none_or(|busiest| period.load() > busiest.load()) {
                self.busiest = Some(period.clone());
            }
            self.last = Some(period);
            self.began = now;
            self.routes.fill(Sums::default());
        }
    }

    /// The last whole period, or until there is one, the time so far.
    pub fn latest(&self, now: Duration) -> Period {
        self.last.clone().unwrap_or_else(|| self.so_far(now))
    }

    /// The whole period that had the most traffic, or until there is one, the time so far.
    pub fn busiest(&self, now: Duration) -> Period {
        self.busiest.clone().unwrap_or_else(|| self.so_far(now))
    }

    fn so_far(&self, now: Duration) -> Period {
        let length = now.saturating_sub(self.began);
        let seconds = length.as_secs_f64().max(SHORTEST);
        let mut entries = Vec::new();
        for (route, sums) in self.config.routes().iter().zip(&self.routes) {
            let (to, rule) = (route.to.first().copied(), route.rule());
            for (kind, is_elastic) in sums.kinds.iter().zip([false, true]) {
                let Some(sent) = to.and(kind.sent.traffic(seconds)) else { continue };
                let sent = Traffic { to, rule, is_elastic, ..sent };
                entries.push(sent.clone());
                if let Some(Traffic { rate, deviation, classes, .. }) =
                    kind.received.traffic(seconds)
                {
                    entries.push(Traffic { download: true, rate, deviation, classes, ..sent });
                }
            }
        }
        let offers = self.routes.iter().map(|sums| sums.offers).collect();
        Period { length, profile: Profile(entries), offers }
    }
}

impl Period {
    fn load(&self) -> f64 {
        self.profile.0.iter().map(Traffic::load).sum()
    }

    /// For each route, the offers that were seen, and the share of them that the models expect to
    /// overflow, if they apply.
    pub fn overflow(&self, config: &Config) -> Vec<(Offers, Option<f64>)> {
        let predicted = models::overflow(config, &self.profile);
        let each = self.offers.iter().zip(predicted);
        each.map(|(&offers, share)| (offers, share.filter(|_| offers.flows > 0))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::blocking::sustained;
    use crate::model::{Cv, Erlangs, Slots};
    use sapor_core::config::LinkId;

    #[test]
    fn overflow_is_predicted_by_the_model_of_the_links_budget() {
        let predicted = |rule: &str, tokens: &str| {
            let text = format!(
                "budget.rule = '{rule}'
                link = [{{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '2.5Mbit', {tokens} }}]
                route = [{{ to = '0.0.0.0/0', links = 'a', when_full = 'drop' }}]"
            );
            let rate = "1Mbit".parse().unwrap();
            let traffic = Traffic { arrival_rate: 1.0, duration: 2.0, rate, ..Traffic::default() };
            let offers = vec![Offers { flows: 900, overflowed: 0 }];
            let period = Period { length: PERIOD, profile: Profile(vec![traffic]), offers };
            period.overflow(&text.parse().unwrap())[0].1.map(|share| (share * 1e3).round())
        };
        // Erlang B of 2 erlangs on two slots, and of 3.05 on one token.
        assert_eq!(
            [predicted("paper", ""), predicted("sustained", "tokens = 1")],
            [Some(400.0), Some(753.0)]
        );
        let (two, cv) = (Duration::from_secs(2), Cv::new(0.0).unwrap());
        let model = sustained(Erlangs::new(2.0).unwrap(), Slots::new(2.0).unwrap(), cv, two);
        assert_eq!(predicted("sustained", ""), Some((model * 1e3).round()));
    }

    #[test]
    fn the_latest_whole_period_and_the_busiest_are_kept() {
        let text =
            "link = [{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit' }]
            route = [{ to = '0.0.0.0/0', links = 'a' }]";
        let config = Arc::new(text.parse::<Config>().unwrap());
        let mut observer = Observer::new(config.clone(), Duration::ZERO);
        let link = LinkId::new(0);
        let length = Duration::from_secs(2);
        let record = FlowRecord {
            route: 0,
            link,
            flow: None,
            is_first: true,
            is_elastic: false,
            overflowed: Some(false),
            length,
            bytes: [250, 0],
        };
        let loads = [(1, 900), (2, 2700), (3, 1800)].map(|(period, flows)| {
            (0..flows).for_each(|_| observer.add(record));
            observer.turn(PERIOD * period);
            [observer.latest(PERIOD * period), observer.busiest(PERIOD * period)]
                .map(|period| period.load())
        });
        assert_eq!(loads, [[2000.0, 2000.0], [6000.0, 6000.0], [4000.0, 6000.0]]);
        observer.restart(config, PERIOD * 4);
        assert_eq!(
            [observer.latest(PERIOD * 4).load(), observer.busiest(PERIOD * 4).load()],
            [0.0, 6000.0]
        );
    }
}
