//! An ideal loss system, written from the policies' descriptions and sharing no code with the engine.
//! The simulator runs the engine's own policies, so it could not tell if one were wrong.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::Policy;

use super::setup::{BUDGETS, CAPACITIES, IDLE, INTERVAL, PolicyUnderTest};

/// The link of each flow, given when each sent its first and last packets, in order of the first.
/// A policy that goes by measured load has no ideal.
pub(super) fn links(tested: PolicyUnderTest, flows: &[(Duration, Duration)]) -> Option<Vec<usize>> {
    let mut random = Pcg64::seed_from_u64(0);
    let mut sticky = 1;
    // When each held token comes back: after the silence, and half an interval on average.
    let mut held: [Vec<Duration>; 3] = Default::default();
    let place = |&(first, last): &(Duration, Duration)| {
        held.iter_mut().for_each(|tokens| tokens.retain(|&back| back > first));
        let has_room = |link: usize| held[link].len() < BUDGETS[link];
        let either = |wanted: usize| if has_room(wanted) { wanted } else { 3 - wanted };
        let chance: f64 = random.random();
        let [default, second, third] = CAPACITIES;
        let link = match tested.policy {
            _ if tested.rule.is_some() => return None,
            Policy::Single => 0,
            Policy::Hash => [default, default + second]
                .iter()
                .filter(|&&edge| chance * (default + second + third) > edge)
                .count(),
            _ if tested.policy.uses_tokens() && has_room(0) => 0,
            Policy::Ordered => either(1),
            Policy::LeastLoaded => {
                either(if held[1].len() * BUDGETS[2] <= held[2].len() * BUDGETS[1] { 1 } else { 2 })
            }
            Policy::Weighted => either(if chance * (second + third) < second { 1 } else { 2 }),
            Policy::Random => {
                Some(if chance < 0.5 { 1 } else { 2 }).filter(|&one| has_room(one)).unwrap_or(0)
            }
            Policy::StickyRandom => {
                sticky = either(sticky);
                sticky
            }
            _ => return None,
        };
        held[link].push(last + IDLE + INTERVAL / 2);
        Some(link)
    };
    flows.iter().map(place).collect()
}
