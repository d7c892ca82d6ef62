//! A link's budget: how many flows may hold its tokens. Each direction that has a target gives a number
//! by the configured [`Rule`], and the smaller holds.

mod interval;
mod paper;
mod sustained;
mod transfers;

use super::ledger::{ByKind, Direction, Holders};
use super::shared::Shared;
use super::tracker::Index;
use crate::config::{Config, Link, Rule};
use crate::units::Rate;
pub use interval::SUSTAINED_SECONDS;
pub(super) use interval::Weights;
use interval::{Interval, Window};
use paper::Paper;
use sustained::{Limits, Sustained};
pub use sustained::{NEARLY_FULL, OVERBOOKING};
pub(super) use transfers::Tick;
use transfers::{Conditions, Share, Transfers, UNEVEN};

/// Other load under this part of the capacity takes no transfer's place, so that a link which fits them exactly
/// is not full for a trickle.
const TRICKLE: f64 = 0.05;

/// The share of its target that is a full link's room, so that full links compare by their size.
const LEAST_ROOM: f64 = 1e-3;

pub struct Budget {
    settings: Settings,
    pub(super) speed: Speed,
    /// The byte counts at the last tick, and the holders that its expiry left.
    counted: ByKind<u64>,
    pub(super) holders: Holders,
    /// For each direction.
    averages: [Averages; 2],
    transfers: Transfers,
}

/// What a link's latency has shown of its speed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Speed {
    /// What it can send and receive at present, where that is less than is configured.
    pub capacities: [Option<Rate>; 2],
    /// The direction whose load keeps its latency up, while one does.
    pub saturated: Option<Direction>,
}

struct Settings {
    rule: Rule,
    sent: Limits,
    /// Arriving traffic has a budget only if the link has a `download` rate.
    received: Option<Limits>,
    fixed: Option<u32>,
    /// The bytes a second that each transfer should get.
    min_rate: Option<f64>,
    /// The bytes a second of a flow that nothing is known of.
    assumed_rate: f64,
    /// The seconds for which a flow is young.
    youth: f64,
    /// No budget exceeds the flow table.
    most: u32,
}

/// One direction's averages. All are kept under either rule, so that a reload can change it.
#[derive(Default)]
struct Averages {
    paper: Paper,
    sustained: Sustained,
    /// The bytes a second that the `threshold` policy goes by.
    threshold_load: f64,
}

/// What limits a link's tokens, and so why it is full if it has none free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// Its `tokens` setting.
    Fixed,
    /// The paper's rule: the room under the target, over the mean flow rate.
    MeanRate(Direction),
    /// Its sustained load is at the target.
    SustainedLoad(Direction),
    /// It has been above the target for longer than a burst.
    LongBurst(Direction),
    /// The room under the target is promised to flows that have just begun.
    NewFlows(Direction),
    /// Its latency stays up under load.
    Latency(Direction),
    /// With one more transfer, each would get less than its `min_rate`.
    MinRate(Direction),
}

impl Settings {
    fn new(link: &Link, config: &Config) -> Self {
        let limits = |(capacity, target): (Rate, Rate)| Limits {
            capacity: capacity.bytes_per_second(),
            target: target.bytes_per_second(),
        };
        Self {
            rule: config.budget().rule,
            sent: limits((link.capacity, link.target)),
            received: link.download.zip(link.download_target()).map(limits),
            fixed: link.tokens,
            min_rate: link.min_rate.map(Rate::bytes_per_second),
            assumed_rate: config.budget().flow_rate.bytes_per_second(),
            youth: config.youth().as_secs_f64(),
            most: config.flows().max,
        }
    }
}

impl Budget {
    pub(super) fn new(link: &Link, config: &Config) -> Self {
        Self {
            settings: Settings::new(link, config),
            speed: Speed::default(),
            counted: ByKind::default(),
            holders: Holders::default(),
            averages: Default::default(),
            transfers: Transfers::default(),
        }
    }

    /// Takes a link's new settings, and keeps what has been measured.
    pub(super) fn retune(&mut self, link: &Link, config: &Config) {
        self.settings = Settings { most: self.settings.most, ..Settings::new(link, config) };
        if link.min_rate.is_none() {
            self.transfers = Transfers::default();
        }
    }

