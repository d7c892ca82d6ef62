//! What a running forwarder does to the engine: states, new rules, failback, listing and restoring.

use std::time::Duration;

use sapor_core::config::{Config, LinkId};
use sapor_core::engine::LinkState::{Down, Draining, Failing, Spent, Up};
use sapor_core::engine::{Engine, FlowRecord, LinkState, Packet, SavedFlow, Verdict, Why, Worker};
use sapor_core::wire::Family;

use crate::common::links_and_route;
use crate::flow;

pub struct Running {
    pub engine: Engine,
    pub worker: Worker,
    millis: u64,
    records: Vec<FlowRecord>,
}

#[test]
fn a_paused_udp_flow_is_not_held_to_a_link_that_has_spent_its_quota() {
    let mut running = Running::new(&config("", &["", ""], ""));
    assert_eq!(running.send(0..2), [2, 0, 0]);
    running.set_link_states(&[LinkState::Spent, LinkState::Up]);
    running.run(0..1, 20);
    assert_eq!([running.send(0..1), running.send(1..2)], [[1, 0, 0], [0, 1, 0]]);
}

pub fn config(settings: &str, links: &[&str], route: &str) -> Config {
    format!("flows.max = 2000\n{settings}\n{}{route}", links_and_route(links)).parse().unwrap()
}

impl Running {
    pub fn new(config: &Config) -> Self {
        let (engine, mut workers) =
            Engine::with_workers(config, 1, [1, 2, 3, 4], Duration::from_secs(1000)).unwrap();
        Self { engine, worker: workers.remove(0), millis: 1_000_000, records: Vec::new() }
    }

    pub fn set_link_states(&mut self, states: &[LinkState]) {
        Family::BOTH.into_iter().for_each(|family| self.engine.set_link_states(family, states));
    }

    pub fn now(&self) -> Duration {
        Duration::from_millis(self.millis)
    }

    /// Sends a packet of each flow, and counts them by link.
    pub fn send(&mut self, flows: std::ops::Range<u32>) -> [usize; 3] {
        let packets: Vec<_> = flows.map(|number| Packet::new(flow(number), 100)).collect();
        let mut verdicts = Vec::new();
        self.worker.route(self.now(), &packets, &mut verdicts);
        [0, 1, 2].map(|link| {
            verdicts
                .iter()
                .filter(|verdict| Verdict::link(**verdict) == Some(LinkId::new(link)))
                .count()
        })
    }

    /// Has the flows send at each of so many ticks, and gives where they last went.
    pub fn run(&mut self, flows: std::ops::Range<u32>, ticks: u32) -> [usize; 3] {
        let step = |_| {
            self.millis += 100;
            self.engine.tick_observed(self.now(), Some(&mut |record| self.records.push(record)));
            self.send(flows.clone())
        };
        (0..ticks).map(step).reduce(|_, later| later).unwrap()
    }

    pub fn reconfigure(&mut self, config: &Config, added_links: &[LinkId]) {
        self.engine.reconfigure(config, added_links);
        self.engine.setup().install(&mut self.worker);
    }

    pub fn why(&self, number: u32) -> (Why, usize) {
        let info = self
            .engine
            .survey()
            .dump_flows(self.now())
            .find(|info| info.key.flow() == flow(number));
        let (why, other) = info.unwrap().state.why();
        (why, other.index())
    }

    pub fn assert_all_comes_back(mut self) {
        self.millis += 3_600_000;
        // Long enough for a sweep of the table, with the longest `pin` here.
        self.run(0..0, 9000);
        assert!(
            self.engine.links().iter().all(|link| link.flows == 0) && self.engine.pinned() == 0
        );
    }
}

#[test]
fn a_new_flow_is_offered_only_to_the_links_of_the_best_standing_and_is_told_why() {
    let mut running = Running::new(&config("", &["tokens = 1", "tokens = 99", "tokens = 99"], ""));
    let cases = [
        ([Up, Up, Up], [1, 0, 0], Why::Default),
        ([Up, Up, Up], [0, 1, 0], Why::Overflow),
        ([Up, Spent, Draining], [1, 0, 0], Why::Default),
        ([Spent, Draining, Up], [0, 0, 1], Why::Quota),
        ([Draining, Failing, Spent], [0, 0, 1], Why::Drain),
        ([Failing, Down, Draining], [0, 0, 1], Why::Failover),
        ([Down, Failing, Failing], [0, 1, 0], Why::Failover),
    ];
    for (number, (states, links, why)) in (0..).zip(cases) {
        running.set_link_states(&states);
        assert_eq!(
            (running.send(number..number + 1), running.why(number)),
            (links, (why, 0)),
            "{states:?}"
        );
    }
    running.assert_all_comes_back();
}

#[test]
fn flows_stay_on_a_failing_link_only_while_their_route_has_no_sound_one() {
    let mut running = Running::new(&config("", &["tokens = 5", "tokens = 5", "tokens = 99"], ""));
    assert_eq!(running.send(0..15), [5, 5, 5]);
    for states in [[Spent, Draining, Up], [Failing; 3]] {
        running.set_link_states(&states);
        assert_eq!(running.run(0..15, 20), [5, 5, 5]);
    }
    running.set_link_states(&[Draining, Failing, Draining]);
    assert_eq!((running.send(0..15), running.why(7)), ([5, 0, 10], (Why::Failover, 1)));
    assert_eq!([0, 1, 2].map(|link| running.engine.lost(LinkId::new(link))), [0, 5, 0]);
    running.assert_all_comes_back();
}

