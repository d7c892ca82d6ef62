//! The Erlang fixed point of a network with trunk reservation, also called the reduced-load approximation.
//!
//! Links are taken to block independently. Each is offered the traffic of every path through it, less what that
//! path's other links block, and blocks as a birth-death chain. The two are solved in turn until they agree.

use super::erlang::b;
use super::sustained::Conditions;
use super::{Error, share};

/// The solution stands when no link's blocking changes by more.
const SETTLED: f64 = 1e-12;
const MAX_ROUNDS: usize = 5000;
/// The least and the most of a round's change that is taken.
const STRIDES: [f64; 2] = [0.05, 10.0];
/// The congested solution is approached from so many times the traffic.
const OVERLOAD: f64 = 1.25;
/// Solutions are the same if no link's blocking differs by more.
const SAME: f64 = 1e-6;

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub slots: f64,
    /// Those that overflow must leave free.
    pub reserve: u32,
    /// The variance of its load over the mean, in slots. It is 1 if each flow takes one.
    pub peakedness: f64,
    /// If its slots are a target under the sustained rule.
    pub sustained: Option<Conditions>,
}

/// A link of a path, by its position, and whether a flow is overflow there.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    pub link: usize,
    pub is_overflow: bool,
}

/// The Poisson traffic from one router to another. A flow that finds the first link of the direct path full tries one
/// of the alternates, at random.
#[derive(Clone, Debug)]
pub struct Demand {
    pub erlangs: f64,
    pub direct: Vec<Hop>,
    pub alternates: Vec<Vec<Hop>>,
}

/// For each link, a figure of its direct traffic and one of its overflow.
type ByKind = Vec<[f64; 2]>;

/// A state that the network can stay in.
#[derive(Clone, Debug)]
pub struct Solution {
    /// The share that each link refuses, and the erlangs that it is offered.
    pub blocking: ByKind,
    pub offered: ByKind,
}

pub struct Network {
    pub links: Vec<Link>,
    pub demands: Vec<Demand>,
}

impl Link {
    /// The slots that it is worth to so many erlangs.
    fn effective_slots(self, offered: f64) -> f64 {
        let under = |conditions: Conditions| {
            conditions.effective_slots(offered, self.slots, self.peakedness)
        };
        self.sustained.map_or(self.slots, under)
    }

    /// The chances that it is full, and that it has no more than its reserve free.
    fn blocking(self, offered: [f64; 2]) -> [f64; 2] {
        let [direct, overflow] = offered.map(|erlangs| erlangs / self.peakedness);
        let slots = self.effective_slots(offered[0] + offered[1]) / self.peakedness;
        let reserve = (f64::from(self.reserve) / self.peakedness).round();
        if reserve >= slots {
            return [b(direct, slots), 1.0];
        }
        // Erlang's recursion goes on from the last state that overflow can reach.
        let mut full = b(direct + overflow, slots - reserve);
        let mut closed = full;
        for free in (0..reserve as u32).rev() {
            full = direct * full / (slots - f64::from(free) + direct * full);
            closed += full * (1.0 - closed);
        }
        [full, closed]
    }

    /// The least reserve with which a flow that overflows costs less than it saves, if it would cost `worth` times as much
    /// to displace a direct flow from each of its links.
    /// One more flow on a link that has `n` later loses `B(A, N) / B(A, n)` of its direct flows, on average.
    fn fair_reserve(self, direct: f64, worth: f64) -> u32 {
        let blocking = |slots: f64| b(direct / self.peakedness, slots.max(0.0) / self.peakedness);
        let slots = self.effective_slots(direct);
        let cost = worth * blocking(slots);
        let (mut least, mut most) = (0, slots.ceil() as u32);
        while least < most {
            let reserve = least.midpoint(most);
            if cost <= blocking(slots - f64::from(reserve) - 1.0) {
                most = reserve;
            } else {
                least = reserve + 1;
            }
        }
        least
    }
}

/// The chance that a flow gets through some hops.
fn passing<'a>(hops: impl IntoIterator<Item = &'a Hop>, blocking: &ByKind) -> f64 {
    hops.into_iter().map(|hop| 1.0 - blocking[hop.link][usize::from(hop.is_overflow)]).product()
}

impl Demand {
    /// Each path, with the share of the flows that try it.
    fn paths(&self, blocking: &ByKind) -> impl Iterator<Item = (&[Hop], f64)> {
        let each = blocking[self.direct[0].link][0] / self.alternates.len() as f64;
        let alternates = self.alternates.iter().map(move |path| (&path[..], each));
        std::iter::once((&self.direct[..], 1.0)).chain(alternates)
    }