    /// Is shown each of the link's flows when it takes a token, and about every second from then on.
    #[inline]
    pub(super) fn notice(&mut self, shared: &Shared, index: Index, now: u64) {
        if let Some(least) = self.least_transfer_rate() {
            self.transfers.watch(shared, index, least.bytes_per_second(), now);
        }
    }

    /// No slower flow is a transfer, and without a `min_rate` none is.
    #[inline]
    pub fn least_transfer_rate(&self) -> Option<Rate> {
        let min_rate = self.settings.min_rate?.min(self.settings.sent.capacity);
        Some(Rate::from_bytes_per_second(UNEVEN * min_rate))
    }

    /// Takes in an interval that has just ended, before its silent flows expire.
    pub(super) fn measure(&mut self, tick: &Tick<'_>) {
        let &Tick { shared, link, weights, .. } = tick;
        let (counted, holders) = (shared.ledger.totals(link).bytes, shared.ledger.holders(link));
        let seconds = weights.seconds();
        let settings = &self.settings;
        let unlimited = Limits { capacity: f64::MAX, target: f64::MAX };
        let limits = Direction::BOTH.map(|way| self.limits(way).unwrap_or(unlimited));
        for (way, averages) in self.averages.iter_mut().enumerate() {
            let (now, before) = (counted[way], self.counted[way]);
            let [young_load, settled_load, untracked_load] = std::array::from_fn(|class| {
                now[class].wrapping_sub(before[class]) as f64 / seconds
            });
            // Flows arrive all through an interval, so the mean of its two ends is their number.
            let interval = Interval {
                young_load,
                settled_load,
                untracked_load,
                transfer_load: self.transfers.shares[way].load,
                flows: f64::from(self.holders.all).midpoint(holders.all.into()),
                settled_flows: f64::from(self.holders.settled).midpoint(holders.settled.into()),
            };
            averages.paper.measure(&interval, weights);
            averages.sustained.measure(&interval, weights, limits[way], settings.youth);
            weights.smooth(Window::Threshold, &mut averages.threshold_load, interval.load());
        }
        self.counted = counted;
        if let Some(min_rate) = settings.min_rate {
            let conditions = [0, 1].map(|way| Conditions {
                min_rate: min_rate.min(limits[way].capacity),
                is_saturated: limits[way].is_nearly_full(self.averages[way].paper.load()),
                sustained_load: self.averages[way].sustained.load(),
            });
            self.transfers.measure(tick, conditions);
        }
    }

    /// Those in force. A target keeps its share of a capacity that has been learned.
    fn limits(&self, direction: Direction) -> Option<Limits> {
        let Settings { sent, received, .. } = self.settings;
        let learned = self.speed.capacities[direction as usize].map(Rate::bytes_per_second);
        let learned = learned
            .map(|capacity| Limits { capacity, target: capacity * sent.target / sent.capacity });
        learned.or(if direction == Direction::Sent { Some(sent) } else { received })
    }

    /// The number of flows that the link may carry, and what sets it. An empty link has a token, unless it is saturated.
    pub fn tokens(&self) -> (u32, Limit) {
        if let Some(fixed) = self.settings.fixed {
            return (fixed, Limit::Fixed);
        }
        // Transfers keep any link's queue full, so they are judged by the capacity that this shows.
        if let Some(direction) = self.speed.saturated.filter(|&way| self.share(way).count == 0) {
            return (0, Limit::Latency(direction));
        }
        let each = Direction::BOTH
            .into_iter()
            .filter_map(|way| Some(self.tokens_for(way, self.limits(way)?)));
        let (tokens, limit) = each.min_by_key(|&(tokens, _)| tokens).unwrap_or((0, Limit::Fixed));
        (tokens.clamp(1, self.settings.most), limit)
    }

    fn share(&self, direction: Direction) -> &Share {
        &self.transfers.shares[direction as usize]
    }