#[test]
fn new_rules_move_no_flow_and_keep_expiry_on_time() {
    let mut running = Running::new(&config("", &["tokens = 5", "tokens = 99"], ""));
    assert_eq!(running.run(0..20, 10), [5, 15, 0]);
    let specific = "[[route]]\nto = ['198.19.0.1', 'fd00:19::1']\nlinks = 'lte'";
    for interval in ["1ms", "10s", "100ms"] {
        let settings = format!("flows.idle = '3s'\nbudget.interval = '{interval}'");
        running.reconfigure(&config(&settings, &["tokens = 99", "tokens = 0", ""], specific), &[]);
        assert_eq!(running.run(0..22, 15), [5, 15, 2]);
    }
    running.run(0..0, 29);
    assert_eq!(
        running.engine.links().iter().map(|link| link.flows).collect::<Vec<_>>(),
        [5, 15, 2]
    );
    running.run(0..0, 1);
    assert!(running.engine.links().iter().all(|link| link.flows == 0));
}

#[test]
fn a_link_in_the_place_of_another_inherits_neither_its_pins_nor_its_counts() {
    let config = config("flows.pin = '1h'", &["tokens = 5", "tokens = 99"], "");
    let mut running = Running::new(&config);
    running.send(0..10);
    running.run(0..0, 11);
    running.reconfigure(&config, &[LinkId::new(1)]);
    assert_eq!((running.engine.pinned(), running.engine.carried(LinkId::new(1))[0]), (5, 0));
    assert_eq!(running.send(5..10), [5, 0, 0]);
    running.assert_all_comes_back();
}

#[test]
fn displaced_flows_fail_back_evenly_as_far_as_there_are_tokens_and_only_if_asked_to() {
    for (route, asked) in [("", false), ("failback = '20s'", true)] {
        let mut running =
            Running::new(&config("", &["tokens = 900", "tokens = 100", "tokens = 2000"], route));
        assert_eq!(running.run(0..1100, 10), [900, 100, 100]);
        running.set_link_states(&[Down, Up, Up]);
        assert_eq!(running.run(0..1100, 300), [0, 100, 1000]);
        running.set_link_states(&[Up; 3]);
        let back = [0; 5].map(|_| running.run(0..1100, 50)[0]);
        if !asked {
            assert_eq!(back, [0; 5]);
            continue;
        }
        // A quarter of them every five seconds, less the half second by which a visit is late on average.
        for (back, expected) in back.into_iter().zip([202, 427, 652, 877, 900]) {
            assert!(back.abs_diff(expected) <= 55, "{back} for {expected}");
        }
        assert_eq!((running.send(900..1100), running.why(0)), ([0, 100, 100], (Why::Failback, 2)));

        // Those of the costly link do not go back to it.
        running.set_link_states(&[Up, Up, Down]);
        assert_eq!(running.run(0..1100, 1), [1000, 100, 0]);
        running.set_link_states(&[Up; 3]);
        assert_eq!(running.run(0..1100, 300), [1000, 100, 0]);
        running.assert_all_comes_back();
    }
}

#[test]
fn a_restored_flow_holds_a_token_or_a_pin_as_its_silence_says() {
    let config = config("flows.pin = '10s'", &["tokens = 0", "tokens = 99"], "");
    let mut first = Running::new(&config);
    first.send(0..1);
    let key = first.engine.survey().dump_flows(first.now()).next().unwrap().key;
    for (silence, held, link) in
        [(999, (1, 0), 0), (1000, (0, 1), 0), (9999, (0, 1), 0), (10_000, (0, 0), 1)]
    {
        let mut running = Running::new(&config);
        let now = running.now();
        let fibre = LinkId::new(0);
        let saved = SavedFlow {
            key,
            link: fibre,
            rule: None,
            why: (Why::Default, fibre),
            silence: Duration::from_millis(silence),
        };
        assert_eq!([0; 2].map(|_| saved.restore(&mut running.worker, now)), [link == 0, false]);
        assert_eq!((running.engine.links()[0].flows, running.engine.pinned()), held);
        assert_eq!(running.send(0..1)[link], 1);
        running.assert_all_comes_back();
    }
}

#[test]
fn a_flows_spells_add_up_to_its_life_and_its_bytes() {
    for (idle, packets) in [("1s", 1), ("1s", 4), ("1s", 57), ("150ms", 57), ("1m", 57)] {
        let mut running = Running::new(&config(
            &format!("flows.idle = '{idle}'"),
            &["tokens = 0", "tokens = 9"],
            "",
        ));
        running.run(0..1, packets);
        running.run(0..0, 700);
        let records = &running.records;
        assert_eq!(
            records.iter().map(|record| record.length).sum::<Duration>(),
            Duration::from_millis(100) * (packets - 1)
        );
        assert_eq!(records.iter().map(|record| record.bytes[0]).sum::<u32>(), 100 * packets);
        assert!(
            records
                .iter()
                .enumerate()
                .all(|(at, record)| record.is_first == (at == 0) && record.overflowed == Some(true))
        );
    }
}
