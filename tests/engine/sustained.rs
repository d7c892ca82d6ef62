//! The sustained rule, which is the default. Links carry 100 Mbit/s, with a target of 80, unless a test says so.

use sapor_core::config::Rule;
use sapor_core::engine::{Direction, Limit};

use super::reload::{Running, config};
use super::*;

/// What fills such a link for one interval.
const LINE_RATE: u32 = 1_250_000;

/// One flow fills the first link for `busy` intervals in every 20, and a one-packet flow begins in each
/// interval. Gives how many of those overflow in 30 s.
fn overflow_beside_fetches(settings: &str, busy: u32) -> usize {
    let mut bench = Bench::with(&format!("{settings}\nflows.pin = '5m'"), &["", ""]);
    let step = |step: u32| {
        bench.send(flow(0), if step % 20 < busy { LINE_RATE } else { 0 });
        let overflowed = bench.spread(step + 1..step + 2, 60)[1];
        bench.wait(100);
        overflowed
    };
    (0..300).map(step).sum()
}

#[test]
fn a_flow_that_begins_in_anothers_short_burst_stays() {
    assert_eq!(overflow_beside_fetches(SMALL, 6), 0);
    assert!(overflow_beside_fetches(PAPER, 6) >= 6 * 15);
    // Bursts of 1.4 s are long, and leave too little time between them to be forgotten.
    assert!(overflow_beside_fetches(SMALL, 14) >= 6 * 15);
}

#[test]
fn mice_are_not_charged_the_mean_rate_of_the_flows_beside_them() {
    // 60 flows of 1 Mbit/s, and one-packet flows from the tenth second on.
    let overflow = |settings, mice: u32| {
        let mut bench = Bench::with(settings, &["", "tokens = 9999"]);
        bench.run(0..60, 12_500, 10);
        let step = |step: u32| {
            bench.spread(0..60, 12_500);
            let overflowed = bench.spread(step * mice..(step + 1) * mice, 100)[1];
            bench.wait(100);
            overflowed
        };
        (100..200).map(step).skip(20).sum::<usize>()
    };
    for mice in [5, 30, 200] {
        assert_eq!(overflow(SMALL, mice), 0, "{mice} an interval");
    }
    assert!(overflow(PAPER, 30) > 0);
}

#[test]
fn a_page_fits_beside_one_heavy_flow_or_on_an_idle_link_at_every_speed() {
    for mbits in [1, 10, 100, 1000, 10_000] {
        for stream_share in [0, 50] {
            let link = format!("target = '{mbits}Mbit'");
            let text = common::links_and_route(&[&link, ""]).replacen(
                "100Mbit",
                &format!("{}kbit", 1250 * mbits),
                1,
            );
            let mut bench = Bench::new(&format!("{SMALL}{text}"));
            for seconds in [1, 30] {
                bench.run(0..1, 125 * mbits * stream_share, seconds);
                let page = 100 * seconds as u32;
                assert_eq!(
                    bench.spread(page..page + 30, 60),
                    [30, 0, 0],
                    "{mbits} Mbit/s, {stream_share}%"
                );
            }
        }
    }
}

#[test]
fn at_every_speed_a_link_offered_twice_its_target_carries_its_target() {
    for mbits in [1, 10, 100, 1000, 10_000] {
        let link = format!("target = '{mbits}Mbit'");
        let text = common::links_and_route(&[&link, "tokens = 9999"]);
        let mut bench = Bench::new(&format!(
            "{SMALL}{}",
            text.replacen("100Mbit", &format!("{}kbit", 1250 * mbits), 1)
        ));
        // Four flows begin in each interval and last 5 s, each at a hundredth of the target.
        let step = |step: u32| {
            let carried = bench.spread(4 * step.saturating_sub(49)..4 * (step + 1), 125 * mbits)[0];
            bench.wait(100);
            carried
        };
        let flows = (0..800).map(step).skip(200).sum::<usize>() / 600;
        assert!((90..=106).contains(&flows), "{mbits} Mbit/s: {flows}% of the target");
    }
}

#[test]
fn a_burst_of_syns_mints_no_tokens() {
    for running in [0, 40] {
        let mut bench = Bench::with(SMALL, &["target = '50Mbit'", "tokens = 9999"]);
        bench.run(0..running, 12_500, 30);
        let free = bench.each(|link| link.tokens)[0] as usize;
        let round = |round: u32| {
            let admitted = bench.spread(round * 2000..(round + 1) * 2000, 60)[0];
            bench.spread(0..running, 12_500);
            bench.wait(100);
            admitted
        };
        assert_eq!((1..=5).map(round).collect::<Vec<_>>(), [free, 0, 0, 0, 0]);
        assert!(free < 2000);
    }
}

#[test]
fn a_full_link_says_what_filled_it() {
    let mut running = Running::new(&config("", &["target = '80kbit'", ""], ""));
    let state = |running: &Running| {
        (running.engine.links()[0].tokens, running.engine.budget(LinkId::new(0)).tokens().1)
    };
    // Each flow sends 8 kbit/s.
    assert_eq!(running.send(0..50), [32, 18, 0]);
    assert_eq!(state(&running), (0, Limit::NewFlows(Direction::Sent)));
    running.run(0..15, 12);
    assert_eq!(state(&running), (0, Limit::LongBurst(Direction::Sent)));
    running.run(0..15, 100);
    assert_eq!(state(&running), (0, Limit::SustainedLoad(Direction::Sent)));
    running.run(0..5, 100);
    assert_eq!(state(&running).0, 32);
}

#[test]
fn a_reload_changes_the_rule_and_keeps_what_was_measured() {
    let links = ["target = '160kbit'", ""];
    let sustained = config("", &links, "");
    let paper = config("budget.rule = 'paper'", &links, "");
    assert_eq!((sustained.budget().rule, paper.budget().rule), (Rule::Sustained, Rule::Paper));
    let mut running = Running::new(&sustained);
    running.run(0..10, 300);
    let free = [&paper, &sustained].map(|config| {
        running.reconfigure(config, &[]);
        running.engine.links()[0].tokens
    });
    assert_eq!(free, [10, 32]);
}

#[test]
fn a_threshold_sees_the_load_of_its_window() {
    // At line rate, an average over 3 s reaches 80% after 3 ln 5 = 4.83 s.
    for (window, intervals) in [("", 1), ("budget.threshold_window = '3s'", 49)] {
        let links = common::links_and_route(&["", ""]);
        let mut bench = Bench::new(&format!("{SMALL}{window}\n{links}policy = 'threshold'"));
        let overflows = |&step: &u32| {
            bench.send(flow(0), LINE_RATE);
            bench.wait(100);
            bench.send(flow(step), 0) == on(1)
        };
        assert_eq!((1..100).find(overflows), Some(intervals));
    }
}