    /// The shares of its flows that an alternate carries, and that nothing does.
    pub fn overflowed_and_lost(&self, Solution { blocking, .. }: &Solution) -> [f64; 2] {
        let refused = blocking[self.direct[0].link][0];
        let passed: f64 = self.alternates.iter().map(|path| passing(path, blocking)).sum();
        let saved = share(passed, self.alternates.len() as f64);
        let lost_later = (1.0 - refused) * (1.0 - passing(&self.direct[1..], blocking));
        [refused * saved, refused * (1.0 - saved) + lost_later]
    }
}

impl Network {
    /// The state that an empty network comes to; and, if that differs, the one that an overload leaves it in.
    pub fn solve(&self) -> Result<(Solution, Option<Solution>), Error> {
        let empty = || vec![[0.0; 2]; self.links.len()];
        let first = self.settle(empty(), 1.0)?;
        let second = self.settle(self.settle(empty(), OVERLOAD)?.blocking, 1.0)?;
        let mut both = first.blocking.as_flattened().iter().zip(second.blocking.as_flattened());
        let differs = both.any(|(one, other)| (one - other).abs() > SAME);
        Ok((first, differs.then_some(second)))
    }

    /// For each link, the least reserve with which overflow does its direct traffic no more harm than good. A flow's worth
    /// is spread evenly over the links of its path.
    pub fn fair_reserves(&self) -> Vec<u32> {
        // Each link's erlangs, and the sum of their worths there, for each kind of traffic.
        let mut sums = vec![[(0.0, 0.0); 2]; self.links.len()];
        for demand in &self.demands {
            let alternates = demand.alternates.iter().map(|path| (path, true));
            for (path, is_overflow) in std::iter::once((&demand.direct, false)).chain(alternates) {
                for hop in path.iter().filter(|hop| hop.is_overflow == is_overflow) {
                    let (erlangs, worth) = &mut sums[hop.link][usize::from(is_overflow)];
                    *erlangs += demand.erlangs;
                    *worth += demand.erlangs / path.len() as f64;
                }
            }
        }
        let reserve = |(link, kinds): (&Link, [(f64, f64); 2])| {
            let [direct, overflow] = kinds.map(|(erlangs, worth)| share(worth, erlangs));
            if overflow > 0.0 { link.fair_reserve(kinds[0].0, direct / overflow) } else { 0 }
        };
        self.links.iter().zip(sums).map(reserve).collect()
    }

    /// One round: the loads that some blocking leaves of `scale` times the traffic, and the blocking that they make.
    fn round(&self, blocking: &ByKind, scale: f64) -> Solution {
        let mut offered = vec![[0.0; 2]; self.links.len()];
        for demand in &self.demands {
            for (path, share) in demand.paths(blocking) {
                for (at, hop) in path.iter().enumerate() {
                    let others = passing(path[..at].iter().chain(&path[at + 1..]), blocking);
                    offered[hop.link][usize::from(hop.is_overflow)] +=
                        scale * demand.erlangs * share * others;
                }
            }
        }
        let blocking = self.links.iter().zip(&offered).map(|(link, &own)| link.blocking(own));
        Solution { blocking: blocking.collect(), offered }
    }

    /// Repeats the round, with each stride by the secant of the last two changes (Aitken's relaxation). A stride never
    /// goes against the change, so the unstable solution between two stable ones is not found.
    fn settle(&self, mut blocking: ByKind, scale: f64) -> Result<Solution, Error> {
        let mut stride = 1.0;
        let mut last: Vec<f64> = Vec::new();
        for _ in 0..MAX_ROUNDS {
            let next = self.round(&blocking, scale);
            let both = next.blocking.as_flattened().iter().zip(blocking.as_flattened());
            let change: Vec<f64> = both.map(|(after, before)| after - before).collect();
            if change.iter().all(|own| own.abs() <= SETTLED) {
                return Ok(next);
            }
            let falls = || last.iter().zip(&change).map(|(last, now)| (last, last - now));
            let along: f64 = falls().map(|(last, fall)| last * fall).sum();
            let square: f64 = falls().map(|(_, fall)| fall * fall).sum();
            stride = if along > 0.0 { stride * along / square } else { 1.0 };
            stride = stride.clamp(STRIDES[0], STRIDES[1]);
            for (own, change) in blocking.as_flattened_mut().iter_mut().zip(&change) {
                *own = (*own + stride * change).clamp(0.0, 1.0);
            }
            last = change;
        }
        Err(Error(format!("the network's fixed point has not settled after {MAX_ROUNDS} rounds")))
    }
}
