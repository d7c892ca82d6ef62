//! Connections that the kernel carries, and the engine is only told of.

use std::time::Duration;

use sapor_core::config::{Config, LinkId};
use sapor_core::engine::LinkState::{Down, Spent, Up};
use sapor_core::engine::{Fate, Flow, Origin, Sample, Why, expect_samples, release_shared_key};

use crate::flow;
use crate::reload::{Running, config};

const KERNEL: &str = "forwarder = { io = 'kernel', interfaces = ['lan0'] }";

/// A silent connection that a host inside has begun.
pub fn silent(flow: Flow, link: LinkId) -> Sample<'static> {
    Sample {
        flow,
        link,
        is_outbound: true,
        origin: Origin::Unknown,
        facts: Default::default(),
        is_at_home: false,
        bytes: [0; 2],
    }
}

impl Running {
    fn sampled(config: &Config) -> Self {
        let running = Self::new(config);
        expect_samples(&running.worker, Duration::from_millis(100));
        running
    }

    fn show(&mut self, number: u32, link: u8, is_outbound: bool, bytes: u32) -> Fate {
        let sample =
            Sample { is_outbound, bytes: [bytes; 2], ..silent(flow(number), LinkId::new(link)) };
        let now = self.now();
        sample.report(&mut self.worker, now)
    }

    fn flows(&mut self) -> Vec<u32> {
        self.run(0..0, 1);
        self.engine.links().iter().map(|link| link.flows).collect()
    }
}

#[test]
fn a_silent_connection_gives_back_its_token_and_keeps_its_link_while_it_is_shown() {
    let mut running = Running::sampled(&config(KERNEL, &["tokens = 1", "tokens = 9"], ""));
    assert_eq!(running.send(0..2), [1, 1, 0]);
    // A hundred times the pin.
    for _ in 0..100 {
        assert_ne!(running.show(1, 1, true, 0), Fate::Evicted);
        running.run(0..0, 10);
    }
    assert_eq!((running.flows(), running.engine.pinned()), (vec![0, 0], 1));
    running.show(1, 1, true, 100);
    assert_eq!(running.flows(), [0, 1]);
    running.assert_all_comes_back();
}

#[test]
fn a_connection_holds_a_token_of_the_link_that_it_is_on_whatever_the_engine_chose() {
    let mut running = Running::sampled(&config(KERNEL, &["tokens = 1", "tokens = 0"], ""));
    assert_eq!(running.send(0..1), [1, 0, 0]);
    for (number, is_outbound) in [(0, true), (1, true), (2, false), (2, false)] {
        assert_ne!(running.show(number, 1, is_outbound, 100), Fate::Evicted);
    }
    assert_eq!((running.flows(), running.why(0)), (vec![0, 3], (Why::Pin, 1)));
    running.assert_all_comes_back();
}

#[test]
fn only_a_connection_that_can_begin_again_is_stranded_on_a_dead_link() {
    let mut running = Running::sampled(&config(KERNEL, &["tokens = 9", "tokens = 9"], ""));
    running.set_link_states(&[Down, Up]);
    assert_eq!(
        [true, false].map(|is_outbound| running.show(0, 0, is_outbound, 100)),
        [Fate::Stranded, Fate::Kept]
    );
    assert_ne!(running.show(1, 1, true, 100), Fate::Evicted);
    assert_eq!(running.flows(), [0, 1]);
    running.assert_all_comes_back();
}

#[test]
fn an_idle_connection_does_not_hold_its_host_on_a_link_that_an_outage_or_a_quota_speaks_against() {
    for (states, is_busy, expected) in
        [([Up, Up], false, 0), ([Up, Up], true, 1), ([Up, Spent], true, 0)]
    {
        let mut running =
            Running::sampled(&config(KERNEL, &["tokens = 9", "tokens = 9"], "key = 'source'"));
        running.set_link_states(&[Down, Up]);
        assert_eq!(running.send(0..1), [0, 1, 0]);
        running.set_link_states(&states);
        // The first connection stays open on the second link, for longer than any pin.
        for _ in 0..3 {
            for _ in 0..30 {
                assert_ne!(running.show(0, 1, true, u32::from(is_busy)), Fate::Evicted);
                running.run(0..0, 10);
            }
            running.show(0, 1, true, u32::from(is_busy));
            release_shared_key(&running.worker, &flow(0), Default::default(), running.now());
            assert_eq!(running.send(0..1)[expected], 1, "{states:?} {is_busy}");
        }
        running.assert_all_comes_back();
    }
}

#[test]
fn a_steady_connection_keeps_its_token_and_its_true_rate_however_seldom_it_is_shown() {
    for ticks in [3, 5, 10, 13, 40] {
        let mut running = Running::sampled(&config(KERNEL, &["tokens = 9"], ""));
        expect_samples(&running.worker, Duration::from_millis(100) * ticks);
        running.send(0..1);
        for tick in 1..200 {
            assert_eq!(running.flows(), [1]);
            if tick % ticks == 0 {
                running.show(0, 0, true, 1000 * ticks);
            }
            let rates = running.engine.survey().dump_flows(running.now()).next().unwrap().rates;
            assert!(
                tick < 100 || rates.iter().all(|rate| (rate - 10_000.0).abs() < 3.0),
                "{ticks}: {rates:?}"
            );
        }
        running.assert_all_comes_back();
    }
}

#[test]
fn a_connection_that_is_found_on_a_link_that_its_rule_lacks_is_ended() {
    for (rule, interface, fate) in [
        ("protocol = 'udp'", None, Fate::Evicted),
        ("protocol = 'udp'\nkey = 'source'", None, Fate::Evicted),
        ("protocol = 'tcp'", None, Fate::Kept),
        ("interface = 'guest0'", Some(1), Fate::Evicted),
        ("interface = 'guest0'", Some(0), Fate::Kept),
        ("interface = 'guest0'", None, Fate::Kept),
    ] {
        let with_rule = config(KERNEL, &["", ""], &format!("[[route]]\n{rule}\nlinks = 'fibre'"));
        let sample = Sample {
            facts: sapor_core::engine::Facts { interface, ..Default::default() },
            ..silent(flow(0), LinkId::new(1))
        };
        let report = |running: &mut Running| sample.report(&mut running.worker, Duration::ZERO);
        assert_eq!(report(&mut Running::sampled(&with_rule)), fate, "{rule}");
        let mut running = Running::sampled(&config(KERNEL, &["", ""], ""));
        assert_eq!(report(&mut running), Fate::Kept);
        running.reconfigure(&with_rule, &[]);
        running.engine.check_flows();
        assert_eq!(report(&mut running), fate, "{rule}, after a reload");
    }
}

#[test]
fn a_connection_that_no_one_placed_fails_back_unless_its_link_is_its_own_choice() {
    for is_at_home in [false, true] {
        let mut running = Running::sampled(&config(KERNEL, &["", ""], "failback = '1s'"));
        let sample = Sample { is_at_home, bytes: [99; 2], ..silent(flow(0), LinkId::new(1)) };
        let is_evicted = (0..30).any(|_| {
            running.run(0..0, 1);
            let now = running.now();
            sample.report(&mut running.worker, now) == Fate::Evicted
        });
        assert_eq!(is_evicted, !is_at_home);
    }
}
