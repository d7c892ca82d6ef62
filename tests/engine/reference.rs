//! The engine against a plain map that follows the design's rules in the most obvious way.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const IDLE: u64 = 250;

#[derive(Clone, Debug)]
enum Step {
    Batch { worker: usize, flows: Vec<u32> },
    Wait(u64),
    Link(u8, bool),
}

#[derive(Default)]
struct Reference {
    budgets: [usize; 3],
    capacity: usize,
    pin: u64,
    drops: bool,
    down: [bool; 3],
    /// Each flow's link, last packet and whether it holds a token.
    flows: BTreeMap<u32, (u8, u64, bool)>,
    /// When each flow last found the table full.
    untracked: BTreeMap<u32, u64>,
}

impl Reference {
    fn holders(&self, link: u8) -> usize {
        self.flows.values().filter(|&&(own, _, holds)| own == link && holds).count()
    }

    /// Just after the table was full, a new flow may be taken for an untracked one. Only there does the engine's
    /// `verdict` have a say.
    fn send(&mut self, number: u32, now: u64, verdict: Verdict) -> Verdict {
        let is_recent = |then: &u64| now < then + self.pin;
        let was_untracked = self.untracked.get(&number).is_some_and(is_recent);
        let is_in_doubt = self.untracked.values().any(is_recent);
        let known = self.flows.get(&number).copied();
        let kept = known.filter(|&(link, seen, holds)| {
            !self.down[link as usize] && (holds || now <= seen + self.pin)
        });
        let usable: Vec<u8> = (0..3).filter(|&link| !self.down[link as usize]).collect();
        let with_token =
            usable.iter().find(|&&link| self.holders(link) < self.budgets[link as usize]);
        let link = match (kept, usable.first(), with_token) {
            (Some((link, ..)), ..) => link,
            (_, None, _) => return Verdict::LinksDown,
            (_, Some(&default), _) if known.is_none() && self.flows.len() == self.capacity => {
                self.untracked.insert(number, now);
                return Verdict::Untracked(LinkId::new(default));
            }
            (_, Some(&default), _)
                if known.is_none()
                    && (was_untracked || (is_in_doubt && verdict == on(default))) =>
            {
                default
            }
            (_, _, Some(&link)) => link,
            _ if self.drops => return Verdict::LinksFull,
            (_, Some(&default), None) => {
                self.flows.insert(number, (default, now, true));
                return Verdict::Forced(LinkId::new(default));
            }
        };
        self.flows.insert(number, (link, now, true));
        on(link)
    }

    fn tick(&mut self, now: u64) {
        self.flows.retain(|_, (_, seen, holds)| {
            *holds &= now < *seen + IDLE;
            now < *seen + self.pin
        });
    }
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (0..2_usize, prop::collection::vec(0..60_u32, 1..90)).prop_map(|(worker, flows)| Step::Batch { worker, flows }),
        6 => (0..2_usize, prop::collection::vec(0..60_u32, 1..6)).prop_map(|(worker, flows)| Step::Batch { worker, flows }),
        9 => (0..400_u64).prop_map(Step::Wait),
        2 => (0..3_u8, prop::bool::weighted(0.6)).prop_map(|(link, up)| Step::Link(link, up)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_engine_agrees_with_a_plain_map_and_conserves_tokens(
        budgets in [0..12_usize, 0..12, 0..40],
        // When a lapsed pin's room is free again is not promised, so pins get a table with room for all.
        (capacity, pin) in prop_oneof![(1..70_usize, Just(IDLE)), (Just(64), IDLE..3000)],
        drops: bool,
        steps in prop::collection::vec(step(), 1..120),
    ) {
        let links = budgets.map(|tokens| format!("tokens = {tokens}"));
        let mut bench = Bench::new(&format!(
            "forwarder.workers = 2\nflows = {{ max = {capacity}, idle = '{IDLE}ms', pin = '{pin}ms' }}\n{}when_full = '{}'",
            common::links_and_route(&links.each_ref().map(String::as_str)),
            if drops { "drop" } else { "default" },
        ));
        // Packets come half-way through a millisecond, so that none falls on the very end of a pin.
        bench.now = Duration::from_micros(500);
        let mut reference = Reference { budgets, capacity, pin, drops, ..Reference::default() };
        let mut verdicts = Vec::new();
        for step in steps.into_iter().chain([Step::Wait(5000)]) {
            let now = bench.now.as_millis() as u64;
            match step {
                Step::Batch { worker, flows } => {
                    let packets: Vec<_> = flows.iter().map(|&number| Packet::new(flow(number), 100)).collect();
                    bench.workers[worker].route(bench.now, &packets, &mut verdicts);
                    let expected: Vec<_> = flows.iter().zip(&verdicts).map(|(&number, &verdict)| reference.send(number, now + 1, verdict)).collect();
                    prop_assert_eq!(&verdicts, &expected);
                }
                Step::Wait(millis) => {
                    bench.wait(millis);
                    (now / 100 + 1..=(now + millis) / 100).for_each(|tick| reference.tick(tick * 100));
                }
                Step::Link(link, up) => {
                    bench.engine.set_link_up(LinkId::new(link), up);
                    reference.down[link as usize] = !up;
                }
            }
            prop_assert_eq!(bench.each(|link| link.flows as usize), [0, 1, 2].map(|link| reference.holders(link)));
        }
        prop_assert_eq!((bench.each(|link| link.flows), bench.engine.pinned()), (vec![0; 3], 0));
    }
}