    /// Whether its transfers, if it has any, and one more would each get `min_rate`.
    fn fits_transfer(&self, direction: Direction, capacity: f64) -> bool {
        let share = self.share(direction);
        let Some(min_rate) = self.settings.min_rate.filter(|_| share.count > 0) else {
            return true;
        };
        let other = Some(share.other_load()).filter(|&load| load >= TRICKLE * capacity);
        paper::flows_in(capacity - other.unwrap_or(0.0), min_rate) > share.count
    }

    fn tokens_for(&self, direction: Direction, limits: Limits) -> (u32, Limit) {
        let Limits { capacity, target } = limits;
        if !self.fits_transfer(direction, capacity) {
            return (0, Limit::MinRate(direction));
        }
        let Averages { paper, sustained, .. } = &self.averages[direction as usize];
        let Settings { rule, assumed_rate, .. } = self.settings;
        let mean_rate = paper.mean_rate(self.holders, assumed_rate);
        if rule == Rule::Paper {
            // As published, an empty link has no memory of its flows.
            let least_rate = if self.holders.all > 0 { paper.least_rate() } else { 0.0 };
            let tokens = paper.tokens(target, self.holders, mean_rate, least_rate);
            return (tokens, Limit::MeanRate(direction));
        }
        // Where load lasts, the paper's rule is what holds it just under the target. In a lull, its mean
        // is that of flows which have fallen silent, so the emptier the link, the more a new flow's counts.
        let young_rate = sustained.young_rate(assumed_rate);
        let least_rate = paper.least_rate().max(young_rate * (1.0 - paper.load() / target));
        let by_mean_rate = paper.tokens(target, self.holders, mean_rate, least_rate);
        let load = (sustained.load() - self.share(direction).sustained_load).max(0.0);
        match sustained.young_tokens(target, load, young_rate) {
            0 if sustained.is_long_burst() && load < target => {
                (by_mean_rate, Limit::LongBurst(direction))
            }
            0 => (by_mean_rate, Limit::SustainedLoad(direction)),
            young => {
                let tokens = by_mean_rate.max(self.holders.settled.saturating_add(young));
                (tokens, Limit::NewFlows(direction))
            }
        }
    }

    /// Its free room in bytes a second, for traffic that goes mostly in one direction: the share of that target which
    /// is free in both. A load counts as soon as it comes, and through a player's pauses. A link without a `download` is
    /// taken to receive as fast as it sends.
    pub fn room(&self, mostly: Direction) -> f64 {
        if let Some(fixed) = self.settings.fixed {
            return f64::from(fixed) * self.settings.assumed_rate;
        }
        let target = |way: Direction| self.limits(way).unwrap_or(self.settings.sent).target;
        let free = |way: Direction| {
            let Averages { paper, sustained, .. } = &self.averages[way as usize];
            1.0 - paper.load().max(sustained.load()) / target(way)
        };
        target(mostly) * free(Direction::Sent).min(free(Direction::Received)).max(LEAST_ROOM)
    }

    /// Whether the `threshold` policy's load has reached the target, in either direction.
    pub fn is_above_target(&self) -> bool {
        let Settings { sent, received, .. } = self.settings;
        let [sending, receiving] = self.averages.each_ref().map(|own| own.threshold_load);
        sending >= sent.target || received.is_some_and(|limits| receiving >= limits.target)
    }

    /// The one target that tokens, policies, grades and reports go by.
    pub fn target(&self, direction: Direction) -> Option<Rate> {
        Some(Rate::from_bytes_per_second(self.limits(direction)?.target))
    }

    pub fn load(&self, direction: Direction) -> Rate {
        Rate::from_bytes_per_second(self.averages[direction as usize].paper.load())
    }

    /// Its load over the last several seconds.
    pub fn sustained_load(&self, direction: Direction) -> Rate {
        Rate::from_bytes_per_second(self.averages[direction as usize].sustained.load())
    }

    /// What its transfers carry now, if it has a `min_rate`.
    pub fn transfer_load(&self, direction: Direction) -> Rate {
        Rate::from_bytes_per_second(self.share(direction).load)
    }

    pub fn mean_flow_rate(&self) -> Rate {
        let paper = &self.averages[Direction::Sent as usize].paper;
        Rate::from_bytes_per_second(paper.mean_rate(self.holders, self.settings.assumed_rate))
    }
}
