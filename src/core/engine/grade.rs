//! The flow-based grade of service: equations 1 and 2 of Kist, Lloyd-Smith and Harris, "A Simple IP
//! Flow Blocking Model".
//!
//! Line up the flows offered to a link by arrival, and add up their rates. Every flow from the one
//! that takes the sum past the target is *above* it.

use std::time::Duration;

use super::link_state::LinkSet;
use super::shared::{Setup, Shared};
use super::survey::Survey;
use super::tracker::Index;
use crate::config::LinkId;

/// How much of what was offered lies above the target. Both shares are zero if nothing was.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Grade {
    /// `GSF_f`: the share of flows.
    pub flows: f64,
    /// `GSF_t`: the share of traffic.
    pub traffic: f64,
}

/// The grades at one moment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Grades {
    /// Of all flows, each against the targets of its route's default links.
    pub overall: Grade,
    /// For each link, of the flows that it carries or turned away.
    pub links: Vec<Grade>,
}

/// Flows and their bytes a second: all that were offered, and those above the target.
#[derive(Clone, Copy, Default)]
struct Sums {
    offered: [f64; 2],
    above: [f64; 2],
}

impl Sums {
    fn add(&mut self, rate: f64, above: bool) {
        for (part, amount) in [1.0, rate].into_iter().enumerate() {
            self.offered[part] += amount;
            self.above[part] += if above { amount } else { 0.0 };
        }
    }

    fn grade(self) -> Grade {
        let Self { offered, above } = self;
        let share = |at: usize| if above[at] > 0.0 { above[at] / offered[at] } else { 0.0 };
        Grade { flows: share(0), traffic: share(1) }
    }
}

impl Survey {
    /// Grades the flows that hold a token, by their sending rates. This reads the whole table.
    pub fn grades(&self, now: Duration) -> Grades {
        let Shared { tracker, ledger, .. } = &*self.shared;
        let Setup { routes, .. } = &*self.setup;
        let now = now.as_millis() as u64;
        let active = |index: Index| {
            let flow = self.flow_at(index, now).filter(|flow| flow.state.holds_token())?;
            Some((flow.age.as_millis() as u32, flow.rates[0], index))
        };
        let mut flows = Vec::from_iter(tracker.used().filter_map(active));
        flows.sort_by_key(|&(age, ..)| std::cmp::Reverse(age));

        let mut overall = Sums::default();
        let mut links = vec![Sums::default(); self.setup.links.len()];
        for (_, rate, index) in flows {
            let entry = tracker.entry(index);
            let key = entry.key();
            let state = entry.state();
            let rate = f64::from(rate);
            let route = routes.classifier.route_of(&key, tracker.meter(index).rule());
            let Some(route) = route else { continue };
            let choice = self.setup.choice(ledger, route, &key);
            let (chain, usable) = (choice.chain, choice.offered());
            let tiers = chain.tiers.iter().map(|tier| tier.and(usable));
            let tried_all = state.forced() || chain.policy.tries_in_order();
            let offered = |&(place, tier): &(usize, LinkSet)| {
                place == 0 || tried_all || tier.contains(state.link())
            };
            for (place, tier) in tiers.filter(|tier| !tier.is_empty()).enumerate().filter(offered) {
                // A tier that turned it away counts it once, on the link that has most left.
                let left = |link: &LinkId| ledger.target(*link) - links[link.index()].offered[1];
                let roomiest = tier.iter().max_by(|a, b| left(a).total_cmp(&left(b)));
                let link =
                    roomiest.filter(|_| !tier.contains(state.link())).unwrap_or(state.link());
                let sums = &mut links[link.index()];
                let above = sums.offered[1] + rate > ledger.target(link);
                sums.add(rate, above);
                if place == 0 {
                    overall.add(rate, above);
                }
                if link == state.link() && !state.forced() {
                    break;
                }
            }
        }
        Grades { overall: overall.grade(), links: links.into_iter().map(Sums::grade).collect() }
    }
}
